"""One home's battery, load and sensors, moved on a second at a time."""

import dataclasses
import math
from typing import Literal, NamedTuple

from msgspec import structs

from hil_controller.lab.ordinary.dice import Dice
from hil_controller.lab.ordinary.hours import HOUR_S, draw_hour
from hil_controller.lab.ordinary.sensors import Sensor
from hil_controller.lab.ordinary.traits import Traits
from sim_devices.battery import Battery
from sim_devices.timeline import Timeline

ReversalKind = Literal["meter", "battery", "battery_reading"]

_OWN_FLOOR_SOC = 0.05
_LEAST_TAPER_SHARE = 0.05


class Reversal(NamedTuple):
    kind: ReversalKind
    start_s: int


class Readings(NamedTuple):
    grid_kw: float | None
    vital_signs: tuple[float, ...]
    battery_kw: float | None
    soc_fraction: float
    max_charge_kw: float | None
    max_discharge_kw: float | None
    reversal_shows: bool  # it changes a reading by more than the noise


class Plant:
    def __init__(self, traits: Traits, reversal: Reversal | None) -> None:
        self.now_s = 0
        self._traits, self._reversal = traits, reversal
        self._reversed: ReversalKind | None = None
        self._seconds = draw_hour(traits, 0)
        self.second = self._seconds[0]
        spec = dataclasses.replace(traits.battery, own_power_kw=self._own_kw(traits.battery.soc_fraction))
        timeline = Timeline(lambda: self.now_s)
        self.battery = Battery(spec, timeline)
        # A twin that gets the same commands shows what a reversed battery would otherwise have done.
        self._twin = Battery(spec, timeline) if reversal and reversal.kind == "battery" else None
        self._batteries = [self.battery, self._twin] if self._twin else [self.battery]
        self._meter = Sensor(traits.meter, Dice(f"meter {traits.seed}"), self.grid_kw)
        self._inverter = Sensor(traits.inverter, Dice(f"inverter {traits.seed}"), self.battery.past_power_kw)
        self._limits_kw = (math.inf, math.inf, 0.0)  # charge, discharge and housekeeping

    def grid_kw(self, age_s: float = 0.0) -> float:
        return self._seconds[max(0, int(self.now_s - age_s))].load_kw + self.battery.past_power_kw(age_s)

    def move_to(self, now_s: int) -> None:
        """Call it for every second."""
        self.now_s = now_s
        if now_s == len(self._seconds):
            self._seconds += draw_hour(self._traits, now_s // HOUR_S)
        self.second = self._seconds[now_s]
        if self._reversal and now_s == self._reversal.start_s:
            self._reversed = self._reversal.kind
            self.battery.set_response(-1.0 if self._reversed == "battery" else 1.0, running=True)
        soc_fraction = self.battery.soc_fraction
        if self._twin:
            self._twin.soc_fraction = soc_fraction
        self._manage(soc_fraction)
        for battery in self._batteries:
            battery.set_own_power(self._own_kw(soc_fraction))

    def command(self, setpoint_kw: float | None) -> None:
        for battery in self._batteries:
            battery.command(setpoint_kw)

    def read(self) -> Readings:
        traits = self._traits
        grid_kw, battery_kw = self._meter.read_kw(self.now_s), self._inverter.read_kw(self.now_s)
        # Standby is no sign of direction: a sound battery at rest may read a little either way.
        rest_kw = self._inverter.doubt_kw + traits.battery.habits.standby_kw
        shows = False
        if self._reversed == "meter" and grid_kw is not None:
            grid_kw, shows = -grid_kw, abs(grid_kw) > self._meter.doubt_kw
        elif self._reversed == "battery_reading" and battery_kw is not None:
            battery_kw, shows = -battery_kw, abs(battery_kw) > rest_kw
        elif self._twin:
            age_s = self.now_s - self._inverter.refreshed_s + traits.inverter.lag_s
            shows = abs(self.battery.past_power_kw(age_s) - self._twin.past_power_kw(age_s)) > 2 * rest_kw
        at_s, reports = self._meter.refreshed_s, traits.management.reports_limits
        volts, hertz = 230 + 1.6 * math.sin(at_s / 19), 50 + 0.03 * math.sin(at_s / 7)
        return Readings(
            grid_kw,
            (round(volts, 1), round(hertz, 2)) if traits.vital_signs else (),
            battery_kw,
            round(traits.soc_step * round(self.battery.soc_fraction / traits.soc_step), 4),
            self._limits_kw[0] if reports else None,
            self._limits_kw[1] if reports else None,
            shows,
        )

    def _own_kw(self, soc_fraction: float) -> float:
        """Left to itself, the inverter holds the grid at zero."""
        return max(-self.second.load_kw, -math.inf if soc_fraction > _OWN_FLOOR_SOC else 0.0)

    def _manage(self, soc_fraction: float) -> None:
        spec, management, second = self._traits.battery, self._traits.management, self.second
        above, below = management.taper_above_soc, management.taper_below_soc
        charge_share = 1.0 if above is None else (1 - soc_fraction) / (1 - above)
        discharge_share = 1.0 if below is None else soc_fraction / below
        limits_kw = (
            min(second.charge_limit_kw, spec.max_power_kw * _tapered(charge_share)),
            min(second.discharge_limit_kw, spec.max_power_kw * _tapered(discharge_share)),
            second.housekeeping_kw,
        )
        if limits_kw != self._limits_kw:
            self._limits_kw = limits_kw
            for battery in self._batteries:
                battery.habits = structs.replace(
                    spec.habits,
                    charge_limit_kw=limits_kw[0],
                    discharge_limit_kw=limits_kw[1],
                    housekeeping_kw=limits_kw[2],
                )


def _tapered(share: float) -> float:
    return max(_LEAST_TAPER_SHARE, round(share, 2))
