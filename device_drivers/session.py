"""One device on a link: finds its layout, and backs off while it fails."""

import asyncio
from collections.abc import Callable, Sequence

from device_drivers.api import DeviceError
from device_drivers.discovery import drop_absent_points, read_if_there
from device_drivers.layout import Block, Layout, Register, Sample, holds
from device_drivers.link import Caller, Link, LinkError, RefusedError, SilenceError, Tracker
from device_drivers.profile import Profile
from device_drivers.settings import DeviceSettings
from device_drivers.sunspec import Model, find_models, without_options

BACK_OFF_S = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0)
# Long enough to fall after a tick's reads and its write.
_GIVE_WAY_S = 0.05


class Session:
    """With `gives_way`, retries after a silence run in the background, between another device's ticks."""

    def __init__(
        self,
        link: Link,
        profile: Profile,
        settings: DeviceSettings,
        *,
        timeout_s: float,
        monotonic: Callable[[], float],
        gives_way: bool = False,
    ) -> None:
        self.link = link
        self.unit = profile.connection.unit if settings.unit is None else settings.unit
        self.name = f"{link.endpoint} unit {self.unit}"
        self.models: list[Model] = []
        self.layout: Layout | None = None
        self._profile = profile
        self._word_order = settings.word_order
        self._monotonic = monotonic
        self._gives_way = gives_way
        self._caller = Caller(
            settings.timeout_s or max(timeout_s, profile.connection.timeout_s), self._note_failure
        )
        self._span_gaps = True
        self._prepared_on = 0
        self._preparing: asyncio.Task[DeviceError | None] | None = None
        self._failure: DeviceError | None = None
        self._failures = 0
        self._retry_at_s = 0.0
        self._last_block: Block | None = None
        self._may_write_at_s = 0.0

    async def ready(self, *, urgent: bool = False) -> Layout:
        """Connect and find the layout. That goes on in the background if the caller is cancelled."""
        failure = None if urgent else self._failure
        if failure and self._monotonic() < self._retry_at_s:
            raise DeviceError(str(failure))
        unwelcome = self._gives_way and isinstance(failure, SilenceError)
        current = self.link.is_connected and self._prepared_on == self.link.connection_number
        if self.layout and current and not unwelcome:
            return self.layout
        if self._preparing is None or self._preparing.done():
            self._preparing = asyncio.create_task(self._try_to_prepare(unwelcome))
        if unwelcome:
            raise DeviceError(str(failure))
        if error := await asyncio.shield(self._preparing):
            raise error
        if self.layout is None:
            raise DeviceError(f"{self.name}: the SunSpec map has moved")
        return self.layout

    async def read(self, blocks: Sequence[Block]) -> dict[str, Sample]:
        samples: dict[str, Sample] = {}
        for block in blocks:
            self._last_block = block
            try:
                words = await self._read_block(block)
            except LinkError as error:
                self._note_failure(error)
                raise
            except RefusedError as error:
                if error.code in (2, 3):  # its map has changed, or it refuses the gaps between points
                    self._span_gaps = False
                    self._forget_layout(error)
                raise
            if block.has_moved(words):
                raise self._forget_layout(DeviceError(f"{self.name}: the SunSpec map has moved"))
            block.decode(words, samples)
        return samples

    def note_success(self) -> None:
        self._failure, self._failures = None, 0

    async def read_words(self, address: int, count: int) -> Sequence[int]:
        return await self.link.read(self._caller, self.unit, False, address, count)

    async def write(self, register: Register, words: list[int], connection: int, track: Tracker) -> None:
        single, loop = self._profile.registers.write_single, asyncio.get_running_loop()
        if (wait_s := self._may_write_at_s - loop.time()) > 0:
            await asyncio.sleep(wait_s)
        await self.link.write(
            self._caller,
            register.unit,
            register.address,
            words,
            single=single,
            connection=connection,
            track=track,
        )
        self._may_write_at_s = loop.time() + self._profile.connection.write_gap_s

    async def close(self) -> None:
        if self._preparing:
            self._preparing.cancel()
            await asyncio.wait([self._preparing])

    async def _try_to_prepare(self, give_way: bool) -> DeviceError | None:
        try:
            if give_way:
                await self.link.idle_for(_GIVE_WAY_S, at_most_s=self._caller.timeout_s)
            await self.link.connect()
            # After a long outage the map may have moved, on a device that ignores what it lacks.
            if self._failures >= len(BACK_OFF_S) and not give_way:
                self.layout, self.models = None, []
            self.layout = await self._find_layout()
            if give_way and (block := self._last_block):
                await self._read_block(block)
        except DeviceError as error:
            self._note_failure(error)
            return error
        self._prepared_on, self._failure = self.link.connection_number, None
        return None

    async def bare_layout(self) -> Layout:
        """Every point of the profile at its place, whether or not the device has it."""
        profile, rules = self._profile, self._profile.registers
        if not self.models and any(point.model for point in profile.points.values()):
            self.models = await find_models(self.read_words, self.name)
        models = await without_options(self.read_words, self.models, rules.skip_options)
        present = [model.id for model in models]
        for choices in rules.needs_models if any(point.model for point in profile.points.values()) else ():
            if not set(choices).intersection(present):
                is_skipped = any(model.id in choices for model in self.models)
                self.models = []
                if is_skipped:
                    raise DeviceError(f"{self.name}: none of its meters is at the grid point")
                raise DeviceError(
                    f"{self.name}: has no SunSpec model {' or '.join(map(str, choices))}, only "
                    f"{', '.join(map(str, present)) or 'none'}: check the unit and the profile"
                )
        low_first = (self._word_order or rules.word_order) == "low-first"
        layout = Layout(profile, self.unit, low_first, models, self._span_gaps)
        if rules.high_first_when and not self._word_order:
            samples = await read_if_there(self._read_block, layout, [rules.high_first_when.point])
            if holds(rules.high_first_when, samples):
                return Layout(profile, self.unit, False, models, self._span_gaps)
        return layout

    async def _find_layout(self) -> Layout:
        layout = await self.bare_layout()
        await drop_absent_points(self._read_block, layout, self.name)
        return layout

    async def _read_block(self, block: Block) -> Sequence[int]:
        return await self.link.read(self._caller, block.unit, block.inputs, block.address, block.count)

    def _forget_layout(self, error: DeviceError) -> DeviceError:
        self.layout, self.models, self._last_block = None, [], None
        self._note_failure(error)
        return error

    def _note_failure(self, error: DeviceError) -> None:
        self._failure = error
        self._retry_at_s = self._monotonic() + BACK_OFF_S[min(self._failures, len(BACK_OFF_S) - 1)]
        self._failures += 1
