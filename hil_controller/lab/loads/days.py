"""One file into days at 1 Hz, with the gaps filled and counted."""

from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from hil_controller.common.errors import InputError
from hil_controller.files import FileOptions, Series
from hil_controller.files.numbers import Floats, parse_numbers
from hil_controller.files.options import Unreadable
from hil_controller.files.reader import MAX_BYTES, to_series
from hil_controller.files.stamps import DAY_S, EPOCH_ORDINAL
from hil_controller.files.table import split_table
from hil_controller.files.text import to_text
from sim_devices.loads import DayFile, LoadError, has_eco_layout, parse_eco_mat, read_eco_rows

MAX_DAYS_IN_A_FILE = 400
LONG_GAP_S = 60


@dataclass(frozen=True, eq=False)
class DayProfile:
    name: str
    load_kw: Floats
    """86,400 values from local midnight, with no gaps."""
    known: NDArray[np.bool_]
    """False where the value was filled in."""
    synthetic: bool = False
    notes: tuple[str, ...] = ()

    @property
    def first_s(self) -> int:
        return int(self.known.argmax())

    @property
    def end_s(self) -> int:
        """The second after the last reading."""
        return DAY_S - int(self.known[::-1].argmax())

    @property
    def gap_note(self) -> str:
        """Empty if the day is whole."""
        return f"{self.name}: {describe_gaps(self.known)}" if not self.known.all() else ""


def fill_gaps(values: Floats) -> Floats:
    """The last known value stands through a gap. Before the first, the first does."""
    known = ~np.isnan(values)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]


def longest_gap_s(known: NDArray[np.bool_]) -> int:
    return int(np.diff(np.flatnonzero(np.concatenate(([True], known, [True])))).max()) - 1


def describe_gaps(known: NDArray[np.bool_]) -> str:
    missing = np.count_nonzero(~known)
    return (
        f"{missing:,} of {known.size:,} seconds have no reading and hold the last one "
        f"(longest gap {longest_gap_s(known):,} s)"
    )


def clock_days(series: Series) -> list[int]:
    """The local days whose readings cover at least half as much time as the fullest day's."""
    row_days = np.floor(series.clock_s / DAY_S)
    days, places = np.unique(row_days, return_inverse=True)
    lengths_s = np.minimum(series.ends_s - series.starts_s, (row_days + 1) * DAY_S - series.clock_s)
    known_s = np.bincount(places, lengths_s * ~np.isnan(series.values))
    return [int(day) for day in days[known_s >= known_s.max() / 2]]


def sample_days(series: Series, first_day: int, count: int) -> Floats:
    """Whole local days at 1 Hz, NaN where unknown. A series of 24 hours or less is laid round one day."""
    start_s = np.floor(series.clock_s[0])
    seconds = np.arange(count * DAY_S)
    # The middle of each second, so that a time stamp's jitter does not move a reading to the next.
    if spans_one_day(series):
        return series.sample_clock(start_s + (seconds - start_s) % DAY_S + 0.5)
    return series.sample_clock(first_day * DAY_S + seconds + 0.5)


def spans_one_day(series: Series) -> bool:
    return bool(series.clock_s.max() - series.clock_s[0] < DAY_S)


def read_days(file: DayFile, options: FileOptions, *, split: bool) -> list[DayProfile]:
    """Each day of the file if `split`, else its first full one."""
    limit = MAX_BYTES["load"]
    try:
        raw = file.read(limit)
        if file.name.lower().endswith(".mat"):
            eco = parse_eco_mat(raw, limit)
            return [_profile(file.name, eco.power_kw, eco.synthetic)]
        table = split_table(to_text(raw, limit))
        overruled = (
            options.column is not None or options.step_s is not None or options.unit not in (None, "W")
        )
        if overruled or not has_eco_layout(file.name, table.names):
            return _series_days(file.name, to_series(table, "load", options), split)
        power_w = parse_numbers(table.columns[0], table.lines, table.separator, options.decimal)
        eco = read_eco_rows(power_w, [column[0] for column in table.columns])
        return [_profile(file.name, eco.power_kw, eco.synthetic)]
    except LoadError as problem:
        raise InputError(f"{file}: {problem}") from None
    except Unreadable as problem:
        raise problem.about(file, "--loads-") from None


def _series_days(name: str, series: Series, split: bool) -> list[DayProfile]:
    days = clock_days(series)
    if spans_one_day(series) or len(days) == 1:
        return [_profile(name, sample_days(series, days[0], 1), notes=series.notes)]
    notes = series.notes
    if not split:
        notes, days = (
            (*notes, f"holds {len(days)} days, of which only the first is used in a folder"),
            days[:1],
        )
    if len(days) > MAX_DAYS_IN_A_FILE:
        raise LoadError(f"holds more than the limit of {MAX_DAYS_IN_A_FILE} days")
    titles = [date.fromordinal(EPOCH_ORDINAL + day) if series.dated else f"day {day + 1}" for day in days]
    return [
        _profile(f"{name} ({title})", sample_days(series, day, 1), notes=notes if day == days[0] else ())
        for day, title in zip(days, titles, strict=True)
    ]


def _profile(name: str, power_kw: Floats, synthetic: bool = False, notes: tuple[str, ...] = ()) -> DayProfile:
    known = ~np.isnan(power_kw)
    if not known.any():
        raise LoadError("has no reading in the whole day")
    return DayProfile(name, fill_gaps(power_kw), known, synthetic, tuple(f"{name}: {note}" for note in notes))
