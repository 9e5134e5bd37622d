"""The two trials of one home: a sound hour, and a reversed sign."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, get_args

from hil_controller.lab.ordinary.dice import Dice
from hil_controller.lab.ordinary.hours import HOUR_S
from hil_controller.lab.ordinary.loop import Loop, Tick
from hil_controller.lab.ordinary.plant import Reversal, ReversalKind
from hil_controller.lab.ordinary.traits import draw_traits
from hil_controller.safety.commands import Action, Reason

REVERSAL_KINDS: tuple[ReversalKind, ...] = get_args(ReversalKind)

_LONGEST_TRIAL_S = 4 * HOUR_S  # a reversal that has not been caught by then is missed
_MOVING_KW = 0.1
_VERDICTS = (Reason.WRONG_DIRECTION, Reason.NOT_OBEYING, Reason.SIGN_UNCLEAR)

Tracer = Callable[[Tick], object]


class SoundHour(NamedTuple):
    seed: int
    duration_s: int
    locked_out_at_s: int | None
    lost_s: Counter[str]  # out of control, by reason
    checking_s: int
    violations: int


class Delay(NamedTuple):
    elapsed_s: int  # since the reversal began
    showing_s: int  # the part of that in which it changed a reading by more than the noise
    moving_s: int  # the part in which the battery was not at rest


class ReversalTrial(NamedTuple):
    seed: int
    reversal: Reversal
    handed_back: Delay | None
    convicted: Delay | None
    watched: Delay  # until the trial ended
    locked_out_before: bool  # while still sound, which catches nothing
    violations: int


def run_sound(seed: int, duration_s: int = HOUR_S, trace: Tracer | None = None) -> SoundHour:
    loop = Loop(draw_traits(seed))
    lost_s: Counter[str] = Counter()
    locked_out_at_s, checking_s = None, 0
    for tick in loop.ticks(duration_s):
        if trace:
            trace(tick)
        if tick.reason is Reason.WRONG_DIRECTION and locked_out_at_s is None:
            locked_out_at_s = tick.time_s
        # A battery held at zero for a meter that is wrongly thought frozen is no more use than one let go.
        if tick.setpoint_kw is None or tick.meter_frozen or tick.reason in _VERDICTS:
            lost_s[tick.reason.value] += loop.period_s
        elif tick.reason.value.startswith("checking_"):
            checking_s += loop.period_s
    violations = loop.plant.battery.violation_counts.total()
    return SoundHour(seed, duration_s, locked_out_at_s, lost_s, checking_s, violations)


def draw_reversal(seed: int) -> Reversal:
    """Any six seeds in a row have each kind twice: once from the start, and once from later on."""
    start_s = Dice(f"reversal {seed}").randrange(60, HOUR_S // 2) if seed % 2 else 0
    return Reversal(REVERSAL_KINDS[seed % len(REVERSAL_KINDS)], start_s)


def run_reversal(seed: int, duration_s: int = _LONGEST_TRIAL_S, trace: Tracer | None = None) -> ReversalTrial:
    reversal = draw_reversal(seed)
    loop = Loop(draw_traits(seed), reversal)
    handed_back = convicted = None
    delay, showing_s, moving_s, locked_out_before = Delay(0, 0, 0), 0, 0, False
    for tick in loop.ticks(duration_s):
        if trace:
            trace(tick)
        if tick.time_s < reversal.start_s:
            if locked_out_before := tick.reason is Reason.WRONG_DIRECTION:
                break
            continue
        delay = Delay(tick.time_s - reversal.start_s, showing_s, moving_s)
        showing_s += loop.period_s * tick.reversal_shows
        moving_s += loop.period_s * (abs(tick.true_battery_kw) > _MOVING_KW)
        if convicted is None and tick.reason is Reason.WRONG_DIRECTION:
            convicted = delay
        # A suspension that began before the reversal earns nothing.
        lets_go = tick.action is Action.HAND_BACK or (convicted is not None and tick.setpoint_kw is None)
        if handed_back is None and lets_go and tick.reason in _VERDICTS:
            handed_back = delay
        if convicted and handed_back:
            break
    violations = loop.plant.battery.violation_counts.total()
    return ReversalTrial(seed, reversal, handed_back, convicted, delay, locked_out_before, violations)
