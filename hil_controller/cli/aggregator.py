"""`hems aggregator`: read the feeder meter and broadcast."""

import argparse
import asyncio
from functools import partial

import structlog

from hil_controller.aggregator.config import load_aggregator_config
from hil_controller.aggregator.daemon import Aggregator
from hil_controller.cli.arguments import add_config, add_log_level
from hil_controller.common.clock import Clock
from hil_controller.common.errors import InputError
from hil_controller.common.logs import configure_logging
from hil_controller.common.notify import Notifier
from hil_controller.common.tasks import side_jobs, stop_on_signals
from hil_controller.web import serve_aggregator

log = structlog.get_logger()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--print-key",
        action="store_true",
        help="print the homes' public_key, making one if need be, and exit",
    )
    add_log_level(parser)


def run(arguments: argparse.Namespace) -> int:
    configure_logging(arguments.log_level)
    aggregator = Aggregator(load_aggregator_config(arguments.config), Clock())
    if aggregator.public_key is not None:
        print(f'public_key = "{aggregator.public_key}"', flush=True)
    elif arguments.print_key:
        raise InputError(f"{arguments.config}: broadcast.signed is false, so there is no key")
    else:
        log.warning("broadcasts are unsigned, which is for a lab only")
    if not arguments.print_key:
        asyncio.run(_serve(aggregator))
    return 0


async def _serve(aggregator: Aggregator) -> None:
    stop, notifier = stop_on_signals(), Notifier()
    aggregator.listen(lambda _: notifier.ticked())
    async with side_jobs({"page": partial(serve_aggregator, aggregator)}), asyncio.TaskGroup() as tasks:
        loop = tasks.create_task(aggregator.run())
        log.info("started", group=aggregator.config.broadcast.group)
        await stop.wait()
        notifier.stopping()
        loop.cancel()
    health = aggregator.health()
    log.info(
        "stopped", ticks=health.ticks, skipped_ticks=health.skipped_ticks, broadcasts=health.broadcasts_sent
    )
