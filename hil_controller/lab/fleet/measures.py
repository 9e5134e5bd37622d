"""Every measure of a 1 Hz fleet run. The field names are the keys of metrics.json."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hil_controller.common.scores import precision_score, three_part_score
from hil_controller.control.law import Floats
from hil_controller.control.leakage import binned, iid_information_bit, markov_information_bit, span_kw
from hil_controller.lab.fleet.leakage import block_means, steps_recovered_percent
from hil_controller.lab.fleet.plants import stored_kw
from hil_controller.lab.fleet.scenario import WARM_UP_S, FleetRun

INTERVALS_S = {"1s": 1, "1min": 60, "5min": 300}
# The grid load, then less the service (GS), the day-ahead schedule (DA), and both (DAGS).
VIEWS = ("grid", "gs", "da", "dags")
_ADVERSARY_READINGS = 1_000_000  # the adversary is given the first homes that make up this many
_EDGE_SHARE = 0.01


@dataclass(frozen=True, slots=True, kw_only=True)
class Measures:
    """Means over the homes, after the warm-up. None: the run is too short or too still to tell."""

    nrmse_percent: float | None
    mape_percent: float | None
    nmae_percent: float
    mi_bit: dict[str, dict[str, float | None]]  # by view, then interval
    markov_mi_bit: dict[str, dict[str, float | None]]
    steps_recovered_percent: dict[str, float | None]  # by interval
    scores: dict[str, float | None]  # PJM-style: three_part and precision_only
    do_nothing_scores: dict[str, float | None]  # of a fleet that keeps exactly to its baseline
    throughput_kwh_per_day: float  # charged plus discharged, a home
    losses_kwh_per_day: float
    empty_or_full_percent: float  # of the time, within 1 % of either
    direct_reversals: int  # in the whole run and fleet


def warm_up_s(duration_s: int) -> int:
    """The seconds that no measure counts: the paper's half-hour, or half of a run under an hour."""
    return min(WARM_UP_S, duration_s // 2)


def tracking_percent(run: FleetRun) -> tuple[float | None, float | None]:
    """NRMSE and MAPE of the aggregate against its target."""
    kept = slice(warm_up_s(run.battery_kw.shape[1]), None)
    target_kw = run.target_kw[kept]
    error_kw = run.aggregate_kw[kept] - target_kw
    mean_kw = abs(float(target_kw.mean()))
    return (
        100.0 * float(np.sqrt(np.mean(error_kw**2))) / mean_kw if mean_kw > 0.0 else None,
        100.0 * float(np.abs(error_kw / target_kw).mean()) if target_kw.all() else None,
    )


def measure(run: FleetRun) -> Measures:
    scenario, battery = run.scenario, run.scenario.battery
    kept = slice(warm_up_s(run.battery_kw.shape[1]), None)
    request_kw, aggregate_kw = scenario.request_kw[kept], run.aggregate_kw[kept]
    error_kw = aggregate_kw - run.target_kw[kept]
    total_kw = float(aggregate_kw.mean())
    edge_kwh = _EDGE_SHARE * (battery.max_energy_kwh - battery.min_energy_kwh)
    each: dict[str, list[float]] = defaultdict(list)
    for home in range(scenario.homes):  # one at a time, so that a large fleet needs no large temporaries
        span = span_kw(scenario.load_kw[home], run.schedule_kw[home])
        load_kw, schedule_kw = scenario.load_kw[home, kept], run.schedule_kw[home, kept]
        battery_kw, energy_kwh = run.battery_kw[home, kept], run.energy_kwh[home, kept]
        grid_kw = load_kw + battery_kw
        served_kw = grid_kw - error_kw * (grid_kw.mean() / total_kw if total_kw else 1.0 / scenario.homes)
        views_kw = (grid_kw, served_kw, grid_kw - schedule_kw, served_kw - schedule_kw)
        for name, value in _information_bit(load_kw, views_kw, span).items():
            each[name].append(value)
        each["nmae"].append(float(np.abs(grid_kw - schedule_kw).mean()) / span[1] if span[1] > 0 else 0.0)
        each["throughput"].append(float(np.abs(battery_kw).mean()))
        each["losses"].append(float((battery_kw - stored_kw(battery_kw, battery.efficiency)).mean()))
        room_kwh = np.minimum(energy_kwh - battery.min_energy_kwh, battery.max_energy_kwh - energy_kwh)
        each["edge"].append(float((room_kwh <= edge_kwh).mean()))
        each["reversals"].append(float((run.setpoint_kw[home, 1:] * run.setpoint_kw[home, :-1] < 0).sum()))
    means = {name: float(np.mean(values)) for name, values in each.items()}

    def table(kind: str) -> dict[str, dict[str, float | None]]:
        return {view: {label: means.get(f"{kind} {view} {label}") for label in INTERVALS_S} for view in VIEWS}

    nrmse_percent, mape_percent = tracking_percent(run)
    capacity_kw = scenario.homes * scenario.reserve_kw
    return Measures(
        nrmse_percent=nrmse_percent,
        mape_percent=mape_percent,
        nmae_percent=100.0 * means["nmae"],
        mi_bit=table("iid"),
        markov_mi_bit=table("markov"),
        steps_recovered_percent={
            label: recovered_percent(run, interval_s) for label, interval_s in INTERVALS_S.items()
        },
        scores=_scores(request_kw, request_kw + error_kw, capacity_kw),
        do_nothing_scores=_scores(request_kw, np.zeros_like(request_kw), capacity_kw),
        throughput_kwh_per_day=24.0 * means["throughput"],
        losses_kwh_per_day=24.0 * means["losses"],
        empty_or_full_percent=100.0 * means["edge"],
        direct_reversals=int(sum(each["reversals"])),
    )


def _scores(request_kw: Floats, response_kw: Floats, capacity_kw: float) -> dict[str, float | None]:
    return {
        "three_part": three_part_score(request_kw, response_kw),
        "precision_only": precision_score(request_kw, response_kw, capacity_kw),
    }


def _information_bit(
    load_kw: Floats, views_kw: tuple[Floats, ...], span: tuple[float, float]
) -> dict[str, float]:
    found = {}
    for label, interval_s in INTERVALS_S.items():
        if len(load_kw) < 2 * interval_s:
            continue
        load_bins = binned(block_means(load_kw, interval_s), span)
        for view, view_kw in zip(VIEWS, views_kw, strict=True):
            view_bins = binned(block_means(view_kw, interval_s), span, widen=view != "grid")
            found[f"iid {view} {label}"] = iid_information_bit(load_bins, view_bins)
            found[f"markov {view} {label}"] = markov_information_bit(load_bins, view_bins)
    return found


def recovered_percent(run: FleetRun, interval_s: int) -> float | None:
    """Steps recovered from means over `interval_s`, by one who knows the schedule and the request."""
    scenario, duration_s = run.scenario, run.battery_kw.shape[1]
    kept = slice(warm_up_s(duration_s), None)
    homes = slice(max(2, _ADVERSARY_READINGS * interval_s // (duration_s - kept.start)))

    def means(series: Floats) -> Floats:
        return block_means(series[homes, kept], interval_s)

    load_kw = means(scenario.load_kw)
    share_kw = block_means(scenario.request_kw[kept], interval_s) / scenario.homes
    return steps_recovered_percent(
        load_kw, load_kw + means(run.battery_kw) - means(run.schedule_kw) - share_kw
    )
