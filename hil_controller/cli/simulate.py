"""`hems simulate`: one fleet run without sockets."""

import argparse
import math
import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import get_args

from hil_controller.cli.arguments import bounded
from hil_controller.cli.file_options import add_file_options, file_options
from hil_controller.common.errors import InputError
from hil_controller.control.law import Algorithm
from hil_controller.lab.fleet.outputs import Metrics, gather_metrics, write_metrics, write_trace
from hil_controller.lab.fleet.run import run_fleet
from hil_controller.lab.fleet.scenario import PUBLISHED_LAW, PlantName, Scenario, held
from hil_controller.lab.fleet.summary import COLUMNS, fleet_report, measure_rows
from hil_controller.lab.loads import open_loads, read_signal

MAX_HOME_SECONDS = 100_000_000  # a run takes about 80 bytes of memory for each
_DAY_S = 86_400
_PLAIN_PROGRESS_S = 15.0
_RECORDED = (
    *("algorithm", "plant", "schedule", "start", "duration", "hold", "seed", "privacy_weight"),
    *("allow_export", "reported_homes", "deaf_share", "full_share", "empty_share"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--loads", type=Path, metavar="PATH", help="day files, one for each home (default: synthetic loads)")
    add("--signal", type=Path, metavar="FILE", help="the request, -1 to 1 (default: an energy-neutral one)")
    add("--homes", type=bounded(int, 1, 100_000), metavar="N", help="draw N homes, shifting repeated days")
    add(
        "--start",
        type=bounded(int, 0, _DAY_S - 1),
        default=16 * 3600,
        metavar="S",
        help="the second of the day (default: 57600)",
    )
    add("--duration", type=bounded(int, 2, 31 * _DAY_S), default=4 * 3600, metavar="S", help="default: 14400")
    add(
        "--hold",
        type=bounded(int, 1, 3600),
        default=1,
        metavar="S",
        help="sample and hold loads and signal (default: 1)",
    )
    add("--algorithm", choices=get_args(Algorithm), default="compensated", help="default: compensated")
    add("--plant", choices=get_args(PlantName), default="field", help="default: field")
    add("--schedule", choices=("flat", "planned"), default="flat", help="default: flat")
    add(
        "--privacy-weight",
        type=bounded(float, 0, 100),
        metavar="W",
        help="default: drawn from 1 to 9 for each home",
    )
    add(
        "--max-service-kw",
        type=bounded(float, 0, 1000),
        metavar="KW",
        help="default: 1; for paper, no limit, as published",
    )
    add("--allow-export", action="store_true", help="let homes aim for a negative grid load")
    add("--seed", type=bounded(int, 0, 2**63 - 1), default=0, metavar="K", help="default: 0")
    add("--out", type=Path, default=Path("out/simulate"), metavar="DIR", help="default: out/simulate")
    add("--no-trace", action="store_true", help="do not write trace.csv")
    trouble = parser.add_argument_group("a fleet in trouble").add_argument
    trouble(
        "--reported-homes",
        type=bounded(int, 1, 1e9),
        metavar="N",
        help="broadcast this fleet size instead of the true one",
    )
    for name, effect in (("deaf", "hear no broadcast"), ("full", "start full"), ("empty", "start empty")):
        trouble(
            f"--{name}-share",
            type=bounded(float, 0, 1),
            default=0.0,
            metavar="F",
            help=f"this share of the homes {effect}",
        )
    add_file_options(parser, "loads", "load")
    add_file_options(parser, "signal", "signal")


def run(arguments: argparse.Namespace) -> int:
    out: Path = arguments.out
    scenario, labels, notes = _scenario(arguments)
    _prepare(out)
    homes = f"{scenario.homes:,} home{'s' * (scenario.homes > 1)}"
    title = f"{homes} under {arguments.algorithm} on the {arguments.plant} plant"
    subtitle = (
        f"{labels['loads']}; {labels['signal']}; {arguments.schedule} schedule; {arguments.duration:,} s"
    )
    print(f"{title}\n{subtitle}", *(f"note: {note}" for note in notes), sep="\n", flush=True)

    fleet = run_fleet(scenario, progress=_progress())
    settings = {"homes": scenario.homes, **labels, **{name: getattr(arguments, name) for name in _RECORDED}}
    metrics = gather_metrics(fleet, settings | {"max_service_kw": scenario.law.max_service_kw}, notes)
    write_metrics(metrics, out / "metrics.json")
    fleet_report(fleet, metrics, title, subtitle).write(out / "report.html")
    if not arguments.no_trace:
        write_trace(fleet, out / "trace.csv")
    elif (out / "trace.csv").exists():
        print(f"warning: {out / 'trace.csv'} is from an earlier run", file=sys.stderr)
    _print_measures(metrics)
    print(f"\nReport: {out / 'report.html'}")
    return 0


def _scenario(arguments: argparse.Namespace) -> tuple[Scenario, dict[str, str], list[str]]:
    """With the labels of its inputs, and what was noticed in reading them."""
    start_s, duration_s, seed = arguments.start, arguments.duration, arguments.seed
    if arguments.full_share + arguments.empty_share > 1.0:
        raise InputError("--full-share and --empty-share add up to more than 1")
    loads = open_loads(arguments.loads, file_options(arguments, "loads"), seed=seed)
    homes = arguments.homes or len(loads)
    if homes * duration_s > MAX_HOME_SECONDS:
        raise InputError(
            f"{homes:,} homes for {duration_s:,} s is over the limit of {MAX_HOME_SECONDS:,} home-seconds: "
            "lower --homes or --duration"
        )
    signal = read_signal(arguments.signal, start_s, duration_s, file_options(arguments, "signal"), seed=seed)
    draw = loads.draw(arguments.homes, start_s, duration_s, seed)
    scenario = Scenario(
        load_kw=held(draw.load_kw, arguments.hold),
        signal=held(signal.values, arguments.hold),
        plant=arguments.plant,
        privacy_weight=arguments.privacy_weight,
        seed=seed,
        reported_homes=arguments.reported_homes,
        deaf_share=arguments.deaf_share,
        full_share=arguments.full_share,
        empty_share=arguments.empty_share,
    )
    law = replace(PUBLISHED_LAW, algorithm=arguments.algorithm)
    if arguments.max_service_kw is not None:
        law = replace(law, max_service_kw=arguments.max_service_kw)
    elif arguments.algorithm == "paper":
        law = replace(law, max_service_kw=2.0 * scenario.battery.max_power_kw)  # all that a battery has
    if arguments.allow_export:
        law = replace(law, min_grid_kw=-math.inf, bins_low_kw=-law.bins_high_kw / 2.0)
    scenario = replace(scenario, law=law)
    notes = [*draw.notes, *signal.notes]
    if arguments.schedule == "planned":
        from hil_controller.lab.planned import PlannedSchedules

        planner = PlannedSchedules(
            loads,
            draw,
            start_s=start_s,
            battery=scenario.battery,
            privacy_weight=scenario.privacy_weights(),
            service_kw=scenario.reserve_kw,
            min_grid_kw=law.min_grid_kw,
        )
        scenario = replace(scenario, schedule=planner.step)
        if len(loads) == 1:
            notes.append("with no other day to forecast from, every home plans as a new one with no history")
    return scenario, {"loads": draw.label, "signal": signal.label}, notes


def _prepare(out: Path) -> None:
    """Fail before the run, rather than after it."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {out}: cannot be made a folder: {error.strerror}") from None
    if not os.access(out, os.W_OK | os.X_OK):
        raise InputError(f"--out {out}: cannot be written to")


def _progress() -> Callable[[int, int], None]:
    on_terminal = sys.stderr.isatty()
    shown_at = time.monotonic()

    def show(done: int, total: int) -> None:
        nonlocal shown_at
        if done == total or time.monotonic() - shown_at >= (0.2 if on_terminal else _PLAIN_PROGRESS_S):
            shown_at = time.monotonic()
            end = "\r" if on_terminal and done < total else "\n"
            print(
                f"simulated {done:,} of {total:,} s ({done / total:.0%})",
                end=end,
                file=sys.stderr,
                flush=True,
            )

    return show


def _print_measures(metrics: Metrics) -> None:
    print(f"\n{COLUMNS[0]:40}" + "".join(f"{name:>{len(name) + 3}}" for name in COLUMNS[1:]))
    for name, values in measure_rows(metrics):
        cells = (
            "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.3f}"
            for value in values
        )
        print(
            f"{name:40}"
            + "".join(f"{cell:>{len(head) + 3}}" for cell, head in zip(cells, COLUMNS[1:], strict=True))
        )
    if metrics.nrmse_over_reference is not None:
        print(f"\nTracking error is {metrics.nrmse_over_reference:.2f} times the reference's.")
    if metrics.warning:
        print(f"warning: {metrics.warning}", file=sys.stderr)
