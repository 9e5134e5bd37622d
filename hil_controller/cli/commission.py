"""`hems commission`: small steps that verify signs, lags, the revert timer and what becomes of the solar."""

import argparse
import asyncio
from collections.abc import Callable
from functools import partial

from hil_controller.cli.arguments import add_config, bounded
from hil_controller.common.clock import Clock
from hil_controller.common.errors import InputError, RunError
from hil_controller.common.logs import configure_logging
from hil_controller.common.store import StateStore
from hil_controller.common.tasks import stop_on_signals
from hil_controller.home.commissioning.account import as_owner_of
from hil_controller.home.commissioning.procedure import Outcome, commission, facts_of
from hil_controller.home.commissioning.record import DISPUTED, Facts, InverterRecord, fingerprint
from hil_controller.home.commissioning.report import passed, report
from hil_controller.home.config import HomeConfig, inverter_traits, load_home_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_step_arguments(parser)
    parser.add_argument("--yes", action="store_true", help="do not ask before moving the battery")


def add_step_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--step-kw",
        type=bounded(float, 0.1, 10),
        default=0.5,
        metavar="KW",
        help="size of a step (default: 0.5)",
    )
    parser.add_argument(
        "--hold-s",
        type=bounded(float, 2, 120),
        default=10.0,
        metavar="S",
        help="length of a step (default: 10)",
    )


def run(arguments: argparse.Namespace) -> int:
    configure_logging("warning")
    config = load_home_config(arguments.config)
    if arguments.step_kw > config.battery.max_power_kw:
        raise InputError(f"--step-kw: beyond the battery's max_power_kw of {config.battery.max_power_kw:g}")
    if on_record(config).is_disputed(config):
        raise RunError(DISPUTED)
    print(announcement(config, arguments.step_kw, arguments.hold_s))
    if not arguments.yes:
        _confirm()
    outcome = carry_out(config, arguments.step_kw, arguments.hold_s)
    if passed(outcome):
        record(config, Facts(passed_with=fingerprint(config)))
    print(f"The battery is handed back.\n\n{report(outcome, config)}")
    return 0 if passed(outcome) else 1


def announcement(config: HomeConfig, step_kw: float, hold_s: float) -> str:
    traits = inverter_traits(config)
    step_s = max(hold_s, 3 * traits.min_period_s, traits.min_write_interval_s)
    # A step ends at a reading, which on a slow inverter may come a period late.
    length_s = 6 * step_s + 3 * traits.min_period_s + (traits.watchdog_s or 0)
    return (
        f"This takes control of the battery, charges and discharges it at {step_kw:g} kW,\n"
        f"and hands it back after about {length_s + 10:.0f} s.\n"
        "Keep the household's load steady, and watch on the inverter's display which way the battery goes.\n"
        "Ctrl-C hands the battery back at once."
    )


def carry_out(
    config: HomeConfig, step_kw: float, hold_s: float, *, to_store: Callable[[Outcome], Facts] = facts_of
) -> Outcome:
    with as_owner_of(config.state_directory):
        return asyncio.run(_commission(config, step_kw, hold_s, to_store))


def on_record(config: HomeConfig) -> InverterRecord:
    with as_owner_of(config.state_directory):
        return InverterRecord(config, StateStore(config.state_directory))


def record(config: HomeConfig, found: Facts) -> None:
    with as_owner_of(config.state_directory):
        if not asyncio.run(InverterRecord(config, StateStore(config.state_directory)).add(found)):
            raise RunError(f"what was found cannot be stored in {config.state_directory}")


def _confirm() -> None:
    try:
        answer = input("Go ahead? [y/N] ")
    except EOFError:
        raise InputError("no answer, so nothing was written; --yes goes ahead without asking") from None
    if answer.strip().lower() not in ("y", "yes"):
        raise RunError("not confirmed, so nothing was written")


async def _commission(
    config: HomeConfig, step_kw: float, hold_s: float, to_store: Callable[[Outcome], Facts]
) -> Outcome:
    stopped = asyncio.create_task(stop_on_signals().wait())
    say = partial(print, flush=True)
    testing = asyncio.create_task(commission(config, Clock(), step_kw, hold_s, say, to_store=to_store))
    stopped.add_done_callback(lambda _: testing.cancel())
    try:
        return await testing
    except asyncio.CancelledError:
        raise RunError("interrupted while the battery was not held") from None
    finally:
        stopped.cancel()
