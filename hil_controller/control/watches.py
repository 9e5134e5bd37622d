"""Signs that a device misbehaves although it answers: frozen, reversed or not obeying."""

import math
from dataclasses import dataclass

from hil_controller.control.guard import Reason

# A healthy meter may lag the battery by a few seconds, and an inverter may show a change 10 s late.
METER_ANSWER_S = 6.0
METER_STILL_S = 10.0
LIVELY_AFTER_CHANGES = 5
CLEAR_MOVE_KW = 0.25

SMOOTHING_S = 3.0
WRONG_WAY_S = 12.0
NOT_OBEYING_S = 25.0
FIRST_RETRY_S = 60.0
LAST_RETRY_S = 900.0

PINNED_S = 3.0
SIGN_CHECK_S = 8.0
SIGN_CHECK_EVERY_S = 600.0


@dataclass(slots=True, kw_only=True)
class FrozenMeterWatch:
    """A steady reading proves nothing by itself: the meter must have had a reason to move."""

    points: tuple[float, ...] = ()
    vital_changes: int = 0
    still_since_s: float = 0.0
    battery_then_kw: float | None = None
    moved_since_s: float | None = None
    frozen: bool = False

    def update(
        self, now_s: float, grid_kw: float, vital_signs: tuple[float, ...], battery_kw: float | None
    ) -> bool:
        points = (grid_kw, *vital_signs)
        if points != self.points:
            self.vital_changes += points[1:] != self.points[1:]
            self.points, self.still_since_s, self.battery_then_kw = points, now_s, battery_kw
            self.moved_since_s, self.frozen = None, False
            return False
        if self.battery_then_kw is None:
            self.battery_then_kw = battery_kw
        elif battery_kw is not None and abs(battery_kw - self.battery_then_kw) > CLEAR_MOVE_KW:
            self.moved_since_s = now_s if self.moved_since_s is None else self.moved_since_s
        lively = self.vital_changes >= LIVELY_AFTER_CHANGES
        self.frozen = (lively and now_s - self.still_since_s >= METER_STILL_S) or (
            self.moved_since_s is not None and now_s - self.moved_since_s >= METER_ANSWER_S
        )
        return self.frozen


@dataclass(slots=True, kw_only=True)
class ObedienceWatch:
    """Compares measured with commanded battery power, both smoothed so that ringing is no offence."""

    commanded_kw: float = 0.0
    measured_kw: float = 0.0
    wrong_way_s: float = 0.0
    apart_s: float = 0.0
    refusing_s: float = 0.0  # spent starting over, with no setpoint accepted in between

    def update(
        self, elapsed_s: float, commanded_kw: float, measured_kw: float, may_taper: bool, allowance_s: float
    ) -> Reason | None:
        """`may_taper`: the battery is so near full or empty that it may fall short of the command."""
        share = 1.0 - math.exp(-elapsed_s / SMOOTHING_S)
        self.commanded_kw += share * (commanded_kw - self.commanded_kw)
        self.measured_kw += share * (measured_kw - self.measured_kw)
        size_kw = abs(self.commanded_kw)
        along_kw = self.measured_kw * math.copysign(1.0, self.commanded_kw)
        # A mirror image is a wrong sign. Any other gap may be a device that has gone its own way.
        mirrored = size_kw > CLEAR_MOVE_KW / 2 and abs(along_kw + size_kw) < 0.35 * size_kw
        apart = abs(along_kw - size_kw) > max(CLEAR_MOVE_KW, 0.7 * size_kw)
        excused = may_taper and -CLEAR_MOVE_KW < along_kw < size_kw
        self.wrong_way_s = self.wrong_way_s + elapsed_s if mirrored else 0.0
        self.apart_s = self.apart_s + elapsed_s if apart and not excused else 0.0
        if self.wrong_way_s >= WRONG_WAY_S + allowance_s:
            return Reason.WRONG_DIRECTION
        if max(self.apart_s, self.refusing_s) >= NOT_OBEYING_S + allowance_s:
            return Reason.NOT_OBEYING
        return None


@dataclass(slots=True, kw_only=True)
class MeterSignWatch:
    """A meter that counts against the battery drives it to its limit, just as a large load does.

    So when the battery is pinned, and the meter has not lately moved with it, the battery rests for a
    moment, and the meter's answer settles the question.
    """

    previous_kw: tuple[float, float] | None = None  # grid and battery
    agreement_kw: float = 0.0
    pinned_s: float = 0.0
    check_began_s: float | None = None
    before_check_kw: tuple[float, float] = (0.0, 0.0)
    checking: bool = False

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
        if self.previous_kw is not None:
            grid_move_kw, battery_move_kw = grid_kw - self.previous_kw[0], battery_kw - self.previous_kw[1]
            together_kw = (abs(grid_move_kw + battery_move_kw) - abs(grid_move_kw - battery_move_kw)) / 2
            self.agreement_kw = max(-1.0, min(1.0, self.agreement_kw + together_kw))
        self.previous_kw = (grid_kw, battery_kw)
        since_check_s = math.inf if self.check_began_s is None else now_s - self.check_began_s
        if self.checking:
            if since_check_s < SIGN_CHECK_S + allowance_s:
                return Reason.CHECKING_SIGN
            self.checking = False
            grid_move_kw = grid_kw - self.before_check_kw[0]
            battery_move_kw = battery_kw - self.before_check_kw[1]
            moved = abs(battery_move_kw) > CLEAR_MOVE_KW
            if moved and abs(grid_move_kw + battery_move_kw) < 0.35 * abs(battery_move_kw):
                return Reason.WRONG_DIRECTION
            return None
        self.pinned_s = self.pinned_s + elapsed_s if pinned and abs(battery_kw) > 2 * CLEAR_MOVE_KW else 0.0
        if self.pinned_s >= PINNED_S and self.agreement_kw < 0.1 and since_check_s >= SIGN_CHECK_EVERY_S:
            self.checking, self.check_began_s, self.before_check_kw = True, now_s, (grid_kw, battery_kw)
            self.pinned_s = 0.0
            return Reason.CHECKING_SIGN
        return None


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
