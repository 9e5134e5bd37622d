"""Counts ticks, and logs changes of state. Nothing here may log a reading."""

import structlog

from hil_controller.common.problem import LogAllowance, Problem
from hil_controller.home.records import TickRecord
from hil_controller.home.site import Site
from hil_controller.home.tick.explain import CAUSES
from hil_controller.safety.commands import ROUTINE, Action, Reason

# These come and go with the household's appliances, so logging them would log the household.
_UNLOGGED = ROUTINE | {
    Reason.STARTING,
    Reason.WRITE_IN_DOUBT,
    Reason.CHECKING_SIGN,
    Reason.CHECKING_SECOND_BATTERY,
}
_CHOSEN = {
    Reason.FOLLOWING,
    Reason.PAUSED,
    Reason.WATCH_ONLY,
    Reason.CHECKING_SOLAR,
    Reason.FULL_IN_THE_SUN,
    Reason.SPARING_SOLAR,
    Reason.WAKING,
}
_VERDICTS = {
    Reason.WRONG_DIRECTION,
    Reason.NOT_OBEYING,
    Reason.NOT_SETTLING,
    Reason.SIGN_UNCLEAR,
    Reason.SECOND_BATTERY,
}
_INVERTER_STATES = {Reason.INVERTER_FAULT, Reason.INVERTER_ASLEEP, Reason.OFF_GRID}

log = structlog.get_logger()


class Monitor:
    def __init__(self, site: Site) -> None:
        self.ticks = self.missed_deadlines = self.skipped_ticks = 0
        self.meter, self.inverter = Problem("meter"), Problem("inverter")
        self.control, self.journal = Problem("control"), Problem("journal")
        self.broadcast, self.solar_meter = Problem("broadcast"), Problem("solar meter")
        self._site = site
        self._logged_state: tuple[str, Reason] | None = None
        self._allowance = LogAllowance()
        self._log_readings = log.bind().debug  # or each tick would build a logger, only to say nothing

    def note(self, record: TickRecord, law_warning: str | None, journal_problem: str | None) -> None:
        snapshot, now_s = record.snapshot, record.snapshot.monotonic_s
        self.ticks += 1
        self.missed_deadlines += record.deadline_missed
        self.skipped_ticks += snapshot.skipped_ticks
        self.meter.set(self._meter_problem(record), now_s)
        self.inverter.set(self._inverter_problem(record), now_s)
        self.control.set(CAUSES[record.reason] if record.reason in _VERDICTS else law_warning, now_s)
        self.journal.set(journal_problem, now_s)
        self._log_state(record)
        self._log_readings(
            "tick",
            grid_kw=snapshot.grid_kw,
            battery_kw=snapshot.battery_kw,
            soc_fraction=snapshot.soc_fraction,
            solar_kw=snapshot.solar_kw,
            setpoint_kw=record.setpoint_kw,
            reason=record.reason.value,
        )

    def _meter_problem(self, record: TickRecord) -> str | None:
        if record.snapshot.grid_kw is None:
            return self._site.sampler.meter_failure or "it answers, but its power is not available"
        return CAUSES[Reason.METER_FROZEN] if record.snapshot.meter_frozen else None

    def _inverter_problem(self, record: TickRecord) -> str | None:
        if record.reason is Reason.WAKING:
            return self._site.actuator.failure
        if record.reason in _INVERTER_STATES:
            return CAUSES[record.reason]
        if record.snapshot.battery_kw is None or record.snapshot.soc_fraction is None:
            unknown = "it answers, but its battery power or state of charge is not available"
            return self._site.sampler.inverter_failure or unknown
        if record.snapshot.max_charge_kw == record.snapshot.max_discharge_kw == 0:
            return "it reports a limit of 0 W for both charging and discharging"
        return self._site.actuator.failure

    def _log_state(self, record: TickRecord) -> None:
        reason = Reason.FOLLOWING if record.reason in _UNLOGGED else record.reason
        if not record.controlling:
            event = "not controlling the battery"
        elif record.action is not Action.NONE and not record.acknowledged:
            return  # the inverter's problem says why
        elif reason in (Reason.FOLLOWING, Reason.WAKING):
            event = "controlling the battery"
        else:
            event = "falling back"
        if (event, reason) != self._logged_state and self._allowance.take(record.snapshot.monotonic_s):
            self._logged_state = (event, reason)
            emit = log.info if reason in _CHOSEN else log.warning
            emit(event, reason=reason.value, cause=CAUSES[reason], missed_deadlines=self.missed_deadlines)
