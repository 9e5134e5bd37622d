"""The limits that come from readings, and so waver: the surplus, and those that the inverter reports.

A setpoint that a limit overtakes between two writes must become zero. So on an inverter that waits between
setpoints, a new one keeps clear of these limits, and may stand until it really passes one.
"""

from hil_controller.home.records import Snapshot
from hil_controller.home.tick.pilot_settings import PilotSettings
from hil_controller.safety.commands import Reason, Window
from hil_controller.safety.limits import narrowed

# Many report a limit in amperes, which is worth less power once the load has lowered the voltage.
SAG_SHARE = 0.03


def within_surplus(
    settings: PilotSettings,
    snapshot: Snapshot,
    window: Window,
    charging_kw: float = 0.0,
    load_kw: float | None = None,
    clearance_kw: float = 0.0,
) -> Window:
    """The ban on grid charging, where there is one.

    The newest readings, and the law's `load_kw`, can each mistake the battery's own move for a change of the
    surplus. So `charging_kw` rises only as far as both allow, and falls only as far as both demand.
    """
    if settings.grid_charging or snapshot.grid_kw is None or snapshot.battery_kw is None:
        return window
    newest_kw = snapshot.battery_kw - snapshot.grid_kw - clearance_kw
    if load_kw is None:  # not known yet, so whatever it may allow stays open
        charge_kw = max(newest_kw, charging_kw)
    else:
        _, charge_kw, _ = sorted((newest_kw, -load_kw - clearance_kw, charging_kw))
    return narrowed(window, Reason.NO_GRID_CHARGING, charge_kw=max(0.0, charge_kw))


def clear_of_moving_limits(
    settings: PilotSettings,
    snapshot: Snapshot,
    window: Window,
    charging_kw: float,
    load_kw: float | None = None,
) -> Window:
    """For a new setpoint."""
    # More would stall a charge that must climb by small steps, as under a clipped roof.
    clearance_kw = settings.guard.dead_band_kw / 2

    def cleared_kw(limit_kw: float | None) -> float | None:
        # One that only repeats the rating stands still.
        if limit_kw is None or not clearance_kw or limit_kw == settings.battery.max_power_kw:
            return None
        return max(0.0, limit_kw - max(clearance_kw, SAG_SHARE * limit_kw))

    charge_kw, discharge_kw = cleared_kw(snapshot.max_charge_kw), cleared_kw(snapshot.max_discharge_kw)
    window = narrowed(window, Reason.POWER_LIMIT, charge_kw=charge_kw, discharge_kw=discharge_kw)
    return within_surplus(settings, snapshot, window, charging_kw, load_kw, clearance_kw)
