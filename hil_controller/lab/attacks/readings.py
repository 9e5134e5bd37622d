"""What an attacker gets, beside the truth that it is scored against."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil_controller.control.arrays import Indices
from hil_controller.control.law import Floats
from hil_controller.files.stamps import DAY_S
from hil_controller.lab.fleet.leakage import block_means


@dataclass(frozen=True, eq=False)
class Readings:
    """Means over even steps, with no gaps."""

    step_s: int
    use_kw: Floats  # the truth: consumption, before solar
    solar_kw: Floats
    meter_kw: Floats  # less the home's share of any grid request, which is public
    level_kw: Floats | None = None  # what the meter was held at; None where the defence has no such thing
    start_clock_s: float = 0.0  # by the local clock

    def every(self, step_s: int) -> Self:
        count = step_s // self.step_s
        if count * self.step_s != step_s:
            raise ValueError(f"readings {self.step_s} s apart cannot be taken every {step_s} s")
        use_kw, solar_kw, meter_kw = block_means(np.array([self.use_kw, self.solar_kw, self.meter_kw]), count)
        level_kw = None if self.level_kw is None else block_means(self.level_kw, count)
        return replace(
            self, step_s=step_s, use_kw=use_kw, solar_kw=solar_kw, meter_kw=meter_kw, level_kw=level_kw
        )

    @property
    def clock_s(self) -> Floats:
        return self.start_clock_s + self.step_s * np.arange(float(len(self.use_kw)))

    @property
    def day(self) -> Indices:
        """From 0."""
        return np.arange(len(self.use_kw)) * self.step_s // DAY_S


class Scores(NamedTuple):
    """From about 0, for a guess, to 1."""

    standard: float
    stronger: float
    with_levels: float | None  # the stronger one, handed the levels too

    @property
    def strongest(self) -> float:
        return max(score for score in self if score is not None)


def around(values: Floats, count: int) -> Floats:
    """One row a value, of the `count` values centred on it."""
    return sliding_window_view(np.pad(values, count // 2, mode="edge"), count)


def means_about(values: Floats, counts: list[int]) -> Floats:
    """For each count, the means of so many values before each one, and after it."""
    totals, places = np.append(0.0, values.cumsum()), np.arange(len(values))
    columns = []
    for count in counts:
        first, end = np.maximum(places - count, 0), np.minimum(places + 1 + count, len(values))
        columns.append((totals[places + 1] - totals[first]) / (places + 1 - first))
        columns.append((totals[end] - totals[places]) / (end - places))
    return np.column_stack(columns)


def nearest_changes(values_kw: Floats, least_kw: float) -> Floats:
    """How long ago the last change was and its size, and the same for the next."""
    changes_kw, places = np.diff(values_kw, prepend=values_kw[0]), np.arange(len(values_kw))
    is_change = np.abs(changes_kw) > least_kw
    last = np.maximum.accumulate(np.where(is_change, places, 0))
    following = np.minimum.accumulate(np.where(is_change, places, places[-1])[::-1])[::-1]
    following = np.append(following[1:], places[-1])
    return np.column_stack([places - last, changes_kw[last], following - places, changes_kw[following]])
