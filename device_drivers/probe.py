"""Finds out, by reading alone, which profiles fit the device at one address."""

import contextlib
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from msgspec import structs

from device_drivers.api import DeviceError, InverterReading, InverterTraits, MeterReading
from device_drivers.catalog import load_profile, packaged_names
from device_drivers.codecs import decode_text
from device_drivers.devices import endpoint_of
from device_drivers.dump import SUNSPEC_MAP, Read, harmless_spans, without_guesses
from device_drivers.inverter import ProfileInverter
from device_drivers.layout import Quantity, holds, value_of
from device_drivers.link import LinkError, RefusedError, SilenceError
from device_drivers.meter import ProfileMeter
from device_drivers.probe_link import Notebook, ProbeLink
from device_drivers.profile import InverterProfile, MeterProfile, Profile
from device_drivers.session import Session
from device_drivers.settings import DeviceSettings, InverterSettings, MeterSettings
from device_drivers.sunspec import Model, find_models

# A SunSpec meter does not say which way it counts.
_METERS_BY_MAKER = {
    "solaredge": "solaredge",
    "wattnode": "sunspec-export-positive",
    "continental control": "sunspec-export-positive",
}
# A meter at its own unit shows that it has vanished; the system's figure just reads 0.
_BETTER_METERS = {"victron-ess": ["victron"]}

Reading = TypeVar("Reading")


@dataclass(frozen=True)
class FoundMeter:
    settings: MeterSettings
    description: str
    reading: MeterReading
    obstacles: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class FoundInverter:
    settings: InverterSettings
    description: str
    reading: InverterReading
    traits: InverterTraits
    capacity_kwh: float | None
    obstacles: list[str]


@dataclass
class Findings:
    meter: FoundMeter | None = None
    inverter: FoundInverter | None = None
    notes: list[str] = field(default_factory=list)
    failure: str = ""  # the likely cause, if nothing was found
    reads: list[Read] = field(default_factory=list)  # for a dump


async def probe(
    place: DeviceSettings,
    progress: Callable[[str], None],
    *,
    meters_only: bool = False,
    for_dump: bool = False,
) -> Findings:
    """`place` has its port. Its profile is ignored, and with no unit each profile's usual ones are tried.

    `for_dump`: go on to read every point of the profiles that fit, and the SunSpec models that name nobody.
    """
    search = _Search(place, progress)
    try:
        await search.run(meters_only)
        if for_dump:
            await search.complete_dump()
    finally:
        await search.link.close()
    return search.findings


class _Search:
    def __init__(self, place: DeviceSettings, progress: Callable[[str], None]) -> None:
        self._place = place
        self._progress = progress
        self._meters = {name: load_profile(MeterProfile, name) for name in packaged_names(MeterProfile)}
        self._inverters = {
            name: load_profile(InverterProfile, name) for name in packaged_names(InverterProfile)
        }
        self._sunspec = self._meters["sunspec"]
        self._notebook = Notebook()
        self._fitting: dict[str, tuple[Profile, DeviceSettings]] = {}  # by the purpose of their reads
        self.link = self._new_link(self._sunspec)
        self._maps: dict[int, tuple[list[Model], str]] = {}  # by unit: the chain, and make and model
        self._errors: list[DeviceError] = []
        self._has_answered = False
        self.findings = Findings()

    async def run(self, meters_only: bool) -> None:
        try:
            await self.link.connect()
        except LinkError as error:
            self.findings.failure = str(error)
            return
        names = sorted(
            self._inverters, key=lambda name: (name != "sunspec-704", not name.startswith("sunspec"))
        )
        slow = [name for name in names if self._inverters[name].connection.settle_s]
        if not meters_only:
            await self._find_inverter([name for name in names if name not in slow])
        if not self.findings.inverter:
            standalone = [name for name, profile in self._meters.items() if profile.identify]
            # The less a profile asks for, the more devices it would fit.
            standalone.sort(key=lambda name: -len(self._meters[name].identify))
            await self._find_meter(["sunspec", *standalone], self._place.unit)
        if not (meters_only or self.findings.inverter or self.findings.meter or self.findings.notes):
            await self._find_inverter(slow)
        if inverter := self.findings.inverter:
            name = inverter.settings.profile
            own = name if name in self._meters else "sunspec"
            same_unit = self._meters[own].connection.unit == self._inverters[name].connection.unit
            await self._find_meter(
                [*_BETTER_METERS.get(name, []), own], inverter.settings.unit if same_unit else None
            )
        self.findings.failure = self._diagnose()

    async def complete_dump(self) -> None:
        """Points come last, so that a value and its scale factor stay from one response."""
        self._notebook.purpose = SUNSPEC_MAP
        for unit, (models, _) in self._maps.items():
            session = self._session(self._sunspec, structs.replace(self._place, unit=unit))
            for address, count in harmless_spans(models):
                with self._noting_errors():
                    await session.read_words(address, count)
        for purpose, (profile, settings) in self._fitting.items():
            self._notebook.purpose, session = purpose, self._session(profile, settings)
            with self._noting_errors():
                layout = await session.ready()
                for block in layout.plan(layout.registers):
                    with self._noting_errors():
                        await session.read([block])
        self.findings.reads = without_guesses(self._notebook.reads, self._fitting)

    async def _find_inverter(self, names: list[str]) -> None:
        for name in names:
            profile = self._inverters[name]
            for unit in _units(profile, self._place.unit):
                settings = InverterSettings(**self._keys(name, unit))
                with self._noting_errors():
                    if session := await self._identify(profile, settings):
                        self.findings.inverter = await self._examine(session, profile, settings)
                if self.findings.inverter or self.findings.notes:
                    return

    async def _find_meter(self, names: list[str], given_unit: int | None) -> None:
        for name in names:
            for unit in _units(self._meters[name], given_unit):
                with self._noting_errors():
                    if name == "sunspec":
                        maker = (await self._sunspec_map(unit))[1].lower()
                        name = next((own for known, own in _METERS_BY_MAKER.items() if known in maker), name)
                    profile, settings = self._meters[name], MeterSettings(**self._keys(name, unit))
                    if session := await self._identify(profile, settings):
                        reading = await _twice(ProfileMeter(session, profile, settings).read)
                        description, cautions = (
                            self._describe(profile, unit),
                            await _cautions(session, profile),
                        )
                        self.findings.meter = FoundMeter(settings, description, reading, cautions)
                        return

    async def _examine(
        self, session: Session, profile: InverterProfile, settings: InverterSettings
    ) -> FoundInverter | None:
        inverter = ProfileInverter(session, profile, settings, time.monotonic, time.time, {})
        description = self._describe(profile, session.unit)
        try:
            reading = await _twice(inverter.read_as_reported)
        except DeviceError as error:
            self.findings.notes.append(f"{description} at {error}")
            return None
        layout, control = await session.ready(), profile.control
        capacity_wh = Quantity(profile.readings.capacity_wh, layout)
        timers = [name for name in control.watchdog_points if not profile.points[name].write_only]
        tested = [condition.point for condition in (*control.refuse, *control.no_watchdog_when)]
        samples = await session.read(layout.plan([*capacity_wh.names, *timers, *tested]))
        obstacles = [refusal.because for refusal in control.refuse if holds(refusal, samples)]
        obstacles += await _cautions(session, profile)
        if reading.soc_fraction is None:
            obstacles.append("it gives no state of charge: it is asleep, or has no battery")
        is_denied = any(holds(condition, samples) for condition in control.no_watchdog_when)
        if is_denied or any(value_of(samples, name) is None for name in timers):
            obstacles.append("it seems to have no watchdog, and then needs accept_no_watchdog = true")
        capacity = capacity_wh.value(samples)
        return FoundInverter(
            settings, description, reading, inverter.traits, capacity and capacity / 1000, obstacles
        )

    async def _identify(self, profile: Profile, settings: DeviceSettings) -> Session | None:
        self._progress(f"trying {settings.profile} at {self.link.endpoint} unit {settings.unit}")
        if profile.connection.settle_s and not self.findings.inverter:
            await self.link.close()
            self.link = self._new_link(profile)
        session = self._session(profile, settings)
        if profile.registers.needs_models:
            session.models = (await self._sunspec_map(session.unit))[0]
            present = {model.id for model in session.models}
            if not all(present.intersection(choices) for choices in profile.registers.needs_models):
                return None
        purpose = self._notebook.purpose = f"{type(profile).__name__} {settings.profile} {settings.unit}"
        layout = await session.bare_layout()
        for condition in profile.identify:
            samples = await session.read(layout.plan([condition.point]))
            self._has_answered = True
            if not holds(condition, samples):
                return None
        self._fitting[purpose] = profile, settings
        return session

    async def _sunspec_map(self, unit: int) -> tuple[list[Model], str]:
        if unit not in self._maps:
            self._maps[unit], self._notebook.purpose = ([], ""), SUNSPEC_MAP
            session = self._session(self._sunspec, structs.replace(self._place, unit=unit))
            models, identity = await find_models(session.read_words, session.name), ""
            if common := next((model for model in models if model.id == 1 and model.length >= 32), None):
                words = await session.read_words(common.address + 2, 32)
                identity = f"{decode_text(words[:16])} {decode_text(words[16:])}".strip()
            self._maps[unit] = models, identity
        return self._maps[unit]

    def _describe(self, profile: Profile, unit: int) -> str:
        identity = self._maps.get(unit, ([], ""))[1] if profile.registers.needs_models else ""
        return identity or profile.description

    def _diagnose(self) -> str:
        if self.findings.notes:
            return "; ".join(self.findings.notes)
        for unit, (models, identity) in self._maps.items():
            if ids := ", ".join(str(model.id) for model in models):
                return (
                    f"{identity or 'a SunSpec device'} at {self.link.endpoint} unit {unit} is no meter, "
                    f"and has no battery to control: its models are {ids}"
                )
        for unit, fragile in self._notebook.fragile.items():
            return (
                f"{self.link.endpoint} unit {unit} seems to be {fragile.description}, for which there is no "
                f"profile. Nothing was read from register {fragile.harmed_from} up, since that can reset it"
            )
        if self._has_answered or not all(isinstance(error, LinkError) for error in self._errors):
            return (
                f"{self.link.endpoint} speaks Modbus, but no profile fits: the unit may be wrong "
                "(try --unit), or the device needs a profile of its own"
            )
        if all(isinstance(error, SilenceError) for error in self._errors):
            return (
                f"{self.link.endpoint} never replies: the unit may be wrong (try --unit), or the transport "
                "(--transport, --baud); or another client is connected, or the device is asleep"
            )
        return str(next(error for error in self._errors if not isinstance(error, SilenceError)))

    @contextlib.contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except DeviceError as error:
            self._errors.append(error)

    def _keys(self, name: str, unit: int) -> dict[str, Any]:
        return structs.asdict(self._place) | {"profile": name, "unit": unit}

    def _session(self, profile: Profile, settings: DeviceSettings) -> Session:
        return Session(self.link, profile, settings, timeout_s=1.0, monotonic=time.monotonic)

    def _new_link(self, profile: Profile) -> ProbeLink:
        return ProbeLink(endpoint_of(self._place, profile), profile, self._notebook)


def _units(profile: Profile, given: int | None) -> list[int]:
    return [profile.connection.unit, *profile.connection.other_units] if given is None else [given]


async def _cautions(session: Session, profile: Profile) -> list[str]:
    samples = await session.read((await session.ready()).plan(caution.point for caution in profile.cautions))
    return [caution.because for caution in profile.cautions if holds(caution, samples)]


async def _twice(read: Callable[[], Awaitable[Reading]]) -> Reading:
    """A device that refuses the gaps between points is asked again without them."""
    try:
        return await read()
    except RefusedError:
        return await read()
