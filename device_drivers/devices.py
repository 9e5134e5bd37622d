"""From settings to drivers."""

import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from device_drivers.api import InverterTraits, Meter, ProfileError, StoredDoubt, TrackedInverter
from device_drivers.catalog import AnyProfile, load_profile
from device_drivers.inverter import ProfileInverter, inverter_traits
from device_drivers.link import Endpoint, Link
from device_drivers.meter import ProfileMeter
from device_drivers.profile import InverterProfile, MeterProfile, Profile
from device_drivers.session import Session
from device_drivers.settings import DeviceSettings, InverterSettings, MeterSettings


@dataclass(frozen=True)
class Devices:
    meter: Meter
    inverter: TrackedInverter
    _sessions: Sequence[Session]

    async def close(self) -> None:
        for session in self._sessions:
            await session.close()
        for session in self._sessions:
            await session.link.close()


def check_meter(meter: MeterSettings, table: str = "meter") -> None:
    """Raises ProfileError, naming the config's `table`. Needs no network and no event loop."""
    _load(MeterProfile, meter, table)


def check_devices(meter: MeterSettings, inverter: InverterSettings) -> InverterTraits:
    """Raises ProfileError. Needs no network and no event loop."""
    traits = inverter_traits(_load_both(meter, inverter)[1], inverter)
    if traits.watchdog_s is None:
        if not inverter.accept_no_watchdog:
            raise ProfileError(
                f"inverter.profile: {inverter.profile} has no watchdog, so the battery would keep the last "
                "setpoint if this program died; set accept_no_watchdog = true under [inverter] to accept that"
            )
    elif traits.watchdog_s < 3 * traits.min_period_s:
        raise ProfileError(f"inverter.revert_s: must be at least {3 * traits.min_period_s:g} for this device")
    return traits


@asynccontextmanager
async def open_meter(
    meter: MeterSettings, *, timeout_s: float = 1.0, monotonic: Callable[[], float] = time.monotonic
) -> AsyncIterator[Meter]:
    """A meter on its own. No I/O happens until first use."""
    profile = _load(MeterProfile, meter, "meter")
    link = link_for(endpoint_of(meter, profile), [profile], read_only=True)
    session = Session(link, profile, meter, timeout_s=timeout_s, monotonic=monotonic)
    try:
        yield ProfileMeter(session, profile, meter)
    finally:
        await session.close()
        await link.close()


def open_devices(
    meter: MeterSettings,
    inverter: InverterSettings,
    *,
    timeout_s: float,
    monotonic: Callable[[], float] = time.monotonic,
    wall: Callable[[], float] = time.time,
    budget_state: Mapping[str, float] | None = None,
    read_only: bool = False,
    doubts: Sequence[StoredDoubt] = (),
) -> Devices:
    """No I/O happens until first use. `timeout_s` is for one request; a profile may lengthen it."""
    meter_profile, inverter_profile = _load_both(meter, inverter)
    meter_end, inverter_end = endpoint_of(meter, meter_profile), endpoint_of(inverter, inverter_profile)
    shared = meter_end == inverter_end
    if shared:
        meter_link = inverter_link = link_for(meter_end, [meter_profile, inverter_profile], read_only)
    else:
        meter_link = link_for(meter_end, [meter_profile], read_only=True)
        inverter_link = link_for(inverter_end, [inverter_profile], read_only)
    sessions = (
        Session(meter_link, meter_profile, meter, timeout_s=timeout_s, monotonic=monotonic, gives_way=shared),
        Session(inverter_link, inverter_profile, inverter, timeout_s=timeout_s, monotonic=monotonic),
    )
    return Devices(
        ProfileMeter(sessions[0], meter_profile, meter),
        ProfileInverter(sessions[1], inverter_profile, inverter, monotonic, wall, budget_state or {}, doubts),
        sessions,
    )


def endpoint_of(settings: DeviceSettings, profile: Profile) -> Endpoint:
    if settings.serial_port is not None:
        baud = settings.baud or profile.connection.baud
        return Endpoint("serial", settings.serial_port, 0, baud, settings.parity, settings.stop_bits)
    return Endpoint(
        settings.transport, (settings.host or "").lower(), settings.port or profile.connection.port
    )


def link_for(endpoint: Endpoint, profiles: Sequence[Profile], read_only: bool) -> Link:
    settle_s = max(profile.connection.settle_s for profile in profiles)
    gap_s = max(profile.connection.gap_s for profile in profiles)
    return Link(endpoint, read_only=read_only, settle_s=settle_s, gap_s=gap_s)


def _load(schema: type[AnyProfile], settings: DeviceSettings, table: str) -> AnyProfile:
    try:
        return load_profile(schema, settings.profile, settings.variant)
    except ProfileError as error:
        raise ProfileError(f"{table}.profile: {error}") from None


def _load_both(meter: MeterSettings, inverter: InverterSettings) -> tuple[MeterProfile, InverterProfile]:
    profiles = _load(MeterProfile, meter, "meter"), _load(InverterProfile, inverter, "inverter")
    if inverter.setpoint_means == "ac" and not profiles[1].can_follow_solar():
        raise ProfileError(
            f'inverter.setpoint_means: {inverter.profile} cannot be controlled as "ac", which takes one '
            "signed setpoint that may be rewritten with every cloud"
        )
    ends = endpoint_of(meter, profiles[0]), endpoint_of(inverter, profiles[1])
    if ends[0] != ends[1] and len({(Path(end.host), end.port) for end in ends}) == 1:
        raise ProfileError(
            f"meter and inverter share {ends[0]}, so they need the same transport, baud, parity and stop_bits"
        )
    return profiles
