"""A fleet run for people: the table of measures, and the HTML report."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.lab.fleet.measures import Measures, warm_up_s
from hil_controller.lab.fleet.outputs import Metrics
from hil_controller.lab.fleet.scenario import FleetRun
from hil_controller.lab.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = ("Measure", "Controller", "Unlimited reference", "No battery")
_ROWS: dict[str, Callable[[Measures], float | None]] = {
    "Tracking NRMSE, %": lambda found: found.nrmse_percent,
    "Tracking MAPE, %": lambda found: found.mape_percent,
    "Schedule NMAE, %": lambda found: found.nmae_percent,
    "PJM-style score, three-part": lambda found: found.scores["three_part"],
    "Three-part score for doing nothing": lambda found: found.do_nothing_scores["three_part"],
    "PJM-style score, precision only": lambda found: found.scores["precision_only"],
    "Precision score for doing nothing": lambda found: found.do_nothing_scores["precision_only"],
    "MI at 1 s, bit": lambda found: found.mi_bit["grid"]["1s"],
    "MI at 1 min, bit": lambda found: found.mi_bit["grid"]["1min"],
    "Steps recovered at 1 s, %": lambda found: found.steps_recovered_percent["1s"],
    "Steps recovered at 1 min, %": lambda found: found.steps_recovered_percent["1min"],
    "Steps recovered at 5 min, %": lambda found: found.steps_recovered_percent["5min"],
    "Battery throughput, kWh a home and day": lambda found: found.throughput_kwh_per_day,
    "Battery losses, kWh a home and day": lambda found: found.losses_kwh_per_day,
    "Empty or full, % of the time": lambda found: found.empty_or_full_percent,
    "Direct reversals": lambda found: found.direct_reversals,
}
_VIEWS = {
    "grid": "The meter's readings",
    "gs": "Less the grid service (GS)",
    "da": "Less the schedule (DA)",
    "dags": "Less both (DAGS)",
}
_CLOSE_UP_S = 600
_MOST_POINTS = 4000


def measure_rows(metrics: Metrics) -> list[tuple[str, list[float | None]]]:
    runs = (metrics.controller, metrics.unlimited_reference, metrics.no_battery)
    return [(name, [pick(found) for found in runs]) for name, pick in _ROWS.items()]


def fleet_report(run: FleetRun, metrics: Metrics, title: str, subtitle: str) -> Report:
    own, report = metrics.controller, Report(title, subtitle)
    if metrics.warning:
        report.notice(metrics.warning, "warn")
    report.figures(
        {
            "Tracking NRMSE, %": own.nrmse_percent,
            "Times the reference": metrics.nrmse_over_reference,
            "MI at 1 min, bit": own.mi_bit["grid"]["1min"],
            "Steps recovered at 1 min, %": own.steps_recovered_percent["1min"],
            "Losses, kWh a home and day": own.losses_kwh_per_day,
        }
    )
    _plots(report, run)
    report.heading("Measures")
    report.table(
        COLUMNS,
        [(name, *values) for name, values in measure_rows(metrics)],
        f"Means over the homes, without the first {warm_up_s(len(run.scenario.signal)):,} s. The reference "
        "is an unlimited battery that may reverse directly and has no privacy defence.",
    )
    report.table(
        [
            "What the adversary uses",
            *(f"{kind} {at}" for kind in ("IID", "Markov") for at in own.mi_bit["grid"]),
        ],
        [
            (name, *own.mi_bit[view].values(), *own.markov_mi_bit[view].values())
            for view, name in _VIEWS.items()
        ],
        "Mutual information with the household's load, in bits, under the controller.",
    )
    report.heading("Inputs")
    report.table(["Setting", "Value"], [(name, value) for name, value in metrics.settings.items()])
    report.bullets(metrics.notes)
    return report


def _plots(report: Report, run: FleetRun) -> None:
    scenario, duration_s = run.scenario, len(run.scenario.signal)
    start_s = warm_up_s(duration_s)
    close_up = slice(start_s, start_s + _CLOSE_UP_S)
    report.heading("Grid service")
    with report.plot("The fleet's target against its aggregate grid load.", rows=2) as (whole, close):
        for axes, span, title in ((whole, slice(0, None), "The whole run"), (close, close_up, "Close up")):
            _line(axes, run.aggregate_kw, span, label="Aggregate", linewidth=0.8)
            _line(axes, run.target_kw, span, label="Target")
            axes.set(title=title, ylabel="kW", xlabel="Minutes")

    home = int(np.argsort(scenario.load_kw.std(axis=1))[scenario.homes * 9 // 10])
    report.heading("Privacy")
    with report.plot(f"Home {home}, one of the busiest tenth.", rows=2) as (
        fine,
        coarse,
    ):
        load_kw = scenario.load_kw[home]
        for label, power_kw in (("Meter", load_kw + run.battery_kw[home]), ("Load", load_kw)):
            _line(fine, power_kw, slice(0, None), label=label, linewidth=0.8)
            minutes = np.arange(0, duration_s, 60)
            means_kw = np.add.reduceat(power_kw, minutes) / np.diff(minutes, append=duration_s)
            coarse.step(minutes / 60, means_kw, where="post", label=label)
        fine.set(title="Every second", ylabel="kW", xlabel="Minutes")
        coarse.set(title="As a meter that reports each minute sees it", ylabel="kW", xlabel="Minutes")

    report.heading("Batteries")
    with report.plot("State of charge.") as (axes,):
        battery, seconds = scenario.battery, np.arange(0, duration_s, max(1, duration_s // 1000))
        percent = 100.0 * run.energy_kwh[:, seconds] / battery.max_energy_kwh
        axes.fill_between(
            seconds / 60, percent.min(axis=0), percent.max(axis=0), alpha=0.15, label="All homes"
        )
        axes.plot(seconds / 60, np.median(percent, axis=0), label="Median")
        axes.plot(seconds / 60, percent[home], label=f"Home {home}")
        axes.set(ylabel="%", xlabel="Minutes")


def _line(axes: "Axes", series: Floats, span: slice, *, label: str, linewidth: float = 1.3) -> None:
    """A long series is drawn by the least and the most of each stretch, so that no spike is lost."""
    values, seconds = series[span], np.arange(len(series))[span]
    if len(values) > 2 * _MOST_POINTS:
        starts = np.arange(0, len(values), len(values) // _MOST_POINTS)
        extremes = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        values, seconds = np.column_stack(extremes).ravel(), seconds[starts].repeat(2)
    axes.plot(seconds / 60, values, label=label, linewidth=linewidth)
