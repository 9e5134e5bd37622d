"""What is known of one inverter's registers, and the way to read and write them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from device_drivers.api import DeviceError, InverterStatus
from device_drivers.layout import Block, Sample, holds, value_of
from device_drivers.profile import InverterProfile, Refusal
from device_drivers.readout import Readout
from device_drivers.session import Session
from device_drivers.writer import Writer

LIMITS_REFRESH_S = 5.0


class Channel:
    def __init__(
        self, session: Session, profile: InverterProfile, writer: Writer, monotonic: Callable[[], float]
    ) -> None:
        self.session = session
        self.profile = profile
        self.writer = writer
        self.monotonic = monotonic
        self.readout: Readout | None = None
        self.samples: dict[str, Sample] = {}  # the latest of each point
        self.read_on = 0  # the connection on which the device was last read
        self.read_at_s = -math.inf
        self.last_status = InverterStatus.UNKNOWN  # the last that it did say
        self.scale_moves = False
        self.refused: set[str] = set()  # optional points that the device turned out not to take
        self.late_hand_back = False  # a write of an earlier hand-back was seen to land
        self._limits_due_s = -math.inf

    @property
    def connection_number(self) -> int:
        return self.session.link.connection_number

    def error(self, cause: str) -> DeviceError:
        return DeviceError(f"{self.session.name}: {cause}")

    async def ready(self, *, urgent: bool = False) -> Readout:
        layout = await self.session.ready(urgent=urgent)
        if self.readout is None or self.readout.layout is not layout:
            self.readout = Readout(self.profile, layout)
            self._limits_due_s = -math.inf
        return self.readout

    async def refresh(self) -> Readout:
        """Read all that a tick needs."""
        readout = await self.ready()
        connection, now_s = self.connection_number, self.monotonic()
        if now_s >= self._limits_due_s:
            await self._read_blocks(readout, readout.slow_blocks)
            self._limits_due_s = now_s + LIMITS_REFRESH_S
        samples = await self._read_blocks(readout, readout.fast_blocks)
        if unseen := self.writer.doubts.points - samples.keys():
            await self.read_points(readout, unseen)
        self.session.note_success()
        self.read_on, self.read_at_s = connection, self.monotonic()
        return readout

    async def read_points(self, readout: Readout, names: Iterable[str]) -> dict[str, Sample]:
        return await self._read_blocks(readout, readout.layout.plan(names))

    def check(self, refusals: Iterable[Refusal]) -> None:
        for refusal in refusals:
            if holds(refusal, self.samples):
                raise self.error(refusal.because)

    def is_blind(self, name: str) -> bool:
        return name not in self.profile.points or self.profile.points[name].write_only

    def is_unimplemented(self, name: str) -> bool:
        point = self.profile.points[name]
        return point.optional and not point.write_only and value_of(self.samples, name) is None

    async def _read_blocks(self, readout: Readout, blocks: Sequence[Block]) -> dict[str, Sample]:
        count = self.writer.count
        samples = await self.session.read(blocks)
        if count == self.writer.count:  # or an overdue read could pass for a late write
            self._look_for_late_writes(readout, samples)
        if (status := readout.status(samples)) is not InverterStatus.UNKNOWN:
            self.last_status = status
        for name in self.writer.acknowledged:
            if name in samples and name in self.samples:
                self.scale_moves |= samples[name].exponent != self.samples[name].exponent
        self.samples.update(samples)
        return samples

    def _look_for_late_writes(self, readout: Readout, samples: Mapping[str, Sample]) -> None:
        registers = readout.layout.registers
        read = {name: list(sample.words) for name, sample in samples.items() if registers[name].point.wear}
        for doubt in self.writer.doubts.observe(read):
            self.writer.distrust(doubt.parts)
            self.late_hand_back |= doubt.hands_back
