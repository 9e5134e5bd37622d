"""What the daemon is doing and why, in one plain sentence."""

from hil_controller.home.operator.orders import InForce
from hil_controller.home.records import Snapshot, TickRecord
from hil_controller.home.tick.bounds import LIMITER_ROOM_KW
from hil_controller.safety.commands import Action, Reason

_IDLE_KW = 0.025

# None of these holds a reading, so they may go to the log.
CAUSES = {
    Reason.FOLLOWING: "all is well",
    Reason.STARTING: "control always starts from zero",
    Reason.DIRECTION_UNKNOWN: "the last command is in doubt, so zero comes first",
    Reason.THROUGH_ZERO: "it passes through zero before it changes direction",
    Reason.WRITE_IN_DOUBT: "a command that got no answer may still arrive, so it may not turn round yet",
    Reason.POWER_LIMIT: "that is all the power that the battery has",
    Reason.BATTERY_FULL: "the battery is as full as it may be",
    Reason.BATTERY_EMPTY: "the battery is as empty as it may be",
    Reason.NO_GRID_CHARGING: "it may charge only from surplus solar power",
    Reason.CHARGING_LIMIT: "the network operator allows no more charging for now",
    Reason.SPARING_WRITES: "this inverter may not take a new setpoint yet",
    Reason.LEARNT_LIMIT: "that is all that the battery manages for now",
    Reason.CHECKING_SIGN: "a few steps will show whether battery and meter answer the right way",
    Reason.CHECKING_SECOND_BATTERY: "a few steps will show whether something else holds the meter at zero",
    Reason.CHECKING_SOLAR: "a short spell of that will show whether control holds the solar power back",
    Reason.CURTAILING: "it holds its solar power back under control, which therefore waits until dark",
    Reason.FULL_IN_THE_SUN: "the battery can take no more, and control would then hold the solar power back",
    Reason.SPARING_SOLAR: "control was holding the solar power back, and will be tried again later",
    Reason.WAKING: "the battery has run down and gone to sleep, and a charge is planned",
    Reason.LATE: "this tick missed its deadline",
    Reason.NO_METER: "the meter gives no reading",
    Reason.NO_INVERTER: "the inverter gives no reading",
    Reason.NO_SCHEDULE: "there is no schedule to follow",
    Reason.METER_FROZEN: "the meter's reading is frozen",
    Reason.WRONG_DIRECTION: (
        "the battery or the meter moved the wrong way; run sudo hems setup --commission-again "
        "(with --config FILE if yours is not /etc/hems/home.toml)"
    ),
    Reason.NOT_OBEYING: "the battery does not follow its setpoint; control will be tried again",
    Reason.NOT_SETTLING: (
        "the battery's power does not come within control.zero_settle_kw of zero, which may be set below "
        "what the inverter draws at rest; control will be tried again"
    ),
    Reason.SIGN_UNCLEAR: (
        "the meter did not clearly follow the battery: it may be reversed or in the wrong place, or the load "
        "was too restless or the readings too patchy to tell; control will be tried again"
    ),
    Reason.SECOND_BATTERY: (
        "something else holds the meter at zero and undoes each move: a second battery, a solar diverter or "
        "an export limiter; control will be tried again"
    ),
    Reason.INVERTER_FAULT: "the inverter reports a fault",
    Reason.INVERTER_ASLEEP: "the inverter is asleep or switched off",
    Reason.OFF_GRID: "the home is off the grid",
    Reason.PAUSED: "you paused control",
    Reason.WATCH_ONLY: "the daemon is only watching",
    Reason.STOPPING: "the daemon is stopping",
}

CURTAILS = (
    "this inverter holds its solar power back while under control, so the battery is controlled only at "
    "night; after a firmware update, test it again in the sun: sudo hems setup --commission-again "
    "(with --config FILE if yours is not /etc/hems/home.toml)"
)

_SCHEDULES = {
    "fixed": "your fixed schedule",
    "file": "your schedule file",
    "plan": "today's plan",
    "fallback": "no plan is in force",
}


def explain(record: TickRecord) -> str:
    """For the owner's eyes: it holds readings."""
    cause = CAUSES[record.reason]
    if record.action is not Action.NONE and not record.acknowledged:
        verb = "hand the battery back" if record.action is Action.HAND_BACK else "command the battery"
        detail = "the inverter did not confirm" if record.reason is Reason.FOLLOWING else cause
        return f"Trying to {verb}: {detail}."
    if record.reason is Reason.WATCH_ONLY and record.wanted_kw is not None:
        return f"Only watching; in control, it would be {_doing(record.wanted_kw).lower()}."
    if not record.controlling:
        return f"The inverter is running by itself, because {cause}."
    if record.setpoint_kw is None:
        return f"Sending no new setpoint, because {cause}."
    if record.reason is Reason.FOLLOWING and record.snapshot.may_clip and record.setpoint_kw >= _IDLE_KW:
        return f"{_doing(record.setpoint_kw)}, because the roof gives more than the inverter can put out."
    if record.reason is Reason.CHARGING_LIMIT and (forced_kw := _forced_charge_kw(record.snapshot)):
        return (
            f"{_doing(forced_kw)}, over the network operator's limit, because the inverter stores by itself "
            "what the roof gives beyond its AC rating."
        )
    if record.reason is Reason.FOLLOWING and (kind := _limit_before_schedule(record)):
        return f"{_doing(record.setpoint_kw)} to keep the meter within the {kind} limit."
    if record.reason in (Reason.FOLLOWING, Reason.POWER_LIMIT) and (why := _why_bounded(record)):
        return f"{_doing(record.setpoint_kw)}{why}."
    if record.reason is not Reason.FOLLOWING:
        return f"{_doing(record.setpoint_kw)}, because {cause}."
    return f"{_doing(record.setpoint_kw)} {_purpose(record)}."


def _doing(power_kw: float) -> str:
    if abs(power_kw) < _IDLE_KW:
        return "Resting"
    return f"{'Charging' if power_kw > 0 else 'Discharging'} at {abs(power_kw):.2f} kW"


def _forced_charge_kw(snapshot: Snapshot) -> float | None:
    """No AC setpoint keeps out of the battery what a clipped roof cannot put out."""
    is_over = InForce(snapshot.charging_limit_kw).is_exceeded_by(snapshot.battery_kw)
    return snapshot.battery_kw if snapshot.is_clipped and is_over else None


def _limit_before_schedule(record: TickRecord) -> str | None:
    """The operator's limit that the schedule would pass. Only a plan is cut to the limits beforehand."""
    snapshot = record.snapshot
    if (grid_kw := snapshot.scheduled_grid_kw(record.load_kw)) is None:
        return None
    if snapshot.import_limit_kw is not None and grid_kw >= snapshot.import_limit_kw + _IDLE_KW:
        return "import"
    if (
        snapshot.export_limit_kw is not None
        and -grid_kw >= snapshot.export_limit_kw - LIMITER_ROOM_KW + _IDLE_KW
    ):
        return "export"
    return None


def _why_bounded(record: TickRecord) -> str | None:
    """Where the plan departs from holding the meter at its level."""
    snapshot, level_kw = record.snapshot, record.snapshot.schedule_kw
    bounded_kw, scheduled_kw = snapshot.scheduled_grid_kw(record.load_kw), record.scheduled_grid_kw
    if (
        level_kw is None
        or bounded_kw is None
        or scheduled_kw is None
        or abs(bounded_kw - level_kw) < _IDLE_KW
    ):
        return None
    if abs(scheduled_kw - bounded_kw) >= _IDLE_KW:
        return f" to keep the meter within the {'import' if bounded_kw > level_kw else 'export'} limit"
    if bounded_kw < level_kw:
        if (snapshot.most_battery_kw or 0.0) <= -_IDLE_KW:
            return " to the grid, because the energy is worth more sold now than kept"
        return ", because the surplus is worth more sold now than stored"
    if (snapshot.least_battery_kw or 0.0) >= _IDLE_KW:
        return " from the grid, because the energy will be worth more later than it costs now"
    if level_kw < 0:
        return ", because it sells nothing from the battery until it knows the home"
    return ", because what is stored will be worth more later than the grid's power is now"


def _purpose(record: TickRecord) -> str:
    snapshot, load_kw = record.snapshot, record.load_kw
    purpose = f"to keep the meter near {snapshot.schedule_kw:.2f} kW ({_SCHEDULES[snapshot.schedule_source]})"
    if load_kw is not None and snapshot.schedule_kw == 0 and snapshot.schedule_source in ("plan", "fallback"):
        purpose = "to cover the house, which uses" if load_kw >= 0 else "to store the surplus of"
        purpose += f" {abs(load_kw):.2f} kW"
    elif load_kw is not None:
        purpose += f" while the home {'uses' if load_kw >= 0 else 'has a surplus of'} {abs(load_kw):.2f} kW"
    broadcast = snapshot.broadcast
    if broadcast is not None and record.service_weight * abs(broadcast.request_kw) >= _IDLE_KW:
        purpose += f", and the grid asks for {'more' if broadcast.request_kw > 0 else 'less'} import"
    elif record.service_weight > 0:
        purpose += ", and to keep the fleet on its target"
    return purpose
