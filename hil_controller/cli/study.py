"""`hems study`: the paper's tables, ours beside theirs."""

import argparse
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import msgspec

from hil_controller.cli.arguments import bounded
from hil_controller.cli.file_options import add_file_options, file_options
from hil_controller.common.errors import InputError, RunError
from hil_controller.lab.attacks import learning
from hil_controller.lab.loads import LoadSet, Signal, open_loads, read_signal
from hil_controller.lab.study import page
from hil_controller.lab.study.design import FULL, QUICK, run_study
from hil_controller.lab.study.jobs import Progress
from hil_controller.lab.study.joint import missing_solvers

_PLAIN_PROGRESS_S = 15


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--loads", type=Path, metavar="PATH", help="a file, folder or zip of days (default: synthetic)")
    add("--signal", type=Path, metavar="FILE", help="the request, from -1 to 1 (default: synthetic)")
    add(
        "--out",
        type=Path,
        default=Path("out/study"),
        metavar="DIR",
        help="resumes from here (default: out/study)",
    )
    add("--quick", action="store_true", help="one-hour runs, one draw, fleets of up to 200")
    add("--start", type=bounded(int, 0, 86_399), metavar="S", help="second of the day (default: 68400)")
    add("--duration", type=bounded(int, 600, 86_400), metavar="S", help="of a run (default: 14400)")
    add(
        "--draws", type=bounded(int, 1, 20), metavar="N", help="of homes, for the paper's tables (default: 3)"
    )
    add("--schedule", choices=("planned", "flat"), help="for the paper's tables (default: planned)")
    add(
        "--solar-kw",
        type=bounded(float, 0, 100),
        metavar="KW",
        help="on the home that meets other defences (default: 4)",
    )
    add("--seed", type=bounded(int, 0, 2**32), metavar="K", help="(default: 0)")
    add("--workers", type=bounded(int, 1, 256), metavar="N", help="processes (default: one for each core)")
    add_file_options(parser, "loads", "load")
    add_file_options(parser, "signal", "signal")


def run(arguments: argparse.Namespace) -> int:
    if missing := missing_solvers() + ["scikit-learn"] * (not learning.is_installed()):
        raise InputError(
            f"the benchmarks and attacks need {' and '.join(missing)}: "
            'install the lab extra, with pip install ".[lab]" in the checkout'
        )
    given = {
        "start_s": arguments.start,
        "duration_s": arguments.duration,
        "draws": arguments.draws,
        "schedule": arguments.schedule,
        "seed": arguments.seed,
        "solar_kw": arguments.solar_kw,
    }
    design = replace(
        QUICK if arguments.quick else FULL,
        **{key: value for key, value in given.items() if value is not None},
    )
    files = None if arguments.loads is None else open_loads(arguments.loads, file_options(arguments, "loads"))
    signal_options = file_options(arguments, "signal")

    def loads_for(seed: int) -> LoadSet:
        return open_loads(None, seed=seed) if files is None else files

    def signal_for(seed: int) -> Signal:
        return read_signal(arguments.signal, design.start_s, design.duration_s, signal_options, seed=seed)

    out: Path = arguments.out
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be used as a folder: {error.strerror}") from None
    try:
        study = run_study(
            design, loads_for, signal_for, out / "runs", arguments.workers or cores, _progress_of
        )
    except KeyboardInterrupt:
        raise RunError("interrupted; the same command goes on from the runs that are finished") from None
    page.report(study).write(out / "report.html")
    try:
        (out / "results.json").write_bytes(msgspec.json.format(msgspec.json.encode(page.results(study))))
    except OSError as error:
        raise InputError(f"{out / 'results.json'}: cannot be written: {error.strerror}") from None
    print(*page.summary(study), f"Report: {out / 'report.html'}", sep="\n")
    return 0


def _progress_of(stage: str) -> Progress:
    shown_at = -float("inf")

    def show(done: int, reused: int, total: int) -> None:
        nonlocal shown_at
        line = f"{stage}: {done} of {total}" + (f" ({reused} from an earlier run)" if reused else "")
        if sys.stderr.isatty():
            print(f"\r{line}", end="\n" if done == total else "", file=sys.stderr, flush=True)
        elif done == total or time.monotonic() - shown_at >= _PLAIN_PROGRESS_S:
            shown_at = time.monotonic()
            print(line, file=sys.stderr, flush=True)

    return show
