"""A meter that turns round shows it once: its reading jumps to its own negative. So can an appliance."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from itertools import pairwise

from hil_controller.safety.trail import LONGEST_DELAY_S, MOVE_KW, NOISE_KW, Point

_CLOSE_SHARE, _SMALL_SHARE, _LOOSE_SHARE = 0.1, 0.3, 0.5
_SAME_JUMP_KW = 0.05
_JUMPS = 6
_STANDING_OUT = 4.0  # times the jitter
_JITTER_RATE = 0.2


class Mirror(StrEnum):
    LOOSE = auto()  # the load may have changed at the same moment
    CLOSE = auto()


def has_turned_in(points: Sequence[Point]) -> bool:
    """Whether the meter mirrored closely, by a jump that came once and that the battery was too still for."""
    jumps_kw = [abs(after.grid_kw - before.grid_kw) for before, after in pairwise(points)]
    for end, jump_kw in enumerate(jumps_kw, start=2):
        before, after = points[end - 2 : end]
        if abs(after.grid_kw + before.grid_kw) < _CLOSE_SHARE * jump_kw:
            powers_kw = [
                each.battery_kw for each in points if abs(each.time_s - after.time_s) <= LONGEST_DELAY_S
            ]
            is_alone = _count(jumps_kw, jump_kw) == 1
            if is_alone and jump_kw > max(powers_kw) - min(powers_kw) + 2 * MOVE_KW:
                return True
    return False


def _count(jumps_kw: Sequence[float], jump_kw: float) -> int:
    return sum(abs(jump_kw - each_kw) < _SAME_JUMP_KW for each_kw in jumps_kw)


@dataclass(slots=True, kw_only=True)
class Mirrors:
    jumps_kw: list[float] = field(default_factory=list)  # the latest sizes, which a hob or a cloud repeats
    jitter_kw: float = MOVE_KW  # the mean of its changes, with jumps cut short

    def update(self, before_kw: float, now_kw: float) -> Mirror | None:
        """A jump that the load is known to make is let pass, unless it mirrors the reading closely."""
        jump_kw, jump_if_turned_kw = abs(now_kw - before_kw), abs(now_kw + before_kw)
        stands_out = jump_kw > max(_STANDING_OUT * self.jitter_kw, NOISE_KW)
        if jump_kw:  # a repeated reading says nothing of that
            self.jitter_kw += _JITTER_RATE * (min(jump_kw, 2 * MOVE_KW) - self.jitter_kw)
        is_new = not _count(self.jumps_kw, jump_kw)
        is_hob_if_turned = _count(self.jumps_kw, jump_if_turned_kw) > 1
        if jump_kw > 2 * MOVE_KW:
            self.jumps_kw = [*self.jumps_kw[1 - _JUMPS :], jump_kw]
        if jump_kw <= 2 * MOVE_KW or min(abs(before_kw), abs(now_kw)) <= MOVE_KW:
            # Near zero only a quiet reading can tell.
            return Mirror.LOOSE if stands_out and jump_if_turned_kw < _SMALL_SHARE * jump_kw else None
        if jump_if_turned_kw < _CLOSE_SHARE * jump_kw:
            return Mirror.CLOSE
        if is_new and (is_hob_if_turned or jump_if_turned_kw < _LOOSE_SHARE * jump_kw):
            return Mirror.LOOSE
        return None
