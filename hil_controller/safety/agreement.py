"""Whether the meter moves with the battery or against it, although nobody knows how late it reads."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hil_controller.safety.trail import MOVE_KW, Point

EARLIEST_METER_S = 5.0
LATEST_METER_S = 10.0
NOISE_KW = 0.03
# Changes over one point slip between a hob's pulses; those over several suit slow ramps and slow meters.
_STRIDES = (1, 2, 4)


class Move(NamedTuple):
    """A stretch in which battery power only rose, or only fell."""

    rising: bool
    agreement: float


def agreement(battery_change_kw: float, grid_change_kw: float) -> float:
    """1 for equal changes and -1 for opposite ones. An appliance or a cloud brings it near 0."""
    ratio = grid_change_kw / battery_change_kw
    return ratio if abs(ratio) < 1 else 1 / ratio


def lags(step_s: float) -> range:
    """By how many points the meter may read later than the inverter."""
    return range(-math.ceil(EARLIEST_METER_S / step_s), math.ceil(LATEST_METER_S / step_s) + 1)


def views(points: Sequence[Point], first: int, step_s: float) -> Iterator[list[Move]]:
    """The battery's moves from point `first` on, scored under each lag and each stride in turn."""
    for stride in _STRIDES:
        stretches = _stretches(points, first, stride)
        for lag in lags(step_s):
            yield [
                Move(stretch[0][1] > 0, _mean_agreement(points, stretch, lag, stride))
                for stretch in stretches
            ]


def _stretches(points: Sequence[Point], first: int, stride: int) -> list[list[tuple[int, float]]]:
    """Runs of (index, change of battery power) with one sign."""
    runs: list[list[tuple[int, float]]] = []
    for index in range(max(first, stride), len(points)):
        change_kw = points[index].battery_kw - points[index - stride].battery_kw
        if abs(change_kw) > NOISE_KW:
            if not runs or runs[-1][0][1] * change_kw < 0:
                runs.append([])
            runs[-1].append((index, change_kw))
    return [run for run in runs if abs(sum(change_kw for _, change_kw in run)) > MOVE_KW * stride]


def _mean_agreement(points: Sequence[Point], run: list[tuple[int, float]], lag: int, stride: int) -> float:
    agreed_kw = 0.0
    for index, change_kw in run:
        if stride <= index + lag < len(points):
            grid_change_kw = points[index + lag].grid_kw - points[index + lag - stride].grid_kw
            agreed_kw += abs(change_kw) * agreement(change_kw, grid_change_kw)
    return agreed_kw / sum(abs(change_kw) for _, change_kw in run)
