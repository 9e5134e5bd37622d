"""Tracking and privacy of simulated fleets against their targets. The figures depend on no machine.

The targets are set for four hours of measured loads under a RegD request. The default is a quick look at
synthetic ones, so a miss is printed and does not fail.
"""

import argparse
import os
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from hil_controller.control.limits import power_window_kw
from hil_controller.lab.fleet.leakage import STEP_KW, block_means
from hil_controller.lab.fleet.measures import measure, tracking_percent, warm_up_s
from hil_controller.lab.fleet.plants import Plant
from hil_controller.lab.fleet.run import run_fleet, unlimited_reference
from hil_controller.lab.fleet.scenario import PUBLISHED_LAW, Scenario, held
from hil_controller.lab.loads import open_loads, read_signal

TROUBLES = {
    "rough plant": {"plant": "rough"},
    "N reported as half": {"reported_homes": 10},
    "N reported as double": {"reported_homes": 40},
    "a quarter deaf": {"deaf_share": 0.25},
    "a quarter full": {"full_share": 0.25},
    "a quarter empty": {"empty_share": 0.25},
}
SHOWS_KW = 0.1
WEIGHTS = (0, 1, 5, 9, 20)


def show(name, figure, target, is_met):
    print(f"{name:44}{figure:>9}   {target:22}{'met' if is_met else 'MISSED'}", flush=True)


def over_reference(run):
    return tracking_percent(run)[0] / tracking_percent(unlimited_reference(run))[0]


def clairvoyant(run):
    """The same batteries, answering each load in its own second, with no defence and no cover for others.

    Its meters show only what the battery's power and energy cannot hide.
    """
    scenario = run.scenario
    wanted_kw = run.schedule_kw + scenario.request_kw / scenario.homes - scenario.load_kw
    plant = Plant("ideal", scenario.battery, run.energy_kwh[:, 0], 1.0, scenario.random("plant"))
    battery_kw = np.empty_like(wanted_kw)
    for second, load_kw in enumerate(scenario.load_kw.T):
        window_kw = power_window_kw(scenario.battery, plant.energy_kwh)
        plant.advance(np.clip(wanted_kw[:, second], *window_kw), load_kw)
        battery_kw[:, second] = plant.battery_kw
    return replace(run, battery_kw=battery_kw)


def exposure(run, reference):
    """What `clairvoyant` leaks: MI at 1 min above the reference, and the share of the steps that show."""
    best, scenario = clairvoyant(run), run.scenario
    kept = slice(warm_up_s(len(scenario.signal)), None)
    shown_kw = best.grid_kw - run.schedule_kw - scenario.request_kw / scenario.homes
    changes_kw, shown_kw = (np.diff(block_means(each[:, kept], 60)) for each in (scenario.load_kw, shown_kw))
    shows = (shown_kw * np.sign(changes_kw))[np.abs(changes_kw) > STEP_KW] > SHOWS_KW
    above_bit = measure(best).mi_bit["grid"]["1min"] - reference.mi_bit["grid"]["1min"]
    return above_bit, 100.0 * shows.sum() / max(len(shows), 1)


def defaults(name, scenario):
    run = run_fleet(scenario)
    own, reference = measure(run), measure(unlimited_reference(run))
    ratio = own.nrmse_percent / reference.nrmse_percent
    show(
        f"{name}: NRMSE {own.nrmse_percent:.2f} %, x reference", f"{ratio:.3f}", "at most 1.15", ratio <= 1.15
    )
    above_bit = own.mi_bit["grid"]["1min"] - reference.mi_bit["grid"]["1min"]
    show("  MI at 1 min above the reference, bit", f"{above_bit:.3f}", "at most 0.06", above_bit <= 0.06)
    recovered = own.steps_recovered_percent["1min"] or 0.0
    show("  steps recovered at 1 min, %", f"{recovered:.1f}", "at most 20", recovered <= 20)
    if scenario.homes <= 200:
        print(
            "  a clairvoyant battery: MI {:+.3f} bit, and {:.1f} % of steps show".format(
                *exposure(run, reference)
            )
        )


def published(scenario):
    law = replace(PUBLISHED_LAW, algorithm="paper", max_service_kw=6.6)
    load_kw, signal = held(scenario.load_kw, 5), held(scenario.signal, 5)
    run = run_fleet(replace(scenario, load_kw=load_kw, signal=signal, law=law, plant="ideal"))
    ratio, leaked_bit = over_reference(run), measure(run).mi_bit["grid"]["1s"]
    show("paper, ideal, 5 s hold: x reference", f"{ratio:.3f}", "0.9 to 1.3", 0.9 <= ratio <= 1.3)
    show("  MI at 1 s, bit", f"{leaked_bit:.3f}", "0.1 to 0.45", 0.1 <= leaked_bit <= 0.45)


def dial(scenario):
    print("weight  x reference  MI 1 s  MI 1 min  steps 1 s, %  steps 1 min, %  throughput  losses, kWh/day")
    recovered, leaked_bit = [], []
    for weight in WEIGHTS:
        run = run_fleet(replace(scenario, privacy_weight=weight))
        own = measure(run)
        steps, information = own.steps_recovered_percent, own.mi_bit["grid"]
        recovered.append(steps["1min"] or 0.0)
        leaked_bit.append(information["1s"])
        print(
            f"{weight:6}{over_reference(run):13.3f}{information['1s']:8.3f}{information['1min']:10.3f}"
            f"{steps['1s'] or 0.0:14.1f}{recovered[-1]:16.1f}"
            f"{own.throughput_kwh_per_day:12.2f}{own.losses_kwh_per_day:8.3f}",
            flush=True,
        )
    show("steps recovered along the dial", "", "fall", all(a >= b for a, b in pairwise(recovered)))
    change_bit = leaked_bit[-1] - leaked_bit[0]
    show("MI at 1 s, weight 20 less weight 0, bit", f"{change_bit:.3f}", "below 0", change_bit < 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loads", type=Path, help="default: synthetic households")
    parser.add_argument("--signal", type=Path, help="default: a synthetic request")
    parser.add_argument("--start", type=int, default=57_600, help="second of the day")
    parser.add_argument("--duration", type=int, help="default: 14400 with --loads, else 3600")
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--homes", type=int, nargs="+", help="default: 20 200 2000 with --loads, else 20 200")
    parser.add_argument("--survey", action="store_true", help="only N = 20, at seven starts across the day")
    arguments = parser.parse_args()
    duration_s = arguments.duration or (14_400 if arguments.loads else 3600)
    loads = open_loads(arguments.loads, seed=arguments.seed)

    def scenario(homes, start_s=arguments.start, seed=arguments.seed):
        return Scenario(
            load_kw=loads.draw(homes, start_s, duration_s, seed).load_kw,
            signal=read_signal(arguments.signal, start_s, duration_s, seed=seed).values,
            seed=seed,
        )

    print(f"{loads.label}, {duration_s:,} s")
    if loads.synthetic:
        print("The targets are set for measured loads; these figures are only a quick look.")
    if arguments.survey:
        for index in range(7):
            defaults(
                f"from {1 + 3 * index:02}:30", scenario(20, 5400 + 10_800 * index, arguments.seed + index)
            )
        return
    twenty = scenario(20)
    published(twenty)
    dial(twenty)
    for name, trouble in TROUBLES.items():
        ratio = over_reference(run_fleet(replace(twenty, **trouble)))
        show(f"{name}: x reference", f"{ratio:.3f}", "at most 1.5", ratio <= 1.5)
    for homes in arguments.homes or ((20, 200, 2000) if arguments.loads else (20, 200)):
        defaults(f"N = {homes:,}", scenario(homes))


if __name__ == "__main__":
    main()
