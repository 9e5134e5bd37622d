"""Energy and money, summed from the ticks."""

from collections.abc import Iterable
from typing import Annotated, Self, TypeVar

import msgspec
from msgspec import Meta, structs

from hil_controller.home.records import TickRecord

SAVE_INTERVAL_S = 1800.0

_Hourly = TypeVar("_Hourly")
_HOURS_KEPT = 24
_LONGEST_STEP_PERIODS = 5  # a longer silence is unknown, and is not counted

Amount = Annotated[float, Meta(ge=0)]


class Energy(msgspec.Struct, kw_only=True):
    """Stored, so field names are part of the format."""

    import_kwh: Amount = 0.0
    export_kwh: Amount = 0.0
    charged_kwh: Amount = 0.0
    discharged_kwh: Amount = 0.0
    solar_kwh: Amount | None = None  # None until there has been a reading

    def count(self, record: TickRecord, duration_h: float) -> None:
        if (grid_kw := record.snapshot.grid_kw) is not None and not record.snapshot.meter_frozen:
            self.import_kwh += max(grid_kw, 0.0) * duration_h
            self.export_kwh += max(-grid_kw, 0.0) * duration_h
        if (battery_kw := record.snapshot.battery_kw) is not None:
            self.charged_kwh += max(battery_kw, 0.0) * duration_h
            self.discharged_kwh += max(-battery_kw, 0.0) * duration_h
        if (solar_kw := record.snapshot.solar_kw) is not None:
            self.solar_kwh = (self.solar_kwh or 0.0) + max(solar_kw, 0.0) * duration_h


class Cost(msgspec.Struct, kw_only=True):
    """Over the ticks at which load, meter and battery were all known. Stored."""

    counted_s: Amount = 0.0
    charged_kwh: Amount = 0.0
    discharged_kwh: Amount = 0.0
    losses_kwh: Amount = 0.0
    losses_value: float = 0.0
    bill: float = 0.0
    bill_without_battery: float = 0.0
    bill_in_own_mode: float = 0.0
    own_mode_counted_s: Amount = 0.0  # the part of `counted_s` that it covers

    def count(
        self,
        record: TickRecord,
        duration_h: float,
        efficiency: float,
        prices: tuple[float, float],
        own_mode_kw: float | None = None,
    ) -> None:
        """`own_mode_kw` is what the meter would have read in the inverter's own mode."""
        grid_kw, battery_kw = record.snapshot.grid_kw, record.snapshot.battery_kw
        if grid_kw is None or battery_kw is None or record.snapshot.meter_frozen:
            return
        import_price, export_price = prices
        charged_kwh, discharged_kwh = max(battery_kw, 0.0) * duration_h, max(-battery_kw, 0.0) * duration_h
        losses_kwh = charged_kwh * (1 - efficiency) + discharged_kwh * (1 / efficiency - 1)
        load_kw = grid_kw - battery_kw
        self.counted_s += duration_h * 3600
        self.charged_kwh += charged_kwh
        self.discharged_kwh += discharged_kwh
        self.losses_kwh += losses_kwh
        self.losses_value += losses_kwh * import_price
        self.bill += grid_kw * duration_h * (import_price if grid_kw > 0 else export_price)
        self.bill_without_battery += load_kw * duration_h * (import_price if load_kw > 0 else export_price)
        if own_mode_kw is not None:
            self.own_mode_counted_s += duration_h * 3600
            self.bill_in_own_mode += (
                own_mode_kw * duration_h * (import_price if own_mode_kw > 0 else export_price)
            )

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        sums = map(sum, zip(*map(structs.astuple, parts), strict=True))
        return cls(**dict(zip(cls.__struct_fields__, sums, strict=False)))


def last_day(hours: dict[int, _Hourly], wall_s: float) -> dict[int, _Hourly]:
    return {hour: each for hour, each in hours.items() if 0 <= wall_s // 3600 - hour < _HOURS_KEPT}


class RollingCost:
    """The last 24 hours of the wall clock, an hour at a time."""

    def __init__(self, hours: dict[int, Cost] | None) -> None:
        self.hours = hours or {}

    def at(self, wall_s: float) -> Cost:
        hour = int(wall_s // 3600)
        if hour not in self.hours:
            self.hours = {**last_day(self.hours, wall_s), hour: Cost()}
        return self.hours[hour]

    def total(self, wall_s: float) -> Cost:
        return Cost.total(last_day(self.hours, wall_s).values())


class Stopwatch:
    """The time that each tick stands for, on the monotonic clock."""

    def __init__(self, period_s: float) -> None:
        self._longest_s = max(_LONGEST_STEP_PERIODS * period_s, 5.0)
        self._previous_s: float | None = None

    def lap_h(self, record: TickRecord) -> float:
        previous_s, self._previous_s = self._previous_s, record.snapshot.monotonic_s
        if previous_s is None or self._previous_s - previous_s > self._longest_s:
            return 0.0
        return (self._previous_s - previous_s) / 3600
