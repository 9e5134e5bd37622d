"""`hems generate`: synthetic household loads as ECO-format files."""

import argparse
from datetime import date
from pathlib import Path

from hil_controller.cli.arguments import bounded
from hil_controller.common.errors import InputError
from hil_controller.lab.loads.generate import write_synthetic_days

MAX_FILES = 5000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    add("--homes", type=bounded(int, 1, MAX_FILES), default=6, metavar="N", help="households (default: 6)")
    add("--days", type=bounded(int, 1, MAX_FILES), default=1, metavar="N", help="days of each (default: 1)")
    add("--first-date", type=_date, default="2000-01-01", metavar="YYYY-MM-DD", help="(default: 2000-01-01)")
    add("--seed", type=bounded(int, 0), default=0, metavar="K", help="(default: 0)")
    add(
        "--solar-kw",
        type=bounded(float, 0, 100),
        default=0.0,
        metavar="KW",
        help="each roof's peak (default: 0)",
    )
    add("--gzip", action="store_true", help="pack each file; a day takes 7 MB otherwise")


def run(arguments: argparse.Namespace) -> int:
    count = arguments.homes * arguments.days
    if count > MAX_FILES:
        raise InputError(f"--homes times --days is {count:,} files; the limit is {MAX_FILES:,}")
    for path in write_synthetic_days(
        arguments.out,
        arguments.homes,
        arguments.days,
        arguments.first_date,
        seed=arguments.seed,
        solar_kw=arguments.solar_kw,
        packed=arguments.gzip,
    ):
        print(path, flush=True)
    print(f"Wrote {count} synthetic day{'s' * (count != 1)} in the ECO format. This is not measured data.")
    return 0


def _date(text: str) -> date:
    try:
        if 1900 <= (day := date.fromisoformat(text)).year <= 2200:
            return day
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a date such as 2024-06-01")
