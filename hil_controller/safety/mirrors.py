"""A meter that turns round shows it once: its reading jumps to its own negative. So can an appliance."""

from dataclasses import dataclass, field
from enum import StrEnum, auto

from hil_controller.safety.trail import MOVE_KW

_CLOSE_SHARE, _LOOSE_SHARE = 0.1, 0.5
_SAME_JUMP_KW = 0.05
_JUMPS = 6


class Mirror(StrEnum):
    LOOSE = auto()  # the load may have changed at the same moment
    CLOSE = auto()


@dataclass(slots=True, kw_only=True)
class Mirrors:
    jumps_kw: list[float] = field(default_factory=list)  # the latest sizes, which a hob or a cloud repeats

    def update(self, before_kw: float, now_kw: float) -> Mirror | None:
        """A jump that the load is known to make is let pass, unless it mirrors the reading closely."""
        jump_kw, jump_if_turned_kw = abs(now_kw - before_kw), abs(now_kw + before_kw)
        if jump_kw <= 2 * MOVE_KW:
            return None
        is_new, is_hob_if_turned = not self._count(jump_kw), self._count(jump_if_turned_kw) > 1
        self.jumps_kw = [*self.jumps_kw[1 - _JUMPS :], jump_kw]
        if min(abs(before_kw), abs(now_kw)) <= MOVE_KW:
            return None
        if jump_if_turned_kw < _CLOSE_SHARE * jump_kw:
            return Mirror.CLOSE
        if is_new and (is_hob_if_turned or jump_if_turned_kw < _LOOSE_SHARE * jump_kw):
            return Mirror.LOOSE
        return None

    def _count(self, jump_kw: float) -> int:
        return sum(abs(jump_kw - each_kw) < _SAME_JUMP_KW for each_kw in self.jumps_kw)
