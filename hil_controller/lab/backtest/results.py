"""Runs a case under the controller and its rivals, and sums up what each cost."""

import datetime as dt
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.files.zones import to_clock
from hil_controller.lab.backtest import rivals
from hil_controller.lab.backtest.case import Case, Trace
from hil_controller.lab.backtest.controller import Progress, run_controller
from hil_controller.planning.seconds import crossing_kw

# Measured by the benchmark `mask_and_lag`, with a battery that is 1 s late and has a time constant of 1 s.
_LAG_S = 1.3  # the import that lag causes, for each kW by which the load moves in a second
_BLIND_S = 2.0
_LAG_SHARE = 0.015  # the same as a share of the consumption, for readings too coarse to show its moves
_FINE_ROW_S = 10
_LEAST_SAVING = 0.005  # of the cost with no battery: below it, shares of a saving mean nothing


class Costs(NamedTuple):
    no_battery: float
    own_mode: float
    ours: float
    foresight: float
    mask_and_lag: float  # an estimate, which `ours` leaves out
    privacy: float  # what `ours` and `mask_and_lag` would be less at weight 0

    @property
    def ours_in_all(self) -> float:
        return self.ours + self.mask_and_lag

    @property
    def saving_kept(self) -> float | None:
        return self._share(self.no_battery - self.ours, self.no_battery - self.own_mode)

    @property
    def way_to_foresight(self) -> float | None:
        return self._share(self.own_mode - self.ours, self.own_mode - self.foresight)

    def _share(self, part: float, whole: float) -> float | None:
        return part / whole if whole > _LEAST_SAVING * abs(self.no_battery) else None


class Month(NamedTuple):
    name: str  # such as 2025-03
    days: float
    costs: Costs


@dataclass(frozen=True, eq=False)
class Results:
    case: Case
    privacy_weight: float
    ours: Trace
    own_mode: Trace
    step_costs: Floats  # one row for each field of Costs

    @property
    def total(self) -> Costs:
        return Costs(*self.step_costs.sum(axis=1).tolist())

    @property
    def daily(self) -> Costs:
        return Costs(*(cost / self.case.days for cost in self.total))

    def months(self) -> list[Month]:
        case = self.case
        names = (
            to_clock(case.run.edges_s[:-1], case.planner.zone).astype("datetime64[s]").astype("datetime64[M]")
        )
        return [
            Month(
                str(name),
                float(case.is_known[names == name].sum()) * case.step_h / 24,
                Costs(*self.step_costs[:, names == name].sum(axis=1).tolist()),
            )
            for name in np.unique(names[case.is_known])
        ]

    def local(self, wall_s: float) -> dt.datetime:
        return dt.datetime.fromtimestamp(wall_s, dt.UTC).astimezone(self.case.planner.zone)


def run_backtest(case: Case, privacy_weight: float, progress: Progress) -> Results:
    others = [rivals.without_battery(case), rivals.own_mode(case), rivals.foresight(case)]
    weights = [privacy_weight, 0.0] if privacy_weight else [0.0]
    traces = run_controller(case, weights, progress)
    costs = [case.costs(trace) for trace in traces]
    extras = [mask_and_lag_costs(case, *pair) for pair in zip(traces, weights, strict=True)]
    no_battery, own_mode, foresight = map(case.costs, others)
    privacy = costs[0] + extras[0] - costs[-1] - extras[-1]
    step_costs = np.array([no_battery, own_mode, costs[0], foresight, extras[0], privacy])
    return Results(case, privacy_weight, traces[0], others[1], step_costs)


def mask_and_lag_costs(case: Case, trace: Trace, privacy_weight: float) -> Floats:
    """By step: an estimate of what a real battery under the mask would add to `trace`."""
    run = case.run
    stride = max(round(_BLIND_S / run.step_s), 1)  # quicker moves cancel before the battery answers
    moves_kw = np.nan_to_num(run.load_kw - np.append(np.full(stride, np.nan), run.load_kw)[:-stride])
    rate = _LAG_S / (stride * run.step_s)
    lag_kw, level_kw = rate * np.abs(moves_kw), np.nan_to_num(trace.level_kw)
    # Away from zero, only a move that overshoots the level crosses it. Both its ways are lost at once.
    overshot_kw = 2 * rate * np.maximum(-np.sign(level_kw) * moves_kw - np.abs(level_kw), 0.0)
    if run.row_s > _FINE_ROW_S:
        # A net load shows the consumption only while the sun is too weak to hide it.
        use_kw = run.load_kw if run.solar_kw is None else run.load_kw + run.solar_kw
        typical_kw = _LAG_SHARE * use_kw[use_kw > 0].sum() / max((use_kw > 0).sum(), 1)
        lag_kw = np.full(len(lag_kw), max(typical_kw, lag_kw.mean()))
    import_price, export_price = case.prices
    crossed_kw = crossing_kw(
        case.premises, trace.level_kw, privacy_weight, import_price, export_price, lag_kw
    )
    return np.asarray((import_price - export_price) * (crossed_kw + overshot_kw) * case.step_h)
