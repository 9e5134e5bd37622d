"""One home over weeks or years, with its solar power where that is known: from a file, or generated."""

import datetime as dt
import math
import random
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from hil_controller.common.errors import InputError
from hil_controller.files import FileOptions
from hil_controller.files.net_load import read_net_load
from hil_controller.files.numbers import Floats
from hil_controller.files.stamps import DAY_S
from hil_controller.files.zones import to_clock
from hil_controller.lab.loads.sets import LoadSet
from sim_devices.loads import synthetic_load_kw

MAX_DAYS = 3660
MAX_STEPS = 4_000_000
LONGEST_STEP_S = 300
LONGEST_ROW_S = 3 * 3600
SYNTHETIC_NEW_YEAR = dt.date(2025, 1, 1)

_SYNTHETIC_START = SYNTHETIC_NEW_YEAR - dt.timedelta(days=28)
_SYNTHETIC_DAYS = 28 + 365
_ROOF_KW = 4.0
_LATITUDE = math.radians(48.0)
_WEATHER_MEMORY = 0.5  # from one day to the next


@dataclass(frozen=True, eq=False)
class Recording:
    """Mean powers over even steps of at most five minutes. NaN is unknown."""

    start_wall_s: float
    step_s: float
    row_s: float  # of the source: a whole number of steps
    load_kw: Floats  # net of solar
    solar_kw: Floats | None
    label: str
    notes: tuple[str, ...] = ()

    @property
    def edges_s(self) -> Floats:
        return self.start_wall_s + self.step_s * np.arange(len(self.load_kw) + 1.0)

    def part(self, start_wall_s: float, end_wall_s: float) -> Self:
        """The source's rows that start between these times."""
        per_row = round(self.row_s / self.step_s)
        first, end = (
            min(per_row * max(math.ceil((at_s - self.start_wall_s) / self.row_s), 0), len(self.load_kw))
            for at_s in (start_wall_s, end_wall_s)
        )
        return replace(
            self,
            start_wall_s=self.start_wall_s + first * self.step_s,
            load_kw=self.load_kw[first:end],
            solar_kw=None if self.solar_kw is None else self.solar_kw[first:end],
        )


def read_recording(path: Path, options: FileOptions, option_prefix: str) -> Recording:
    """Raises InputError."""
    load, solar = read_net_load(path, options, option_prefix)
    if not load.dated:
        raise InputError(f"{path}: its times have no dates, which a backtest needs for prices and weekdays")
    row_s = max(round(float(np.median(load.ends_s - load.starts_s))), 1)
    if row_s > LONGEST_ROW_S:
        raise InputError(
            f"{path}: its rows are {row_s / 3600:g} hours apart, which cannot show what a battery does; "
            "export hourly or finer readings"
        )
    start_s, per_row = float(load.starts_s[0]), math.ceil(row_s / LONGEST_STEP_S)
    span_s = float(load.ends_s[-1]) - start_s
    steps = per_row * max(round(span_s / row_s), 1)
    if steps > MAX_STEPS or span_s > MAX_DAYS * DAY_S:
        raise InputError(
            f"{path}: runs for {span_s / DAY_S:,.0f} days at {row_s} s a row, beyond the limit of "
            f"{MAX_DAYS:,} days or {MAX_STEPS:,} steps; look for a stray date, or use coarser readings"
        )
    edges_s = start_s + row_s / per_row * np.arange(steps + 1.0)
    load_kw, solar_kw = load.means(edges_s).round(6), solar.means(edges_s).round(6) if solar else None
    return Recording(start_s, row_s / per_row, row_s, load_kw, solar_kw, path.name, load.notes)


def synthetic_year(seed: int, zone: dt.tzinfo | None) -> Recording:
    """The generator's household under a roof at 48 degrees north, with seasons and spells of weather."""
    start_s = dt.datetime.combine(_SYNTHETIC_START, dt.time(), zone).timestamp()
    per_day = DAY_S // LONGEST_STEP_S
    days_kw = [
        synthetic_load_kw(seed, 0, day).reshape(per_day, -1).mean(axis=1) for day in range(_SYNTHETIC_DAYS)
    ]
    middles_s = start_s + LONGEST_STEP_S * (np.arange(_SYNTHETIC_DAYS * per_day) + 0.5)
    local_s = to_clock(middles_s, zone) - to_clock(np.array([start_s]), zone)
    use_kw = np.concatenate(days_kw).take((local_s // LONGEST_STEP_S).astype(np.intp), mode="wrap")
    solar_kw = (_ROOF_KW * _clear_sky(middles_s - start_s) * _clearness(seed, per_day)).round(4)
    label = f"a synthetic home with {_ROOF_KW:g} kW of solar (generator, seed {seed})"
    return Recording(start_s, LONGEST_STEP_S, LONGEST_STEP_S, use_kw.round(4) - solar_kw, solar_kw, label)


def days_in_a_row(
    loads: LoadSet, first: int, count: int, roof_kw: float, start_wall_s: float, seed: int
) -> Recording:
    """At 1 Hz, as if consecutive, under the generator's clouds."""
    days = loads.in_a_row(first, count)
    numbers = range(first, first + len(days))
    use_kw = np.concatenate([day.load_kw for day in days])
    sunless_kw, sunny_kw = (
        np.concatenate([synthetic_load_kw(seed, 0, day, solar_kw=kw) for day in numbers])
        for kw in (0.0, roof_kw)
    )
    solar_kw = sunless_kw - sunny_kw
    label = f"{loads.label}, with {roof_kw:g} kW of synthetic solar" if roof_kw else loads.label
    return Recording(start_wall_s, 1, 1, use_kw - solar_kw, solar_kw, label)


def _clear_sky(elapsed_s: Floats) -> Floats:
    days = elapsed_s / DAY_S + _SYNTHETIC_START.timetuple().tm_yday
    declination = math.radians(-23.44) * np.cos(2 * np.pi * (days + 10) / 365.25)
    height = math.sin(_LATITUDE) * np.sin(declination)
    height -= math.cos(_LATITUDE) * np.cos(declination) * np.cos(2 * np.pi * days)
    return np.asarray(0.9 * np.maximum(height, 0.0) ** 0.9)


def _clearness(seed: int, per_day: int) -> Floats:
    dice, weather, hourly = random.Random(f"year {seed}"), 0.0, []
    for _ in range(_SYNTHETIC_DAYS):
        weather = _WEATHER_MEMORY * weather + math.sqrt(1 - _WEATHER_MEMORY**2) * dice.gauss()
        hourly += [0.55 + 0.33 * weather + 0.15 * dice.gauss() for _ in range(24)]
    hours = np.arange(_SYNTHETIC_DAYS * per_day) * 24 / per_day
    return np.asarray(np.clip(np.interp(hours, np.arange(len(hourly)), hourly), 0.08, 1.0))
