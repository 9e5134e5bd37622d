"""A Solis S5 or S6 hybrid with remote dispatch."""

from collections.abc import Collection

from sim_devices.device import Inverter
from sim_devices.modbus.frames import READ_INPUT
from sim_devices.quirks import Quirks
from sim_devices.registers import NO_SENTINELS, Setting, Table
from sim_devices.world import World

# Without the grid it shows an alarm.
_STATES = {"running": 3, "asleep": 7, "off_grid": 0x1015, "fault": 0x1030}
_FORCED_CHARGE, _FORCED_DISCHARGE = 0x1060, 0x1061
_HOLD, _BATTERY_POWER = 1, 2
_ALLOW = 1
_BATTERY_VOLTS = 50


class Solis(Inverter):
    """Two blocks, in tens of watts and + for charge. A write to a part of the second is dropped."""

    def __init__(self, world: World, quirks: Quirks, unit: int | None) -> None:
        super().__init__(world, quirks, unit)
        self._grid_may_charge = False
        self._add_measurements(self.serve(Table(NO_SENTINELS), self.unit, (READ_INPUT,)))
        table = self.serve(Table(NO_SENTINELS), self.unit)
        self._master = table.setting(44_100, "u16", 0, allowed=(0, 1))
        self._minutes = table.setting(44_101, "u16", 5, allowed=range(1, 1441))
        table.setting(44_102, "u16", 0)
        for address in (44_103, 44_104):
            table.setting(address, "i16", -1)
        self._mode = table.setting(44_105, "u16", _HOLD, allowed=(_HOLD, _BATTERY_POWER))
        self._tens_w = table.setting(44_106, "i32", 0)
        self._functions = table.setting(44_108, "u16", 0)
        self._dispatch = [
            self._mode,
            self._tens_w,
            self._functions,
            table.setting(44_109, "u16", 0, allowed=range(101)),
            table.setting(44_110, "u16", 100, allowed=range(101)),
            table.setting(44_111, "u16", 0),
            table.setting(44_112, "u16", 0),
        ]

    def _add_measurements(self, table: Table) -> None:
        table.fill(33_000, [0] * 290)
        table.text(33_004, 16, "SIMULATED")
        table.solar(33_057, "u32", lambda now: now.solar_watts)
        table.live(33_095, "u16", lambda _: self._state())
        table.grid(33_094, "u16", lambda now: 100 * now.hertz)
        table.grid(33_251, "u16", lambda now: 10 * now.volts)
        table.grid(33_263, "i32", lambda now: -now.watts)
        if not self.quirks.old_firmware:
            table.fill(34_502, [0xAA55, 1])
        if self.quirks.has_battery:
            self._battery_volts(table, 33_133, "u16", 10 * _BATTERY_VOLTS)
            table.battery(33_135, "u16", lambda now: now.watts < 0)
            table.battery(33_139, "u16", lambda now: 100 * now.soc_fraction)
            for address in (33_143, 33_144):
                table.constant(address, "u16", 10 * self.rating_w / _BATTERY_VOLTS)
            table.battery(33_149, "i32", lambda now: abs(now.watts))

    def _state(self) -> int:
        if self.world.state == "running" and (watts := self._commanded_w()):
            return _FORCED_CHARGE if watts > 0 else _FORCED_DISCHARGE
        return _STATES[self.world.state]

    def _store(self, changes: dict[Setting, float]) -> None:
        touched = [setting in changes for setting in self._dispatch]
        if all(touched) or not any(touched) or not self._is_attached:
            super()._store(changes)

    def _commanded_w(self) -> float | None:
        if not self._master.value or self.quirks.old_firmware:
            return None
        watts = 10 * self._tens_w.value if self._mode.value == _BATTERY_POWER else 0.0
        return watts if self._grid_may_charge else self._without_grid_w(watts)

    def _written(self, settings: Collection[Setting]) -> None:
        # The function bits come in pairs, of which 0 changes nothing.
        if choice := int(self._functions.value) >> 4 & 3:
            self._grid_may_charge = choice == _ALLOW
        self._functions.value = 0
        if not self._master.value:
            self._minutes.value = self._minutes.initial
        self._restart_watchdog(60 * self._minutes.value * self._master.value)

    def _lapse(self) -> None:
        self._master.value, self._minutes.value = 0, self._minutes.initial
