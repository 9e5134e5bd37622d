"""A SolaX X1 or X3 Hybrid of the fourth generation."""

from collections.abc import Collection

from sim_devices.device import Inverter
from sim_devices.modbus.frames import ILLEGAL_ADDRESS, READ_INPUT, Refusal
from sim_devices.quirks import Quirks
from sim_devices.registers import NO_SENTINELS, Setting, Table
from sim_devices.world import World

_RUN_MODES = {"running": 2, "fault": 3, "off_grid": 7, "asleep": 10}
_OFF, _BATTERY_POWER, _AT_REST = 0, 4, 5
_BATTERY_VOLTS = 200


class Solax(Inverter):
    """One block of 15 registers, + for discharge. It cannot be read back, and counts only when whole."""

    def __init__(self, world: World, quirks: Quirks, unit: int | None) -> None:
        super().__init__(world, quirks, unit)
        self._add_measurements(self.serve(Table(NO_SENTINELS, low_first=True), self.unit, (READ_INPUT,)))
        table = self.serve(Table(NO_SENTINELS, low_first=True), self.unit)
        table.fill(0, [0] * 0x130)
        table.text(0, 7, "H34TSIMULATED")
        table.setting(0x56, "u16", 0, "doubtful", (0, 1), write_only=True)
        self._mode = table.setting(
            0x7C, "u16", _OFF, allowed=(_OFF, _BATTERY_POWER, _AT_REST), write_only=True
        )
        for address in (0x7D, 0x82, 0x83):
            table.setting(address, "u16", 0, write_only=True)
        for address in (0x7E, 0x80, 0x84, 0x86):
            table.setting(address, "i32", 0, write_only=True)
        self._timeout_s = table.setting(0x88, "u16", 0, allowed=range(28_801), write_only=True)
        self._watts = table.setting(0x89, "i32", 0, write_only=True)

    def _add_measurements(self, table: Table) -> None:
        table.fill(0, [0] * 0x130)
        table.grid(0x00, "u16", lambda now: 10 * now.volts)
        table.grid(0x07, "u16", lambda now: 100 * now.hertz)
        table.live(0x09, "u16", lambda _: _RUN_MODES[self.world.state])
        table.strings((0x0A, 0x0B), "u16")
        table.grid(0x46, "i32", lambda now: -now.watts)
        table.live(0x100, "u16", lambda _: self._mode.value)
        if self.quirks.has_battery:
            self._battery_volts(table, 0x14, "i16", 10 * _BATTERY_VOLTS)
            table.battery(0x16, "i16", lambda now: now.watts)
            table.battery(0x1C, "u16", lambda now: 100 * now.soc_fraction)
            for address in (0x24, 0x25):
                table.constant(address, "u16", 10 * self.rating_w / _BATTERY_VOLTS)
            table.constant(0x26, "u32", self.capacity_wh)

    def _commanded_w(self) -> float | None:
        return {_BATTERY_POWER: -self._watts.value, _AT_REST: 0.0}.get(int(self._mode.value))

    def _check(self, settings: Collection[Setting]) -> None:
        is_whole = self._mode in settings and self._watts in settings
        if self._mode.value != _OFF and not is_whole and any(one.address >= 0x7C for one in settings):
            raise Refusal(ILLEGAL_ADDRESS)

    def _written(self, settings: Collection[Setting]) -> None:
        if self._mode in settings:
            self._restart_watchdog(self._timeout_s.value if self._mode.value else 0)
        if not self._mode.value:
            self._reboot()  # the block holds commands, and no settings

    def _lapse(self) -> None:
        self._reboot()
