"""Whether two host names lead to one broker."""

import asyncio
import socket

from msgspec import structs

from hil_controller.broadcast import BrokerSettings
from hil_controller.home.web_settings import (
    THIS_MACHINE,
    HomeAssistantSettings,
    canonical_host,
    home_assistant_conflict,
)


async def resolved_conflict(settings: HomeAssistantSettings, aggregator: BrokerSettings | None) -> str | None:
    """`home_assistant_conflict`, for the names and for every address that they have now."""
    if aggregator is None or settings.allow_aggregator_broker:
        return None
    own_hosts, their_hosts = await asyncio.to_thread(lambda: (_hosts(settings.host), _hosts(aggregator.host)))
    for host in own_hosts & their_hosts:
        pair = structs.replace(settings, host=host), structs.replace(aggregator, host=host)
        if conflict := home_assistant_conflict(*pair):
            return conflict
    return None


def _hosts(name: str) -> set[str]:
    try:
        found = socket.getaddrinfo(name, 0, type=socket.SOCK_STREAM)
    except OSError:
        found = []
    hosts = {THIS_MACHINE if _is_own(family, str(place[0])) else str(place[0]) for family, *_, place in found}
    return {canonical_host(host) for host in hosts or {name}}


def _is_own(family: socket.AddressFamily, address: str) -> bool:
    """Only an address of this machine can be bound. Nothing is sent."""
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.bind((address, 0))
    except OSError:
        return False
    return True
