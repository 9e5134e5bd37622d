"""The daemon's own logic in a loop with a plant, with no sockets and no clock."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from device_drivers import InverterSettings, MeterSettings, check_devices
from device_drivers.api import InverterStatus, InverterTraits
from device_drivers.budget import WriteBudget
from hil_controller.broadcast import SubscriptionSettings
from hil_controller.home.config import BatterySettings, ControlSettings, GridSettings, HomeConfig
from hil_controller.home.records import Broadcast, Snapshot
from hil_controller.home.tick.pilot import Pilot, PilotState
from hil_controller.home.tick.pilot_settings import pilot_settings
from hil_controller.lab.ordinary.dice import Dice
from hil_controller.lab.ordinary.hours import FLEET_HOMES
from hil_controller.lab.ordinary.plant import Plant, Reversal
from hil_controller.lab.ordinary.traits import Traits
from hil_controller.planning.settings import PlannerSettings
from hil_controller.safety.commands import Action, Reason
from hil_controller.safety.frozen_meter import FrozenMeterWatch

_HOST = "localhost"  # a config needs one; nothing connects
_METER = MeterSettings("sunspec", _HOST)
_CHANGES_PER_DAY = 2880  # the default for an inverter whose flash may wear


class Tick(NamedTuple):
    """One row of a trace."""

    time_s: int
    load_kw: float
    true_battery_kw: float
    grid_kw: float | None  # as read, like the next two
    battery_kw: float | None
    soc_fraction: float | None
    schedule_kw: float
    charge_limit_kw: float | None
    discharge_limit_kw: float | None
    housekeeping_kw: float
    reversal_shows: bool
    meter_frozen: bool
    wanted_kw: float | None
    action: Action
    setpoint_kw: float | None  # in force after this tick; None while the battery runs itself
    reason: Reason


class Loop:
    def __init__(self, traits: Traits, reversal: Reversal | None = None) -> None:
        inverter_traits = _inverter_traits(traits.profile)
        self.period_s = max(1, round(inverter_traits.min_period_s))
        self.plant = Plant(traits, reversal)
        self.pilot = Pilot(pilot_settings(_config(traits, self.period_s), inverter_traits), PilotState())
        self._owner = traits.owner
        self._frozen_meter = FrozenMeterWatch()
        self._dice = Dice(f"mask {traits.seed}")
        self._budget = None
        if inverter_traits.min_write_interval_s:
            self._budget = WriteBudget("changes", _CHANGES_PER_DAY, _CHANGES_PER_DAY / 24, 0.0)

    def ticks(self, duration_s: int) -> Iterator[Tick]:
        for now_s in range(duration_s):
            self.plant.move_to(now_s)
            if now_s % self.period_s == 0:
                yield self._tick(now_s)

    def _tick(self, now_s: int) -> Tick:
        plant, battery, second = self.plant, self.plant.battery, self.plant.second
        read = plant.read()
        answers = read.battery_kw is not None
        frozen = read.grid_kw is not None and self._frozen_meter.update(
            now_s, read.grid_kw, read.vital_signs, read.battery_kw
        )
        snapshot = Snapshot(
            wall_s=now_s,
            monotonic_s=now_s,
            grid_kw=read.grid_kw,
            meter_frozen=frozen,
            battery_kw=read.battery_kw,
            soc_fraction=read.soc_fraction if answers else None,
            inverter_status=InverterStatus.READY if answers else None,
            max_charge_kw=read.max_charge_kw if answers else None,
            max_discharge_kw=read.max_discharge_kw if answers else None,
            in_control=battery.setpoint_kw is not None if answers else None,
            connection_number=1,
            may_change=self._budget is None or self._budget.left(now_s) >= 2,
            schedule_kw=second.schedule_kw,
            schedule_source="file",
            broadcast=self._broadcast() if self._owner.service_kw else None,
            privacy_weight=self._owner.privacy_weight,
            mask_uniform=self._dice.random(),
            mask_normal=self._dice.gauss(),
        )
        decision = self.pilot.decide(snapshot)
        command, habits, true_kw = decision.command, battery.habits, battery.power_kw
        is_written = command.action is not Action.NONE
        if is_written:
            if self._budget and command.power_kw != battery.setpoint_kw:
                self._budget.spend(now_s, now_s)
            plant.command(command.power_kw)
        self.pilot.confirm(command, is_written, now_s, 1)
        return Tick(
            now_s,
            second.load_kw,
            true_kw,
            read.grid_kw,
            read.battery_kw,
            snapshot.soc_fraction,
            second.schedule_kw,
            habits.charge_limit_kw,
            habits.discharge_limit_kw,
            habits.housekeeping_kw,
            read.reversal_shows,
            frozen,
            decision.wanted_kw,
            command.action,
            battery.setpoint_kw,
            command.reason,
        )

    def _broadcast(self) -> Broadcast:
        """The feeder's meter sees this home's true flow."""
        second = self.plant.second
        own_error_kw = self.plant.grid_kw() - second.schedule_kw - second.request_kw / FLEET_HOMES
        return Broadcast(
            error_kw=own_error_kw + second.others_error_kw,
            request_kw=second.request_kw,
            homes=FLEET_HOMES,
            ttl_s=3.0,
            age_s=0.5,
            is_new=True,
        )


@cache
def _inverter_traits(profile: str) -> InverterTraits:
    return check_devices(_METER, InverterSettings(profile, _HOST))


def _config(traits: Traits, period_s: float) -> HomeConfig:
    spec, owner, meter, inverter = traits.battery, traits.owner, traits.meter, traits.inverter
    meter_age_s, inverter_age_s = (sensor.lag_s + sensor.refresh_s / 2 for sensor in (meter, inverter))
    fleet = SubscriptionSettings(
        host=_HOST, group="street", max_service_kw=owner.service_kw, allow_unsigned=True
    )
    return HomeConfig(
        meter=_METER,
        inverter=InverterSettings(traits.profile, _HOST),
        battery=BatterySettings(capacity_kwh=spec.capacity_kwh, max_power_kw=spec.max_power_kw),
        grid=GridSettings(max_import_kw=owner.max_import_kw),
        control=ControlSettings(
            period_s=period_s,
            privacy_weight=owner.privacy_weight,
            zero_dwell_s=owner.zero_dwell_s,
            zero_settle_kw=owner.zero_settle_kw,
            meter_lag_s=round(meter_age_s - inverter_age_s, 1) if owner.commissioned else None,
            response_s=round(spec.delay_s + spec.lag_s + inverter_age_s, 1) if owner.commissioned else None,
        ),
        planner=PlannerSettings(grid_charging=owner.grid_charging),
        aggregator=fleet if owner.service_kw else None,
    )
