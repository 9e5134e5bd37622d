"""The lab's inputs: homes' loads and a request, from files or generated, each with an honest label."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from hil_controller.common.errors import InputError
from hil_controller.files import FileOptions, read_series
from hil_controller.files.numbers import Floats
from hil_controller.files.options import NO_OPTIONS, listed
from hil_controller.files.stamps import DAY_S
from hil_controller.lab.loads.days import (
    LONG_GAP_S,
    DayProfile,
    clock_days,
    describe_gaps,
    fill_gaps,
    longest_gap_s,
    read_days,
    sample_days,
)
from sim_devices.loads import LoadError, find_day_files, synthetic_load_kw

DEFAULT_SYNTHETIC_HOMES = 20
MAX_HOME_SECONDS = 400_000_000
_MAX_SHIFT_S = 3 * 3600
_MIN_SHIFT_S = 60
_CACHED_DAYS = 64
_HALF_HOUR_S = 1800
_REQUEST_MEMORY_S = 60


@dataclass(frozen=True, eq=False)
class Draw:
    """Home h at second t is day `days[h]` at `start_s + t + shifts_s[h]`."""

    load_kw: Floats
    """Homes by seconds."""
    days: tuple[int, ...]
    shifts_s: tuple[int, ...]
    label: str
    notes: tuple[str, ...]


class LoadSet(ABC):
    """Days of household load, in name order, read when they are first asked for."""

    label: str
    synthetic: bool
    notes: tuple[str, ...] = ()

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def day(self, index: int) -> DayProfile: ...

    @abstractmethod
    def other_days(self, index: int, count: int) -> list[DayProfile]:
        """Up to `count` days to forecast day `index` from, oldest first. Never that day itself."""

    def in_a_row(self, first: int, count: int) -> list[DayProfile]:
        """Up to `count` days to take as one household's."""
        return [self.day(index) for index in range(first, min(first + count, len(self)))]

    def draw(self, homes: int | None, start_s: int, duration_s: int, seed: int) -> Draw:
        """`homes` loads from second `start_s` of the day. None makes each day one home."""
        count = len(self) if homes is None else homes
        if count * duration_s > MAX_HOME_SECONDS:
            raise InputError(
                f"{count:,} homes for {duration_s:,} s is over the limit of {MAX_HOME_SECONDS:,} home-seconds"
            )
        return self._draw(np.empty((count, duration_s)), start_s, seed)

    @abstractmethod
    def _draw(self, load_kw: Floats, start_s: int, seed: int) -> Draw: ...


def open_loads(
    path: Path | None, options: FileOptions = NO_OPTIONS, *, seed: int = 0, solar_kw: float = 0.0
) -> LoadSet:
    """A file, folder or zip archive; or for None the generator, to which `seed` and `solar_kw` apply."""
    return _SyntheticLoads(seed, solar_kw) if path is None else _FileLoads(path, options)


class _SyntheticLoads(LoadSet):
    """Each index is another household, so there are as many as are asked for."""

    synthetic = True

    def __init__(self, seed: int, solar_kw: float) -> None:
        self._seed, self._solar_kw = seed, solar_kw
        solar = f", {solar_kw:g} kW of solar" if solar_kw else ""
        self.label = f"synthetic loads (generator, seed {seed}{solar})"

    def __len__(self) -> int:
        return DEFAULT_SYNTHETIC_HOMES

    def day(self, index: int) -> DayProfile:
        return self._profile(index, 0)

    def other_days(self, index: int, count: int) -> list[DayProfile]:
        return [self._profile(index, day) for day in range(-count, 0)]

    def in_a_row(self, first: int, count: int) -> list[DayProfile]:
        return [self._profile(0, day) for day in range(first, first + count)]

    def _profile(self, home: int, day: int) -> DayProfile:
        load_kw = synthetic_load_kw(self._seed, home, day, solar_kw=self._solar_kw)
        return DayProfile(f"synthetic home {home}", load_kw, np.ones(DAY_S, dtype=bool), synthetic=True)

    def _draw(self, load_kw: Floats, start_s: int, seed: int) -> Draw:
        homes, duration_s = load_kw.shape
        for home in range(homes):
            load_kw[home] = synthetic_load_kw(
                self._seed, home, start_s=start_s, duration_s=duration_s, solar_kw=self._solar_kw
            )
        return Draw(load_kw, tuple(range(homes)), (0,) * homes, self.label, ())


class _FileLoads(LoadSet):
    def __init__(self, path: Path, options: FileOptions) -> None:
        try:
            self._files, strays = find_day_files(path)
        except LoadError as problem:
            raise InputError(f"{path}: {problem}") from None
        self._path, self._options = path, options
        self._read = lru_cache(_CACHED_DAYS)(self._read_file)
        self._split = read_days(self._files[0], options, split=True) if len(self._files) == 1 else []
        self.notes = (f"left out as strays or copies: {listed(strays)}",) if strays else ()
        self.synthetic = self.day(0).synthetic
        self.label = self._label([self.synthetic], len(self))

    def __len__(self) -> int:
        return len(self._split or self._files)

    def day(self, index: int) -> DayProfile:
        return self._split[index] if self._split else self._read(index)

    def other_days(self, index: int, count: int) -> list[DayProfile]:
        return [self.day((index - back) % len(self)) for back in range(min(count, len(self) - 1), 0, -1)]

    def _read_file(self, index: int) -> DayProfile:
        return read_days(self._files[index], self._options, split=False)[0]

    def _label(self, synthetic: list[bool], days: int) -> str:
        kind = "synthetic " if all(synthetic) else "partly synthetic " if any(synthetic) else ""
        place = "/".join(self._path.resolve().parts[-2:]) if self._path.is_dir() else self._path.name
        return f"{kind}loads from {place} ({days} day{'s' * (days != 1)})"

    def _draw(self, load_kw: Floats, start_s: int, seed: int) -> Draw:
        homes, duration_s = load_kw.shape
        dice = np.random.default_rng(seed)
        order = dice.permutation(len(self))
        days = np.concatenate([np.sort(order[: homes - done]) for done in range(0, homes, len(self))])
        shifts_s = np.zeros(homes, dtype=int)
        seconds = start_s + np.arange(duration_s)
        notes, synthetic, gappy = list(self.notes), [], []
        filled_s = 0
        for index in np.unique(days).tolist():
            day, copies = self.day(index), np.flatnonzero(days == index)
            shifts_s[copies[1:]] = _shifts_s(len(copies) - 1, day, dice)
            for home in copies:
                rows = _shifted(seconds, int(shifts_s[home]), day)
                load_kw[home], known = day.load_kw[rows], day.known[rows]
                filled_s += duration_s - int(np.count_nonzero(known))
                if home == copies[0] and longest_gap_s(known) > LONG_GAP_S:
                    gappy.append(f"{day.name} ({longest_gap_s(known):,} s)")
            notes += day.notes
            synthetic.append(day.synthetic)
        if filled_s == load_kw.size:
            raise InputError(
                f"{self._path}: no reading from second {start_s} to {start_s + duration_s} of the day"
            )
        if filled_s:
            notes.append(
                f"{filled_s / load_kw.size:.2%} of the seconds have no reading and hold the last one"
            )
        if gappy:
            notes.append(f"days with a gap of over {LONG_GAP_S} s in this stretch: {listed(gappy)}")
        if homes > len(self):
            notes.append(f"{homes - len(self):,} of the {homes:,} homes repeat a day, shifted in time")
        label = self._label(synthetic, len(synthetic))
        return Draw(load_kw, tuple(days.tolist()), tuple(shifts_s.tolist()), label, tuple(notes))


def _shifts_s(count: int, day: DayProfile, dice: np.random.Generator) -> list[int]:
    """Different for each copy, and small enough to keep the shape of the day."""
    reach_s = min(_MAX_SHIFT_S, max(1, (day.end_s - day.first_s) // 2))
    sizes_s = np.arange(min(_MIN_SHIFT_S, math.ceil(reach_s / 10)), max(reach_s, 2))
    choices_s = np.concatenate((-sizes_s, sizes_s))
    return list(dice.choice(choices_s, count, replace=count > len(choices_s)))


def _shifted(seconds: np.ndarray, shift_s: int, day: DayProfile) -> np.ndarray:
    """A shifted copy wraps round the part of the day that has readings."""
    if shift_s == 0:
        return np.asarray(seconds % DAY_S)
    return np.asarray(day.first_s + (seconds % DAY_S + shift_s - day.first_s) % (day.end_s - day.first_s))


@dataclass(frozen=True, eq=False)
class Signal:
    values: Floats
    """From -1 to 1, at 1 Hz."""
    label: str
    notes: tuple[str, ...] = ()


def read_signal(
    path: Path | None, start_s: int, duration_s: int, options: FileOptions = NO_OPTIONS, *, seed: int = 0
) -> Signal:
    """The request from second `start_s` of the file's first day; or for None a generated one."""
    if path is None:
        return Signal(_neutral_request(start_s, duration_s, seed), f"synthetic request (seed {seed})")
    series = read_series(path, "signal", options, option_prefix="--signal-")
    days = sample_days(series, clock_days(series)[0], math.ceil((start_s + duration_s) / DAY_S))
    known = ~np.isnan(days[start_s : start_s + duration_s])
    if known.mean() < 0.5:
        covered = np.flatnonzero(~np.isnan(days[:DAY_S]))
        span = f"; it covers {covered[0]} to {covered[-1] + 1}" if len(covered) else ""
        raise InputError(
            f"{path}: has no signal for most of the seconds {start_s} to {start_s + duration_s}{span}"
        )
    notes = series.notes if known.all() else (*series.notes, describe_gaps(known))
    values = fill_gaps(days)[start_s : start_s + duration_s]
    return Signal(values, f"signal from {path.name}", tuple(f"{path.name}: {note}" for note in notes))


def _neutral_request(start_s: int, duration_s: int, seed: int) -> Floats:
    """Smooth Gaussian noise with no net energy in any half-hour of the clock, and the reserve at 3 sigma."""
    first, end = start_s // _HALF_HOUR_S, math.ceil((start_s + duration_s) / _HALF_HOUR_S)
    frequencies = np.fft.rfftfreq(_HALF_HOUR_S)[1:]
    gains = 1 / (1 + (2 * np.pi * frequencies * _REQUEST_MEMORY_S) ** 2)
    blocks = []
    for block in range(first, end):
        # Sine terms alone: each half-hour starts and ends at zero, so they join without a step.
        weights = np.random.default_rng([seed, block]).normal(size=len(gains)) * gains
        wave = np.fft.irfft(np.append(0, 1j * weights), _HALF_HOUR_S)
        blocks.append(np.clip(wave / (3 * wave.std()), -1, 1))
    skip_s = start_s - first * _HALF_HOUR_S
    return np.concatenate(blocks)[skip_s : skip_s + duration_s]
