"""The power window for many homes at once, and the fading of a stale broadcast."""

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.safety.limits import BatteryLimits

SERVICE_FADE_S = 15.0


def power_window_kw(battery: BatteryLimits, energy_kwh: Floats) -> tuple[Floats, Floats]:
    """The least and the most battery power that the rating and the stored energy allow."""
    per_hour = 3600.0 / battery.lookahead_s
    discharge_kw = (energy_kwh - battery.min_energy_kwh) * (battery.efficiency * per_hour)
    charge_kw = (battery.max_energy_kwh - energy_kwh) * (per_hour / battery.efficiency)
    return (
        -np.minimum(np.maximum(discharge_kw, 0.0), battery.max_power_kw),
        np.minimum(np.maximum(charge_kw, 0.0), battery.max_power_kw),
    )


def service_weight(overdue_s: Floats) -> Floats:
    """1 until the broadcast's time to live has run out, then down to 0."""
    return np.minimum(np.maximum(1.0 - overdue_s / SERVICE_FADE_S, 0.0), 1.0)
