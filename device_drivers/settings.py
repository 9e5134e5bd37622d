"""The [meter] and [inverter] tables of a config."""

import re
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from msgspec import Meta, Struct, structs

from device_drivers.api import SetpointMeaning

Transport = Literal["tcp", "rtu-over-tcp", "serial"]
WordOrder = Literal["high-first", "low-first"]
Port = Annotated[int, Meta(ge=1, le=65535)]
Unit = Annotated[int, Meta(ge=0, le=255)]
Baud = Annotated[int, Meta(ge=300, le=1_000_000)]

_HOST = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*(%[\w.-]+)?")


class DeviceSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """Where a device is. What is left as None comes from the profile."""

    profile: str
    host: str | None = None
    port: Port | None = None
    unit: Unit | None = None
    variant: str | None = None
    transport: Transport = "tcp"
    serial_port: str | None = None
    baud: Baud | None = None
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    timeout_s: Annotated[float, Meta(ge=0.01, le=60)] | None = None
    word_order: WordOrder | None = None
    invert_reading: bool = False

    def __post_init__(self) -> None:
        if self.transport == "serial":
            if self.host is not None or self.port is not None:
                raise ValueError('host and port have no meaning with transport = "serial"')
            # The serial library would take a URL as an order to open a socket or a log file.
            if not self.serial_port or "://" in self.serial_port or not self.serial_port.isprintable():
                raise ValueError('transport = "serial" needs a serial_port such as "/dev/ttyUSB0"')
        elif self.serial_port is not None:
            raise ValueError('serial_port needs transport = "serial"')
        elif self.host is None:
            raise ValueError("'host' is required")
        elif not _HOST.fullmatch(self.host):
            raise ValueError(f"host {self.host!r} is not a name or an IP address; a port goes in 'port'")


class MeterSettings(DeviceSettings, frozen=True):
    max_power_kw: Annotated[float, Meta(gt=0, le=1e6)] = 1e6


class InverterSettings(DeviceSettings, frozen=True):
    revert_s: Annotated[float, Meta(ge=1, le=60)] = 30.0
    accept_no_watchdog: bool = False
    invert_setpoint: bool = False
    daily_write_budget: Annotated[int, Meta(ge=100, le=1_000_000)] | None = None
    setpoint_means: SetpointMeaning | None = None
    ac_rating_kw: Annotated[float, Meta(ge=0.1, le=1000)] | None = None


Settings = TypeVar("Settings", bound=DeviceSettings)


def is_path(profile: str) -> bool:
    return profile.lower().endswith(".toml") or "/" in profile


def resolve(settings: Settings, base: Path) -> Settings:
    """Take a profile that is given by path as relative to `base`, the config's folder."""
    if not is_path(settings.profile):
        return settings
    path = Path.home() / settings.profile[2:] if settings.profile.startswith("~/") else settings.profile
    return structs.replace(settings, profile=str(base.absolute() / path))
