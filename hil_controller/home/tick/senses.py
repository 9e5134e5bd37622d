"""Gathers one tick's inputs into a snapshot."""

import random
from typing import TYPE_CHECKING

from msgspec import structs

from device_drivers.api import InverterStatus
from hil_controller.broadcast import Received, Subscriber
from hil_controller.home.config import HomeConfig
from hil_controller.home.records import Broadcast, OwnerControls, Snapshot
from hil_controller.home.schedule.scheduler import Scheduler
from hil_controller.home.site import Site
from hil_controller.home.tick.sampler import Sample
from hil_controller.home.tick.solar import SolarMeter, SolarTotal
from hil_controller.home.tick.solar_room import SolarRoom, max_charge_kw, storing_the_surplus
from hil_controller.safety.frozen_meter import FrozenMeterWatch
from hil_controller.safety.waking import has_run_down

if TYPE_CHECKING:
    from hil_controller.home.operator.intake import OperatorIntake

_WORKING = (InverterStatus.READY, InverterStatus.UNKNOWN)


def readings(site: Site, sample: Sample) -> Snapshot:
    """The devices' part of a snapshot. Rounded before any use, since the journal pays for every digit."""
    meter, inverter = sample.meter, sample.inverter
    return Snapshot(
        wall_s=round(site.clock.wall_s(), 3),
        monotonic_s=round(site.clock.monotonic_s(), 4),
        grid_kw=_rounded(meter.grid_kw if meter else None),
        battery_kw=_rounded(inverter.battery_kw if inverter else None),
        soc_fraction=_rounded(inverter.soc_fraction if inverter else None),
        inverter_solar_kw=_rounded(inverter.solar_kw if inverter else None, 3),
        inverter_status=inverter.status if inverter else None,
        max_charge_kw=max_charge_kw(inverter, _holds_ac(site), site.config.battery.max_power_kw)
        if inverter
        else None,
        max_discharge_kw=inverter.max_discharge_kw if inverter else None,
        in_control=inverter.in_control if inverter else None,
        connection_number=site.inverter.connection_number,
        may_change=site.inverter.may_change(),
        untouched=not site.actuator.owes_hand_back,
        directions_in_doubt=site.inverter.directions_in_doubt,
        hand_back_in_doubt=site.inverter.hand_back_in_doubt,
    )


def energy_to_plan_with_kwh(config: HomeConfig, snapshot: Snapshot) -> float | None:
    """A dormant battery with no SoC has nothing to give, and needs a plan if it is ever to be charged."""
    if snapshot.soc_fraction is None and not snapshot.dormant:
        return None
    soc_fraction = config.floor_soc_fraction if snapshot.soc_fraction is None else snapshot.soc_fraction
    return soc_fraction * config.battery.capacity_kwh


def _holds_ac(site: Site) -> bool:
    return site.inverter.traits.setpoint_means == "ac"


def _rounded(value: float | None, digits: int = 4) -> float | None:
    return None if value is None else round(float(value), digits)


class Senses:
    def __init__(
        self,
        site: Site,
        scheduler: Scheduler,
        subscriber: Subscriber | None,
        solar_meter: SolarMeter | None,
        operator: "OperatorIntake | None",
    ) -> None:
        self._site = site
        self._scheduler = scheduler
        self._subscriber = subscriber
        self._operator = operator
        self._solar = SolarTotal(solar_meter)
        self._room = SolarRoom()
        self._frozen_meter = FrozenMeterWatch()
        self._last_heard: Received | None = None
        self._last_soc_fraction: float | None = None
        # From the operating system: a mask that can be predicted can be subtracted.
        self._secret = random.SystemRandom()

    def snapshot(
        self, sample: Sample, controls: OwnerControls, was_paused: bool, deadline_s: float, skipped: int
    ) -> Snapshot:
        site, read = self._site, readings(self._site, sample)
        now_s, wall_s = read.monotonic_s, read.wall_s
        grid_kw, battery_kw = read.grid_kw, read.battery_kw
        if self._is_dormant(read):
            read = structs.replace(read, dormant=True)
        if self._operator is not None:  # before the aim, which depends on them
            import_kw, export_kw, charging_kw = self._operator.limits_for_tick()
            read = structs.replace(
                read, import_limit_kw=import_kw, export_limit_kw=export_kw, charging_limit_kw=charging_kw
            )
        frozen = False
        if sample.meter is not None and grid_kw is not None:
            frozen = self._frozen_meter.update(now_s, grid_kw, sample.meter.vital_signs, battery_kw)
        aim, source = self._scheduler.aim(
            wall_s,
            None if grid_kw is None or battery_kw is None or frozen else grid_kw - battery_kw,
            energy_to_plan_with_kwh(site.config, read),
        )
        may_clip = self._room.may_clip(sample.inverter, now_s)
        if may_clip and aim is not None:
            aim = storing_the_surplus(aim)
        weight = controls.privacy_weight
        return structs.replace(
            read.with_aim(aim, source),
            skipped_ticks=skipped,
            late=now_s > deadline_s,
            meter_frozen=frozen,
            holds_ac=_holds_ac(site),
            may_clip=may_clip,
            full_in_the_sun=self._room.is_full_in_the_sun(sample.inverter, _holds_ac(site)),
            solar_kw=self._solar.solar_kw(read.inverter_solar_kw, battery_kw is not None),
            broadcast=self._broadcast(now_s),
            paused=controls.paused,
            was_paused=was_paused,
            opted_out=wall_s < controls.opt_out_until_wall_s,
            privacy_weight=site.config.control.privacy_weight if weight is None else weight,
            mask_uniform=self._secret.randrange(100_000) / 100_000,
            mask_normal=round(self._secret.gauss(), 4),
        )

    def _is_dormant(self, read: Snapshot) -> bool:
        if read.soc_fraction is not None:
            self._last_soc_fraction = read.soc_fraction
        status = read.inverter_status
        # An inverter that gives no power either is not empty, but unreadable.
        lacks_only_soc = read.soc_fraction is None and read.battery_kw is not None
        return (
            (status is InverterStatus.ASLEEP or (lacks_only_soc and status in _WORKING))
            and self._site.inverter.traits.wakes_on_charge
            and has_run_down(self._last_soc_fraction, self._site.config.battery.min_soc_fraction)
        )

    def _broadcast(self, now_s: float) -> Broadcast | None:
        heard = self._subscriber.latest if self._subscriber else None
        if heard is None:
            return None
        is_new, self._last_heard = heard is not self._last_heard, heard
        return Broadcast(
            error_kw=round(heard.signal.error_kw, 4),
            request_kw=round(heard.signal.request_kw, 4),
            homes=heard.signal.homes,
            ttl_s=heard.signal.ttl_s,
            age_s=round(max(0.0, now_s - heard.received_monotonic_s), 3),
            is_new=is_new,
        )
