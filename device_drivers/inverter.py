"""An inverter, as its profile describes it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from device_drivers.api import (
    DeviceError,
    FoundSettings,
    InverterReading,
    InverterStatus,
    InverterTraits,
    StoredDoubt,
)
from device_drivers.commands import Command, Composer, as_found
from device_drivers.layout import Block, Sample, holds, value_of
from device_drivers.link import LinkError, RefusedError
from device_drivers.profile import InverterProfile, Refusal
from device_drivers.readout import Readout
from device_drivers.session import Session
from device_drivers.settings import InverterSettings
from device_drivers.writer import Writer

LIMITS_REFRESH_S = 5.0
# A zero could darken the house. Some models show a fault or the loss of the grid only as being switched off.
_NO_ZERO = (InverterStatus.OFF_GRID, InverterStatus.FAULT, InverterStatus.ASLEEP)


def inverter_traits(profile: InverterProfile, settings: InverterSettings) -> InverterTraits:
    control = profile.control
    watchdog_s = control.fixed_watchdog_s or (int(settings.revert_s) if control.watchdog_points else None)
    return InverterTraits(
        control.min_period_s,
        control.min_write_interval_s,
        control.dead_band_w / 1000,
        watchdog_s,
        settings.setpoint_means or "battery",
    )


class ProfileInverter:
    def __init__(
        self,
        session: Session,
        profile: InverterProfile,
        settings: InverterSettings,
        monotonic: Callable[[], float],
        wall: Callable[[], float],
        budget_state: Mapping[str, float],
        doubts: Sequence[StoredDoubt] = (),
    ) -> None:
        self._session = session
        self._profile = profile
        self._control = profile.control
        self._settings = settings
        self._monotonic = monotonic
        self.traits = inverter_traits(profile, settings)
        self._renew_every_s = (self.traits.watchdog_s or settings.revert_s) / 3
        self._readout: Readout | None = None
        self._samples: dict[str, Sample] = {}
        self._limits_due_s = -math.inf
        self._read_on = 0  # the connection on which the device was last read
        self._taken_at_s: float | None = None
        self._renew_at_s = 0.0
        self._last_kw = 0.0
        self._charged_last: bool | None = None  # the direction of the last power that was not zero
        self._zero: list[Command] = []  # the zero that was written since
        self._in_surplus = False
        self._scale_moves = False
        self._refused: set[str] = set()  # optional points that the device turned out not to take
        self._last_status = InverterStatus.UNKNOWN  # the last that it did say
        self._overruled = False  # a write of an earlier hand-back has landed since control was taken
        self._handed_back: dict[str, list[int]] = {}  # words by point, until control is next taken
        per_day = settings.daily_write_budget or self._control.daily_write_budget
        self._writer = Writer(session, profile, per_day, monotonic, wall, budget_state, doubts)
        self._doubts = self._writer.doubts

    @property
    def connection_number(self) -> int:
        return self._session.link.connection_number

    @property
    def write_count(self) -> int:
        return self._writer.count

    @property
    def directions_in_doubt(self) -> tuple[int, ...]:
        return self._doubts.directions

    @property
    def hand_back_in_doubt(self) -> bool:
        return self._doubts.could_change(self._handed_back)

    def stored_doubts(self) -> list[StoredDoubt]:
        return self._doubts.stored()

    def may_change(self) -> bool:
        return self._writer.may_change()

    def budget_state(self, *, final: bool = False) -> dict[str, float]:
        return self._writer.budget_state(final)

    async def read(self) -> InverterReading:
        over, count = self._doubts.over(self._monotonic()), self._writer.count
        readout = await self._refresh()
        # With no control held, it is for the hand-back to see what they did.
        if self._taken_at_s is not None and count == self._writer.count:
            self._writer.distrust(name for doubt in over for name in doubt.parts if self._is_blind(name))
            self._doubts.forget(over)
        self._check(refusal for refusal in self._control.refuse if refusal.also_reading)
        reading = readout.interpret(self._samples, self._settings.invert_reading)
        return dataclasses.replace(reading, in_control=False) if self._overruled else reading

    async def read_settings(self) -> FoundSettings:
        readout = await self._ready()
        names = [name for step in self._control.restore for name, value in step.items() if value == "found"]
        samples = await self._read_points(readout, names)
        registers = readout.layout.registers
        return {
            name: as_found(registers[name], one) for name, one in samples.items() if one.value is not None
        }

    async def take_control(self) -> None:
        self._taken_at_s = None
        readout = await self._refresh()
        control, connection = self._control, self._read_on
        names = [name for step in (*control.take, *control.cycle()) for name in step]
        await self._read_points(readout, [*names, *(refusal.point for refusal in control.refuse)])
        self._check(control.refuse)
        self._check_status(readout)
        for name in names:
            if name not in readout.layout.registers and not self._profile.points[name].optional:
                raise DeviceError(f"{self._session.name}: cannot be controlled, since it has no {name}")
        if not set(control.watchdog_points) <= readout.layout.registers.keys():
            self._do_without_watchdog("it has no watchdog")
        composer = self._composer(readout)
        composer.for_power(control.min_power_w / 1000)  # fail now if no setpoint could ever be encoded
        commands = composer.commands(control.take)
        # A volatile write is what arms a watchdog, so it is sent even if it changes nothing.
        needed = [one for one in commands if one.wear == "volatile" or not one.stands_in(self._samples)]
        self._writer.begin_taking_control(needed)
        self._overruled, self._handed_back = False, {}
        self._writer.acknowledged = {
            name: list(self._samples[name].words) for name in names if name in self._samples
        }
        tried = {name for step in control.take for name in step}
        self._refused = {name for name in names if name not in tried and self._is_unimplemented(name)}
        for command in needed:
            if set(command.parts).intersection(control.watchdog_points):
                await self._arm(readout, command, connection)
            else:
                await self._write_unless_absent(command, connection)
        self._taken_at_s, self._last_kw, self._in_surplus = self._monotonic(), 0.0, False
        self._zero, self._charged_last = commands, None
        self._renew_at_s = self._taken_at_s + self._renew_every_s

    async def write_power(self, power_kw: float, grid_kw: float | None, deadline_s: float = math.inf) -> None:
        readout, now_s = self._readout, self._monotonic()
        if readout is None or readout.layout is not self._session.layout or self._taken_at_s is None:
            raise DeviceError(f"{self._session.name}: control has not been taken, or must be taken again")
        if not math.isfinite(power_kw):
            raise DeviceError(f"{self._session.name}: the setpoint is not a number")
        self._check_status(readout)
        # Zero is safe whatever has happened to the device since it was last read.
        connection = self._read_on if power_kw else self.connection_number
        if not self._session.link.is_connected or connection != self.connection_number:
            raise LinkError(f"{self._session.name}: the connection was lost")
        device_kw = -power_kw if self._settings.invert_setpoint else power_kw
        seconds, renew = int(now_s - self._taken_at_s) + 1, now_s >= self._renew_at_s
        if power_kw:
            if self._charged_last is not (power_kw > 0):
                await self._confirm_zero(readout)
            self._charged_last, self._zero = power_kw > 0, []
        if self._last_kw:  # settled on the way into zero, so that a standing zero costs no writes
            self._in_surplus = grid_kw is not None and grid_kw < self._last_kw
        self._last_kw = power_kw
        for _ in range(3):
            composer = self._composer(readout)
            commands = composer.for_power(device_kw, seconds, self._in_surplus)
            at_zero = composer.for_power(0.0, seconds, self._in_surplus) if power_kw else commands
            moving = [command for command in commands if command not in at_zero]
            await self._write_cycle(commands, renew, connection, moving, deadline_s)
            deadline_s = math.inf  # a setpoint that went out in the wrong scale must be put right
            if not power_kw:
                self._zero = commands
            scaled = [
                one.name for each in commands for one in each.registers if one.factor_address is not None
            ]
            if not (power_kw and self._scale_moves and await self._scale_moved(readout, scaled)):
                break
        else:
            raise DeviceError(f"{self._session.name}: the setpoint's scale factor changes too fast to write")
        if renew:
            self._renew_at_s = now_s + self._renew_every_s

    async def hand_back(self, found: FoundSettings | None) -> None:
        self._taken_at_s, self._overruled = None, False
        try:
            await self._hand_back(found or {})
        except LinkError:  # often only an idle connection that the device had dropped
            await self._hand_back(found or {})

    async def _hand_back(self, found: FoundSettings) -> None:
        readout = await self._ready(urgent=True)
        control, over = self._control, self._doubts.over(self._monotonic())
        names = [name for step in (*control.release, *control.restore) for name in step]
        state: dict[str, Sample] = {}
        with contextlib.suppress(RefusedError):  # it must be handed back even if it will not say how it is
            state = await self._read_points(readout, readout.state_points)
        await self._read_points(readout, [*names, *readout.phases.names])
        composer = self._composer(readout)
        release, restore = composer.commands(control.release), composer.for_restoring(found)
        final = {name: words for command in (*release, *restore) for name, words in command.parts.items()}
        has_ended = readout.in_control(state) is False
        if self._last_status in _NO_ZERO:
            ending = composer.commands(step for step in control.release if not control.holds_at_zero(step))
            if has_ended := await self._end_control(readout, ending, restore):
                release = [command for command in release if command not in ending]
            else:
                release = []
        if has_ended:  # what cannot be read back is now the inverter's own to set
            release = [command for command in release if command.is_readable]
        self._writer.begin_change()
        await self._settle(readout, self._outstanding(release))
        # Only now: a longer timer or wider limits must never meet a command that still stands.
        await self._restore(readout, restore)
        self._doubts.forget(over)
        self._handed_back = final

    async def _end_control(self, readout: Readout, ending: list[Command], restore: list[Command]) -> bool:
        """Without a zero. False for a device on which only the watchdog can."""
        if ending:
            self._writer.begin_change()
            await self._settle(readout, self._outstanding(ending))
            return True
        telling = {condition.point for condition in self._profile.readings.in_control}
        if modes := [command for command in restore if telling.intersection(command.parts)]:
            await self._restore(readout, modes)
            return True
        if self._outstanding(restore):
            raise DeviceError(f"{self._session.name}: not handed back, since that would take a zero")
        return False

    async def _restore(self, readout: Readout, commands: Iterable[Command]) -> None:
        restoring = self._outstanding(commands)
        self._writer.begin_restoring(restoring)
        await self._settle(readout, restoring)

    def _outstanding(self, commands: Iterable[Command]) -> list[Command]:
        return [
            command
            for command in commands
            if not (command.stands_in(self._samples) or any(map(self._is_unimplemented, command.parts)))
        ]

    async def _settle(self, readout: Readout, needed: Sequence[Command]) -> None:
        """Try every command, whatever becomes of the others, then see that they all stand."""
        connection, refusals = self.connection_number, {}
        sizes = self._control.power_points()
        for command in needed:
            # A restored limit or rate that met a new command could drive the battery either way.
            widens = any(name in sizes and any(words) for name, words in command.parts.items())
            directions = (-1, 1) if widens and command.is_readable else ()
            try:
                await self._writer.send(command, connection, directions=directions, hands_back=True)
            except RefusedError as refusal:
                refusals[next(iter(command.parts))] = refusal
        await self._read_points(readout, [name for command in needed for name in command.parts])
        for command in needed:
            name = next(iter(command.parts))
            stands = command.stands_in(self._samples) if command.is_readable else name not in refusals
            if not stands:
                cause = refusals.get(name) or f"{self._session.name}: the write was acknowledged but not kept"
                raise DeviceError(f"{cause}, so {name} is not handed back")

    async def _write_cycle(
        self,
        commands: Sequence[Command],
        renew: bool,
        connection: int,
        moving: Sequence[Command],
        deadline_s: float,
    ) -> None:
        """`moving` are the commands that a zero would not write. Once one is out, the rest follow."""
        self._writer.begin_change()
        in_doubt = self._doubts.points
        for command in commands:
            if self._refused.intersection(command.parts):
                continue
            needed = any(
                self._writer.acknowledged.get(name) != words for name, words in command.parts.items()
            )
            if command.wear == "volatile":
                needed = needed or renew or any(name in self._control.every_tick for name in command.parts)
                needed = needed or not in_doubt.isdisjoint(command.parts)
            elif renew and command.is_readable and not command.stands_in(self._samples):
                needed = needed or self.may_change()  # acknowledged but not kept
            if not needed:
                continue
            try:
                if command in moving:
                    directions = (1 if self._charged_last else -1,)
                    await self._writer.send(command, connection, directions=directions, deadline_s=deadline_s)
                    deadline_s = math.inf
                else:
                    await self._writer.send(command, connection)
            except RefusedError as refusal:
                if not (command.is_optional and refusal.code <= 3):
                    raise
                self._refused.update(command.parts)

    async def _confirm_zero(self, readout: Readout) -> None:
        """Before a reversal. Some gateways acknowledge a write and then lose it."""
        lasting = [
            command
            for command in self._zero
            if command.is_readable
            and not command.is_optional
            and not set(command.parts).intersection(self._control.watchdog_points)
        ]
        samples = await self._read_points(readout, [name for command in lasting for name in command.parts])
        lost = [
            name
            for command in lasting
            for name, words in command.parts.items()
            if samples[name].value is not None and list(samples[name].words) != words
        ]
        self._writer.distrust(lost)
        if lost:
            raise DeviceError(f"{self._session.name}: a zero was acknowledged but not kept")

    async def _write_unless_absent(self, command: Command, connection: int) -> None:
        """A point that reads as not implemented may only be unset, so it is tried all the same."""
        try:
            await self._writer.send(command, connection)
        except RefusedError as refusal:
            if not (refusal.lasting and all(map(self._is_unimplemented, command.parts))):
                raise
            self._refused.update(command.parts)

    async def _arm(self, readout: Readout, command: Command, connection: int) -> None:
        try:
            await self._writer.send(command, connection)
        except RefusedError as refusal:
            if refusal.code > 3:
                raise
            self._refused.update(command.parts)
        samples = await self._read_points(readout, command.parts)
        for register in command.registers:
            wanted = register.decode(command.parts[register.name], samples[register.name].exponent or 0).value
            value = samples[register.name].value
            # A timer may already be counting down; anything else must read back as written.
            is_timer = wanted == self.traits.watchdog_s
            if value is None or not (value == wanted or (is_timer and 0 < value < (wanted or 0))):
                self._do_without_watchdog(f"its watchdog does not take a setting ({register.name})")

    def _do_without_watchdog(self, cause: str) -> None:
        if not self._settings.accept_no_watchdog:
            raise DeviceError(
                f"{self._session.name}: not controlled, since {cause} and would keep the last setpoint if "
                "this program died; set accept_no_watchdog = true under [inverter] to accept that"
            )
        self.traits = dataclasses.replace(self.traits, watchdog_s=None)

    async def _ready(self, *, urgent: bool = False) -> Readout:
        layout = await self._session.ready(urgent=urgent)
        if self._readout is None or self._readout.layout is not layout:
            self._readout = Readout(self._profile, layout)
            self._limits_due_s = -math.inf
        return self._readout

    async def _refresh(self) -> Readout:
        readout = await self._ready()
        connection, now_s = self.connection_number, self._monotonic()
        if now_s >= self._limits_due_s:
            await self._read_blocks(readout, readout.slow_blocks)
            self._limits_due_s = now_s + LIMITS_REFRESH_S
        samples = await self._read_blocks(readout, readout.fast_blocks)
        if unseen := self._doubts.points - samples.keys():
            await self._read_points(readout, unseen)
        self._session.note_success()
        self._read_on = connection
        return readout

    async def _read_points(self, readout: Readout, names: Iterable[str]) -> dict[str, Sample]:
        return await self._read_blocks(readout, readout.layout.plan(names))

    async def _read_blocks(self, readout: Readout, blocks: Sequence[Block]) -> dict[str, Sample]:
        count = self._writer.count
        samples = await self._session.read(blocks)
        if count == self._writer.count:  # or an overdue read could pass for a late write
            self._look_for_late_writes(samples)
        if (status := readout.status(samples)) is not InverterStatus.UNKNOWN:
            self._last_status = status
        for name in self._writer.acknowledged:
            if name in samples and name in self._samples:
                self._scale_moves |= samples[name].exponent != self._samples[name].exponent
        self._samples.update(samples)
        return samples

    def _look_for_late_writes(self, samples: Mapping[str, Sample]) -> None:
        points = self._profile.points
        read = {name: list(sample.words) for name, sample in samples.items() if points[name].wear}
        for doubt in self._doubts.observe(read):
            self._writer.distrust(doubt.parts)
            self._overruled |= doubt.hands_back and self._taken_at_s is not None

    async def _scale_moved(self, readout: Readout, names: Sequence[str]) -> bool:
        """A factor that changed between the read and the write has made the setpoint tenfold or a tenth."""
        used = [self._samples[name].exponent for name in names]
        samples = await self._read_points(readout, names)
        return used != [samples[name].exponent for name in names]

    def _composer(self, readout: Readout) -> Composer:
        return Composer(
            self._control, readout, self._samples, int(self._settings.revert_s), self._session.name
        )

    def _check(self, refusals: Iterable[Refusal]) -> None:
        for refusal in refusals:
            if holds(refusal, self._samples):
                raise DeviceError(f"{self._session.name}: {refusal.because}")

    def _check_status(self, readout: Readout) -> None:
        if (status := readout.status(self._samples)) in _NO_ZERO:
            raise DeviceError(f"{self._session.name}: gets no setpoint while it reports {status}")

    def _is_blind(self, name: str) -> bool:
        return name not in self._profile.points or self._profile.points[name].write_only

    def _is_unimplemented(self, name: str) -> bool:
        point = self._profile.points[name]
        return point.optional and not point.write_only and value_of(self._samples, name) is None
