"""What to read from an inverter, and what it means. No I/O."""

from collections.abc import Iterable

from device_drivers.api import InverterReading, InverterStatus
from device_drivers.layout import Layout, Quantity, Samples, holds
from device_drivers.profile import InverterProfile, StatusRule

# Power further beyond the rating than this is a fault in decoding, not a reading.
_RATING_MARGIN = 1.5
_SOLAR_RATING_MARGIN = 4.0
_LARGEST_RATING_W = 1e6
# Where solar power is a balance of other flows, losses make it a little negative in the dark.
_LEAST_SOLAR_W = -500.0


class Readout:
    def __init__(self, profile: InverterProfile, layout: Layout) -> None:
        readings, control, registers = profile.readings, profile.control, layout.registers
        self.layout = layout
        self._readings = readings
        self.solar_w = Quantity(readings.solar_w, layout)
        self.has_solar = bool(self.solar_w.names)
        hybrid_sums = readings.hybrid_battery_w if self.has_solar else ()
        self._battery_w = Quantity(hybrid_sums or readings.battery_w, layout)
        self.mixes_solar_and_battery = bool(hybrid_sums) and not self._battery_w.names
        self._soc_percent = Quantity(readings.soc_percent, layout)
        self.added_w = Quantity(control.add_to_watts, layout)
        self.added_by_phase_w = [
            Quantity((text,), layout) for text in control.add_by_phase if not control.add_to_watts
        ]
        self.phases = Quantity(control.phases, layout)
        self._charge_limits_w, self._discharge_limits_w, self._ratings_w, self._ac_ratings_w = bounds = [
            [Quantity((text,), layout) for text in sums]
            for sums in (
                readings.charge_limits_w,
                readings.discharge_limits_w,
                readings.ratings_w,
                readings.ac_ratings_w if self.has_solar else (),
            )
        ]
        in_cycle = [registers[name] for step in control.cycle() for name in step if name in registers]
        self.state_points = [condition.point for condition in (*readings.status, *readings.in_control)]
        live = (self._battery_w, self.solar_w, self._soc_percent, self.added_w, *self.added_by_phase_w)
        fast = [
            *(name for quantity in live for name in quantity.names),
            *self.state_points,
            *(one.name for one in in_cycle if one.factor_address is not None or one.point.wear == "doubtful"),
            *filter(None, [control.percent_of]),
        ]
        slow = [
            *(name for each in bounds for quantity in each for name in quantity.names),
            *self.phases.names,
            *(refusal.point for refusal in control.refuse if refusal.also_reading),
        ]
        self.fast_blocks = layout.plan(fast)
        self.slow_blocks = layout.plan(name for name in slow if name not in fast)

    def interpret(self, samples: Samples, invert: bool) -> InverterReading:
        battery_w, soc_percent = self._battery_w.value(samples), self._soc_percent.value(samples)
        rating_w = max(_known(samples, self._ratings_w), default=0.0) or _LARGEST_RATING_W
        battery_kw = soc_fraction = None
        if battery_w is not None and abs(battery_w) <= _RATING_MARGIN * rating_w:
            battery_kw = (-battery_w if invert else battery_w) / 1000 + 0.0
        if soc_percent is not None and 0 <= soc_percent <= 100.5:
            soc_fraction = min(soc_percent / 100, 1.0)
        return InverterReading(
            battery_kw,
            soc_fraction,
            self.status(samples),
            _least_kw(samples, self._charge_limits_w),
            _least_kw(samples, self._discharge_limits_w),
            self.in_control(samples),
            self.solar_kw(samples),
        )

    def solar_kw(self, samples: Samples) -> float | None:
        solar_w = self.solar_w.value(samples)
        most_w = _SOLAR_RATING_MARGIN * max(_known(samples, self._ac_ratings_w), default=0.0)
        if solar_w is None or not _LEAST_SOLAR_W <= solar_w <= (most_w or _LARGEST_RATING_W):
            return None
        return max(0.0, solar_w) / 1000

    def ac_rating_kw(self, samples: Samples) -> float | None:
        return _least_kw(samples, self._ac_ratings_w)

    def status(self, samples: Samples) -> InverterStatus:
        rule = self._status_rule(samples)
        return InverterStatus(rule.means) if rule else InverterStatus.UNKNOWN

    def wakes(self, samples: Samples) -> bool:
        """Whether it is in a sleep that a charge may end."""
        rule = self._status_rule(samples)
        return rule is not None and rule.wakes

    def in_control(self, samples: Samples) -> bool | None:
        verdicts = {holds(condition, samples) for condition in self._readings.in_control}
        return False if False in verdicts else True if True in verdicts else None

    def _status_rule(self, samples: Samples) -> StatusRule | None:
        return next((rule for rule in self._readings.status if holds(rule, samples)), None)


def _known(samples: Samples, quantities: Iterable[Quantity]) -> list[float]:
    return [value for one in quantities if (value := one.value(samples)) is not None and value >= 0]


def _least_kw(samples: Samples, quantities: Iterable[Quantity]) -> float | None:
    limits_w = _known(samples, quantities)
    return min(limits_w) / 1000 if limits_w else None
