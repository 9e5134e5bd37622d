"""The only way to a power write. It knows nothing of the optimiser, and trusts nothing that it asks for."""

import math
from dataclasses import dataclass

from hil_controller.safety.commands import Action, Command, Reason, Window

HOLD_TICKS = 2
HAND_BACK_AFTER_S = 30.0
# A refused hand-back is tried for ever, but must not become a flood of writes.
QUICK_HAND_BACK_TRIES = 3
HAND_BACK_RETRY_S = 5.0
# A zero could darken the house. Some inverters show the first two only as the third.
_NO_ZERO = (Reason.OFF_GRID, Reason.INVERTER_FAULT, Reason.INVERTER_ASLEEP)


@dataclass(frozen=True, slots=True, kw_only=True)
class GuardSettings:
    zero_dwell_s: float = 0.0  # 0: until the next tick
    zero_settle_kw: float | None = None  # also wait for measured power to come this near zero
    min_write_interval_s: float = 0.0
    dead_band_kw: float = 0.0
    lapse_s: float = 5.0  # after this long without an acknowledgement, control may have lapsed


@dataclass(frozen=True, slots=True, kw_only=True)
class Situation:
    now_s: float
    let_go: Reason | None = None  # why the battery must be handed back
    blind: Reason | None = None  # why this tick's snapshot cannot give a setpoint
    skipped_ticks: int = 0
    window: Window | None = None
    hold_window: Window | None = None  # for the setpoint in force, if that has more room than a new one
    battery_kw: float | None = None
    connection_number: int = 0
    in_control: bool | None = None
    may_change: bool = True
    untouched: bool = False  # nothing has been written since the battery last ran by itself
    directions_in_doubt: tuple[int, ...] = ()  # the signs of power that an unanswered write may yet command
    hand_back_in_doubt: bool = False  # such a write may undo the hand-back


@dataclass(slots=True, kw_only=True)
class GuardState:
    owes_hand_back: bool = False
    armed: bool = False  # external control and its watchdog are known to be in place
    in_force_kw: float | None = None  # the acknowledged setpoint; None while unknown
    direction: int | None = None  # the sign that a zero has yet to clear; 0 at rest; None while unknown
    connection_number: int = 0
    acknowledged_at_s: float = 0.0
    changed_at_s: float = 0.0
    blind_ticks: int = 0
    blind_since_s: float = 0.0
    failed_hand_backs: int = 0
    hand_back_tried_at_s: float = 0.0
    directions_in_doubt: tuple[int, ...] = ()  # as of the previous tick


class Guard:
    """Each tick: `decide`, carry the command out, then `confirm`."""

    def __init__(self, settings: GuardSettings, state: GuardState) -> None:
        self.settings = settings
        self.state = state

    def decide(self, situation: Situation, wanted_kw: float | None) -> Command:
        state = self.state
        if (
            situation.connection_number != state.connection_number
            or situation.in_control is False
            or situation.now_s - state.acknowledged_at_s > self.settings.lapse_s
        ):
            state.armed, state.in_force_kw, state.direction = False, None, None
        if situation.untouched:
            state.owes_hand_back = False
        if state.in_force_kw == 0 and set(state.directions_in_doubt) - set(situation.directions_in_doubt):
            state.in_force_kw, state.direction = None, None  # it may have landed since that zero
        state.directions_in_doubt = situation.directions_in_doubt
        window = None if situation.blind else situation.window
        if window is not None:
            state.blind_ticks = 0
        else:
            if state.blind_ticks == 0:
                state.blind_since_s = situation.now_s
            state.blind_ticks += 1 + situation.skipped_ticks

        if situation.let_go is not None:
            return self._let_go(situation, situation.let_go)
        if window is None:
            return self._fall_back(situation, situation.blind or Reason.NO_INVERTER)
        if state.in_force_kw is None:
            return self._zero(Reason.DIRECTION_UNKNOWN if state.owes_hand_back else Reason.STARTING)
        if wanted_kw is None or not math.isfinite(wanted_kw):
            return self._zero(Reason.NO_SCHEDULE)

        power_kw, reason = wanted_kw, Reason.FOLLOWING
        if wanted_kw >= window.max_kw and (wanted_kw > 0 or window.max_reason is not Reason.POWER_LIMIT):
            power_kw, reason = window.max_kw, window.max_reason
        elif wanted_kw <= window.min_kw and (wanted_kw < 0 or window.min_reason is not Reason.POWER_LIMIT):
            power_kw, reason = window.min_kw, window.min_reason
        elif wanted_kw == 0 and state.in_force_kw != 0:
            reason = Reason.THROUGH_ZERO  # the law stops at zero by itself
        if power_kw and -_sign(power_kw) in situation.directions_in_doubt:
            return Command(Action.SET_POWER, 0.0, Reason.WRITE_IN_DOUBT)
        if self._must_wait_at_zero(situation, power_kw):
            power_kw, reason = 0.0, Reason.THROUGH_ZERO
        if power_kw != state.in_force_kw and self._too_soon(situation, power_kw, state.in_force_kw):
            held_kw = state.in_force_kw
            zero_is_nearer = abs(power_kw) + self.settings.dead_band_kw < abs(power_kw - held_kw)
            if not _may_stand(situation, held_kw) or (
                zero_is_nearer and not self._too_soon(situation, 0.0, held_kw)
            ):
                held_kw = 0.0
            power_kw, reason = held_kw, Reason.SPARING_WRITES
        return Command(Action.SET_POWER, power_kw + 0.0, reason)  # adding 0.0 turns -0.0 into 0.0

    def confirm(self, command: Command, acknowledged: bool, now_s: float, connection_number: int) -> None:
        state = self.state
        if command.action is Action.NONE:
            return
        if command.action is Action.HAND_BACK:
            state.armed, state.in_force_kw, state.direction = False, None, None
            state.owes_hand_back = not acknowledged
            state.failed_hand_backs = 0 if acknowledged else state.failed_hand_backs + 1
            state.hand_back_tried_at_s = now_s
            return
        # A write that was not acknowledged may still have been applied.
        state.owes_hand_back = True
        state.failed_hand_backs = 0
        if not acknowledged:
            if command.power_kw == 0:
                state.armed = False  # when even a zero fails, start again from taking control
            state.in_force_kw, state.direction = None, None
            return
        if command.action is Action.TAKE_CONTROL:
            state.armed, state.connection_number = True, connection_number
        if command.power_kw != state.in_force_kw:
            state.in_force_kw, state.changed_at_s = command.power_kw, now_s
        if command.power_kw:
            state.direction = _sign(command.power_kw)
        state.acknowledged_at_s = now_s

    def _zero(self, reason: Reason) -> Command:
        return Command(Action.SET_POWER if self.state.armed else Action.TAKE_CONTROL, 0.0, reason)

    def _let_go(self, situation: Situation, reason: Reason) -> Command:
        state = self.state
        resting = (
            state.failed_hand_backs >= QUICK_HAND_BACK_TRIES
            and situation.now_s - state.hand_back_tried_at_s < HAND_BACK_RETRY_S
        )
        if resting or not (state.owes_hand_back or situation.hand_back_in_doubt):
            return Command(Action.NONE, None, reason)
        # Zero first, in case the hand-back fails.
        if state.armed and state.in_force_kw != 0 and reason not in _NO_ZERO:
            return self._zero(reason)
        return Command(Action.HAND_BACK, None, reason)

    def _fall_back(self, situation: Situation, reason: Reason) -> Command:
        state = self.state
        if not state.owes_hand_back or situation.now_s - state.blind_since_s >= HAND_BACK_AFTER_S:
            return self._let_go(situation, reason)
        if state.failed_hand_backs:
            return self._let_go(situation, reason)  # finish it; do not take control back blind
        held_kw = state.in_force_kw
        may_hold = held_kw is not None and _may_stand(situation, held_kw)
        if may_hold and state.blind_ticks <= HOLD_TICKS:
            return Command(Action.NONE, None, reason)
        return self._zero(reason)

    def _must_wait_at_zero(self, situation: Situation, power_kw: float) -> bool:
        state, settle_kw = self.state, self.settings.zero_settle_kw
        stood = state.in_force_kw == 0 and situation.now_s - state.changed_at_s >= self.settings.zero_dwell_s
        settled = settle_kw is None or (
            situation.battery_kw is not None and abs(situation.battery_kw) <= settle_kw
        )
        if stood and settled:
            state.direction = 0
        return power_kw != 0 and state.direction not in (0, _sign(power_kw))

    def _too_soon(self, situation: Situation, power_kw: float, in_force_kw: float) -> bool:
        interval_s = self.settings.min_write_interval_s
        if interval_s > 0 and situation.now_s - self.state.changed_at_s < interval_s:
            return True
        small = abs(power_kw - in_force_kw) < self.settings.dead_band_kw
        return power_kw != 0 and ((small and _may_stand(situation, in_force_kw)) or not situation.may_change)


def _may_stand(situation: Situation, held_kw: float) -> bool:
    window = situation.hold_window or situation.window
    return window is None or window.min_kw <= held_kw <= window.max_kw


def _sign(power_kw: float) -> int:
    return 1 if power_kw > 0 else -1
