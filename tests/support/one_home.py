"""One home under the control law, on a plant whose delays and faults a test chooses."""

import math
from dataclasses import MISSING, fields

import numpy as np

from hil_controller.control import LawSettings, Observation, make_law

QUIET = {field.name: 0 for field in fields(Observation) if field.default is MISSING} | {
    "min_power_kw": -3.3,
    "max_power_kw": 3.3,
    "schedule_kw": 1.0,
    "fleet_size": 1,
    "mask_uniform": 1,
}


def observation(**values):
    """One home's observation: a quiet house with no broadcast, except for the keywords."""
    rows = {name: np.array([float(values.get(name, quiet))]) for name, quiet in QUIET.items()}
    return Observation(**rows | {"broadcast_is_new": rows["broadcast_is_new"] > 0})


class OneHome:
    """Delays are in ticks. A negative `meter_late` makes the inverter's reading the late one."""

    def __init__(
        self,
        load_kw=0.4,
        *,
        delay=0,
        lag_s=0.0,
        meter_late=0,
        meter_every=1,
        write_every=1,
        delivers=1.0,
        noise_kw=0.0,
        **settings,
    ):
        self.settings = LawSettings(**settings)
        self.law = make_law(self.settings, 1)
        self.delay, self.meter_late, self.meter_every = delay, meter_late, meter_every
        self.write_every, self.delivers, self.noise_kw = write_every, delivers, noise_kw
        self.rate = 1 - math.exp(-self.settings.period_s / lag_s) if lag_s else 1.0
        self.random = np.random.default_rng(1)
        self.setpoints, self.battery, self.grid = [0.0], [0.0], [load_kw]

    def run(self, ticks, load_kw, **inputs):
        """Returns the true grid load of these ticks. An input may be a function of this home."""
        for _ in range(ticks):
            now = len(self.grid) - 1
            metered = max(now - now % self.meter_every - max(self.meter_late, 0), 0)
            noise = self.noise_kw * self.random.standard_normal(2)
            seen = observation(
                grid_kw=self.grid[metered] + noise[0],
                battery_kw=self.battery[max(now + min(self.meter_late, 0), 0)] + noise[1],
                commanded_kw=self.setpoints[-1],
                **{"mask_uniform": self.random.random(), "mask_normal": self.random.standard_normal()}
                | {name: value(self) if callable(value) else value for name, value in inputs.items()},
            )
            wanted_kw = float(self.law.step(seen)[0])
            assert seen.min_power_kw[0] <= wanted_kw <= seen.max_power_kw[0]
            assert wanted_kw * self.setpoints[-1] >= 0
            self.setpoints.append(self.setpoints[-1] if now % self.write_every else wanted_kw)
            acting_kw = self.delivers * self.setpoints[max(now + 1 - self.delay, 0)]
            self.battery.append(self.battery[-1] + self.rate * (acting_kw - self.battery[-1]))
            self.grid.append((load_kw(now) if callable(load_kw) else load_kw) + self.battery[-1])
        return np.array(self.grid[-ticks:])


def hearing(request_kw=0.0, error_kw=0.0, homes=20):
    """The inputs of a fresh broadcast."""
    return {
        "request_kw": request_kw,
        "error_kw": error_kw,
        "fleet_size": homes,
        "broadcast_is_new": True,
        "service_weight": 1.0,
    }
