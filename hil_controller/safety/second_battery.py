"""Something else that holds the same meter at zero undoes each of our moves, and we would feed it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean

from hil_controller.safety.back_off import BackOff
from hil_controller.safety.commands import Reason, Window
from hil_controller.safety.guard import GuardSettings
from hil_controller.safety.legs import Leg
from hil_controller.safety.trail import LEAST_STEP_KW, LONGEST_DELAY_S, MOVE_KW, NOISE_KW, Point, last

HELD_KW = 0.15  # some hold the meter a little off zero
MOST_STEP_KW = 1.0
LEGS = 4
# One that is at its own limit gives no sign, so it is also looked for after this much work.
FIRST_FEEDING_S, LONGEST_FEEDING_S = 600.0, 7200.0
PAUSE_S = (900.0, 3600.0)  # the first and the longest
_KEPT_SHARE = 0.4  # of a step: the most that the meter may go on showing
_LEAST_LEG_S, _MOST_LEG_S = LONGEST_DELAY_S + 2.0, 120.0
_STEADY_S = 4.0


def may_feed(point: Point) -> bool:
    """Whether the battery takes what the house seems to give, or gives what it seems to take."""
    load_kw = point.grid_kw - point.battery_kw
    return load_kw * point.battery_kw < 0 and min(abs(load_kw), abs(point.battery_kw)) > HELD_KW


def seems_undone(trail: Sequence[Point]) -> bool:
    """Whether the meter was at zero, and the load has since moved against the battery.

    When it is we who answer a load, the meter first strays against our move. Here it hardly did.
    """
    recent, way = last(trail, LONGEST_DELAY_S), math.copysign(1.0, trail[-1].battery_kw)
    # The least and the most, since either reading may be the late one.
    power_kw = min(way * point.battery_kw for point in recent)
    shown_kw = max(way * point.grid_kw for point in recent)
    for index in range(len(trail) - len(recent)):
        start, since = trail[index], trail[index:]
        if abs(start.grid_kw) < HELD_KW and power_kw - way * start.battery_kw - shown_kw > LEAST_STEP_KW:
            strays_kw = [way * (point.grid_kw - start.grid_kw) for point in since]
            if fmean(strays_kw) > max(0.0, -HELD_KW - min(strays_kw)):
                return True
    return False


@dataclass(slots=True, kw_only=True)
class SecondBatteryCheck:
    """Rests, and steps. The meter can be at zero under both only if something holds it there."""

    leg: Leg
    before: Point  # when the suspicion arose
    step_kw: float = 0.0
    held_legs: int = 0

    @classmethod
    def begin(cls, before: Point, now: Point) -> "SecondBatteryCheck":
        return cls(leg=Leg(level_kw=0.0, points=[now]), before=before)

    def update(self, point: Point, window: Window, guard: GuardSettings) -> bool | None:
        """Whether there is one. None while the check goes on."""
        leg = self.leg
        leg.follow(point, window, guard)
        if leg.age_s < _LEAST_LEG_S:
            return None
        recent = last(leg.points, _STEADY_S)
        if not all(map(self._is_held, recent)):
            return (
                None
                if leg.age_s < _MOST_LEG_S and self._is_under_way(last(leg.points, 2 * _STEADY_S)[0], point)
                else False
            )
        self.held_legs += 1
        if self.held_legs == 1:
            # No further than the load had gone, since the other battery may have been at its own limit.
            undone_kw = abs(self.before.battery_kw - self.before.grid_kw + point.grid_kw)
            size_kw = min(max(undone_kw, LEAST_STEP_KW), MOST_STEP_KW)
            self.step_kw = math.copysign(size_kw, self.before.battery_kw)
        self.leg = Leg(level_kw=self.step_kw * (self.held_legs % 2), points=[point])
        return True if self.held_legs == LEGS else None

    def _is_held(self, point: Point) -> bool:
        if not self.held_legs:
            return abs(point.battery_kw) < LEAST_STEP_KW and abs(point.grid_kw) < HELD_KW
        start = self.leg.points[0]
        moved_kw = abs(point.battery_kw - start.battery_kw)
        return (
            moved_kw > abs(self.step_kw) / 2 and abs(point.grid_kw - start.grid_kw) < _KEPT_SHARE * moved_kw
        )

    def _is_under_way(self, before: Point, now: Point) -> bool:
        """Either battery may be slow."""
        level_kw = self.leg.level_kw
        ours_kw = abs(before.battery_kw - level_kw) - abs(now.battery_kw - level_kw)
        return (
            ours_kw > MOVE_KW or abs(before.grid_kw) - abs(now.grid_kw) > NOISE_KW / 2 or self._is_held(now)
        )


@dataclass(slots=True, kw_only=True)
class SecondBatteryWatch:
    """Says when to check for one."""

    check: SecondBatteryCheck | None = None
    feeding_s: float = 0.0  # since the last check
    most_feeding_s: float = FIRST_FEEDING_S
    is_owed: bool = False  # a check was put off, or the last one found a second battery
    pause: BackOff = field(default_factory=BackOff)

    @property
    def is_due(self) -> bool:
        return self.is_owed or self.feeding_s >= self.most_feeding_s

    def update(self, point: Point, step_s: float) -> None:
        self.feeding_s += step_s * may_feed(point)

    def is_suspected(self, trail: Sequence[Point], window: Window, pinned: bool, strained_s: float) -> bool:
        point = trail[-1]
        if not may_feed(point):
            return False
        if self.is_due:
            return True
        # With no charging from the grid, it is we who hold the meter at zero.
        is_ours = window.max_reason is Reason.NO_GRID_CHARGING and point.setpoint_kw > 0 and pinned
        if is_ours or self.pause.is_running(point.time_s):
            return False
        is_held = all(abs(each.grid_kw) < HELD_KW for each in last(trail, LONGEST_DELAY_S))
        return (pinned and is_held and strained_s >= LONGEST_DELAY_S) or seems_undone(trail)

    def conclude(self, found: bool, now_s: float) -> None:
        self.check, self.feeding_s, self.is_owed = None, 0.0, found
        self.most_feeding_s = FIRST_FEEDING_S if found else min(2 * self.most_feeding_s, LONGEST_FEEDING_S)
        if not found:
            self.pause.begin(now_s, *PAUSE_S)
