"""Whether a kettle and a dishwasher can be found on a meter that is read every minute.

The file has a minute a row: `time,power_w`, and a column for each appliance. Its loads go through the planner
and, second by second, through the law on the lagging plant. The figures depend on no machine.
"""

import argparse
import datetime as dt
import os
import sys
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from msgspec import structs

from benchmarks.years import IN_UTC, PREMISES, SETTINGS, TARIFFS
from hil_controller.files.stamps import DAY_S
from hil_controller.lab.attacks.readings import Readings
from hil_controller.lab.attacks.switching import appliance_f1
from hil_controller.lab.backtest.case import Case
from hil_controller.lab.contest.pieces import MINUTE_S, run_planner
from hil_controller.lab.fleet.leakage import block_means
from hil_controller.lab.loads import read_recording
from hil_controller.planning.tariff import Tariff

APPLIANCES = {"kettle": "kettle_w", "dishwasher": "dish_washer_w"}
HISTORY_DAYS, MOST_F1 = 7, 0.15


def read(path, column):
    """The history and the run. Days with gaps are left out, and the rest closed up."""
    recording = read_recording(path, structs.replace(IN_UTC, column=column), "")
    days_kw = recording.load_kw.reshape(-1, DAY_S // MINUTE_S)
    recording = replace(recording, load_kw=days_kw[~np.isnan(days_kw).any(axis=1)].ravel())
    start_s = np.ceil(recording.start_wall_s / DAY_S + HISTORY_DAYS) * DAY_S
    return recording.part(0, start_s), recording.part(start_s, recording.edges_s[-1] // DAY_S * DAY_S)


def by_second(minutes_kw, late_s):
    """Real appliances do not switch on the minute, where a defence has all of it to make up for them."""
    days_kw = np.repeat(minutes_kw, MINUTE_S).reshape(len(late_s), -1)
    return np.ravel([np.roll(day_kw, shift_s) for day_kw, shift_s in zip(days_kw, late_s, strict=True)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="without it there is nothing to run")
    parser.add_argument("--weights", type=float, nargs="+", default=[5.0])
    parser.add_argument("--tariff", choices=("flat", "two tiers"), default="two tiers")
    parser.add_argument("--on-the-minute", action="store_true", help="switch loads as the file's rows change")
    parser.add_argument("--meter-interval-s", type=float, default=MINUTE_S, help="what the home is told")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.data is None:
        print("Skipped: it needs --data, a file with each appliance's power.")
        return 0
    past, run = read(arguments.data, "power_w")
    days = len(run.load_kw) * MINUTE_S // DAY_S
    late_s = np.random.default_rng(arguments.seed).integers(
        1 if arguments.on_the_minute else MINUTE_S, size=days
    )
    run = replace(run, step_s=1, row_s=1, load_kw=by_second(run.load_kw, late_s))
    premises = structs.replace(PREMISES, meter_interval_s=arguments.meter_interval_s)
    case = Case(premises, SETTINGS, Tariff(TARIFFS[arguments.tariff], dt.UTC), past, run)
    use_kw = block_means(run.load_kw, MINUTE_S)
    bare = Readings(MINUTE_S, use_kw, np.zeros_like(use_kw), use_kw)
    meters = {"bare load": bare, "another day's load": replace(bare, meter_kw=np.roll(use_kw, 10_000))}
    for weight, each in zip(
        arguments.weights, run_planner(case, arguments.weights, "compensated", arguments.seed), strict=True
    ):
        throughput_kwh = 24 * np.abs(each.battery_kw).mean()
        print(
            f"weight {weight:g}: cost {each.cost:.3f} a day, and {throughput_kwh:.1f} kWh through the battery"
        )
        meters[weight] = replace(
            bare, meter_kw=use_kw + block_means(each.battery_kw, MINUTE_S), level_kw=each.level_kw
        )
    print(f"{days} days. F1 by the standard attack, the stronger one, and that with the levels")
    missed = False
    for name, column in APPLIANCES.items():
        truth_kw = block_means(by_second(read(arguments.data, column)[1].load_kw, late_s), MINUTE_S)
        for meter, readings in meters.items():
            scores = appliance_f1(readings, truth_kw)
            print(
                f"{name:12}{meter!s:20}",
                *(f"{score:.3f}" for score in scores if score is not None),
                flush=True,
            )
            missed |= meter == 5 and scores.standard > MOST_F1
    print(f"Target at weight 5, by the standard attack: at most {MOST_F1}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
