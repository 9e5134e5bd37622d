"""The power that the battery may be asked for."""

from dataclasses import dataclass

from hil_controller.safety.commands import Reason, Window


@dataclass(frozen=True, slots=True, kw_only=True)
class BatteryLimits:
    max_power_kw: float
    min_energy_kwh: float
    max_energy_kwh: float
    efficiency: float = 0.96  # one way
    # Power tapers so that the window's edge is this far off: a setpoint outlives its tick.
    lookahead_s: float = 10.0


def rated_window(battery: BatteryLimits, energy_kwh: float) -> Window:
    """What the rating and the stored energy allow."""
    per_hour = 3600.0 / battery.lookahead_s
    discharge_kw = (energy_kwh - battery.min_energy_kwh) * (battery.efficiency * per_hour)
    charge_kw = (battery.max_energy_kwh - energy_kwh) * (per_hour / battery.efficiency)
    window = Window(-battery.max_power_kw, battery.max_power_kw)
    window = narrowed(window, Reason.BATTERY_EMPTY, discharge_kw=discharge_kw)
    return narrowed(window, Reason.BATTERY_FULL, charge_kw=charge_kw)


def narrowed(
    window: Window, reason: Reason, *, charge_kw: float | None = None, discharge_kw: float | None = None
) -> Window:
    """None is no limit."""
    if charge_kw is not None and charge_kw < window.max_kw:
        window = window._replace(max_kw=max(0.0, charge_kw), max_reason=reason)
    if discharge_kw is not None and discharge_kw < -window.min_kw:
        window = window._replace(min_kw=-max(0.0, discharge_kw), min_reason=reason)
    return window
