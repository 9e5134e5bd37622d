"""The home's own half-hourly record: the forecast's input, and the MI term's counts."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.files import Series
from hil_controller.planning.plans import HALF_HOUR_S, HORIZON, half_hour_start_s

MAX_HALF_HOURS = 84 * HORIZON
START, LOAD, GRID, SOLAR = range(4)  # the columns of `History.table`


class HalfHour(NamedTuple):
    start_wall_s: int
    load_kw: float  # net of solar
    grid_kw: float | None = None


def half_hours_in(table: Floats) -> list[HalfHour]:
    return [
        HalfHour(int(start_s), load_kw, None if math.isnan(grid_kw) else grid_kw)
        for start_s, load_kw, grid_kw, _ in table.tolist()
    ]


class History:
    """Kept in order of arrival and trimmed by count, so that a wrong clock cannot erase it."""

    def __init__(
        self, half_hours: Iterable[HalfHour] = (), solar_kw: Mapping[int, float] | None = None
    ) -> None:
        """`solar_kw` goes by the start of the half-hour."""
        rows: dict[int, tuple[float | None, ...]] = {}
        for half_hour in half_hours:
            rows.pop(half_hour.start_wall_s, None)
            rows[half_hour.start_wall_s] = (*half_hour, (solar_kw or {}).get(half_hour.start_wall_s))
        # NaN is unknown. The table is replaced and never changed, so another thread may read it.
        self.table: Floats = np.array(list(rows.values()), dtype=float).reshape(-1, 4)[-MAX_HALF_HOURS:]
        self.revision = 0
        self._open_start_s = 0
        self._means = _Mean(), _Mean(), _Mean()

    @property
    def half_hours(self) -> list[HalfHour]:
        return half_hours_in(self.table)

    @property
    def solar_kw(self) -> dict[int, float]:
        return {int(at_s): kw for at_s, kw in self.table[:, [START, SOLAR]].tolist() if not math.isnan(kw)}

    def add(
        self,
        wall_s: float,
        duration_s: float,
        load_kw: float | None,
        grid_kw: float | None,
        solar_kw: float | None = None,
    ) -> None:
        """Readings that stood for `duration_s` up to `wall_s`. A half-hour counts if half of it is known."""
        load, grid, solar = self._means
        load.add(load_kw, duration_s)
        grid.add(grid_kw, duration_s)
        solar.add(solar_kw, duration_s)
        start_s = half_hour_start_s(wall_s)
        if start_s != self._open_start_s:
            row = np.array([self._open_start_s, load.value_kw, grid.value_kw, solar.value_kw], dtype=float)
            if not math.isnan(row[LOAD]):
                others = self.table.compress(self.table[:, START] != self._open_start_s, axis=0)
                self.table = np.concatenate([others[1 - MAX_HALF_HOURS :], row[None]])
                self.revision += 1
            self._open_start_s, self._means = start_s, (_Mean(), _Mean(), _Mean())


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
