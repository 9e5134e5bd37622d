"""Values over time, looked up by the wall clock."""

import math
from dataclasses import dataclass
from datetime import tzinfo
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from hil_controller.files.numbers import Floats
from hil_controller.files.stamps import DAY_S
from hil_controller.files.zones import to_clock

_QUARTER_S = 900


@dataclass(frozen=True, eq=False)
class Series:
    """Each value stands from its start to its end. Anywhere else, and where it is NaN, it is unknown.

    A dated series is in Unix time. An undated one is in seconds since local midnight, and repeats.
    """

    starts_s: Floats
    ends_s: Floats
    values: Floats
    dated: bool
    clock_s: Floats
    """The starts as the local clock showed them."""
    zone: tzinfo | None = None
    notes: tuple[str, ...] = ()
    """What the reader assumed or left out."""

    @property
    def period_s(self) -> int:
        """The whole days after which an undated series repeats."""
        return DAY_S * (int(self.starts_s[-1] // DAY_S) + 1)

    def at(self, unix_s: float) -> float | None:
        value = float(self.sample([unix_s])[0])
        return None if math.isnan(value) else value

    def sample(self, unix_s: ArrayLike) -> Floats:
        """The value at each time, NaN where unknown."""
        times_s = np.asarray(unix_s, dtype=np.float64)
        if self.dated:
            return _look_up(self.starts_s, self.ends_s, self.values, times_s)
        return self.sample_clock(to_clock(times_s, self.zone))

    def sample_clock(self, clock_s: ArrayLike) -> Floats:
        """The same by the local clock. Of an hour that the clock repeats, this gives the first."""
        times_s = np.asarray(clock_s, dtype=np.float64)
        if not self.dated:
            return _look_up(self.starts_s, self.ends_s, self.values, self._within_period(times_s))
        new = np.append(True, self.clock_s[1:] > np.maximum.accumulate(self.clock_s)[:-1])
        ends_s = self.clock_s + (self.ends_s - self.starts_s)
        return _look_up(self.clock_s[new], ends_s[new], self.values[new], times_s)

    def means(self, edges_unix_s: ArrayLike) -> Floats:
        """The mean over time between successive edges; NaN where less than half of the time is known."""
        edges_s = np.asarray(edges_unix_s, dtype=np.float64)
        if self.dated:
            sums = np.diff(self._integrals(edges_s))
        else:
            # Cut at each quarter-hour, so that no piece straddles a change of the clocks.
            quarters = np.arange(math.ceil(edges_s[0] / _QUARTER_S), edges_s[-1] / _QUARTER_S) * _QUARTER_S
            cuts_s = np.union1d(edges_s, quarters)
            from_s = to_clock(cuts_s[:-1], self.zone)
            to_s = from_s + np.diff(cuts_s)
            pieces = self._repeating_integrals(to_s, from_s[0]) - self._repeating_integrals(from_s, from_s[0])
            places = np.searchsorted(cuts_s, edges_s)
            sums = np.array([pieces[:, low:high].sum(axis=1) for low, high in pairwise(places)]).T
        total, known_s = sums
        enough = (known_s > 0) & (known_s >= np.diff(edges_s) / 2)
        return np.asarray(total / np.where(enough, known_s, np.nan))

    def _within_period(self, clock_s: Floats) -> Floats:
        first_s = float(self.starts_s[0])
        return np.asarray((clock_s - first_s) % self.period_s + first_s)

    def _repeating_integrals(self, clock_s: Floats, origin_s: float) -> Floats:
        first_s = float(self.starts_s[0])
        turns = (clock_s - first_s) // self.period_s - (origin_s - first_s) // self.period_s
        whole = self._integrals(np.array([first_s + self.period_s]))
        return np.asarray(self._integrals(self._within_period(clock_s)) + turns * whole)

    def _integrals(self, times_s: Floats) -> Floats:
        """From the first start to each time: the integral of the known values, and the known seconds."""
        rates = np.array([np.nan_to_num(self.values), ~np.isnan(self.values)])
        lengths_s = self.ends_s - self.starts_s
        before = np.cumsum(rates * lengths_s, axis=1) - rates * lengths_s
        rows = np.maximum(np.searchsorted(self.starts_s, times_s, side="right") - 1, 0)
        inside_s = np.clip(times_s - self.starts_s[rows], 0, lengths_s[rows])
        return np.asarray(before[:, rows] + rates[:, rows] * inside_s)


def _look_up(starts_s: Floats, ends_s: Floats, values: Floats, times_s: Floats) -> Floats:
    rows = np.searchsorted(starts_s, times_s, side="right") - 1
    return np.where((rows >= 0) & (times_s < ends_s[rows]), values[rows], np.nan)
