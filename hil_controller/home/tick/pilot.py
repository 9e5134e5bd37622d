"""One tick's logic, from snapshot to command: the watches, the law, then the guard. No I/O and no clock."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from device_drivers.api import InverterStatus
from hil_controller.control import make_law
from hil_controller.home.records import Snapshot
from hil_controller.home.tick.bounds import bought_kw, grid_range_kw, power_window
from hil_controller.home.tick.moving_limits import clear_of_moving_limits, within_surplus
from hil_controller.home.tick.observation import observation_of
from hil_controller.home.tick.pilot_settings import PilotSettings
from hil_controller.home.tick.watching import Watching
from hil_controller.safety.commands import ROUTINE, Command, Reason, Window
from hil_controller.safety.guard import Guard, GuardState, Situation
from hil_controller.safety.trail import Point
from hil_controller.safety.waking import Waking
from hil_controller.safety.watches import Override, Terms

# Shorter gaps, common at raised rates, leave the law's history of readings good.
_STALL_S = 0.5
_STATUS_REASONS = {
    InverterStatus.FAULT: Reason.INVERTER_FAULT,
    InverterStatus.OFF_GRID: Reason.OFF_GRID,
    InverterStatus.ASLEEP: Reason.INVERTER_ASLEEP,
}


@dataclass(slots=True, kw_only=True)
class PilotState(Watching):
    """Everything that a tick inherits, except the law's arrays."""

    guard: GuardState = field(default_factory=GuardState)
    waking: Waking = field(default_factory=Waking)
    law_is_running: bool = False
    is_paused: bool = False


class Decision(NamedTuple):
    command: Command
    load_kw: float | None
    wanted_kw: float | None
    service_weight: float


class Pilot:
    """Each tick: `decide`, carry the command out, then `confirm`."""

    def __init__(self, settings: PilotSettings, state: PilotState) -> None:
        self.settings = settings
        self.state = state
        self.law = make_law(settings.law, homes=1)
        self.guard = Guard(settings.guard, state.guard)
        self._terms = Terms(settings.law.period_s, settings.guard)

    def decide(self, snapshot: Snapshot) -> Decision:
        settings = self.settings
        self._terms = Terms(settings.law.period_s, settings.guard, *grid_range_kw(settings, snapshot))
        blind = _blindness(snapshot)
        in_force_kw, rated = self.state.guard.in_force_kw, power_window(settings, snapshot)
        charging_kw = in_force_kw if in_force_kw and self.state.law_is_running else 0.0
        window = rated and clear_of_moving_limits(settings, snapshot, rated, charging_kw)
        grid_kw, battery_kw = snapshot.grid_kw, snapshot.battery_kw
        load_kw = None
        if grid_kw is not None and battery_kw is not None and not snapshot.meter_frozen:
            load_kw = grid_kw - battery_kw
        if snapshot.was_paused or (snapshot.paused and not self.state.is_paused):
            self.state.drop_verdicts()  # pausing is how the owner answers one
        self.state.is_paused = snapshot.paused
        watches = self.state.watches
        self.state.watch_solar(snapshot, window, self.state.guard.owes_hand_back, settings.distrusts_darkness)
        waking_kw = self._waking_kw(snapshot)
        if window is not None:
            point = None if blind else _point(snapshot, in_force_kw)
            self.state.watch_battery(snapshot, point, window, self._terms, waking_kw is not None)
            window = self.state.allowed(snapshot, window)
        limits = rated and self.state.allowed(snapshot, rated)
        let_go, override = self._reason_to_let_go(snapshot), watches.override
        if waking_kw is not None:
            blind, let_go = Reason.LATE if snapshot.late else None, None
            window, limits = Window(0.0, waking_kw), None
            override = Override(waking_kw, Reason.WAKING)

        steering = blind is None and let_go is None and in_force_kw is not None and override is None
        stalled = snapshot.skipped_ticks * settings.law.period_s >= _STALL_S
        if self.state.law_is_running and (not steering or stalled):
            self.law.interrupt()
        advising = blind is None and settings.watch_only
        self.state.law_is_running = steering or advising
        wanted_kw, weight = (override.power_kw if override else None), 0.0
        if self.state.law_is_running and window is not None:
            wanted_kw, weight = self._step_law(snapshot, window, in_force_kw or 0.0)
            load_kw = load_kw if wanted_kw is None else float(self.law.load_kw[0])
        if steering and (sounding := self.state.soundings.current):
            wanted_kw, limits = sounding.level_kw, rated
        if limits is not None:
            window = clear_of_moving_limits(settings, snapshot, limits, charging_kw, load_kw)
            limits = within_surplus(settings, snapshot, limits, charging_kw, load_kw)

        situation = Situation(
            now_s=snapshot.monotonic_s,
            let_go=let_go,
            blind=blind,
            skipped_ticks=snapshot.skipped_ticks,
            window=window,
            hold_window=limits,
            battery_kw=battery_kw,
            connection_number=snapshot.connection_number,
            in_control=snapshot.in_control,
            may_change=snapshot.may_change,
            untouched=snapshot.untouched,
            directions_in_doubt=snapshot.directions_in_doubt,
            hand_back_in_doubt=snapshot.hand_back_in_doubt,
        )
        command = self.guard.decide(situation, wanted_kw)
        watches.note_command(command, self._terms, snapshot.monotonic_s)
        if override and command.reason in ROUTINE:
            command = command._replace(reason=override.reason)
        return Decision(command, load_kw, wanted_kw, weight)

    def confirm(self, command: Command, acknowledged: bool, now_s: float, connection_number: int) -> None:
        self.guard.confirm(command, acknowledged, now_s, connection_number)
        self.state.watches.note_outcome(command, acknowledged, self._terms, now_s)

    def _reason_to_let_go(self, snapshot: Snapshot) -> Reason | None:
        if self.settings.watch_only:
            return Reason.WATCH_ONLY
        if snapshot.paused:
            return Reason.PAUSED
        status_reason = snapshot.inverter_status and _STATUS_REASONS.get(snapshot.inverter_status)
        full_reason = Reason.FULL_IN_THE_SUN if snapshot.full_in_the_sun else None
        return status_reason or self.state.verdict(snapshot.monotonic_s) or full_reason

    def _waking_kw(self, snapshot: Snapshot) -> float | None:
        """A charge for a dormant battery, for which the law has nothing to go by."""
        now_s, grid_kw = snapshot.monotonic_s, snapshot.grid_kw
        if grid_kw is None or snapshot.meter_frozen or snapshot.inverter_status is None:
            return None
        planned_kw = 0.0
        is_let_go = self.settings.watch_only or snapshot.paused or self.state.verdict(now_s)
        if snapshot.dormant and not is_let_go:
            in_force_kw = self.state.guard.in_force_kw or 0.0
            battery_kw = in_force_kw if snapshot.battery_kw is None else snapshot.battery_kw
            planned_kw = bought_kw(self.settings, snapshot, grid_kw - battery_kw)
        return self.state.waking.charge_kw(now_s, planned_kw, grid_kw)

    def _step_law(
        self, snapshot: Snapshot, window: Window, commanded_kw: float
    ) -> tuple[float | None, float]:
        range_kw = self._terms.min_grid_kw, self._terms.max_grid_kw
        observation = observation_of(snapshot, window, commanded_kw, range_kw)
        wanted_kw = float(self.law.step(observation)[0])
        if not math.isfinite(wanted_kw):
            self.law = make_law(self.settings.law, homes=1)  # its state is poisoned for good
            return None, 0.0
        if aim := snapshot.aim:
            wanted_kw = aim.bounded_kw(wanted_kw, float(self.law.load_kw[0]), range_kw)
        return wanted_kw, float(observation.service_weight[0])


def _point(snapshot: Snapshot, setpoint_kw: float | None) -> Point | None:
    grid_kw, battery_kw, soc_fraction = snapshot.grid_kw, snapshot.battery_kw, snapshot.soc_fraction
    if setpoint_kw is None or battery_kw is None or grid_kw is None or soc_fraction is None:
        return None
    solar_kw = snapshot.inverter_solar_kw
    return Point(snapshot.monotonic_s, setpoint_kw, battery_kw, grid_kw, soc_fraction, solar_kw)


def _blindness(snapshot: Snapshot) -> Reason | None:
    if snapshot.battery_kw is None or snapshot.soc_fraction is None:
        return Reason.NO_INVERTER
    if snapshot.grid_kw is None:
        return Reason.NO_METER
    if snapshot.meter_frozen:
        return Reason.METER_FROZEN
    if snapshot.late:
        return Reason.LATE
    return Reason.NO_SCHEDULE if snapshot.schedule_kw is None else None
