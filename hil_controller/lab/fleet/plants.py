"""The inverters, batteries and meters of a fleet."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil_controller.control.arrays import clamp, smoothing
from hil_controller.control.law import Floats
from hil_controller.lab.fleet.scenario import PlantName
from hil_controller.safety.limits import BatteryLimits


class PlantTraits(NamedTuple):
    is_delayed: bool = False  # a setpoint acts one tick later
    lag_s: float = 0.0
    meter_is_late: bool = False  # by one tick
    noise_kw: float = 0.0  # the standard deviation of each reading, and the step that it is rounded to
    lost_share: float = 0.0  # of broadcasts, for each home on its own


PLANTS: dict[PlantName, PlantTraits] = {
    "ideal": PlantTraits(),
    "field": PlantTraits(is_delayed=True, lag_s=1.0),
    "rough": PlantTraits(is_delayed=True, lag_s=1.0, meter_is_late=True, noise_kw=0.01, lost_share=0.02),
}


class Plant:
    def __init__(
        self,
        name: PlantName,
        battery: BatteryLimits,
        energy_kwh: Floats,
        period_s: float,
        random: np.random.Generator,
    ) -> None:
        self._traits = PLANTS[name]
        self._battery = battery
        self._hours = period_s / 3600.0
        self._rate = smoothing(period_s, self._traits.lag_s)
        self._random = random
        self._waiting_kw = np.zeros_like(energy_kwh)
        self._earlier_grid_kw: Floats | None = None
        self.energy_kwh = energy_kwh
        self.battery_kw = np.zeros_like(energy_kwh)
        self.grid_kw = np.zeros_like(energy_kwh)

    def advance(self, setpoint_kw: Floats, load_kw: Floats) -> None:
        battery = self._battery
        acting_kw = self._waiting_kw if self._traits.is_delayed else setpoint_kw
        self._waiting_kw = setpoint_kw
        # Whatever is commanded, cells cannot go past empty or full.
        self.battery_kw = clamp(
            (1.0 - self._rate) * self.battery_kw + self._rate * acting_kw,
            (battery.min_energy_kwh - self.energy_kwh) * (battery.efficiency / self._hours),
            (battery.max_energy_kwh - self.energy_kwh) / (battery.efficiency * self._hours),
        )
        self.energy_kwh = self.energy_kwh + self._hours * stored_kw(self.battery_kw, battery.efficiency)
        self._earlier_grid_kw = load_kw if self._earlier_grid_kw is None else self.grid_kw
        self.grid_kw = load_kw + self.battery_kw

    def readings_kw(self) -> tuple[Floats, Floats]:
        """What meter and inverter report after the last `advance`."""
        late_kw, noise_kw = self._earlier_grid_kw, self._traits.noise_kw
        grid_kw = late_kw if self._traits.meter_is_late and late_kw is not None else self.grid_kw
        if not noise_kw:
            return grid_kw, self.battery_kw
        steps = np.array((grid_kw, self.battery_kw)) / noise_kw
        noisy_kw = np.rint(steps + self._random.standard_normal(steps.shape)) * noise_kw
        return noisy_kw[0], noisy_kw[1]

    def deliveries(self) -> NDArray[np.bool_]:
        """Which homes this tick's broadcast reaches."""
        if not self._traits.lost_share:
            return np.ones(len(self.grid_kw), np.bool_)
        return self._random.random(len(self.grid_kw)) >= self._traits.lost_share


def stored_kw(battery_kw: Floats, efficiency: float) -> Floats:
    """The power that reaches the cells, or leaves them."""
    return np.minimum(battery_kw * efficiency, battery_kw / efficiency)
