"""What the battery and the meter are kept within on one tick."""

from msgspec import structs

from hil_controller.home.records import Snapshot
from hil_controller.home.tick.pilot_settings import PilotSettings
from hil_controller.safety.commands import Reason, Window
from hil_controller.safety.limits import narrowed, rated_window
from hil_controller.safety.trail import LEAST_STEP_KW

# An export limiter hides a surplus by holding the meter at the limit. Aiming this far inside it makes the
# battery take a little more at each tick, until the limiter has nothing left to hold back.
LIMITER_ROOM_KW = 0.15


def power_window(settings: PilotSettings, snapshot: Snapshot) -> Window | None:
    """The tightest of the rating, the state-of-charge window, and the inverter's and operator's limits."""
    if snapshot.soc_fraction is None:
        return None
    window = narrowed(
        rated_window(settings.battery, snapshot.soc_fraction * settings.capacity_kwh),
        Reason.POWER_LIMIT,
        charge_kw=snapshot.max_charge_kw,
        discharge_kw=snapshot.max_discharge_kw,
    )
    return narrowed(window, Reason.CHARGING_LIMIT, charge_kw=snapshot.charging_limit_kw)


def grid_range_kw(settings: PilotSettings, snapshot: Snapshot) -> tuple[float, float]:
    """The tighter of the owner's limits at the meter and the operator's."""
    least_kw, most_kw = settings.law.min_grid_kw, settings.law.max_grid_kw
    if snapshot.import_limit_kw is not None:
        most_kw = min(most_kw, snapshot.import_limit_kw)
    if snapshot.export_limit_kw is not None:
        least_kw = max(least_kw, min(LIMITER_ROOM_KW - snapshot.export_limit_kw, most_kw))
    return least_kw, most_kw


def bought_kw(settings: PilotSettings, snapshot: Snapshot, load_kw: float) -> float:
    """What the schedule would charge from the grid. A surplus wakes a battery without us."""
    window = power_window(settings, structs.replace(snapshot, soc_fraction=snapshot.soc_fraction or 0.0))
    if (aim := snapshot.aim) is None or window is None or not settings.grid_charging:
        return 0.0
    least_kw, most_kw = grid_range_kw(settings, snapshot)
    wanted_kw = aim.bounded_kw(min(aim.level_kw, most_kw) - load_kw, load_kw, (least_kw, most_kw))
    return min(wanted_kw, wanted_kw + load_kw, window.max_kw)


def charge_is_free(snapshot: Snapshot, window: Window) -> bool:
    """Whether the battery is clear of every bound. A ban on grid charging moves with the sun, so is none."""
    most_kw = None if window.max_reason is Reason.NO_GRID_CHARGING else window.max_kw
    bounds_kw = (most_kw, snapshot.most_battery_kw, snapshot.least_battery_kw)
    return snapshot.battery_kw is not None and all(
        abs(snapshot.battery_kw - bound_kw) > LEAST_STEP_KW for bound_kw in bounds_kw if bound_kw is not None
    )
