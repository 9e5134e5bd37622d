"""Whether the meter moves with the battery or against it, although nobody knows how late it reads."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from hil_controller.safety.trail import LONGEST_DELAY_S, MOVE_KW, NOISE_KW, Point

SLOWEST_REFRESH_POINTS = 10
_LONGEST_STRIDE = 6
_TOLERANCE_SHARE = 0.25
_QUIET_LOAD_KW = 0.05


class Evidence(NamedTuple):
    """Natural logarithms of the odds that the meter counts the right way, by what the battery was doing."""

    rising: float
    falling: float
    total: float  # also from the points at which it stood
    lag: int  # the likeliest, if it does


def lags(step_s: float) -> range:
    """By how many points the meter may read later than the inverter, or earlier."""
    most = math.ceil(LONGEST_DELAY_S / step_s)
    return range(-most, most + 1)


class Changes:
    """How both powers changed over the `stride` points up to each point."""

    def __init__(self, points: Sequence[Point]) -> None:
        battery_kw, battery_refresh = _refreshed([point.battery_kw for point in points])
        grid_kw, grid_refresh = _refreshed([point.grid_kw for point in points])
        # A reading that is seldom refreshed is blurred, so the other must be blurred to match.
        battery_kw, grid_kw = _blurred(battery_kw, grid_refresh), _blurred(grid_kw, battery_refresh)
        fastest_kw = max(abs(after - before) for before, after in pairwise(battery_kw))
        # Short, to slip between a hob's pulses; but a slow ramp must stand out from the noise.
        for_ramp = math.ceil(MOVE_KW / max(fastest_kw, MOVE_KW / _LONGEST_STRIDE))
        self.stride = max(battery_refresh, grid_refresh, for_ramp)
        self.unsettled = (
            max(battery_refresh, grid_refresh) - 1
        )  # the newest points may not have refreshed yet
        self.battery_kw, self.grid_kw = (
            _differences(battery_kw, self.stride),
            _differences(grid_kw, self.stride),
        )

    def agreement(self, index: int, lag: int) -> float:
        """1 if the meter shows the battery's change, and -1 if it shows the opposite.

        Anything else is 0, since an appliance or a cloud may have caused it.
        """
        if not self.stride <= index + lag < len(self.grid_kw):
            return 0.0
        moved_kw = self.battery_kw[index]
        # The lag is seldom a whole number of points.
        shown_kw = self.grid_kw[index + lag : index + lag + 2]
        least_kw, most_kw = min(shown_kw), max(shown_kw)
        tolerance_kw = NOISE_KW + _TOLERANCE_SHARE * abs(moved_kw)
        if most_kw - least_kw > abs(moved_kw) + 2 * tolerance_kw:
            least_kw = most_kw = shown_kw[0]

        def match(expected_kw: float) -> float:
            return math.exp(-((max(least_kw - expected_kw, expected_kw - most_kw, 0.0) / tolerance_kw) ** 2))

        return match(moved_kw) - match(-moved_kw)

    def evidence(self, first: int, possible_lags: range) -> Evidence:
        """Each sign, under each lag, implies a load. A real one mostly stands still, so the calmest wins.

        It goes by the battery's moves from point `first` on.
        """
        indices = range(max(0, first + possible_lags[0]), len(self.grid_kw))
        moves_kw = [
            [self.battery_kw[n - lag] if 0 <= n - lag < len(self.battery_kw) else 0.0 for n in indices]
            for lag in possible_lags
        ]

        def unrest(sign: int, moved_kw: list[float]) -> list[float]:
            # The logarithm makes one appliance's step cheap, and many small changes dear.
            return [
                math.log(math.hypot(_QUIET_LOAD_KW, self.grid_kw[n] - sign * each_kw)) / self.stride
                for n, each_kw in zip(indices, moved_kw, strict=True)
            ]

        if_right = [unrest(1, moved_kw) for moved_kw in moves_kw]
        right = min(if_right, key=sum)
        suspect_kw = min(moves_kw, key=lambda moved_kw: sum(unrest(-1, moved_kw)))
        gains = [wrong - each for wrong, each in zip(unrest(-1, suspect_kw), right, strict=True)]
        return Evidence(
            rising=sum(gain for gain, kw in zip(gains, suspect_kw, strict=True) if kw > NOISE_KW),
            falling=sum(gain for gain, kw in zip(gains, suspect_kw, strict=True) if kw < -NOISE_KW),
            total=sum(gains),
            lag=possible_lags[if_right.index(right)],
        )


def _refreshed(readings_kw: list[float]) -> tuple[list[float], int]:
    """With lines drawn between the refreshes of a device that repeats itself; and the points between them."""
    fresh = [index for index in range(1, len(readings_kw)) if readings_kw[index] != readings_kw[index - 1]]
    refresh = min((after - before for before, after in pairwise(fresh)), default=1)
    if not 1 < refresh <= SLOWEST_REFRESH_POINTS:
        return readings_kw, 1
    drawn_kw = list(readings_kw)
    for before, after in pairwise([0, *fresh]):
        span = min(after - before, refresh + 1)
        for age in range(1, span):
            drawn_kw[after - age] += (readings_kw[after] - readings_kw[before]) * (1 - age / span)
    return drawn_kw, refresh


def _blurred(values_kw: list[float], width: int) -> list[float]:
    if width == 1:
        return values_kw
    padded_kw = [values_kw[0]] * (width - 1) + values_kw
    return [sum(padded_kw[index : index + width]) / width for index in range(len(values_kw))]


def _differences(values_kw: list[float], stride: int) -> list[float]:
    return [0.0] * stride + [
        after - before for before, after in zip(values_kw, values_kw[stride:], strict=False)
    ]
