"""The watches in seeded ordinary homes: do they leave sound ones alone, and catch a reversed sign?

python -m benchmarks.ordinary_homes --hours 1000 --reversals 500
python -m benchmarks.ordinary_homes --home 100007 [--reversed] --trace ticks.csv
"""

import argparse
import contextlib
import csv
import math
import os
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import msgspec

from hil_controller.cli.arguments import bounded
from hil_controller.lab.ordinary.loop import Tick
from hil_controller.lab.ordinary.traits import draw_traits
from hil_controller.lab.ordinary.trials import REVERSAL_KINDS, run_reversal, run_sound

HOMES_PER_SEED = 100_000
CONTROL_TARGET = 0.99
CATCH_WITHIN_S, CATCH_TARGET = 120, 0.99
CLOCKS = {"elapsed_s": "from its start", "showing_s": "while it shows", "moving_s": "while it moves"}
SLOW_PROFILES = ("solaredge", "huawei")
EVERY_SECOND_PROFILE = "sunspec-704"


def describe(seed):
    """The traits that most often explain a result. `--home` prints them all."""
    traits = draw_traits(seed)
    battery, management, household, owner = traits.battery, traits.management, traits.household, traits.owner
    meter, inverter, ramp = traits.meter, traits.inverter, battery.habits.ramp_kw_per_s
    words = [
        f"{battery.max_power_kw:g} kW at {battery.soc_fraction:.0%}",
        traits.profile != EVERY_SECOND_PROFILE and traits.profile,
        f"delay {battery.delay_s:.1f} s, lag {battery.lag_s:.1f} s",
        ramp and f"ramp {ramp:g} kW/s",
        management.deratings_per_hour and "derates",
        management.trickles_per_hour and "trickles",
        f"meter {meter.lag_s:.1f} s late" + f" every {meter.refresh_s:.1f} s" * (meter.refresh_s > 1),
        f"inverter {inverter.lag_s:.1f} s late"
        + f" every {inverter.refresh_s:.1f} s" * (inverter.refresh_s > 1),
        not traits.vital_signs and "no vital signs",
        household.hob_kw and "hob",
        household.car_kw and "car",
        household.solar_kw and f"{household.sky} sky",
        f"privacy {owner.privacy_weight:.0f}",
        owner.service_kw and "fleet",
        not owner.grid_charging and "no grid charging",
    ]
    return ", ".join(filter(None, words))


def report_sound(hours, worst):
    """True if every target is met."""
    total_s = sum(hour.duration_s for hour in hours)
    lost_s = sum((hour.lost_s for hour in hours), Counter())
    in_control = 1 - lost_s.total() / total_s
    locked_out = [hour.seed for hour in hours if hour.locked_out_at_s is not None]
    checking = sum(hour.checking_s for hour in hours) / total_s
    print(f"Sound homes: {len(hours)} hours")
    print(f"  lasting lock-outs: {len(locked_out)} (target: none)", *locked_out)
    print(f"  in control: {in_control:.3%} of the time (target: {CONTROL_TARGET:.0%})")
    print(f"  in the watches' own checks, which counts as in control: {checking:.3%}")
    for reason, seconds in lost_s.most_common():
        homes = sum(reason in hour.lost_s for hour in hours)
        print(f"  lost to {reason}: {seconds / total_s:.3%}, in {homes} homes")
    for hour in sorted(hours, key=lambda hour: -hour.lost_s.total() - hour.checking_s)[:worst]:
        spells_s = +Counter(hour.lost_s, checking=hour.checking_s)
        if spells_s:
            spells = ", ".join(f"{reason} {seconds} s" for reason, seconds in spells_s.most_common())
            print(f"  home {hour.seed}: {spells}\n      {describe(hour.seed)}")
    return report_violations(hours) and not locked_out and in_control >= CONTROL_TARGET


def report_violations(results):
    seeds = [result.seed for result in results if result.violations]
    print(f"  homes whose battery saw a violation: {len(seeds)} (target: none)", *seeds)
    return not seeds


def times_s(trials, event, measure):
    """In order, with infinity for each that was missed."""
    delays = (getattr(trial, event) for trial in trials)
    return sorted(math.inf if delay is None else getattr(delay, measure) for delay in delays)


def in_time(seconds):
    return sum(each <= CATCH_WITHIN_S for each in seconds) / len(seconds)


def is_free_to_move(seed):
    """Whether a check may charge from the grid, and change the setpoint at least every 2 s."""
    traits = draw_traits(seed)
    return traits.owner.grid_charging and traits.profile not in SLOW_PROFILES


def is_written_every_second(seed):
    return draw_traits(seed).profile == EVERY_SECOND_PROFILE


def report_reversals(trials, worst):
    """True if every target is met."""
    print(f"Reversals: {len(trials)}")
    print(f"  {'':52}{'caught':>9}{f'in {CATCH_WITHIN_S} s':>10}{'median':>8}{'99 %':>7}{'most':>7}")
    groups = {"all": trials}
    groups |= {kind: [trial for trial in trials if trial.reversal.kind == kind] for kind in REVERSAL_KINDS}
    groups["free to move"] = free = [trial for trial in trials if is_free_to_move(trial.seed)]
    groups["free, 1 s writes"] = [trial for trial in free if is_written_every_second(trial.seed)]
    groups["free, miswired"] = [trial for trial in free if trial.reversal.start_s == 0]
    for event, title in (("handed_back", "handed back"), ("convicted", "lasting verdict")):
        for measure, clock in CLOCKS.items():
            for name, group in groups.items():
                if seconds := times_s(group, event, measure):
                    caught = f"{sum(map(math.isfinite, seconds))}/{len(seconds)}"
                    median_s, late_s = (seconds[math.ceil(share * len(seconds)) - 1] for share in (0.5, 0.99))
                    label = f"{title}, {clock}" if name == "all" else ""
                    print(
                        f"  {label:34}{name:18}{caught:>9}{in_time(seconds):>10.1%}"
                        f"{median_s:>8.0f}{late_s:>7.0f}{seconds[-1]:>7.0f}"
                    )
    missed = [trial.seed for trial in trials if not trial.handed_back]
    retried = [trial.seed for trial in trials if trial.handed_back and not trial.convicted]
    quick = in_time(times_s(trials, "handed_back", "showing_s"))
    print(f"  never handed back: {len(missed)} (target: none)", *missed)
    # That verdict needs evidence on both sides of zero, which an empty or full battery cannot give.
    print(f"  handed back, but with no lasting verdict: {len(retried)}", *retried)
    print(f"  handed back within {CATCH_WITHIN_S} s of showing: {quick:.1%} (target: {CATCH_TARGET:.0%})")
    from_start = in_time(times_s(trials, "handed_back", "elapsed_s"))
    print(f"  and of its start: {from_start:.1%} (not judged here: a battery at rest shows no sign)")
    for trial in sorted(trials, key=slowness, reverse=True)[:worst]:
        if max(slowness(trial)) > CATCH_WITHIN_S:
            print(f"  home {trial.seed}: {outcome(trial)}\n      {describe(trial.seed)}")
    return report_violations(trials) and not missed and quick >= CATCH_TARGET


def slowness(trial):
    """A late hand-back ranks before a late verdict."""
    handed_back_s, convicted_s = (
        times_s([trial], event, "showing_s")[0] for event in ("handed_back", "convicted")
    )
    return max(handed_back_s, CATCH_WITHIN_S), convicted_s


def outcome(trial):
    def after(delay):
        return f"after {delay.elapsed_s} s ({delay.showing_s} s showing, {delay.moving_s} s moving)"

    fault = f"{trial.reversal.kind} reversed at {trial.reversal.start_s} s"
    if trial.locked_out_before:
        return f"{fault}, but locked out before that"
    events = (("handed back", trial.handed_back), ("convicted", trial.convicted))
    words = (
        f"{name} {after(delay)}" if delay else f"NOT {name} {after(trial.watched)}" for name, delay in events
    )
    return f"{fault}; {'; '.join(words)}"


def rerun(seed, is_reversed, trace_path):
    for name, value in msgspec.to_builtins(draw_traits(seed)).items():
        print(f"{name}: {value}")
    with contextlib.ExitStack() as stack:
        trace = None
        if trace_path:
            writer = csv.writer(stack.enter_context(trace_path.open("w", newline="")))
            writer.writerow(Tick._fields)

            def trace(tick):
                writer.writerow(round(value, 4) if isinstance(value, float) else value for value in tick)

        if not is_reversed:
            return report_sound([run_sound(seed, trace=trace)], 1)
        trial = run_reversal(seed, trace=trace)
    print(outcome(trial))
    return report_reversals([trial], 0)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, count = parser.add_argument, bounded(int, 0, HOMES_PER_SEED)
    add("--hours", type=count, default=1000, help="sound homes, of an hour each")
    add("--reversals", type=count, default=500, help="in the first of the same homes")
    add(
        "--seed", type=bounded(int, 0), default=1, help=f"homes are numbered from {HOMES_PER_SEED} times this"
    )
    add("--jobs", type=bounded(int, 1, 256), default=os.cpu_count())
    add("--worst", type=count, default=10, help="how many of the worst homes to list")
    add("--home", type=bounded(int, 0), metavar="NUMBER", help="run this home alone")
    add("--reversed", action="store_true", help="with --home: its reversal, in place of its sound hour")
    add("--trace", type=Path, metavar="CSV", help="with --home: write every tick")
    arguments = parser.parse_args()
    if arguments.home is not None:
        return int(not rerun(arguments.home, arguments.reversed, arguments.trace))
    if arguments.reversed or arguments.trace:
        parser.error("--reversed and --trace need --home")
    if not arguments.hours and not arguments.reversals:
        parser.error("nothing to run")
    began_s, first, met = time.perf_counter(), arguments.seed * HOMES_PER_SEED, []
    parts = (run_sound, arguments.hours, report_sound), (run_reversal, arguments.reversals, report_reversals)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for run, homes, report in parts:
            if homes:
                met.append(report(list(pool.map(run, range(first, first + homes))), arguments.worst))
                sys.stdout.flush()
    verdict = "Every target met" if all(met) else "A target was MISSED"
    print(f"{verdict}, in {time.perf_counter() - began_s:.0f} s")
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
