"""Something else that holds the same meter at zero undoes each of our moves, and we would feed it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from hil_controller.safety.commands import Window
from hil_controller.safety.legs import Leg
from hil_controller.safety.trail import LONGEST_DELAY_S, Point, last

HELD_KW = 0.08
COUNTER_MOVE_KW = 0.3
MOST_STEP_KW = 1.0
LEGS = 4
_PINNED_S = 10.0
_HELD_SHARE = 0.3  # of the step
_LEAST_LEG_S, _MOST_LEG_S = LONGEST_DELAY_S + 2.0, 25.0


def undone_from_kw(trail: Sequence[Point], pinned_s: float) -> float | None:
    """The battery power at which the load began to undo its moves, if it seems to.

    When we answer a load, the meter first strays against our move. Here it never did.
    """
    now = trail[-1]
    is_held = pinned_s >= _PINNED_S and all(abs(each.grid_kw) < HELD_KW for each in last(trail, _PINNED_S))
    if is_held and abs(now.battery_kw) > COUNTER_MOVE_KW:
        return now.battery_kw - math.copysign(min(abs(now.battery_kw), MOST_STEP_KW), now.battery_kw)
    for index in range(1, len(trail) - 3):
        start = trail[index]
        if max(abs(start.grid_kw), abs(trail[index - 1].grid_kw)) >= HELD_KW:
            continue
        moved_kw = now.battery_kw - start.battery_kw
        way = math.copysign(1.0, moved_kw)
        # The largest reading, since the meter may be ahead of the battery's own.
        shown_kw = [way * point.grid_kw for point in trail[index:]]
        if (
            abs(moved_kw) - max(shown_kw) > COUNTER_MOVE_KW
            and min(shown_kw) > -HELD_KW
            and fmean(shown_kw) > 0
        ):
            return start.battery_kw
    return None


@dataclass(slots=True, kw_only=True)
class SecondBatteryCheck:
    """Steps between two powers. The meter can be at zero under both only if something holds it there."""

    leg: Leg
    other_kw: float
    held_legs: int = 0

    @classmethod
    def begin(cls, now: Point, from_kw: float) -> "SecondBatteryCheck":
        # No further than the load has gone, since the other battery may be at its own limit.
        undone_kw = abs(now.battery_kw - from_kw) - abs(now.grid_kw)
        step_kw = min(max(undone_kw, COUNTER_MOVE_KW), MOST_STEP_KW)
        return cls(
            leg=Leg(level_kw=from_kw, points=[now]),
            other_kw=from_kw + math.copysign(step_kw, now.battery_kw - from_kw),
        )

    def update(self, point: Point, window: Window, dead_band_kw: float) -> bool | None:
        """Whether there is one. None while the check goes on."""
        leg = self.leg
        leg.follow(point, window, dead_band_kw)
        if leg.age_s < _LEAST_LEG_S:
            return None
        near_kw = _HELD_SHARE * abs(leg.level_kw - self.other_kw)
        if any(
            abs(each.grid_kw) > near_kw or abs(each.battery_kw - leg.level_kw) > near_kw * 2 / 3
            for each in last(leg.points, 2.0)
        ):
            is_far = all(abs(each.grid_kw) > 2 * near_kw for each in last(leg.points, 4.0))
            is_still = abs(point.grid_kw - last(leg.points, 4.0)[0].grid_kw) < near_kw / 3
            return False if leg.age_s >= _MOST_LEG_S or (is_far and is_still) else None
        self.held_legs += 1
        self.leg, self.other_kw = Leg(level_kw=self.other_kw, points=[point]), leg.level_kw
        return True if self.held_legs == LEGS else None
