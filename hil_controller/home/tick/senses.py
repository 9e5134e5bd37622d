"""Gathers one tick's inputs into a snapshot."""

import random

from msgspec import structs

from hil_controller.broadcast import Received, Subscriber
from hil_controller.home.records import Broadcast, OwnerControls, Snapshot
from hil_controller.home.schedule.scheduler import Scheduler
from hil_controller.home.site import Site
from hil_controller.home.tick.sampler import Sample
from hil_controller.home.tick.solar import SolarMeter, SolarTotal
from hil_controller.safety.frozen_meter import FrozenMeterWatch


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
        max_charge_kw=inverter.max_charge_kw if inverter else None,
        max_discharge_kw=inverter.max_discharge_kw if inverter else None,
        in_control=inverter.in_control if inverter else None,
        connection_number=site.inverter.connection_number,
        may_change=site.inverter.may_change(),
        untouched=not site.actuator.owes_hand_back,
        directions_in_doubt=site.inverter.directions_in_doubt,
        hand_back_in_doubt=site.inverter.hand_back_in_doubt,
    )


def _rounded(value: float | None, digits: int = 4) -> float | None:
    return None if value is None else round(float(value), digits)


class Senses:
    def __init__(
        self, site: Site, scheduler: Scheduler, subscriber: Subscriber | None, solar_meter: SolarMeter | None
    ) -> None:
        self._site = site
        self._scheduler = scheduler
        self._subscriber = subscriber
        self._solar = SolarTotal(solar_meter)
        self._frozen_meter = FrozenMeterWatch()
        self._last_heard: Received | None = None
        # From the operating system: a mask that can be predicted can be subtracted.
        self._secret = random.SystemRandom()

    def snapshot(
        self, sample: Sample, controls: OwnerControls, was_paused: bool, deadline_s: float, skipped: int
    ) -> Snapshot:
        site, read = self._site, readings(self._site, sample)
        now_s, wall_s = read.monotonic_s, read.wall_s
        grid_kw, battery_kw, soc_fraction = read.grid_kw, read.battery_kw, read.soc_fraction
        frozen = False
        if sample.meter is not None and grid_kw is not None:
            frozen = self._frozen_meter.update(now_s, grid_kw, sample.meter.vital_signs, battery_kw)
        aim, source = self._scheduler.aim(
            wall_s,
            None if grid_kw is None or battery_kw is None or frozen else grid_kw - battery_kw,
            None if soc_fraction is None else soc_fraction * site.config.battery.capacity_kwh,
        )
        weight = controls.privacy_weight
        return structs.replace(
            read.with_aim(aim, source),
            skipped_ticks=skipped,
            late=now_s > deadline_s,
            meter_frozen=frozen,
            solar_kw=self._solar.solar_kw(read.inverter_solar_kw, battery_kw is not None),
            broadcast=self._broadcast(now_s),
            paused=controls.paused,
            was_paused=was_paused,
            opted_out=wall_s < controls.opt_out_until_wall_s,
            privacy_weight=site.config.control.privacy_weight if weight is None else weight,
            mask_uniform=self._secret.randrange(100_000) / 100_000,
            mask_normal=round(self._secret.gauss(), 4),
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
