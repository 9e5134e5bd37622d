"""Privacy, or a fleet: the meter holds one of a few levels, chosen before each step.

Dynamic programming over the stored energy, the level held and the kind of day.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil_controller.control.arrays import Indices
from hil_controller.control.law import Floats
from hil_controller.planning import steering
from hil_controller.planning.policy.charges import Charges, Reals
from hil_controller.planning.policy.horizon import Horizon
from hil_controller.planning.rules import Ladder

_ENERGIES = 33
_KINDS = 3  # of day, by its net load


def plan_ladder(horizon: Horizon, privacy_weight: float, history: Floats) -> Ladder:
    horizon = horizon.first_day()
    charges = Charges(horizon, privacy_weight, history)
    levels_kw, change = charges.levels_kw(), charges.per_change
    span_kwh = steering.ladder_span_kwh(horizon.premises)
    cell_kwh = (span_kwh[1] - span_kwh[0]) / (_ENERGIES - 1)
    moves, costs = _steps(horizon, charges, levels_kw, cell_kwh)

    steps, kinds, count, width = moves.shape
    reach = width // 2
    padded = np.empty((kinds, count, _ENERGIES + 2 * reach), dtype=np.float32)
    shifted = sliding_window_view(padded, _ENERGIES, axis=2)
    nearest = np.arange(-reach, _ENERGIES + reach)  # one beyond an end is clipped to that end
    future = np.empty((kinds, count, _ENERGIES), dtype=np.float32)
    future[:] = -cell_kwh * horizon.final_worth(np.linspace(0, 1, _ENERGIES)).cumsum()
    keeping = (1 - horizon.forgetting)[:, None, None]
    mixing = (keeping * np.eye(kinds) + (1 - keeping) / kinds).astype(np.float32)
    for step in reversed(range(steps)):
        future.take(nearest, axis=2, out=padded, mode="clip")
        holding = costs[step]
        holding += np.einsum("kls,klse->kle", moves[step], shifted)
        best = np.minimum(holding, np.minimum.reduce(holding, axis=1, keepdims=True) + change)
        future = mixing[step].dot(best.reshape(kinds, -1)).reshape(best.shape)

    holding = costs.mean(axis=1)
    keeps = holding <= holding.min(axis=1, keepdims=True) + change
    letters = (holding.argmin(axis=1) + ord("a")).astype(np.uint8)
    return Ladder(
        start_wall_s=horizon.start_wall_s,
        step_s=horizon.step_s,
        levels_kw=levels_kw.tolist(),
        span_kwh=span_kwh,
        best=[row.tobytes().decode() for row in letters],
        keeps=(keeps @ (1 << np.arange(_ENERGIES))).tolist(),
    )


def _steps(horizon: Horizon, charges: Charges, levels_kw: Reals, cell_kwh: float) -> tuple[Reals, Reals]:
    """By step, kind of day and level: the chance of each move in cells, and the cost from each energy."""
    premises = horizon.premises
    ranked = np.argsort((horizon.load_kw * horizon.hours).sum(axis=0))
    kind = np.arange(len(ranked)) * _KINDS // len(ranked)
    load_kw = horizon.load_kw[:, ranked, None].astype(np.float32)
    hours = horizon.hours[..., None].astype(np.float32)
    charge_kw, discharge_kw = horizon.charge_kw[..., None].astype(np.float32), premises.planned_powers_kw[1]
    most_kw = charge_kw if premises.grid_charging else np.clip(-load_kw, 0.0, charge_kw)
    # As the follower does, under an operator's limit.
    levels_kw = np.clip(levels_kw, horizon.least_grid_kw, horizon.most_grid_kw)[:, None].astype(np.float32)
    battery_kw = np.clip(levels_kw - load_kw, -discharge_kw, most_kw)
    working, bare = charges.per_h(levels_kw, load_kw, battery_kw)
    stored_kw = np.minimum(battery_kw * premises.efficiency, battery_kw / premises.efficiency)
    cells = stored_kw * (hours / cell_kwh)
    per_cell_beyond = (bare - working) * hours / np.maximum(np.abs(cells), 1e-3)
    return _gathered(cells, working * hours, per_cell_beyond, kind)


def _gathered(cells: Reals, costs: Reals, per_cell_beyond: Reals, kind: Indices) -> tuple[Reals, Reals]:
    """From scenarios to kinds of day. A move that ends between two cells is shared between them."""
    steps, _, count = cells.shape
    reach = min(int(np.abs(cells).max()) + 1, _ENERGIES)
    width, shape = 2 * reach + 1, (steps, _KINDS, count)
    share = (1 / np.bincount(kind))[kind, None].astype(np.float32)
    place = np.clip(cells, -reach, reach - 1e-3) + reach
    lower = place.astype(np.intp)
    upper_share = (place - lower) * share
    group = (np.arange(steps)[:, None, None] * _KINDS + kind[:, None]) * count + np.arange(count)
    index, size = (group * width + lower).ravel(), steps * _KINDS * count * width

    def spread_out(weights: Reals | float) -> Reals:
        low = np.bincount(index, ((share - upper_share) * weights).ravel(), size)
        low[1:] += np.bincount(index, (upper_share * weights).ravel(), size)[:-1]
        return low.astype(np.float32).reshape(-1, width)

    ends = np.arange(-reach, reach + 1)[:, None] + np.arange(_ENERGIES)
    beyond = np.abs(ends - np.clip(ends, 0, _ENERGIES - 1)).astype(np.float32)
    unseen = np.maximum(np.abs(cells) - reach, 0) * per_cell_beyond
    means = np.bincount(group.ravel(), ((costs + unseen) * share).ravel()).astype(np.float32)
    table = spread_out(per_cell_beyond) @ beyond + means[:, None]
    return spread_out(1.0).reshape(*shape, width), table.reshape(*shape, _ENERGIES)
