"""What the planner is asked and what it answers. Both cross a pipe as JSON, and the plan is stored."""

import math

import msgspec
import numpy as np

from hil_controller.control.law import Floats

HALF_HOUR_S = 1800
HORIZON = 48


def half_hour_start_s(wall_s: float) -> int:
    return math.floor(wall_s / HALF_HOUR_S) * HALF_HOUR_S


def horizon_edges_s(wall_s: float) -> Floats:
    return half_hour_start_s(wall_s) + HALF_HOUR_S * np.arange(HORIZON + 1.0)


class Premises(msgspec.Struct, frozen=True, kw_only=True):
    """The battery, the connection and the owner's rules."""

    capacity_kwh: float
    max_power_kw: float
    min_energy_kwh: float  # the backup reserve included
    max_energy_kwh: float
    efficiency: float = 0.96
    max_import_kw: float | None = None
    max_export_kw: float | None = None
    grid_charging: bool = True
    wear_cost_per_kwh: float = 0.0  # discharged
    service_kw: float = 0.0
    service_kwh: float = 0.0  # kept free in each direction
    # What the battery has been found to manage for now. None: its rating.
    charge_limit_kw: float | None = None
    discharge_limit_kw: float | None = None

    @property
    def usable_kwh(self) -> float:
        return self.max_energy_kwh - self.min_energy_kwh

    @property
    def grid_range_kw(self) -> tuple[float, float]:
        return (
            -math.inf if self.max_export_kw is None else -self.max_export_kw,
            math.inf if self.max_import_kw is None else self.max_import_kw,
        )

    @property
    def powers_kw(self) -> list[float]:
        """The most that the battery can charge, and discharge."""
        limits_kw = self.charge_limit_kw, self.discharge_limit_kw
        return [self.max_power_kw if kw is None else min(kw, self.max_power_kw) for kw in limits_kw]

    @property
    def planned_powers_kw(self) -> list[float]:
        """Grid service keeps its share of each, up to half."""
        return [max(power_kw - self.service_kw, power_kw / 2) for power_kw in self.powers_kw]


class Problem(msgspec.Struct, frozen=True, kw_only=True):
    site: Premises
    wall_s: float  # now; the first half-hour is the rest of the current one
    energy_kwh: float
    forecast_kw: list[float]
    import_price: list[float]
    export_price: list[float]
    privacy_weight: float = 0.0
    margin_kwh: float = 0.0  # kept from each end of the battery for the forecast's error
    current_grid_kw: float | None = None
    # Past half-hours, pair by pair: what the meter has already given away.
    past_load_kw: list[float] = []
    past_grid_kw: list[float] = []

    @property
    def durations_h(self) -> list[float]:
        left_s = half_hour_start_s(self.wall_s) + HALF_HOUR_S - self.wall_s
        return [max(left_s, 1.0) / 3600] + [HALF_HOUR_S / 3600] * (len(self.forecast_kw) - 1)


class PlannedHalfHour(msgspec.Struct, frozen=True, kw_only=True):
    start_wall_s: float
    grid_kw: float
    forecast_kw: float
    soc_fraction: float  # at its end
    import_price: float
    export_price: float


class Plan(msgspec.Struct, frozen=True, kw_only=True):
    """Costs run from `made_wall_s` to the end of the last half-hour, and assume the forecast."""

    made_wall_s: float
    privacy_weight: float
    half_hours: list[PlannedHalfHour]
    expected_cost: float  # the bill plus `wear_cost`
    wear_cost: float
    cost_without_battery: float
    privacy_cost: float  # `expected_cost` less that of the plan at weight 0

    def remaining(self, wall_s: float) -> list[PlannedHalfHour]:
        """The half-hours from the one that holds `wall_s`; none if the plan does not cover it."""
        if not self.half_hours or wall_s < self.half_hours[0].start_wall_s:
            return []
        return self.half_hours[int((wall_s - self.half_hours[0].start_wall_s) // HALF_HOUR_S) :]
