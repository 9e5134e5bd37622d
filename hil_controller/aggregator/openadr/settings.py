"""The [request.openadr] table."""

import importlib.util
import ipaddress
import re
import ssl
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta

from hil_controller.broadcast.settings import BrokerSettings, make_tls_context
from hil_controller.common.errors import InputError
from hil_controller.common.settings import Section

# The total of fewer says too much about each of them.
MIN_REPORTED_HOMES = 10


class OpenAdrSettings(Section, frozen=True):
    url: str
    ven_name: str
    ven_id: str | None = None  # None: the server gives one
    unit: Literal["W", "kW", "MW"] | None = None  # of events that state none
    follow_test_events: bool = False
    open_ended_timeout_s: Annotated[float, Meta(ge=1, le=86400)] = 900.0
    report: bool = False
    ca_file: Path | None = None  # None: the system's authorities
    cert_file: Path | None = None
    key_file: Path | None = None
    sign_messages: bool = True  # if there is a certificate
    allow_plain_http: bool = False

    def __post_init__(self) -> None:
        if not _is_base_url(self.url):
            raise ValueError(
                "url must be like https://vtn.example.org/OpenADR2/Simple/2.0b, with no password or query"
            )
        for key, name in (("ven_name", self.ven_name), ("ven_id", self.ven_id)):
            if name is not None and not (0 < len(name) <= 256 and name.isprintable() and name.strip()):
                raise ValueError(f"{key} must be 1 to 256 printable characters")
        if (self.cert_file is None) != (self.key_file is None):
            raise ValueError("give both cert_file and key_file, or neither")
        if not self.uses_tls and (self.ca_file or self.cert_file):
            raise ValueError("ca_file and cert_file need an https url")
        if not (self.uses_tls or self.allow_plain_http or _is_loopback(urlsplit(self.url).hostname or "")):
            raise ValueError(
                "over plain http anyone on the path could dispatch the fleet; "
                "use https, or set allow_plain_http = true"
            )

    @property
    def uses_tls(self) -> bool:
        return urlsplit(self.url).scheme == "https"

    @property
    def server(self) -> str:
        return urlsplit(self.url).netloc

    def tls_context(self) -> ssl.SSLContext | None:
        """Reads the files, and so may raise ValueError. They follow the rules of a broker's."""
        return make_tls_context(
            BrokerSettings(
                host="localhost",
                tls=self.uses_tls,
                ca_file=self.ca_file,
                cert_file=self.cert_file,
                key_file=self.key_file,
            )
        )


def require_openleadr(asker: str) -> None:
    if importlib.util.find_spec("openleadr") is None:
        raise InputError(
            f'{asker} needs the openadr extra: pip install ".[openadr]" in the checkout, '
            "or run the installer again with --aggregator"
        )


def _is_base_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        has_place = bool((parts.hostname or "").encode("idna")) and parts.port != 0
    except ValueError:
        return False
    is_plain = url.isprintable() and not re.search(r"[\s?#@\\]", url)
    return has_place and is_plain and parts.scheme in ("http", "https")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
