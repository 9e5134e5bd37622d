"""The policy against the inverter's own mode and foresight, over whole years of homes with solar.

Each home is a file of `time,load_w,solar_w` in UTC, whose first 28 days are history. The figures depend on no
machine. The default is a quick look at one synthetic home, so a miss is printed and does not fail.
"""

import argparse
import datetime as dt
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np

from hil_controller.files import FileOptions, read_series
from hil_controller.files.stamps import DAY_S
from hil_controller.lab.attacks.consumption import revealed
from hil_controller.lab.backtest import rivals
from hil_controller.lab.backtest.case import Case
from hil_controller.lab.backtest.controller import run_controller
from hil_controller.lab.backtest.exposure import levels_of, readings_of
from hil_controller.lab.contest.scoring import PREMISES, TARIFF
from hil_controller.lab.loads import read_recording, synthetic_year
from hil_controller.planning.plans import Premises
from hil_controller.planning.settings import PlannerSettings, TariffPeriod, TariffSettings
from hil_controller.planning.tariff import Tariff

SETTINGS, IN_UTC = PlannerSettings(timezone="UTC"), FileOptions(timezone="UTC")
TARIFFS = {
    "flat": TariffSettings(import_price=0.30, export_price=0.08),
    "two tiers": TARIFF,
    "day-ahead": TariffSettings(import_surcharge=0.18, export_price=0.08),
}
HISTORY_DAYS, STORED_PRICE, NUDGE_KW = 28, 0.15, 0.1
KEPT_TARGETS = {"flat": 0.75, "two tiers": 0.95}
ATTACKS = "standard, own", "standard, 5", "strongest, own", "strongest, 5"
HAESSIG_HOME = "ausgrid-12.csv.gz"


def tariff_of(name, prices_path, start_s):
    """Day-ahead prices are of another year. They are moved by whole days, and repeat."""
    series = None
    if name == "day-ahead":
        series = read_series(prices_path, "price", IN_UTC)
        starts_s = start_s // DAY_S * DAY_S + 3600.0 * np.arange(24 * 400)
        span_s = (series.ends_s[-1] - series.starts_s[0]) // DAY_S * DAY_S
        first_s = np.ceil(series.starts_s[0] / DAY_S) * DAY_S
        values = series.sample(first_s + (starts_s - starts_s[0]) % (span_s - DAY_S))
        series = replace(series, starts_s=starts_s, ends_s=starts_s + 3600, values=values, clock_s=starts_s)
    return Tariff(TARIFFS[name], dt.UTC, series)


def daily_cost(case, trace):
    gained_kwh = trace.energy_kwh[-1] - case.start_kwh
    return (case.costs(trace).sum() + (case.stored_price - STORED_PRICE) * gained_kwh) / case.days


def passed_through(case, trace, seed):
    """The slope of the change in a half-hour's meter reading on a random change in its load."""
    nudges_kw = np.random.default_rng(seed).choice([-NUDGE_KW, NUDGE_KW], len(case.run.load_kw) // 6)
    nudged = replace(case, run=replace(case.run, load_kw=case.run.load_kw + np.repeat(nudges_kw, 6)))
    answers_kw = (run_controller(nudged, [5.0])[0].battery_kw - trace.battery_kw).reshape(-1, 6).mean(axis=1)
    return 1 + answers_kw @ nudges_kw / (nudges_kw @ nudges_kw)


def half_hourly_attack(case, trace):
    return revealed(readings_of(case, trace.battery_kw, levels_of(case, trace), 1800))


def run_home(arguments, job):
    path, name = job
    whole = read_recording(path, IN_UTC, "") if path else synthetic_year(arguments.seed, dt.UTC)
    start_s = whole.start_wall_s + HISTORY_DAYS * DAY_S
    run = whole.part(start_s, start_s + (arguments.days or (400 if path else 14)) * DAY_S)
    tariff = tariff_of(name, arguments.prices, whole.start_wall_s)
    case = Case(PREMISES, SETTINGS, tariff, whole.part(0, start_s), run)
    traces = {
        "bare": rivals.without_battery(case),
        "own": rivals.own_mode(case),
        "best": rivals.foresight(case),
    }
    weights = [0.0, 5.0] if name in KEPT_TARGETS else [0.0]
    traces |= dict(zip(weights, run_controller(case, weights), strict=True))
    row = {key: daily_cost(case, trace) for key, trace in traces.items()}
    if 5.0 in traces:
        for key, attacked in (("own", "own"), ("5", 5.0)):
            attack = half_hourly_attack(case, traces[attacked])
            row |= {f"standard, {key}": attack.standard, f"strongest, {key}": attack.strongest}
    if name in arguments.nudge:
        row["passed"] = passed_through(case, traces[5.0], arguments.seed)
    return row


def haessig_case(path):
    """github.com/pierre-haessig/solarhome-control-bench"""
    whole, start_s = read_recording(path, IN_UTC, ""), dt.datetime(2011, 11, 29, tzinfo=dt.UTC).timestamp()
    premises = Premises(
        capacity_kwh=8, max_power_kw=5, min_energy_kwh=0, max_energy_kwh=8, efficiency=1, max_import_kw=3
    )
    prices = TariffSettings(import_price=0.2, periods=(TariffPeriod(end="06:00", import_price=0.1),))
    run = whole.part(start_s, start_s + 30 * DAY_S)
    return Case(premises, SETTINGS, Tariff(prices, dt.UTC), whole.part(0, start_s), run)


def haessig_bill(case, trace):
    return case.prices[0] @ (case.run.load_kw + trace.battery_kw).clip(0) * case.step_h / case.days


def kept(row, weight):
    return (row["bare"] - row[weight]) / (row["bare"] - row["own"])


def way(row):
    return (row["own"] - row[0.0]) / max(row["own"] - row["best"], 1e-9)


def line(home, name, row):
    cells = [f"{row[key]:9.3f}" if key in row else " " * 9 for key in ("bare", "own", 0.0, 5.0, "best")]
    shares = [
        kept(row, 0.0),
        kept(row, 5.0) if 5.0 in row else None,
        None if name == "flat" else way(row),
        *map(row.get, ("passed", *ATTACKS)),
    ]
    return (
        f"{home:14}{name:11}"
        + "".join(cells)
        + "".join(" " * 9 if each is None else f"{each:9.1%}" for each in shares)
    )


def targets(rows, means, haessig_path):
    """Each is its wording, the figure, and the least and most that it may be."""
    yield "weight 0, the least saving kept", min(kept(row, 0.0) for row in rows.values()), 0.98, None
    if "two tiers" in means:
        yield "weight 0, two tiers, way to foresight", way(means["two tiers"]), 0.4, None
    for name in sorted(means.keys() & KEPT_TARGETS):
        yield f"weight 5, {name}, saving kept", kept(means[name], 5.0), KEPT_TARGETS[name], None
    if passed := [row["passed"] for row in rows.values() if "passed" in row]:
        yield "weight 5, the most passed through", max(passed), None, 0.15
    for attack in ("standard", "strongest"):
        gains = [row[f"{attack}, 5"] - row[f"{attack}, own"] for row in rows.values() if 5.0 in row]
        if gains:
            yield f"weight 5, {attack} attack, most over own mode", max(gains), None, 0.0
    if haessig_path:
        if "flat" in means:
            yield (
                "weight 5, flat, saving kept on ausgrid-12",
                kept(rows[haessig_path, "flat"], 5.0),
                0.8,
                None,
            )
        case = haessig_case(haessig_path)
        yield (
            "Haessig's benchmark, cost a day",
            haessig_bill(case, run_controller(case, [0.0])[0]),
            None,
            0.515,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=Path, metavar="DIR", help="default: one synthetic home, for 14 days")
    parser.add_argument("--prices", type=Path, metavar="FILE", help="a year of day-ahead prices")
    parser.add_argument("--tariffs", nargs="+", choices=TARIFFS, help="default: all that have prices")
    parser.add_argument("--days", type=int)
    parser.add_argument(
        "--nudge", nargs="*", choices=KEPT_TARGETS, default=["flat"], help="for what passes through"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    paths = sorted(arguments.homes.iterdir()) if arguments.homes else [None]
    names = arguments.tariffs or list(TARIFFS if arguments.prices else KEPT_TARGETS)
    if "day-ahead" in names and not arguments.prices:
        parser.error("day-ahead needs --prices")
    jobs, rows = [(path, name) for name in names for path in paths], {}
    headings = (
        "none",
        "own mode",
        "weight 0",
        "weight 5",
        "foresight",
        "kept, 0",
        "kept, 5",
        "way",
        "passed",
        "std, own",
        "std, 5",
        "top, own",
        "top, 5",
    )
    print(f"{'cost a day':24}" + "".join(f" {heading:>8}" for heading in headings))
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for job, row in zip(jobs, pool.map(partial(run_home, arguments), jobs), strict=True):
            rows[job] = row
            print(line(job[0].name.split(".")[0] if job[0] else "synthetic", job[1], row), flush=True)
    means = {
        name: {key: np.mean([rows[path, name][key] for path in paths]) for key in rows[paths[0], name]}
        for name in names
    }
    print(*(line("mean", name, row) for name, row in means.items()), sep="\n")
    missed = False
    haessig_path = next((path for path in paths if path and path.name == HAESSIG_HOME), None)
    for wording, figure, least, most in targets(rows, means, haessig_path):
        is_met, target = (
            (figure >= least, f"at least {least}") if least else (figure <= most, f"at most {most}")
        )
        print(f"{wording:48}{figure:8.4f}  {target:16}{'met' if is_met else 'MISSED'}")
        missed |= not is_met
    return int(missed and arguments.homes is not None)


if __name__ == "__main__":
    sys.exit(main())
