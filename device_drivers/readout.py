"""What to read from an inverter, and what it means. No I/O."""

from collections.abc import Iterable

from device_drivers.api import InverterReading, InverterStatus
from device_drivers.layout import Layout, Quantity, Samples, holds, value_of
from device_drivers.profile import InverterProfile

# Battery power further beyond the rating than this is a fault in decoding, not a reading.
_RATING_MARGIN = 1.5
_LARGEST_RATING_W = 1e6


class Readout:
    def __init__(self, profile: InverterProfile, layout: Layout) -> None:
        readings, control, registers = profile.readings, profile.control, layout.registers
        self.layout = layout
        self._readings = readings
        self._battery_w = Quantity(readings.battery_w, registers)
        self._soc_percent = Quantity(readings.soc_percent, registers)
        self.added_w = Quantity(control.add_to_watts, registers)
        self.phases = Quantity(control.phases, registers)
        in_cycle = [registers[name] for step in control.cycle() for name in step if name in registers]
        self.state_points = [condition.point for condition in (*readings.status, *readings.in_control)]
        fast = [
            *self._battery_w.names,
            *self._soc_percent.names,
            *self.added_w.names,
            *self.state_points,
            *(one.name for one in in_cycle if one.factor_address is not None or one.point.wear == "doubtful"),
            *filter(None, [control.percent_of]),
        ]
        slow = [
            *readings.charge_limits_w,
            *readings.discharge_limits_w,
            *readings.ratings_w,
            *self.phases.names,
            *(refusal.point for refusal in control.refuse if refusal.also_reading),
        ]
        self.fast_blocks = layout.plan(fast)
        self.slow_blocks = layout.plan(name for name in slow if name not in fast)

    def interpret(self, samples: Samples, invert: bool) -> InverterReading:
        readings = self._readings
        battery_w, soc_percent = self._battery_w.value(samples), self._soc_percent.value(samples)
        rating_w = max(_known(samples, readings.ratings_w), default=0.0) or _LARGEST_RATING_W
        battery_kw = soc_fraction = None
        if battery_w is not None and abs(battery_w) <= _RATING_MARGIN * rating_w:
            battery_kw = (-battery_w if invert else battery_w) / 1000 + 0.0
        if soc_percent is not None and 0 <= soc_percent <= 100.5:
            soc_fraction = min(soc_percent / 100, 1.0)
        return InverterReading(
            battery_kw,
            soc_fraction,
            self.status(samples),
            _least_kw(samples, readings.charge_limits_w),
            _least_kw(samples, readings.discharge_limits_w),
            self.in_control(samples),
        )

    def status(self, samples: Samples) -> InverterStatus:
        rules = self._readings.status
        return InverterStatus(next((rule.means for rule in rules if holds(rule, samples)), "unknown"))

    def in_control(self, samples: Samples) -> bool | None:
        verdicts = {holds(condition, samples) for condition in self._readings.in_control}
        return False if False in verdicts else True if True in verdicts else None


def _known(samples: Samples, names: Iterable[str]) -> list[float]:
    return [value for name in names if (value := value_of(samples, name)) is not None and value >= 0]


def _least_kw(samples: Samples, names: Iterable[str]) -> float | None:
    limits_w = _known(samples, names)
    return min(limits_w) / 1000 if limits_w else None
