"""One tick's logic, from snapshot to command: the watches, the law, then the guard. No I/O and no clock."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from device_drivers.api import InverterStatus
from hil_controller.control import make_law
from hil_controller.control.law import LawSettings, Observation
from hil_controller.control.limits import BatteryLimits, power_window_kw, service_weight
from hil_controller.home.records import Broadcast, Snapshot
from hil_controller.safety.commands import Action, Command, Reason, Window
from hil_controller.safety.guard import Guard, GuardSettings, GuardState, Situation
from hil_controller.safety.watches import CLEAR_MOVE_KW, Excuses, MeterSignWatch, ObedienceWatch, Suspension

# Beyond these, a battery's own management may cut the power that it was asked for.
_TAPER_BELOW_SOC, _TAPER_ABOVE_SOC = 0.1, 0.9
# Shorter gaps, common at raised rates, leave the law's history of readings good.
_STALL_S = 0.5
_SILENCE = Broadcast(error_kw=0.0, request_kw=0.0, homes=1, ttl_s=0.0, age_s=math.inf, is_new=False)
_STATUS_REASONS = {
    InverterStatus.FAULT: Reason.INVERTER_FAULT,
    InverterStatus.OFF_GRID: Reason.OFF_GRID,
    InverterStatus.ASLEEP: Reason.INVERTER_ASLEEP,
}


@dataclass(frozen=True, slots=True, kw_only=True)
class PilotSettings:
    law: LawSettings
    guard: GuardSettings
    battery: BatteryLimits
    capacity_kwh: float
    grid_charging: bool = True
    watch_only: bool = False


@dataclass(slots=True, kw_only=True)
class PilotState:
    """Everything that a tick inherits, except the law's arrays."""

    guard: GuardState = field(default_factory=GuardState)
    obedience: ObedienceWatch = field(default_factory=ObedienceWatch)
    meter_sign: MeterSignWatch = field(default_factory=MeterSignWatch)
    suspension: Suspension = field(default_factory=Suspension)
    law_is_running: bool = False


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

    def decide(self, snapshot: Snapshot) -> Decision:
        blind = _blindness(snapshot)
        window = power_window(self.settings, snapshot)
        grid_kw, battery_kw = snapshot.grid_kw, snapshot.battery_kw
        load_kw = None
        if grid_kw is not None and battery_kw is not None and not snapshot.meter_frozen:
            load_kw = grid_kw - battery_kw
        checking_sign = blind is None and window is not None and self._watch(snapshot, window)
        let_go = self._reason_to_let_go(snapshot)

        in_force_kw = self.state.guard.in_force_kw
        steering = blind is None and let_go is None and in_force_kw is not None and not checking_sign
        stalled = snapshot.skipped_ticks * self.settings.law.period_s >= _STALL_S
        if self.state.law_is_running and (not steering or stalled):
            self.law.interrupt()
        advising = blind is None and self.settings.watch_only
        self.state.law_is_running = steering or advising
        wanted_kw, weight = (0.0 if checking_sign else None), 0.0
        if self.state.law_is_running and window is not None:
            wanted_kw, weight = self._step_law(snapshot, window, in_force_kw or 0.0)
            load_kw = load_kw if wanted_kw is None else float(self.law.load_kw[0])

        situation = Situation(
            now_s=snapshot.monotonic_s,
            let_go=let_go,
            blind=blind,
            skipped_ticks=snapshot.skipped_ticks,
            window=window,
            battery_kw=battery_kw,
            connection_number=snapshot.connection_number,
            in_control=snapshot.in_control,
            may_change=snapshot.may_change,
        )
        command = self.guard.decide(situation, wanted_kw)
        if checking_sign and let_go is None:
            command = command._replace(reason=Reason.CHECKING_SIGN)
        return Decision(command, load_kw, wanted_kw, weight)

    def confirm(self, command: Command, acknowledged: bool, now_s: float, connection_number: int) -> None:
        self.guard.confirm(command, acknowledged, now_s, connection_number)
        # Only a device that answers reads can be said to refuse. Taking control counts until it holds.
        if command.reason in (Reason.STARTING, Reason.DIRECTION_UNKNOWN):
            self.state.obedience.refusing_s += self.settings.law.period_s
        elif acknowledged and command.action is Action.SET_POWER:
            self.state.obedience.refusing_s = 0.0

    def _reason_to_let_go(self, snapshot: Snapshot) -> Reason | None:
        if self.settings.watch_only:
            return Reason.WATCH_ONLY
        if snapshot.paused:
            self.state.suspension = Suspension()  # pausing is how the owner answers a suspension
            return Reason.PAUSED
        status_reason = snapshot.inverter_status and _STATUS_REASONS.get(snapshot.inverter_status)
        return status_reason or self.state.suspension.current(snapshot.monotonic_s)

    def _watch(self, snapshot: Snapshot, window: Window) -> bool:
        """Judge the devices by this tick's readings. True while the battery must rest for a sign check."""
        state, now_s, period_s = self.state, snapshot.monotonic_s, self.settings.law.period_s
        grid_kw, battery_kw, soc_fraction = snapshot.grid_kw, snapshot.battery_kw, snapshot.soc_fraction
        if not state.guard.owes_hand_back or grid_kw is None or battery_kw is None or soc_fraction is None:
            state.obedience, state.meter_sign = ObedienceWatch(), MeterSignWatch()
            return False
        in_force_kw = state.guard.in_force_kw or 0.0
        allowance_s = self.settings.guard.min_write_interval_s + max(0.0, 2 * (period_s - 1.0))
        excuses = Excuses(
            less=soc_fraction > _TAPER_ABOVE_SOC if in_force_kw > 0 else soc_fraction < _TAPER_BELOW_SOC,
            # Some inverters take a charge command as a floor, and add the solar surplus.
            more=in_force_kw > 0 and grid_kw < CLEAR_MOVE_KW,
        )
        at_limit = not 0.9 * window.min_kw < in_force_kw < 0.9 * window.max_kw
        pinned = at_limit and in_force_kw != 0 and battery_kw / in_force_kw > 0.5
        offence = state.obedience.update(period_s, in_force_kw, battery_kw, excuses, allowance_s)
        sign = state.meter_sign.update(now_s, period_s, grid_kw, battery_kw, pinned, allowance_s)
        if sign is Reason.WRONG_DIRECTION:
            offence = sign
        if offence is not None and state.suspension.reason is None:
            state.suspension.begin(now_s, offence)
        return sign is Reason.CHECKING_SIGN

    def _step_law(
        self, snapshot: Snapshot, window: Window, commanded_kw: float
    ) -> tuple[float | None, float]:
        broadcast = _SILENCE if snapshot.opted_out or snapshot.broadcast is None else snapshot.broadcast
        # One array, viewed row by row, is much cheaper than a dozen small ones.
        rows = np.array(
            (
                snapshot.grid_kw,
                snapshot.battery_kw,
                commanded_kw,
                window.min_kw,
                window.max_kw,
                snapshot.schedule_kw,
                snapshot.privacy_weight,
                broadcast.error_kw,
                broadcast.request_kw,
                broadcast.homes,
                broadcast.age_s - broadcast.ttl_s,
                snapshot.mask_uniform,
                snapshot.mask_normal,
            ),
            dtype=np.float64,
        )[:, None]
        weight = service_weight(rows[10])
        observation = Observation(
            grid_kw=rows[0],
            battery_kw=rows[1],
            commanded_kw=rows[2],
            min_power_kw=rows[3],
            max_power_kw=rows[4],
            schedule_kw=rows[5],
            privacy_weight=rows[6],
            error_kw=rows[7],
            request_kw=rows[8],
            fleet_size=rows[9],
            broadcast_is_new=np.array((broadcast.is_new,)),
            service_weight=weight,
            mask_uniform=rows[11],
            mask_normal=rows[12],
        )
        wanted_kw = float(self.law.step(observation)[0])
        if not math.isfinite(wanted_kw):
            self.law = make_law(self.settings.law, homes=1)  # its state is poisoned for good
            return None, 0.0
        return wanted_kw, float(weight[0])


def power_window(settings: PilotSettings, snapshot: Snapshot) -> Window | None:
    """The tightest of the rating, the state-of-charge window and the inverter's own limits."""
    if snapshot.soc_fraction is None:
        return None
    least_kw, most_kw = power_window_kw(
        settings.battery, np.array(snapshot.soc_fraction * settings.capacity_kwh)
    )

    def tighten(by_energy_kw: float, reported_kw: float | None, at_edge: Reason) -> tuple[float, Reason]:
        rated_kw = settings.battery.max_power_kw
        by_power_kw = rated_kw if reported_kw is None else max(0.0, min(rated_kw, reported_kw))
        return (by_energy_kw, at_edge) if by_energy_kw < by_power_kw else (by_power_kw, Reason.POWER_LIMIT)

    discharge_kw, min_reason = tighten(-float(least_kw), snapshot.max_discharge_kw, Reason.BATTERY_EMPTY)
    charge_kw, max_reason = tighten(float(most_kw), snapshot.max_charge_kw, Reason.BATTERY_FULL)
    if not settings.grid_charging and snapshot.grid_kw is not None and snapshot.battery_kw is not None:
        surplus_kw = max(0.0, snapshot.battery_kw - snapshot.grid_kw)
        if surplus_kw < charge_kw:
            charge_kw, max_reason = surplus_kw, Reason.NO_GRID_CHARGING
    return Window(-discharge_kw, charge_kw, min_reason, max_reason)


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
