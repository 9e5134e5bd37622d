"""What a fleet run is given, and what it gives back. Series are (homes, ticks) or (ticks,)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hil_controller.control.law import Floats, LawSettings
from hil_controller.safety.limits import BatteryLimits

PlantName = Literal["ideal", "field", "rough"]
# (tick, last load, last stored energy) -> each home's schedule for that tick
Scheduler = Callable[[int, Floats, Floats], Floats]

PUBLISHED_BATTERY = BatteryLimits(max_power_kw=3.3, min_energy_kwh=0.0, max_energy_kwh=6.4)
PUBLISHED_RESERVE_KW = 0.15
PUBLISHED_LAW = LawSettings(min_grid_kw=0.0)
LEAST_FLAT_SCHEDULE_KW = 0.3
WARM_UP_S = 1800


@dataclass(frozen=True, slots=True, kw_only=True)
class Scenario:
    """The defaults are the published setting, under `compensated` on the `field` plant."""

    load_kw: Floats
    signal: Floats  # -1 to 1; the request is signal x homes x reserve
    law: LawSettings = PUBLISHED_LAW  # a tick lasts law.period_s
    plant: PlantName = "field"
    schedule: Floats | Scheduler | None = None  # one value a home, a series, or a planner; None: flat
    privacy_weight: float | Floats | None = None  # None: drawn from 1 to 9 for each home
    battery: BatteryLimits = PUBLISHED_BATTERY
    reserve_kw: float = PUBLISHED_RESERVE_KW
    seed: int = 0
    reported_homes: int | None = None  # the fleet size that the aggregator broadcasts; None: the true one
    deaf_share: float = 0.0  # of the homes, which never hear a broadcast
    full_share: float = 0.0  # which start full
    empty_share: float = 0.0  # which start empty; the rest start half full

    @property
    def homes(self) -> int:
        return len(self.load_kw)

    @property
    def request_kw(self) -> Floats:
        return self.signal * (self.homes * self.reserve_kw)

    def random(self, purpose: Literal["weights", "trouble", "mask", "plant"]) -> np.random.Generator:
        """A stream for each purpose, so that changing one setting leaves the other draws alone."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def privacy_weights(self) -> Floats:
        if self.privacy_weight is None:
            return self.random("weights").integers(1, 10, self.homes).astype(np.float64)
        return np.zeros(self.homes) + self.privacy_weight


@dataclass(frozen=True, slots=True, kw_only=True)
class FleetRun:
    """Column t holds the setpoint computed from readings up to t - 1, and the energy at the end of t."""

    scenario: Scenario
    schedule_kw: Floats
    setpoint_kw: Floats
    battery_kw: Floats
    energy_kwh: Floats
    warning: str | None = None  # the law's, at the end of the run

    @property
    def grid_kw(self) -> Floats:
        return self.scenario.load_kw + self.battery_kw

    @property
    def aggregate_kw(self) -> Floats:
        total_kw: Floats = self.scenario.load_kw.sum(axis=0) + self.battery_kw.sum(axis=0)
        return total_kw

    @property
    def target_kw(self) -> Floats:
        baseline_kw: Floats = self.schedule_kw.sum(axis=0)
        return baseline_kw + self.scenario.request_kw


def flat_schedule_kw(load_kw: Floats) -> Floats:
    mean_kw: Floats = load_kw.mean(axis=1)
    return np.maximum(mean_kw, LEAST_FLAT_SCHEDULE_KW)


def held(series: Floats, hold_ticks: int) -> Floats:
    """Sample every `hold_ticks` along the last axis, and hold."""
    if hold_ticks == 1:
        return series
    return series[..., np.arange(series.shape[-1]) // hold_ticks * hold_ticks]
