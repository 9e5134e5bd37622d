"""What each privacy weight costs and what attacks then reveal, for a solar home that is read half-hourly.

The file has `time,load_w,solar_w` in UTC. The figures depend on no machine. Weights are run side by side,
each for about half a minute.
"""

import argparse
import datetime as dt
import sys
from itertools import pairwise
from pathlib import Path

from benchmarks.years import IN_UTC, PREMISES, SETTINGS, TARIFFS, daily_cost, half_hourly_attack
from hil_controller.files.stamps import DAY_S
from hil_controller.lab.backtest import rivals
from hil_controller.lab.backtest.case import Case
from hil_controller.lab.backtest.controller import run_controller
from hil_controller.lab.loads import read_recording
from hil_controller.planning.tariff import Tariff

# By weight: the most that the standard attack may reveal, and the least of the saving to keep.
TARGETS = {5.0: (0.28, 0.80), 20.0: (0.20, 0.60)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="without it there is nothing to run")
    parser.add_argument("--start", type=dt.datetime.fromisoformat, default="2011-11-18")
    parser.add_argument("--days", type=int, default=168)
    parser.add_argument("--tariff", choices=("flat", "two tiers"), default="flat")
    parser.add_argument("--weights", type=float, nargs="+", default=[0.0, 1.0, 5.0, 20.0, 100.0])
    arguments = parser.parse_args()
    if arguments.data is None:
        print("Skipped: it needs --data, a home's load and solar.")
        return 0
    whole, weights = read_recording(arguments.data, IN_UTC, ""), sorted(arguments.weights)
    start_s = arguments.start.replace(tzinfo=dt.UTC).timestamp()
    past, run = whole.part(0, start_s), whole.part(start_s, start_s + arguments.days * DAY_S)
    case = Case(PREMISES, SETTINGS, Tariff(TARIFFS[arguments.tariff], dt.UTC), past, run)
    traces = {"no battery": rivals.without_battery(case), "own mode": rivals.own_mode(case)}
    bare, own = (daily_cost(case, trace) for trace in traces.values())
    traces |= dict(zip(weights, run_controller(case, weights), strict=True))
    print(f"{'':12}{'cost':>7}{'kept':>8}{'standard':>10}{'strongest':>10}")
    misses, attacks = [], {}
    for name, trace in traces.items():
        cost, attack = daily_cost(case, trace), half_hourly_attack(case, trace)
        kept, attacks[name] = (bare - cost) / (bare - own), attack
        print(f"{name!s:12}{cost:7.3f}{kept:8.1%}{attack.standard:10.1%}{attack.strongest:10.1%}", flush=True)
        most, least = TARGETS.get(name, (1.0, -float("inf")))
        if attack.standard > most or kept < least:
            misses.append(f"weight {name:g} should reveal at most {most:.0%} and keep at least {least:.0%}")
    for lower, higher in pairwise(weights):
        if (
            attacks[higher].standard > attacks[lower].standard
            or attacks[higher].strongest > attacks[lower].strongest
        ):
            misses.append(f"weight {higher:g} reveals more than weight {lower:g}")
    print(*(f"MISSED: {miss}" for miss in misses), sep="\n")
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main())
