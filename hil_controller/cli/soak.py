"""`hems soak`: real daemons against faults, with a verdict."""

import argparse
import asyncio
from functools import partial
from pathlib import Path
from typing import get_args

from device_drivers import InverterSettings, MeterSettings, check_devices
from hil_controller.cli.arguments import bounded
from hil_controller.cli.sim import add_profiles
from hil_controller.common.errors import InputError
from hil_controller.common.logs import configure_logging
from hil_controller.common.tasks import stop_on_signals
from hil_controller.control.law import Algorithm
from hil_controller.lab.broker import LOOPBACK, find_mosquitto
from hil_controller.lab.soak.options import SoakOptions
from hil_controller.lab.soak.presentation import summary, write_files
from hil_controller.lab.soak.runner import run_soak
from hil_controller.lab.soak.schedule import select_troubles


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--duration", type=bounded(float, 1, 90 * 86_400), default=600.0, metavar="S", help="default: 600")
    add(
        "--period",
        type=bounded(float, 0.005, 30),
        metavar="S",
        help="of a tick (default: as in a home, mostly 1)",
    )
    add("--homes", type=bounded(int, 1, 32), default=1, metavar="N", help="daemons at once (default: 1)")
    add(
        "--faults",
        default="all",
        metavar="LIST",
        help="all (default), none, or a list such as meter,kill,inverter:reboot",
    )
    add("--seed", type=bounded(int, 0), default=0, metavar="K", help="of the faults and loads (default: 0)")
    add(
        "--page-clients",
        type=bounded(int, 0, 200),
        default=0,
        metavar="N",
        help="viewers of each home's page",
    )
    add("--broker", choices=("mosquitto", "amqtt"), help="default: mosquitto where it is installed")
    add("--algorithm", choices=get_args(Algorithm), default="compensated")
    add_profiles(parser)
    add(
        "--solar-kw",
        type=bounded(float, 0, 10),
        default=0.0,
        metavar="KW",
        help="peak of panels on the inverter, under passing clouds (default: none)",
    )
    add(
        "--out",
        type=Path,
        default=Path("soak"),
        metavar="DIR",
        help="for reports, logs and state (default: soak)",
    )


def run(arguments: argparse.Namespace) -> int:
    has_mosquitto = find_mosquitto() is not None
    if arguments.broker == "mosquitto" and not has_mosquitto:
        raise InputError("--broker: mosquitto is not installed (on Debian: apt install mosquitto)")
    traits = check_devices(
        MeterSettings(arguments.meter, LOOPBACK), InverterSettings(arguments.inverter, LOOPBACK)
    )
    options = SoakOptions(
        folder=arguments.out,
        duration_s=arguments.duration,
        period_s=arguments.period or max(1.0, traits.min_period_s),
        write_interval_s=traits.min_write_interval_s,
        homes=arguments.homes,
        seed=arguments.seed,
        troubles=select_troubles(arguments.faults),
        inverter=arguments.inverter,
        meter=arguments.meter,
        solar_kw=arguments.solar_kw,
        algorithm=arguments.algorithm,
        page_clients=arguments.page_clients,
        use_mosquitto=has_mosquitto and arguments.broker != "amqtt",
    )
    configure_logging("error")
    return asyncio.run(_soak(options))


async def _soak(options: SoakOptions) -> int:
    say = partial(print, flush=True)
    results, rigs = await run_soak(options, stop_on_signals(), say)
    say(f"\n{summary(results)}")
    write_files(results, rigs, options.folder)
    say(f"Reports: {options.folder / 'soak.html'} and {options.folder / 'soak.json'}")
    return 0 if results.passed else 1
