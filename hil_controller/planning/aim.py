"""What a schedule asks of one tick, and how a battery with no lag would answer."""

import math
from typing import NamedTuple

from hil_controller.planning.plans import Premises
from hil_controller.planning.rules import Thresholds

_TAPER_H = 1 / 12  # a battery slows down so as to reach a threshold no sooner than this
_NEAR_END = 0.001  # of the capacity


class Aim(NamedTuple):
    """Hold the meter at the level, as far as the battery can within these bounds. None: no bound."""

    level_kw: float
    least_battery_kw: float | None = None
    most_battery_kw: float | None = None
    mask_share: float = 1.0  # of the reach that the privacy weight gives it

    def bounded_kw(self, battery_kw: float, load_kw: float, grid_range_kw: tuple[float, float]) -> float:
        """`battery_kw` within the bounds, which give way to the grid's limits."""
        if self.least_battery_kw is not None:
            battery_kw = max(battery_kw, min(self.least_battery_kw, grid_range_kw[1] - load_kw))
        if self.most_battery_kw is not None:
            battery_kw = min(battery_kw, max(self.most_battery_kw, grid_range_kw[0] - load_kw))
        return battery_kw


OWN_MODE = Aim(0.0)


def aim_by_thresholds(
    premises: Premises, policy: Thresholds, wall_s: float, energy_kwh: float, has_surplus: bool
) -> Aim:
    """Own mode, but for whichever thresholds are near. `wall_s` must lie within the policy."""
    step, gone_s = divmod(wall_s - policy.start_wall_s, policy.step_s)
    buy, store, cover, sell = policy.permille[int(step)]
    if has_surplus:
        buy = min(buy, store)  # the surplus goes in first, and its export may be worth more
    left_h = max((policy.step_s - gone_s) / 3600, _TAPER_H)

    def reaching_kw(permille: int, hours: float) -> float:
        stored_kw = (premises.capacity_kwh * permille / 1000 - energy_kwh) / hours
        return stored_kw / premises.efficiency if stored_kw > 0 else stored_kw * premises.efficiency

    # A grid limit can drive the battery on past a threshold, so under one it must not get there early.
    cover_h = _TAPER_H if premises.max_import_kw is None else left_h
    store_h = _TAPER_H if premises.max_export_kw is None else left_h
    least_kw = -math.inf if cover == 0 else min(reaching_kw(cover, cover_h), 0.0)
    most_kw = math.inf if store == 1000 else max(reaching_kw(store, store_h), 0.0)
    spare_kwh = _NEAR_END * premises.capacity_kwh
    if energy_kwh < premises.max_energy_kwh - spare_kwh and (buying_kw := reaching_kw(buy, left_h)) > 0:
        least_kw, most_kw = buying_kw, max(most_kw, buying_kw)
    elif (
        sell < 1000
        and energy_kwh > premises.min_energy_kwh + spare_kwh
        and (selling_kw := reaching_kw(sell, left_h)) < 0
    ):
        least_kw, most_kw = min(least_kw, selling_kw), selling_kw
    rating_kw = premises.max_power_kw
    return Aim(
        0.0,
        None if least_kw < -rating_kw else min(least_kw, rating_kw),
        None if most_kw > rating_kw else max(most_kw, -rating_kw),
    )


def answer(
    premises: Premises, aim: Aim, load_kw: float, energy_kwh: float, hours: float
) -> tuple[float, float]:
    """The battery's mean power over `hours` of a steady load, and its energy at their end."""
    charge_kw, discharge_kw = premises.powers_kw
    efficiency = premises.efficiency
    battery_kw = aim.bounded_kw(aim.level_kw - load_kw, load_kw, premises.grid_range_kw)
    if battery_kw > 0:
        room_kw = (premises.max_energy_kwh - energy_kwh) / efficiency / hours
        battery_kw = max(
            min(battery_kw, charge_kw, room_kw, charge_kw if premises.grid_charging else -load_kw), 0.0
        )
        return battery_kw, energy_kwh + battery_kw * efficiency * hours
    stock_kw = (energy_kwh - premises.min_energy_kwh) * efficiency / hours
    battery_kw = -max(min(-battery_kw, discharge_kw, stock_kw), 0.0)
    return battery_kw, energy_kwh + battery_kw / efficiency * hours
