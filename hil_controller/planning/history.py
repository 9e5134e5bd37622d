"""The home's own half-hourly record: the forecast's input, and the MI term's counts."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hil_controller.files import Series
from hil_controller.planning.problem import HALF_HOUR_S, HORIZON, half_hour_start_s

MAX_HALF_HOURS = 28 * HORIZON


class HalfHour(NamedTuple):
    start_wall_s: int
    load_kw: float
    grid_kw: float | None = None


class History:
    """Kept in order of arrival and trimmed by count, so that a wrong clock cannot erase it."""

    def __init__(self, half_hours: Iterable[HalfHour] = ()) -> None:
        self.revision = 0
        self._half_hours: dict[int, HalfHour] = {}
        self._open_start_s = 0
        self._load = _Mean()
        self._grid = _Mean()
        for half_hour in half_hours:
            self._keep(half_hour)

    @property
    def half_hours(self) -> list[HalfHour]:
        return list(self._half_hours.values())

    def add(self, wall_s: float, duration_s: float, load_kw: float | None, grid_kw: float | None) -> None:
        """Readings that stood for `duration_s` up to `wall_s`. A half-hour counts if half of it is known."""
        self._load.add(load_kw, duration_s)
        self._grid.add(grid_kw, duration_s)
        start_s = half_hour_start_s(wall_s)
        if start_s != self._open_start_s:
            if (mean_kw := self._load.value_kw) is not None:
                self._keep(HalfHour(self._open_start_s, mean_kw, self._grid.value_kw))
            self._open_start_s, self._load, self._grid = start_s, _Mean(), _Mean()

    def _keep(self, half_hour: HalfHour) -> None:
        self._half_hours.pop(half_hour.start_wall_s, None)
        self._half_hours[half_hour.start_wall_s] = half_hour
        if len(self._half_hours) > MAX_HALF_HOURS:
            del self._half_hours[next(iter(self._half_hours))]
        self.revision += 1


def half_hours_of(series: Series, wall_s: float) -> list[HalfHour]:
    """The last weeks of a load file. One with no dates is taken to lead up to `wall_s`."""
    end_s = half_hour_start_s(series.ends_s[-1] + HALF_HOUR_S / 2 if series.dated else wall_s)
    count = MAX_HALF_HOURS if series.dated else min(series.period_s // HALF_HOUR_S, MAX_HALF_HOURS)
    edges_s = end_s + HALF_HOUR_S * np.arange(-count, 1)
    means_kw = series.means(edges_s)
    return [HalfHour(int(edges_s[at]), float(means_kw[at])) for at in np.flatnonzero(~np.isnan(means_kw))]


class _Mean:
    def __init__(self) -> None:
        self._known_s = 0.0
        self._sum_kws = 0.0

    def add(self, power_kw: float | None, duration_s: float) -> None:
        if power_kw is not None:
            self._known_s += duration_s
            self._sum_kws += power_kw * duration_s

    @property
    def value_kw(self) -> float | None:
        return round(self._sum_kws / self._known_s, 3) if self._known_s >= HALF_HOUR_S / 2 else None
