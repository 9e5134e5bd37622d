"""Signs that a device misbehaves although it answers: frozen, reversed or not obeying."""

import math
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

from hil_controller.safety.commands import Reason

# A healthy meter may lag the battery by a few seconds, and an inverter may show a change 10 s late.
METER_ANSWER_S = 6.0
METER_STILL_S = 10.0
LIVELY_AFTER_CHANGES = 5
CLEAR_MOVE_KW = 0.25
STEADY_KW = 0.03
FLICKER_KW = 0.003

MATCH_SHARE = 0.35
WRONG_WAY_S = 12.0
NOT_OBEYING_S = 25.0
FIRST_RETRY_S = 60.0
LAST_RETRY_S = 900.0

PINNED_S = 4.0
TRAIL_S = 12.0
LONGEST_GAP_S = 2.5
SIGN_CHECK_S = 6.0
SIGN_CHECK_EVERY_S = 600.0


@dataclass(slots=True, kw_only=True)
class FrozenMeterWatch:
    """A steady reading proves nothing by itself: the meter must have had a reason to move."""

    points: tuple[float, ...] = ()
    vital_changes: int = 0
    restless_changes: int = 0  # of the power, in quick succession, that a steady battery did not cause
    still_since_s: float = 0.0
    battery_then_kw: float | None = None
    moved_since_s: float | None = None

    def update(
        self, now_s: float, grid_kw: float, vital_signs: tuple[float, ...], battery_kw: float | None
    ) -> bool:
        points = (grid_kw, *vital_signs)
        if points != self.points:
            self.vital_changes += points[1:] != self.points[1:]
            self._count_restlessness(now_s, grid_kw, battery_kw)
            self.points, self.still_since_s, self.battery_then_kw = points, now_s, battery_kw
            self.moved_since_s = None
            return False
        if self.battery_then_kw is None:
            self.battery_then_kw = battery_kw
        elif battery_kw is not None and abs(battery_kw - self.battery_then_kw) > CLEAR_MOVE_KW:
            self.moved_since_s = now_s if self.moved_since_s is None else self.moved_since_s
        lively = max(self.vital_changes, self.restless_changes) >= LIVELY_AFTER_CHANGES
        return (lively and now_s - self.still_since_s >= METER_STILL_S) or (
            self.moved_since_s is not None and now_s - self.moved_since_s >= METER_ANSWER_S
        )

    def _count_restlessness(self, now_s: float, grid_kw: float, battery_kw: float | None) -> None:
        """A battery at its limit cannot move to expose a freeze, so the load's own flicker must.

        A false alarm clears itself, since the zero that follows moves the meter.
        """
        then_kw = self.battery_then_kw
        if (
            battery_kw is None
            or then_kw is None
            or abs(battery_kw) < CLEAR_MOVE_KW
            or abs(battery_kw - then_kw) > STEADY_KW
            or now_s - self.still_since_s > METER_ANSWER_S
        ):
            self.restless_changes = 0
        elif abs(grid_kw - self.points[0]) > FLICKER_KW + 2 * abs(battery_kw - then_kw):
            self.restless_changes += 1


class Excuses(NamedTuple):
    """Whether a sound battery might now move less, or more, than it is told to."""

    less: bool
    more: bool


@dataclass(slots=True, kw_only=True)
class _Comparison:
    """Measured against commanded battery power, both smoothed so that lag and ringing are no offence."""

    smoothing_s: float
    commanded_kw: float = 0.0
    measured_kw: float = 0.0
    mirrored_s: float = 0.0
    opposed_s: float = 0.0
    apart_s: float = 0.0

    def update(self, elapsed_s: float, commanded_kw: float, measured_kw: float, excuses: Excuses) -> None:
        share = 1.0 - math.exp(-elapsed_s / self.smoothing_s)
        self.commanded_kw += share * (commanded_kw - self.commanded_kw)
        self.measured_kw += share * (measured_kw - self.measured_kw)
        size_kw = abs(self.commanded_kw)
        along_kw = self.measured_kw * math.copysign(1.0, self.commanded_kw)
        # A mirror image is a wrong sign. Any other gap may be a device that has gone its own way.
        mirrored = size_kw > CLEAR_MOVE_KW / 2 and abs(along_kw + size_kw) < MATCH_SHARE * size_kw
        apart = abs(along_kw - size_kw) > max(CLEAR_MOVE_KW, 0.7 * size_kw)
        excused = excuses.more if along_kw > size_kw else excuses.less and along_kw > -CLEAR_MOVE_KW
        self.mirrored_s = self.mirrored_s + elapsed_s if mirrored else 0.0
        opposed = min(size_kw, -along_kw) > CLEAR_MOVE_KW / 2
        self.opposed_s = self.opposed_s + elapsed_s if opposed else 0.0
        self.apart_s = self.apart_s + elapsed_s if apart and not excused else 0.0


@dataclass(slots=True, kw_only=True)
class ObedienceWatch:
    quick: _Comparison = field(default_factory=lambda: _Comparison(smoothing_s=3.0))
    # A reversed reading can make the loop swing, and then only the long means give it away.
    slow: _Comparison = field(default_factory=lambda: _Comparison(smoothing_s=20.0))
    refusing_s: float = 0.0  # spent starting over, with no setpoint accepted in between

    def update(
        self, elapsed_s: float, commanded_kw: float, measured_kw: float, excuses: Excuses, allowance_s: float
    ) -> Reason | None:
        for comparison in (self.quick, self.slow):
            comparison.update(elapsed_s, commanded_kw, measured_kw, excuses)
        if self.quick.mirrored_s >= WRONG_WAY_S + allowance_s:
            return Reason.WRONG_DIRECTION
        if max(self.quick.apart_s, self.slow.opposed_s, self.refusing_s) >= NOT_OBEYING_S + allowance_s:
            return Reason.NOT_OBEYING
        return None


@dataclass(slots=True, kw_only=True)
class MeterSignWatch:
    """A meter that counts against the battery drives it to its limit, just as a large load does.

    With a load, the meter comes back as the battery gets there. If it did not, the battery rests for a
    moment, and the meter's answer settles the question.
    """

    trail: list[tuple[float, float, float]] = field(default_factory=list)  # time, grid and battery
    pinned_s: float = 0.0
    check_began_s: float | None = None
    before_check_kw: tuple[float, float] | None = None  # grid and battery, while a check lasts

    def update(
        self,
        now_s: float,
        elapsed_s: float,
        grid_kw: float,
        battery_kw: float,
        pinned: bool,
        allowance_s: float,
    ) -> Reason | None:
        """CHECKING_SIGN asks for zero power; WRONG_DIRECTION is the verdict."""
        if self.trail and now_s - self.trail[-1][0] > LONGEST_GAP_S + allowance_s:
            # The load may have done anything meanwhile, so what came before proves nothing.
            self.trail, self.pinned_s, self.check_began_s, self.before_check_kw = [], 0.0, None, None
        if not self.trail or now_s - self.trail[-1][0] >= 0.5:
            self.trail.append((now_s, grid_kw, battery_kw))
            while now_s - self.trail[0][0] > TRAIL_S + 2 * allowance_s:
                del self.trail[0]
        since_check_s = math.inf if self.check_began_s is None else now_s - self.check_began_s
        if self.before_check_kw is not None:
            if since_check_s < SIGN_CHECK_S + allowance_s:
                return Reason.CHECKING_SIGN
            grid_move_kw = grid_kw - self.before_check_kw[0]
            battery_move_kw = battery_kw - self.before_check_kw[1]
            self.before_check_kw = None
            mirrored = abs(grid_move_kw + battery_move_kw) < MATCH_SHARE * abs(battery_move_kw)
            return Reason.WRONG_DIRECTION if mirrored and abs(battery_move_kw) > CLEAR_MOVE_KW else None
        self.pinned_s = self.pinned_s + elapsed_s if pinned and abs(battery_kw) > 2 * CLEAR_MOVE_KW else 0.0
        if self.pinned_s >= PINNED_S and since_check_s >= SIGN_CHECK_EVERY_S and self._meter_went_away():
            self.check_began_s, self.before_check_kw, self.pinned_s = now_s, (grid_kw, battery_kw), 0.0
            return Reason.CHECKING_SIGN
        return None

    def _meter_went_away(self) -> bool:
        sign = math.copysign(1.0, self.trail[-1][2])
        battery_move_kw = sign * (self.trail[-1][2] - self.trail[0][2])
        grids_kw = [sign * grid_kw for _, grid_kw, _ in self.trail]
        rebound_kw = max(kw - least for kw, least in zip(grids_kw, accumulate(grids_kw, min), strict=True))
        retreat_kw = grids_kw[0] - grids_kw[-1]
        return battery_move_kw > CLEAR_MOVE_KW and rebound_kw < battery_move_kw / 4 < retreat_kw


@dataclass(slots=True, kw_only=True)
class Suspension:
    """How long the battery stays handed back after an offence."""

    reason: Reason | None = None
    began_s: float = 0.0
    length_s: float = 0.0

    def begin(self, now_s: float, reason: Reason) -> None:
        relapse = self.length_s > 0 and now_s - self.began_s - self.length_s < LAST_RETRY_S
        self.length_s = min(2 * self.length_s, LAST_RETRY_S) if relapse else FIRST_RETRY_S
        self.reason, self.began_s = reason, now_s

    def current(self, now_s: float) -> Reason | None:
        # A wrong sign is wiring or configuration. It does not mend itself, so it waits for the owner.
        if self.reason is Reason.NOT_OBEYING and now_s - self.began_s >= self.length_s:
            self.reason = None
        return self.reason
