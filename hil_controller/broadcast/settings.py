"""How to reach a broker, and a home's [aggregator] table."""

import re
import ssl
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from hil_controller.broadcast.message import parse_public_key

_MAX_PASSWORD_BYTES = 4096


class BrokerSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A subclass with its own `__post_init__` must call this one."""

    host: str
    port: Annotated[int, Meta(ge=1, le=65535)] = 0  # left out: 8883 with TLS, otherwise 1883
    username: str | None = None
    password: str | None = None
    password_file: Path | None = None
    tls: bool = False
    ca_file: Path | None = None  # None: the system's authorities
    cert_file: Path | None = None
    key_file: Path | None = None  # None: the key is in cert_file

    def __post_init__(self) -> None:
        if not _is_host(self.host):
            raise ValueError(f"host {self.host!r} must be a bare name or address, with no scheme or port")
        if self.password is not None and self.password_file is not None:
            raise ValueError("give password or password_file, not both")
        if (self.password is not None or self.password_file) and not self.username:
            raise ValueError("a password needs a username")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("ca_file and cert_file need tls = true")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if not self.port:
            msgspec.structs.force_setattr(self, "port", 8883 if self.tls else 1883)


class SubscriptionSettings(BrokerSettings, frozen=True, kw_only=True):
    group: str
    max_service_kw: Annotated[float, Meta(ge=0, le=100)] = 1.0
    public_key: str | None = None
    allow_unsigned: bool = False
    clock_tolerance_s: Annotated[float, Meta(ge=0, le=5)] = 2.0
    share_schedule: bool = False
    home_id: str | None = None  # None: the username, or else an id that is derived from the machine

    def __post_init__(self) -> None:
        super().__post_init__()
        check_topic_level("group", self.group)
        if self.public_key is not None and self.allow_unsigned:
            raise ValueError("allow_unsigned = true would make public_key pointless; remove one of them")
        if self.public_key is not None:
            parse_public_key(self.public_key)
        elif not self.allow_unsigned:
            raise ValueError("public_key is required (in a lab, allow_unsigned = true does without)")
        if self.home_id is not None:
            check_topic_level("home_id", self.home_id)
        elif self.share_schedule and self.username:
            check_topic_level("username, which stands in for home_id,", self.username)


def check_topic_level(key: str, text: str) -> None:
    if not re.fullmatch(r"[\w.@-]{1,64}", text):
        raise ValueError(f"{key} must be 1 to 64 letters, digits or any of . _ @ -")


def check_broker_files(settings: BrokerSettings) -> None:
    """Raise ValueError, naming the key and the cause, unless the password and certificates load."""
    read_password(settings)
    make_tls_context(settings)


def read_password(settings: BrokerSettings) -> str | None:
    if settings.password_file is None:
        return settings.password
    raw = _read_start("password_file", settings.password_file, _MAX_PASSWORD_BYTES + 1)
    try:
        text = raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        text = ""
    lines = [line for line in text.splitlines() if line.strip()]
    if len(lines) != 1 or "\0" in text or len(raw) > _MAX_PASSWORD_BYTES:
        raise ValueError(f"password_file: {settings.password_file} must hold one line of UTF-8 text")
    return lines[0]


def make_tls_context(settings: BrokerSettings) -> ssl.SSLContext | None:
    if not settings.tls:
        return None
    for key in ("ca_file", "cert_file", "key_file"):
        if path := getattr(settings, key):
            _read_start(key, path, 1)
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError:
        raise ValueError(f"ca_file: {settings.ca_file} holds no PEM certificate") from None
    if settings.cert_file:
        try:
            # With no password given, OpenSSL would wait for one on the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError:
            raise ValueError(
                f"cert_file: {settings.cert_file} must be a PEM certificate, "
                "and key_file its private key with no passphrase"
            ) from None
    return context


def _read_start(key: str, path: Path, size_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size_bytes)
    except OSError as error:
        raise ValueError(f"{key}: {path} cannot be read: {error.strerror}") from None


def _is_host(text: str) -> bool:
    try:
        text.encode("idna")
    except UnicodeError:
        return False
    return bool(re.fullmatch(r"[\w.:%-]{1,253}", text)) and text.count(":") != 1
