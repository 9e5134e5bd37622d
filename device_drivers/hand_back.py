"""Ending external control, and putting an inverter's settings back."""

from collections.abc import Iterable, Sequence

from device_drivers.api import DeviceError, FoundSettings
from device_drivers.channel import Channel
from device_drivers.commands import Command, Composer
from device_drivers.link import RefusedError
from device_drivers.readout import Readout


class HandBack:
    """One attempt."""

    def __init__(self, channel: Channel, readout: Readout) -> None:
        self._channel = channel
        self._readout = readout
        self._control = channel.profile.control
        self._writer = channel.writer
        self.has_ended = False  # it says that it is not under external control
        self.knows_solar = False

    async def look(self, needs_solar: bool) -> None:
        """It must be handed back even if it will not say how it is."""
        channel, readout, control = self._channel, self._readout, self._control
        try:
            state = await channel.read_points(readout, readout.state_points)
            self.has_ended = readout.in_control(state) is False
        except RefusedError:
            pass
        try:
            solar = await channel.read_points(readout, readout.solar_w.names if needs_solar else ())
            self.knows_solar = readout.solar_kw(solar) is not None
        except RefusedError:
            pass
        names = [name for step in (*control.release, *control.restore) for name in step]
        await channel.read_points(readout, [*names, *readout.phases.names])

    async def carry_out(
        self, composer: Composer, found: FoundSettings, may_zero: bool
    ) -> dict[str, list[int]]:
        """Gives the words, by point, that must stand from now on."""
        control, has_ended = self._control, self.has_ended
        release, restore = composer.commands(control.release), composer.for_restoring(found)
        final = {name: words for command in (*release, *restore) for name, words in command.parts.items()}
        if not may_zero:
            ending = composer.commands(step for step in control.release if not control.holds_at_zero(step))
            if has_ended := await self._end_control(ending, restore):
                release = [command for command in release if command not in ending]
            else:
                release = []
        if has_ended:  # what cannot be read back is now the inverter's own to set
            samples = self._channel.samples
            release = [one for one in release if one.is_readable or one.is_seen_to_differ(samples)]
        self._writer.begin_change()
        await self._settle(self._outstanding(release))
        # Only now: a longer timer or wider limits must never meet a command that still stands.
        await self._restore(restore)
        return final

    async def _end_control(self, ending: list[Command], restore: list[Command]) -> bool:
        """Without a zero. False for a device on which only the watchdog can."""
        if ending:
            self._writer.begin_change()
            await self._settle(self._outstanding(ending))
            return True
        telling = {condition.point for condition in self._channel.profile.readings.in_control}
        if modes := [command for command in restore if telling.intersection(command.parts)]:
            await self._restore(modes)
            return True
        if self._outstanding(restore):
            raise self._channel.error("not handed back, since that would take a zero")
        return False

    async def _restore(self, commands: Iterable[Command]) -> None:
        restoring = self._outstanding(commands)
        self._writer.begin_restoring(restoring)
        await self._settle(restoring)

    def _outstanding(self, commands: Iterable[Command]) -> list[Command]:
        channel = self._channel
        return [
            command
            for command in commands
            if not (command.stands_in(channel.samples) or any(map(channel.is_unimplemented, command.parts)))
        ]

    async def _settle(self, needed: Sequence[Command]) -> None:
        """Try every command, whatever becomes of the others, then see that they all stand."""
        channel, refusals = self._channel, {}
        connection, sizes = channel.connection_number, self._control.power_points()
        for command in needed:
            # A restored limit or rate that met a new command could drive the battery either way.
            widens = any(name in sizes and any(words) for name, words in command.parts.items())
            directions = (-1, 1) if widens and command.is_readable else ()
            try:
                await self._writer.send(command, connection, directions=directions, hands_back=True)
            except RefusedError as refusal:
                refusals[next(iter(command.parts))] = refusal
        await channel.read_points(self._readout, [name for command in needed for name in command.parts])
        for command in needed:
            name = next(iter(command.parts))
            stands = command.stands_in(channel.samples) if command.is_readable else name not in refusals
            if not stands:
                cause = refusals.get(name) or channel.error("the write was acknowledged but not kept")
                raise DeviceError(f"{cause}, so {name} is not handed back")
