"""`hems replay`: a recorded stretch through the controller again."""

import argparse
import contextlib
import math
import re
import sys
from datetime import datetime
from pathlib import Path

from hil_controller.cli.arguments import add_config
from hil_controller.common.errors import InputError, RunError
from hil_controller.common.output import replacing
from hil_controller.home.config import inverter_traits, load_home_config
from hil_controller.home.journal.database import DAMAGE, FILE_NAME, JournalDatabase, UnknownFormatError
from hil_controller.home.journal.replay import WhatIf, replay
from hil_controller.home.journal.replay_report import ReplayReport, local_time
from hil_controller.home.tick.pilot_settings import pilot_settings

_UNITS_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--journal", type=Path, metavar="FILE", help="a journal other than the config's own")
    start = parser.add_mutually_exclusive_group()
    start.add_argument(
        "--start", type=_moment_s, metavar="TIME", help="such as 2026-12-18T07:30 (local time)"
    )
    start.add_argument("--last", type=_length_s, metavar="LENGTH", help="such as 90s, 15m, 2h or 1d")
    parser.add_argument("--end", type=_moment_s, metavar="TIME", help="default: the journal's end")
    parser.add_argument(
        "--with-config", type=Path, metavar="FILE", help="also show what this config would have done"
    )
    parser.add_argument(
        "--csv", type=Path, metavar="FILE", help="export every tick; holds household readings"
    )


def run(arguments: argparse.Namespace) -> int:
    config = load_home_config(arguments.config)
    path = arguments.journal or config.state_directory / FILE_NAME
    if not path.is_file():
        raise InputError(f"{path}: there is no journal here; hems run writes one")
    if arguments.csv is not None and arguments.csv.resolve() in {
        each.resolve() for each in (path, arguments.config, arguments.with_config) if each
    }:
        raise InputError(f"{arguments.csv}: --csv would overwrite one of this command's inputs")
    try:
        with contextlib.closing(JournalDatabase(path, writable=False)) as database:
            report = _replay(database, path, arguments)
    except (*DAMAGE, OSError, UnknownFormatError) as error:
        raise InputError(f"{path}: the journal cannot be read: {error}") from None
    print(report.summary())
    if report.first_mismatch_wall_s is not None:
        raise RunError(f"replay differs from the record, first at {local_time(report.first_mismatch_wall_s)}")
    if not report.reproduced:
        print("hems replay: no tick in this stretch has a usable checkpoint", file=sys.stderr)
    return int(not report.reproduced)


def _replay(database: JournalDatabase, path: Path, arguments: argparse.Namespace) -> ReplayReport:
    span_s = database.span_wall_s()
    if span_s is None:
        raise InputError(f"{path}: the journal is still empty; the daemon writes to it every 55 s")
    end_s = span_s[1] if arguments.end is None else arguments.end
    start_s = end_s - arguments.last if arguments.last else arguments.start or -math.inf
    what_if = _what_if(arguments.with_config) if arguments.with_config else None
    with replacing(arguments.csv) if arguments.csv else contextlib.nullcontext() as export:
        report = ReplayReport(export, with_what_if=what_if is not None)
        for tick in replay(database.batches(start_s, end_s)):
            if start_s <= tick.record.snapshot.wall_s <= end_s:
                report.add(tick, what_if.step(tick.record) if what_if else None)
        if not report.ticks:
            held = f"{local_time(span_s[0])} to {local_time(span_s[1])}"
            raise InputError(f"{path}: no tick in that stretch; the journal runs from {held}")
    return report


def _what_if(path: Path) -> WhatIf:
    config = load_home_config(path)
    fixed_kw = config.schedule.fixed_kw if config.schedule else None
    return WhatIf(pilot_settings(config, inverter_traits(config)), config.control.privacy_weight, fixed_kw)


def _moment_s(text: str) -> float:
    try:
        return (
            float(text)
            if re.fullmatch(r"\d{9,11}(\.\d+)?", text)
            else datetime.fromisoformat(text).timestamp()
        )
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a time like 2026-12-18T07:30 nor Unix seconds"
        ) from None


def _length_s(text: str) -> float:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d)?", text)
    if match is None or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a length like 90s, 15m, 2h or 1d")
    return float(match[1]) * _UNITS_S[match[2] or "s"]
