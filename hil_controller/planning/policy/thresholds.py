"""Cost alone: what a stored kWh is worth at each step, and where that crosses the prices.

A step's cost is convex in what it stores, with four slopes. So the worth of energy before a step is the
worth after it, shifted to each bend and cut off at each slope, and nothing has to be searched.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil_controller.control.arrays import Indices
from hil_controller.control.law import Floats
from hil_controller.planning.policy.horizon import Horizon
from hil_controller.planning.rules import Thresholds

_CELLS = 96
_TIE = 1e-3  # of the typical price
_LEAST_GAP = 4 * _TIE
_MARGIN = 0.04  # likewise: a purchase must gain this much, since forecasts are surer than they should be
_CHEAP_QUANTILE = 0.25


def plan_thresholds(horizon: Horizon) -> Thresholds:
    premises, ruled = horizon.premises, horizon.ruled
    prices = _Prices(horizon)
    worth = _worth(horizon, prices)[:ruled]
    # A tie goes to own mode, and to buying now rather than later at the same price: a battery may be
    # slower than its rating, or a car may take the connection.
    tie = _TIE * horizon.typical_price
    bars = np.hstack([prices.buy - tie, prices.store - tie, prices.cover + tie, prices.sell - tie])[:ruled]
    cells = (worth[:, None, :] > bars[:, :, None]).sum(axis=2)
    energies_kwh = premises.min_energy_kwh + premises.usable_kwh * cells / _CELLS
    permille = np.select(
        [cells == 0, cells == _CELLS], [0, 1000], 1000 * energies_kwh / premises.capacity_kwh
    )
    # Below its floor a battery is refilled to the floor, but only when that is cheap.
    day = horizon.import_price[:ruled, 0]
    is_cheap = day <= np.sort(day)[int(_CHEAP_QUANTILE * ruled)] + tie
    floor = np.floor(1000 * premises.min_energy_kwh / premises.capacity_kwh)
    permille[:, 0] = np.maximum(permille[:, 0], floor * is_cheap) * premises.grid_charging
    permille[:, 1] = np.maximum(permille[:, 1], floor)
    rows = permille.round().astype(int).tolist()
    return Thresholds(
        start_wall_s=horizon.start_wall_s, step_s=horizon.step_s, permille=list(map(tuple, rows))
    )


def worth_after_a_day(horizon: Horizon) -> Callable[[Floats], Floats]:
    """From the battery's contents to what they will be worth when the policy ends, counted from its floor."""
    premises, prices = horizon.premises, _Prices(horizon)
    # The charges for passing a grid limit are no money.
    per_kwh = np.clip(_worth(horizon, prices)[horizon.ruled - 1], prices.sell.min(), prices.buy.max())
    totals = np.append(0.0, per_kwh.cumsum()) * premises.usable_kwh / _CELLS
    edges_kwh = np.linspace(premises.min_energy_kwh, premises.max_energy_kwh, _CELLS + 1)

    def worth_of(energies_kwh: Floats) -> Floats:
        below_floor_kwh = np.minimum(energies_kwh - edges_kwh[0], 0)
        return np.asarray(np.interp(energies_kwh, edges_kwh, totals) + per_kwh[0] * below_floor_kwh)

    return worth_of


class _Prices:
    """What a kWh in the battery costs to put there, or brings when taken out."""

    def __init__(self, horizon: Horizon) -> None:
        efficiency, wear = horizon.premises.efficiency, horizon.wear_per_kwh
        self.buy = horizon.import_price / efficiency + _MARGIN * horizon.typical_price
        self.store = horizon.export_price / efficiency
        # Neither burning energy at a negative price nor trading against an export price above the import
        # price is counted as a gain: both would have the battery cycle for as long as they last.
        least = _LEAST_GAP * horizon.typical_price
        self.cover = np.minimum(horizon.import_price * efficiency - wear, self.buy - least)
        self.sell = np.minimum(
            horizon.export_price * efficiency - wear, np.minimum(self.cover, self.store - least)
        )


def _worth(horizon: Horizon, prices: _Prices) -> Floats:
    """The worth of each cell of energy at the end of each step, not knowing which scenario it is."""
    shifts, slopes = _bends(horizon, prices)
    steps, scenarios = horizon.load_kw.shape
    # Beyond empty, energy is priceless; beyond full it cannot be given away.
    padded = np.full((scenarios, 3 * _CELLS), np.inf, dtype=np.float32)
    padded[:, 2 * _CELLS :] = -np.inf
    worth, shifted = padded[:, _CELLS : 2 * _CELLS], sliding_window_view(padded.ravel(), _CELLS)
    shifts = shifts + _CELLS + 3 * _CELLS * np.arange(scenarios)
    worth[:] = horizon.final_worth((np.arange(_CELLS) + 0.5) / _CELLS)
    evenly = np.full(scenarios, 1 / scenarios, dtype=np.float32)
    keeping = (1 - horizon.forgetting).astype(np.float32)
    means = np.empty((steps, _CELLS), dtype=np.float32)
    latest = worth.copy()  # unlike `worth` it is contiguous, which is quicker
    for step in reversed(range(steps)):
        means[step] = evenly @ latest
        latest *= keeping[step]
        np.add(latest, (1 - keeping[step]) * means[step], out=worth)
        pieces = shifted[shifts[step]]
        np.maximum.reduce(np.minimum(pieces, slopes[step], out=pieces), axis=0, out=latest)
    return means.astype(float)


def _bends(horizon: Horizon, prices: _Prices) -> tuple[Indices, Floats]:
    """By step, bend and scenario: the cells stored at each bend of the cost, and the slope that follows."""
    premises, load_kw = horizon.premises, horizon.load_kw
    charge_kw, discharge_kw = horizon.charge_kw[:, :, None], premises.planned_powers_kw[1]
    zero_kw, lowest_kw, highest_kw = -load_kw, horizon.least_grid_kw - load_kw, horizon.most_grid_kw - load_kw
    below_kw, above_kw = np.minimum(zero_kw, 0.0), np.maximum(zero_kw, 0.0)
    bought_kw = np.maximum(highest_kw, above_kw) if premises.grid_charging else above_kw
    bends_kw = [
        np.minimum(lowest_kw, below_kw),
        below_kw,
        np.clip(0.0, lowest_kw, highest_kw),
        above_kw,
        bought_kw,
    ]
    stored_kwh = np.clip(np.stack(bends_kw, axis=1), -discharge_kw, charge_kw) * horizon.hours[:, :, None]
    stored_kwh = np.minimum(stored_kwh * premises.efficiency, stored_kwh / premises.efficiency)
    # Rounding the running sum keeps a load of less than a cell a step from vanishing.
    totals = (
        np.clip(stored_kwh * (_CELLS / premises.usable_kwh), 1 - _CELLS, _CELLS - 1).cumsum(axis=0).round()
    )
    shifts = np.maximum.accumulate(np.diff(totals, axis=0, prepend=0.0).astype(np.intp), axis=1)

    over_import, over_export = horizon.beyond_limits_per_kwh
    has_surplus = load_kw < 0
    slopes = [
        np.where(lowest_kw > 0, prices.sell - over_export, prices.sell),
        np.where(has_surplus, np.where(lowest_kw > 0, prices.store - over_export, prices.sell), prices.cover),
        np.where(
            has_surplus, prices.store, np.where(highest_kw < 0, prices.cover + over_import, prices.cover)
        ),
        np.broadcast_to(prices.buy, load_kw.shape),
        np.full(load_kw.shape, np.inf),
    ]
    return shifts, np.maximum.accumulate(np.stack(slopes, axis=1), axis=1)[..., None].astype(np.float32)
