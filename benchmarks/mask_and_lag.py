"""What the mask and the battery's lag cost through the daemon's whole tick, and the backtest's estimate.

The cost is the run's, less that of a battery with no lag and no mask that is given the same aims. The loads
get the generator's solar power, clouds included. A day takes about half a minute.
"""

import argparse
import datetime as dt
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.years import PREMISES, SETTINGS, TARIFFS
from device_drivers import InverterSettings, MeterSettings
from hil_controller.files.stamps import DAY_S
from hil_controller.home.config import BatterySettings, ControlSettings, HomeConfig
from hil_controller.lab.backtest import rivals
from hil_controller.lab.backtest.case import Case
from hil_controller.lab.backtest.results import run_backtest
from hil_controller.lab.backtest.ticks import run_ticks
from hil_controller.lab.loads import days_in_a_row, open_loads
from hil_controller.lab.planned import MIDNIGHT_WALL_S
from hil_controller.planning.tariff import Tariff

HISTORY_DAYS, ROOF_KW = 14, 4.0
MOST_SHARE, MOST_ERROR = 0.10, 1 / 3


def config_of(weight):
    return HomeConfig(
        meter=MeterSettings("sunspec", "localhost"),
        inverter=InverterSettings("sunspec-704", "localhost"),
        battery=BatterySettings(PREMISES.capacity_kwh, PREMISES.max_power_kw),
        control=ControlSettings(privacy_weight=weight),
    )


def by_half_hour(fine):
    load_kw, solar_kw = (
        np.repeat(kw.reshape(-1, 1800).mean(axis=1), 6) for kw in (fine.load_kw, fine.solar_kw)
    )
    return replace(fine, step_s=300, row_s=1800, load_kw=load_kw, solar_kw=solar_kw)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loads", type=Path, help="default: one synthetic household")
    parser.add_argument("--first-day", type=int, default=0)
    parser.add_argument("--days", type=int, default=3)
    parser.add_argument("--weight", type=float, default=5.0)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    weight, loads = arguments.weight, open_loads(arguments.loads, seed=arguments.seed)
    days = HISTORY_DAYS + arguments.days
    whole = days_in_a_row(loads, arguments.first_day, days, ROOF_KW, MIDNIGHT_WALL_S, arguments.seed)
    start_s = MIDNIGHT_WALL_S + HISTORY_DAYS * DAY_S
    past, run = whole.part(0, start_s), whole.part(start_s, 2 * start_s)
    case = Case(PREMISES, SETTINGS, Tariff(TARIFFS["flat"], dt.UTC), past, run)
    trace = run_ticks(case, config_of(weight), arguments.seed)
    bare, ideal, real = (
        case.costs(each).sum() / case.days
        for each in (rivals.without_battery(case), rivals.answered(case, trace.aims), trace)
    )
    share = (real - ideal) / (bare - ideal)
    print(f"{case.days:g} days of {whole.label}, flat tariff, weight {weight:g}")
    print(
        f"mask and lag: {real - ideal:.3f} a day, {share:.1%} of a saving of {bare - ideal:.2f} (target: 10%)"
    )
    errors = []
    for name, seen in (("1 s", case), ("30 min", replace(case, run=by_half_hour(run)))):
        estimate = run_backtest(seen, weight, lambda _: None).daily.mask_and_lag
        errors.append(estimate / (real - ideal) - 1)
        print(
            f"estimated from readings of {name}: {estimate:.3f}, {errors[-1]:+.0%} (target: within a third)"
        )
    return int(share > MOST_SHARE or max(map(abs, errors)) > MOST_ERROR)


if __name__ == "__main__":
    sys.exit(main())
