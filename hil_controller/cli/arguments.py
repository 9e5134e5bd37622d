"""Arguments that several commands share."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from hil_controller.common.logs import LEVELS

Number = TypeVar("Number", int, float)


def bounded(kind: type[Number], low: float, high: float = math.inf) -> Callable[[str], Number]:
    """An argparse type for a finite number from `low` to `high`."""

    def parse(text: str) -> Number:
        noun = "a whole number" if kind is int else "a number"
        span = f"of at least {low:.12g}" if high == math.inf else f"from {low:.12g} to {high:.12g}"
        try:
            value = kind(text)
            if math.isfinite(value) and low <= value <= high:
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {noun} {span}")

    return parse


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="the TOML config")


def add_log_level(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--log-level", choices=LEVELS, default="info", help="debug shows household readings (default: info)"
    )
