"""What the controller is compared with: no battery, the inverter's own mode, and perfect foresight."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from hil_controller.common.errors import RunError
from hil_controller.control.arrays import Indices
from hil_controller.control.law import Floats
from hil_controller.lab.backtest.case import Case, Trace
from hil_controller.planning.aim import OWN_MODE, Aim, answer

_MOST_BLOCKS = 40_000


def without_battery(case: Case) -> Trace:
    steps = len(case.run.load_kw)
    return Trace(np.zeros(steps), np.full(steps, case.start_kwh), np.full(steps, np.nan))


def own_mode(case: Case) -> Trace:
    return answered(case, [OWN_MODE] * len(case.run.load_kw))


def foresight(case: Case) -> Trace:
    """One linear program over the whole run, with its levels then held by the same battery as the others."""
    firsts = _blocks(case)
    counts = np.diff(firsts, append=len(case.run.load_kw))
    load_kw = np.add.reduceat(np.nan_to_num(case.run.load_kw), firsts) / counts
    prices = np.add.reduceat(case.prices, firsts, axis=1) / counts
    battery_kw = _best_battery_kw(case, load_kw, prices, counts * case.step_h, case.is_known[firsts])
    aims = [Aim(level_kw) for level_kw in (load_kw + battery_kw).tolist()]
    return answered(case, [aims[block] for block in np.repeat(np.arange(len(firsts)), counts).tolist()])


def answered(case: Case, aims: Sequence[Aim]) -> Trace:
    """One aim a step, met by a battery with no lag."""
    rows, energy_kwh = np.empty((len(aims), 2)), case.start_kwh
    for step, (aim, load_kw) in enumerate(zip(aims, case.run.load_kw.tolist(), strict=True)):
        battery_kw = 0.0
        if not math.isnan(load_kw):
            battery_kw, energy_kwh = answer(case.premises, aim, load_kw, energy_kwh, case.step_h)
        rows[step] = battery_kw, energy_kwh
    return Trace(rows[:, 0], rows[:, 1], np.full(len(aims), np.nan))


def _blocks(case: Case) -> Indices:
    """The first steps of stretches with one price. Each has one load, unless that would make too many."""
    changes = np.asarray(np.diff(np.vstack([case.prices, case.is_known]), prepend=np.nan).any(axis=0))
    exact = changes | (np.diff(np.nan_to_num(case.run.load_kw), prepend=np.nan) != 0)
    if exact.sum() <= _MOST_BLOCKS:
        return np.flatnonzero(exact)
    changes[:: math.ceil(len(changes) / _MOST_BLOCKS)] = True
    return np.flatnonzero(changes)


def _best_battery_kw(
    case: Case, load_kw: Floats, prices: Floats, hours: Floats, is_known: NDArray[np.bool_]
) -> Floats:
    premises, count = case.premises, len(load_kw)
    efficiency, (least_kw, most_kw) = premises.efficiency, premises.grid_range_kw
    # A meter cannot buy and sell at once, which a program would if that paid.
    import_price, export_price = prices[0], prices.min(axis=0)
    charge_kw = (
        premises.max_power_kw if premises.grid_charging else np.clip(-load_kw, 0.0, premises.max_power_kw)
    )
    # Each variable's cost an hour, its top, and its part in the balances of power and of energy.
    variables = [
        (0.0, charge_kw * is_known, -1.0, -efficiency),
        (premises.wear_cost_per_kwh, premises.max_power_kw * is_known, 1.0, 1 / efficiency),
        (import_price, np.maximum(load_kw, most_kw), 1.0, 0.0),
        (-export_price, -least_kw, -1.0, 0.0),
        (np.maximum(-export_price, 0.0), np.maximum(least_kw - load_kw, 0.0), -1.0, 0.0),
    ]
    one = sparse.eye_array(count)
    balances = sparse.block_array(
        [
            [*(power * one for _, _, power, _ in variables), None],
            [
                *(sparse.diags_array(energy * hours) for *_, energy in variables),
                one - sparse.eye_array(count, k=-1),
            ],
        ]
    )
    tops = [*(top + np.zeros(count) for _, top, *_ in variables), np.full(count, premises.usable_kwh)]
    ends = np.zeros((2, count))
    ends[0, 0], ends[1, -1] = case.start_kwh - premises.min_energy_kwh, -case.stored_price
    result = linprog(
        np.concatenate([*(cost * hours for cost, *_ in variables), ends[1]]),
        A_eq=balances,
        b_eq=np.append(load_kw, ends[0]),
        bounds=np.column_stack([np.zeros(balances.shape[1]), np.concatenate(tops)]),
    )
    if not result.success:
        raise RunError(f"the best course with foresight was not found: {result.message}")
    # Going by the energy leaves out any charging and discharging at once, which negative prices invite.
    stored_kw = np.diff(result.x[-count:], prepend=ends[0, 0]) / hours
    return np.asarray(np.maximum(stored_kw / efficiency, stored_kw * efficiency))
