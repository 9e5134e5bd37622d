"""What the planner is asked and what it answers. Both cross a pipe as JSON, and the plan is stored."""

import base64
import datetime as dt
import math
from typing import Literal, Self
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import structs

from hil_controller.control.law import USUAL_METER_INTERVAL_S, Floats
from hil_controller.planning.operator_limits import NO_LIMITS, OperatorLimits
from hil_controller.planning.rules import Policy, Timetable
from hil_controller.planning.sunshine import NO_SUNSHINE

QUARTER_S = 900
HALF_HOUR_S = 1800
HORIZON = 48

Method = Literal["policy", "mdpc"]


def half_hour_start_s(wall_s: float) -> int:
    return math.floor(wall_s / HALF_HOUR_S) * HALF_HOUR_S


def horizon_edges_s(wall_s: float) -> Floats:
    return half_hour_start_s(wall_s) + HALF_HOUR_S * np.arange(HORIZON + 1.0)


def _tighter_kw(own_kw: float | None, other_kw: float | None) -> float | None:
    """None is no limit."""
    if own_kw is None or other_kw is None:
        return other_kw if own_kw is None else own_kw
    return min(own_kw, other_kw)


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
    meter_interval_s: float = USUAL_METER_INTERVAL_S  # between the utility's readings

    def under(self, limits: OperatorLimits, wall_s: float) -> Self:
        """With the operator's limits of that moment, where they are the tighter."""
        if limits == NO_LIMITS:
            return self
        return structs.replace(
            self,
            max_import_kw=_tighter_kw(self.max_import_kw, limits.importing.at(wall_s)),
            max_export_kw=_tighter_kw(self.max_export_kw, limits.exporting.at(wall_s)),
            charge_limit_kw=_tighter_kw(self.charge_limit_kw, limits.charging.at(wall_s)),
        )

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
        rating_kw, charge_kw, discharge_kw = self.max_power_kw, self.charge_limit_kw, self.discharge_limit_kw
        return [
            rating_kw if charge_kw is None else min(charge_kw, rating_kw),
            rating_kw if discharge_kw is None else min(discharge_kw, rating_kw),
        ]

    @property
    def planned_powers_kw(self) -> list[float]:
        """Grid service keeps its share of each, up to half."""
        return [max(power_kw - self.service_kw, power_kw / 2) for power_kw in self.powers_kw]


class Request(msgspec.Struct, frozen=True, kw_only=True):
    """All that a planner may know."""

    premises: Premises
    method: Method
    timezone: str | None  # None: the machine's
    wall_s: float
    energy_kwh: float
    privacy_weight: float
    history: Floats  # `History.table`
    prices: Floats  # import and export, for each quarter-hour of two days from the current half-hour
    recent_load_kw: float | None = None
    level_kw: float | None = None  # the last that the follower chose, and may keep
    operator_limits: OperatorLimits = NO_LIMITS  # as they are expected to go on
    sunshine: Floats = msgspec.field(default_factory=lambda: NO_SUNSHINE)

    def encode(self) -> bytes:
        """One line, with arrays as their bytes: lists would cost the daemon megabytes."""
        return msgspec.json.encode(self, enc_hook=lambda array: (array.shape, array.tobytes()))

    @classmethod
    def decode(cls, line: bytes) -> Self:
        def to_array(_: type, packed: tuple[list[int], str]) -> Floats:
            return np.frombuffer(base64.b64decode(packed[1])).reshape(packed[0])

        return msgspec.json.decode(line, type=cls, dec_hook=to_array)

    @property
    def zone(self) -> dt.tzinfo | None:
        return None if self.timezone is None else ZoneInfo(self.timezone)

    @property
    def half_hourly_prices(self) -> Floats:
        return np.asarray(self.prices[:, : 2 * HORIZON].reshape(2, HORIZON, 2).mean(axis=2))


class PlannedHalfHour(msgspec.Struct, frozen=True, kw_only=True):
    start_wall_s: float
    grid_kw: float
    forecast_kw: float
    soc_fraction: float  # at its end
    import_price: float
    export_price: float
    level_kw: float | None = None  # what the meter is held at, as far as the battery can. None: `grid_kw`


class Plan(msgspec.Struct, frozen=True, kw_only=True):
    """Costs run from `made_wall_s` to the end of the last half-hour, and are means over the forecast.

    Each counts the change in stored energy at its worth, so that they can be compared.
    """

    made_wall_s: float
    privacy_weight: float
    half_hours: list[PlannedHalfHour]
    expected_cost: float  # the bill plus `wear_cost`
    wear_cost: float
    cost_without_battery: float
    privacy_cost: float  # `expected_cost` less that of the plan at weight 0
    cost_in_own_mode: float | None = None
    policy: Policy | None = None  # what is followed; `half_hours` is where it leads on the expected day

    def policy_to_follow(self) -> Policy:
        if self.policy is not None:
            return self.policy
        start_s = int(self.half_hours[0].start_wall_s) if self.half_hours else 0
        levels_kw = [half_hour.grid_kw for half_hour in self.half_hours]
        return Timetable(start_wall_s=start_s, step_s=HALF_HOUR_S, levels_kw=levels_kw)

    def remaining(self, wall_s: float) -> list[PlannedHalfHour]:
        """The half-hours from the one that holds `wall_s`; none if the plan does not cover it."""
        if not self.half_hours or wall_s < self.half_hours[0].start_wall_s:
            return []
        return self.half_hours[int((wall_s - self.half_hours[0].start_wall_s) // HALF_HOUR_S) :]
