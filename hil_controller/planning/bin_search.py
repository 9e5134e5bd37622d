"""Which MI bin each half-hour's grid load should lie in.

A relaxation is no guide here: it mixes far-apart bins to reach any grid load. Instead, dynamic programming
over stored energy and grid load solves the problem with the MI term made linear about the average of the
rounds so far, and each round's walk forward charges every choice what it really adds to the term.
"""

from typing import NamedTuple

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.planning.leakage import Leakage
from hil_controller.planning.objective import Indices, Objective, Segments

_ROUNDS = 6
_PROPOSALS = 3
_ENERGY_POINTS = 49


class _Options(NamedTuple):
    """One half-hour's trial grid loads: both ends and the middle of each segment."""

    grid_kw: Floats
    grid_bin: Indices
    stored_kwh: Floats
    cost: Floats


def propose_bins(objective: Objective, leakage: Leakage, segments: Segments) -> list[Indices]:
    """A few good choices. Each holds a schedule that keeps to the battery's limits."""
    options = [_options(objective, segments.only(segments.half_hour == t)) for t in range(objective.count)]
    energies_kwh = np.linspace(objective.least_kwh, objective.most_kwh, _ENERGY_POINTS)
    bins = len(leakage.counts)
    average = np.full((objective.count, bins), 1 / bins)
    totals: dict[tuple[int, ...], float] = {}
    for done in range(_ROUNDS):
        bits = [leakage.added_bits(index, average) for index in range(objective.count)]
        futures = _future_costs(objective, options, energies_kwh, bits)
        grid_kw, grid_bin = _walk(objective, leakage, options, energies_kwh, futures, average.copy())
        key = tuple(grid_bin)
        totals[key] = min(totals.get(key, np.inf), objective.total(grid_kw, leakage.bits(grid_bin)))
        average += (np.eye(bins)[grid_bin] - average) / (done / 2 + 2)
    return [np.array(key) for key in sorted(totals, key=totals.__getitem__)[:_PROPOSALS]]


def _options(objective: Objective, segments: Segments) -> _Options:
    trials_kw = np.column_stack([segments.ends_kw, segments.ends_kw.mean(axis=1)]).ravel()
    index = np.repeat(segments.half_hour, 3)
    return _Options(
        trials_kw,
        np.repeat(segments.grid_bin, 3),
        objective.stored_kwh(index, trials_kw),
        objective.running_cost(index, trials_kw),
    )


def _future_costs(
    objective: Objective, options: list[_Options], energies_kwh: Floats, bits: list[Floats]
) -> list[Floats]:
    """For each half-hour, the least cost of all later ones, by the energy at its end and by its option."""
    futures = [np.zeros((len(energies_kwh), len(options[-1].grid_kw)))]
    for index in range(objective.count - 1, 0, -1):
        now, before = options[index], options[index - 1]
        costs = _outcomes(objective, index, now, energies_kwh[:, None], energies_kwh, futures[-1])
        costs += objective.per_bit * bits[index][now.grid_bin]
        steps = objective.per_kw_step * np.abs(now.grid_kw[:, None] - before.grid_kw)
        futures.append((costs.T[:, :, None] + steps[:, None, :]).min(axis=0))
    return futures[::-1]


def _outcomes(
    objective: Objective,
    index: int,
    now: _Options,
    from_kwh: Floats | float,
    energies_kwh: Floats,
    future: Floats,
) -> Floats:
    """The cost of each option and of all that follows it, but for its step and its MI."""
    to_kwh = from_kwh + now.stored_kwh
    place = (to_kwh - energies_kwh[0]) / (energies_kwh[1] - energies_kwh[0])
    below = np.minimum(np.maximum(place.astype(np.intp), 0), len(energies_kwh) - 2)
    option = np.arange(len(now.grid_kw))
    lower, upper = future[below, option], future[below + 1, option]
    costs = now.cost + objective.band_cost(index, to_kwh) + lower + (place - below) * (upper - lower)
    return np.where((to_kwh < energies_kwh[0]) | (to_kwh > energies_kwh[-1]), np.inf, costs)


def _walk(
    objective: Objective,
    leakage: Leakage,
    options: list[_Options],
    energies_kwh: Floats,
    futures: list[Floats],
    choices: Floats,
) -> tuple[Floats, Indices]:
    energy_kwh, before_kw = objective.problem.energy_kwh, objective.problem.current_grid_kw
    grid_kw = np.zeros(objective.count)
    for index, now in enumerate(options):
        costs = _outcomes(objective, index, now, energy_kwh, energies_kwh, futures[index])
        costs += objective.per_bit * leakage.added_bits(index, choices)[now.grid_bin]
        if before_kw is not None:
            costs += objective.per_kw_step * np.abs(now.grid_kw - before_kw)
        best = costs.argmin()
        grid_kw[index] = before_kw = now.grid_kw[best]
        energy_kwh += now.stored_kwh[best]
        choices[index] = np.arange(choices.shape[1]) == now.grid_bin[best]
    return grid_kw, choices.argmax(axis=1)
