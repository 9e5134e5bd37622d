"""Arming an inverter's watchdog and entering external control at zero."""

from collections.abc import Callable

from device_drivers.channel import Channel
from device_drivers.commands import Command, Composer
from device_drivers.layout import holds
from device_drivers.link import RefusedError
from device_drivers.readout import Readout


class TakeOver:
    """One attempt. `do_without_watchdog` is told the cause, and raises unless the owner accepts that."""

    def __init__(
        self, channel: Channel, readout: Readout, do_without_watchdog: Callable[[str], None]
    ) -> None:
        self._channel = channel
        self._readout = readout
        self._control = control = channel.profile.control
        self._connection = channel.read_on
        self._do_without_watchdog = do_without_watchdog
        self._names = [name for step in (*control.take, *control.cycle()) for name in step]

    async def look(self) -> None:
        """Read what it would change, and raise if the profile refuses this device."""
        control = self._control
        tested = [condition.point for condition in (*control.refuse, *control.no_watchdog_when)]
        await self._channel.read_points(self._readout, [*self._names, *tested])
        self._channel.check(control.refuse)

    def plan(self, composer: Composer, waking: bool) -> tuple[list[Command], list[Command]]:
        """All the commands, and those of them that must be sent. Nothing has been written if it raises."""
        channel, control, registers = self._channel, self._control, self._readout.layout.registers
        for name in self._names:
            if name not in registers and not channel.profile.points[name].optional:
                raise channel.error(f"cannot be controlled, since it has no {name}")
        if not set(control.watchdog_points) <= registers.keys():
            self._do_without_watchdog("it has no watchdog")
        if any(holds(condition, channel.samples) for condition in control.no_watchdog_when):
            self._do_without_watchdog("this model is reported to ignore its watchdog")
        composer.for_power(control.min_power_w / 1000)  # fail now if no setpoint could ever be encoded
        commands = composer.commands((*control.wake, *control.take) if waking else control.take)
        # A volatile write is what arms a watchdog, so it is sent even if it changes nothing.
        needed = [one for one in commands if one.wear == "volatile" or not one.stands_in(channel.samples)]
        channel.writer.begin_taking_control(needed)
        return commands, needed

    async def carry_out(self, needed: list[Command], watchdog_s: float | None) -> None:
        channel, samples = self._channel, self._channel.samples
        channel.writer.acknowledged = {
            name: list(samples[name].words) for name in self._names if name in samples
        }
        tried = {name for step in self._control.take for name in step}
        channel.refused = {
            name for name in self._names if name not in tried and channel.is_unimplemented(name)
        }
        for command in needed:
            if set(command.parts).intersection(self._control.watchdog_points):
                await self._arm(command, watchdog_s)
            else:
                await self._write_unless_absent(command)

    async def _write_unless_absent(self, command: Command) -> None:
        """A point that reads as not implemented may only be unset, so it is tried all the same."""
        try:
            await self._channel.writer.send(command, self._connection)
        except RefusedError as refusal:
            if not (refusal.lasting and all(map(self._channel.is_unimplemented, command.parts))):
                raise
            self._channel.refused.update(command.parts)

    async def _arm(self, command: Command, watchdog_s: float | None) -> None:
        try:
            await self._channel.writer.send(command, self._connection)
        except RefusedError as refusal:
            # A block that also holds the setpoint cannot be done without.
            if refusal.code > 3 or self._control.power_points().intersection(command.parts):
                raise
            self._channel.refused.update(command.parts)
        samples = await self._channel.read_points(self._readout, command.parts)
        for register in command.registers:
            if register.name not in self._control.watchdog_points or register.point.write_only:
                continue
            sample = samples[register.name]
            wanted = register.decode(command.parts[register.name], sample.exponent or 0).value
            # A timer may already be counting down; anything else must read back as written.
            counts_down = wanted == watchdog_s and 0 < (sample.value or 0) < (wanted or 0)
            if sample.value is None or not (sample.value == wanted or counts_down):
                self._do_without_watchdog(f"its watchdog does not take a setting ({register.name})")
