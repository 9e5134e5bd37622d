"""The probe's connection: it spares devices that a read can harm, and notes all that it reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from device_drivers.catalog import fragile_profiles
from device_drivers.dump import Read
from device_drivers.layout import Layout, Sample, holds
from device_drivers.link import Caller, Endpoint, Link, LinkError, RefusedError
from device_drivers.profile import FragileProfile, Profile

_TRIES = 2


@dataclass
class Notebook:
    """Outlasts a connection."""

    reads: list[Read] = field(default_factory=list)
    purpose: str = ""  # of the reads from now on
    fragile: dict[int, FragileProfile] = field(default_factory=dict)  # by unit


class ProbeLink(Link):
    def __init__(self, endpoint: Endpoint, profile: Profile, notebook: Notebook) -> None:
        connection = profile.connection
        super().__init__(endpoint, read_only=True, settle_s=connection.settle_s, gap_s=connection.gap_s)
        self._notebook = notebook
        self._fragile = fragile_profiles()
        self._examined: set[tuple[int, str]] = set()

    async def read(self, caller: Caller, unit: int, inputs: bool, address: int, count: int) -> Sequence[int]:
        for profile in self._fragile:
            if address + count > profile.harmed_from and await self._may_be(profile, caller, unit):
                # As the device should answer, so that what is optional is done without.
                raise RefusedError(f"{self.endpoint} unit {unit}: register {address} was not asked for", 2)
        words = await super().read(caller, unit, inputs, address, count)
        self._notebook.reads.append(Read(self._notebook.purpose, unit, inputs, address, tuple(words)))
        return words

    async def _may_be(self, profile: FragileProfile, caller: Caller, unit: int) -> bool:
        if unit not in self._notebook.fragile and (unit, profile.description) not in self._examined:
            samples = await self._read_signs(profile, caller, unit)
            self._examined.add((unit, profile.description))
            if any(all(holds(condition, samples) for condition in sign) for sign in profile.signs):
                self._notebook.fragile[unit] = profile
        return self._notebook.fragile.get(unit) == profile

    async def _read_signs(self, profile: FragileProfile, caller: Caller, unit: int) -> dict[str, Sample]:
        """Some sound devices ignore an unknown address, so twice no answer has to pass for no."""
        samples: dict[str, Sample] = {}
        layout = Layout(profile, unit, profile.registers.word_order == "low-first", (), span_gaps=True)
        for block in layout.plan(profile.points):
            for _ in range(_TRIES):
                await self.connect()
                try:
                    block.decode(
                        await super().read(caller, unit, block.inputs, block.address, block.count), samples
                    )
                    break
                except LinkError:
                    continue
                except RefusedError as refusal:
                    if refusal.code <= 3:
                        break
        return samples
