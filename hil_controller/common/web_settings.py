"""The `[web]` table, which a home and an aggregator share."""

import ipaddress
import re
from pathlib import Path

from hil_controller.common.settings import Section

_LISTEN = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<host>[^:\[\]]+)):(?P<port>[0-9]{1,5})")
_HOST_NAME = re.compile(r"[a-z0-9_-]+(\.[a-z0-9_-]+)*\.?", re.IGNORECASE)
_TOKEN = re.compile(r"[!-~]{16,256}")
_MAX_TOKEN_FILE_BYTES = 4096


class WebSettings(Section, frozen=True):
    enabled: bool = True
    listen: str = "127.0.0.1:8080"
    token: str | None = None
    token_file: Path | None = None
    allowed_hosts: tuple[str, ...] = ()
    metrics_readings: bool = False

    def __post_init__(self) -> None:
        host, _ = self.address
        for name in self.allowed_hosts:
            if not _HOST_NAME.fullmatch(name):
                raise ValueError(f"allowed_hosts: {name!r} must be a bare host name, such as 'pi.local'")
        if not self.enabled or self.read_token():
            return
        if not is_loopback(host):
            raise ValueError(f"listen: {host} can be reached from other machines, so set token or token_file")
        if self.allowed_hosts:
            raise ValueError("allowed_hosts lets other machines in by a proxy, so set token or token_file")

    def __repr__(self) -> str:
        return f"WebSettings(listen={self.listen!r})"  # keeps the token out of tracebacks

    @property
    def address(self) -> tuple[str, int]:
        """The IP address and port to bind."""
        match = _LISTEN.fullmatch(self.listen.strip())
        if match is None or int(match["port"]) > 65535:
            raise ValueError(
                "listen: expected an address and a port, such as '127.0.0.1:8080' or '[::1]:8080'"
            )
        host = match["v6"] or match["host"].lower().replace("localhost", "127.0.0.1")
        try:
            return str(ipaddress.ip_address(host)), int(match["port"])
        except ValueError:
            raise ValueError(
                f"listen: {host!r} is not an IP address; 0.0.0.0 means every interface"
            ) from None

    def read_token(self) -> str | None:
        token, key = self.token, "token"
        if self.token_file is not None:
            if token is not None:
                raise ValueError("set token or token_file, not both")
            key = f"token_file: {self.token_file}"
            try:
                with self.token_file.open("rb") as file:
                    raw = file.read(_MAX_TOKEN_FILE_BYTES)
            except OSError as error:
                raise ValueError(f"{key}: cannot be read: {error.strerror}") from None
            encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
            token = raw.decode(encoding, errors="replace").strip()
        if token is not None and not _TOKEN.fullmatch(token):
            raise ValueError(
                f"{key}: expected 16 to 256 ASCII characters without spaces; `openssl rand -hex 16` makes one"
            )
        return token


def is_loopback(host: str) -> bool:
    """Whether `host` can only mean this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().rstrip(".") == "localhost"
