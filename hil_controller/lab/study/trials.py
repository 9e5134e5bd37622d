"""What a worker does: one run, boiled down to figures."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.control.leakage import binned, iid_information_bit, markov_information_bit
from hil_controller.lab.fleet.leakage import block_means
from hil_controller.lab.fleet.measures import measure, tracking_percent, warm_up_s
from hil_controller.lab.fleet.run import run_fleet, unlimited_reference
from hil_controller.lab.fleet.scenario import LEAST_FLAT_SCHEDULE_KW, FleetRun, Scenario
from hil_controller.lab.planned import PlannedSchedules
from hil_controller.lab.study.centralised import Centralised
from hil_controller.lab.study.joint import BinarySolver, RelaxedSolver
from hil_controller.lab.study.published import BY_RESOLUTION, RESOLUTIONS_S, VIEW_ROWS

Method = Literal["law", "relaxed", "binary"]

HOLD_S = 5
EXCERPT_S = 300
REFERENCE_NRMSE, STEPS, THROUGHPUT = "Unlimited NRMSE", "Steps recovered, 1 min", "Throughput"


@dataclass(frozen=True)
class Outcome:
    figures: dict[str, float | None]
    views: dict[str, dict[str, float | None]]
    target_kw: list[float]
    """This and the aggregate: the first minutes after the warm-up."""
    aggregate_kw: list[float]


def record_schedules(scenario: Scenario, planner: PlannedSchedules) -> list[list[float]]:
    """What the planner asks of each home in one run, for the others to follow on equal terms."""

    def step(second: int, load_kw: Floats, energy_kwh: Floats) -> Floats:
        # NRMSE and MAPE divide by the target, which a plan to import nothing would bring to zero.
        return np.maximum(planner.step(second, load_kw, energy_kwh), LEAST_FLAT_SCHEDULE_KW)

    schedule_kw: list[list[float]] = run_fleet(replace(scenario, schedule=step)).schedule_kw.tolist()
    return schedule_kw


def fleet_trial(scenario: Scenario, method: Method = "law") -> Outcome:
    run = _run(scenario, method, every=HOLD_S)
    found = measure(run)

    def information(view: str) -> dict[str, float | None]:
        return {
            f"{kind} MI, {name}": table[view][name.replace(" ", "")]
            for kind, table in (("IID", found.mi_bit), ("Markov", found.markov_mi_bit))
            for name in RESOLUTIONS_S
        }

    figures = {
        "NRMSE": found.nrmse_percent,
        "MAPE": found.mape_percent,
        "NMAE": found.nmae_percent,
        **information("grid"),
        REFERENCE_NRMSE: tracking_percent(unlimited_reference(run))[0],
        STEPS: found.steps_recovered_percent["1min"],
        THROUGHPUT: found.throughput_kwh_per_day,
    }
    first_s = warm_up_s(len(scenario.signal))
    shown = slice(first_s, first_s + EXCERPT_S)
    views = {view: information(view.lower()) for view in VIEW_ROWS}
    return Outcome(figures, views, run.target_kw[shown].tolist(), run.aggregate_kw[shown].tolist())


def privacy_trial(home: Scenario, method: Method, period_s: int) -> Outcome:
    """One home whose only aim is privacy. It acts every `period_s`, and its grid load stands in between."""
    if len(home.signal) < 2 * period_s:
        return Outcome(dict.fromkeys(BY_RESOLUTION), {}, [], [])
    coarse = replace(
        home,
        load_kw=block_means(home.load_kw, period_s),
        signal=block_means(home.signal, period_s),
        schedule=None,
        law=replace(home.law, period_s=period_s, schedule_gain=0.0, service_gain=0.0),
    )
    grid_kw: Floats = np.repeat(_run(coarse, method, every=1).grid_kw[0], period_s)
    load_kw = home.load_kw[0, : len(grid_kw)]
    span = float(np.min(home.law.bins_low_kw)), float(np.max(home.law.bins_high_kw))
    figures: dict[str, float | None] = {}
    for name, interval_s in RESOLUTIONS_S.items():
        bins = [binned(block_means(kw[warm_up_s(len(kw)) :], interval_s), span) for kw in (load_kw, grid_kw)]
        for kind, estimate in (("IID", iid_information_bit), ("Markov", markov_information_bit)):
            figures[f"{kind} MI, {name}"] = estimate(*bins) if len(bins[0]) > 1 else None
    return Outcome(figures, {}, [], [])


def _run(scenario: Scenario, method: Method, every: int) -> FleetRun:
    if method == "law":
        return run_fleet(scenario)
    solver = RelaxedSolver() if method == "relaxed" else BinarySolver()
    return run_fleet(scenario, controller=Centralised(scenario, solver, every))
