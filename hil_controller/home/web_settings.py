"""The `[web]` and `[home_assistant]` tables of a home's config."""

import ipaddress
import re
import socket
from typing import Annotated

from msgspec import Meta

from hil_controller.broadcast import BrokerSettings
from hil_controller.common.web_settings import WebSettings

__all__ = ["HomeAssistantSettings", "WebSettings", "home_assistant_conflict"]

THIS_MACHINE = "localhost"
SHARED_BROKER = (
    "home_assistant: this is the aggregator's broker, which would then see the household's load; "
    "use a broker of your own, or insist with allow_aggregator_broker = true"
)


class HomeAssistantSettings(BrokerSettings, frozen=True, kw_only=True):
    device_id: str = "home"
    device_name: Annotated[str, Meta(min_length=1, max_length=100)] = "Home battery"
    discovery_prefix: str = "homeassistant"
    interval_s: Annotated[float, Meta(ge=1, le=600)] = 5.0
    controls: bool = True
    allow_aggregator_broker: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", self.device_id):
            raise ValueError("device_id: expected up to 64 letters, digits, '_' or '-'")
        if not re.fullmatch(r"[\w.-]{1,64}(/[\w.-]{1,64}){0,7}", self.discovery_prefix):
            raise ValueError("discovery_prefix: expected a topic without wildcards, such as 'homeassistant'")


def home_assistant_conflict(
    home_assistant: HomeAssistantSettings | None, aggregator: BrokerSettings | None
) -> str | None:
    """Why Home Assistant may not use this broker, as far as can be told without the network."""
    if home_assistant is None or aggregator is None or home_assistant.allow_aggregator_broker:
        return None
    same_host = canonical_host(home_assistant.host) == canonical_host(aggregator.host)
    return SHARED_BROKER if same_host and may_share_broker(home_assistant, aggregator) else None


def may_share_broker(one: BrokerSettings, other: BrokerSettings) -> bool:
    """For two on one host. A broker often has several ports, so only on this machine do ports tell."""
    ports = {one.port, other.port}
    return canonical_host(one.host) != THIS_MACHINE or len(ports) == 1 or ports == {1883, 8883}


def canonical_host(host: str) -> str:
    """One spelling for each name or address, and one for all that mean this machine."""
    name = host.strip().strip("[]").rstrip(".").lower().partition("%")[0]
    try:
        # inet_aton also reads the short, octal and hexadecimal forms that a resolver accepts.
        address = ipaddress.ip_address(name if ":" in name else socket.inet_aton(name))
    except (OSError, ValueError):
        own = socket.gethostname().lower()
        own_names = {
            "localhost",
            "localhost.localdomain",
            "ip6-localhost",
            "ip6-loopback",
            own,
            f"{own}.local",
        }
        return THIS_MACHINE if name in own_names or name.endswith(".localhost") else name
    address = getattr(address, "ipv4_mapped", None) or address
    return THIS_MACHINE if address.is_loopback or address.is_unspecified else str(address)
