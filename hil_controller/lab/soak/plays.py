"""Which script each fault follows, and for how long."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from hil_controller.home.journal.recorder import BATCH_S, BATCH_TICKS
from hil_controller.lab.soak import inflict
from hil_controller.lab.soak.options import SoakOptions
from hil_controller.lab.soak.schedule import HABITS, Trouble

Span = tuple[float, float]

_HICCUP: Span = (1.0, 5.0)
_PAST_REVERT: Span = (11.0, 18.0)  # and past the zero that blindness calls for
_PAST_HAND_BACK: Span = (40.0, 45.0)
_PAST_RETRY: Span = (70.0, 75.0)
_BRIEF = (_HICCUP, _PAST_REVERT)
_ANY = (_HICCUP, _PAST_REVERT, _PAST_HAND_BACK)
_METER_OUTAGES = ("drop", "silence", "exception", "sentinel", "reboot", "packet_loss")
# States that a profile cannot tell from running. To the daemon, the battery then merely does nothing.
_UNREPORTED = {"off_grid": ("sma", "solaredge", "sunspec-124")}


class Play(NamedTuple):
    script: Callable[[inflict.Scene], Awaitable[None]]
    lengths_s: tuple[Span, ...]  # one is drawn, and a length from it
    noticed_within_s: float = 0.0  # the script waits up to this long before its length begins
    may_disobey: bool = False  # the daemon is right if it finds so, and stays away until its retry


_DISOBEDIENCE = Play(inflict.disobedience, (_HICCUP,), inflict.DISOBEDIENCE_NOTICED_S, may_disobey=True)


def play_for(trouble: Trouble, options: SoakOptions) -> Play:
    match trouble:
        case _, "wrong_sign" | "wrong_reading_sign":
            return Play(inflict.reversal, (_HICCUP, _HICCUP, _PAST_RETRY), inflict.REVERSAL_NOTICED_S)
        case "meter", "frozen":
            return Play(inflict.blind_meter, ((20.0, 25.0), (50.0, 55.0)))
        case "meter", kind if kind in _METER_OUTAGES:
            return Play(inflict.blind_meter, _ANY)
        case "inverter", kind if kind == "disobey" or options.inverter in _UNREPORTED.get(kind, ()):
            return _DISOBEDIENCE
        case "inverter", "frozen" | "discard_writes":
            return Play(inflict.device_fault, _ANY, may_disobey=True)
        case "inverter", "fault" | "off_grid" | "asleep":
            return Play(inflict.inverter_status, _BRIEF)
        case "inverter", "refuse_hand_back":
            return Play(inflict.refused_hand_back, (_HICCUP,))
        case "inverter", "held_write":
            return Play(inflict.held_write, ((4.0, 10.0), (10.0, 30.0)))
        case "inverter" | "meter", "late_reply":
            return Play(inflict.device_fault, (_HICCUP,))
        case "inverter" | "meter", _:
            return Play(inflict.device_fault, _ANY)
        case "battery", kind if kind in HABITS:
            return Play(inflict.battery_habit, ((40.0, 90.0),))
        case "battery", _:
            return Play(inflict.battery_at_its_edge, _BRIEF)
        case "broadcast", "broker_restart":
            return Play(inflict.broker_restart, _BRIEF)
        case "broadcast", _:
            return Play(inflict.broadcast_attack, (_PAST_REVERT,))
        case "daemon", "stop":
            return Play(inflict.daemon_stopped, (_HICCUP,))
        case "daemon", "kill":
            return Play(inflict.daemon_killed, _BRIEF)
        case "daemon", "kill_while_charging":
            return Play(inflict.daemon_killed_while_charging, ((0.0, 0.0),))
        case "daemon", _:
            return Play(inflict.daemon_frozen, _ANY)
        case _, "cpu_contention":
            return Play(inflict.cpu_contention, _BRIEF)
        case _, "clock_jump":
            return Play(inflict.bent_surroundings, _BRIEF)
        case _:
            batch_s = min(BATCH_S, BATCH_TICKS * options.period_s)  # to meet a write of the journal
            return Play(inflict.bent_surroundings, ((batch_s + 1, batch_s + 5),))


def applies(trouble: Trouble, options: SoakOptions) -> bool:
    # Where the setpoint is not read back, no controller can know that an acknowledged zero was lost.
    if trouble.kind == "discard_writes":
        return options.inverter not in ("sma", "victron-ess")
    # A meter that is read through the inverter has no link of its own to fail.
    has_own_link = options.meter != options.inverter
    return has_own_link or trouble.target != "meter" or trouble.kind in ("frozen", "sentinel", "wrong_sign")
