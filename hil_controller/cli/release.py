"""`hems release`: hand a battery back after a crash."""

import argparse
import asyncio

from hil_controller.cli.arguments import add_config
from hil_controller.common.clock import Clock
from hil_controller.common.logs import configure_logging
from hil_controller.home.config import HomeConfig, load_home_config
from hil_controller.home.release import release
from hil_controller.home.site import open_site


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--force", action="store_true", help="write even with no sign that control is held")


def run(arguments: argparse.Namespace) -> int:
    configure_logging("warning")
    print(asyncio.run(_release(load_home_config(arguments.config, devices_only=True), arguments.force)))
    return 0


async def _release(config: HomeConfig, force: bool) -> str:
    async with open_site(config, Clock()) as site:
        return await release(site, force)
