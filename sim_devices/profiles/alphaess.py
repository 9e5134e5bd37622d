"""An AlphaESS SMILE under dispatch."""

from collections.abc import Collection

from sim_devices.device import Inverter
from sim_devices.quirks import Quirks
from sim_devices.registers import NO_SENTINELS, Setting, Table
from sim_devices.world import World

_WORK_MODES = {"running": 1, "off_grid": 2, "asleep": 0, "fault": 4}
_NO_POWER = 32_000
_UP_TO_SOC = 2
_BATTERY_VOLTS = 100


class AlphaEss(Inverter):
    """One block, whose power is 32000 + discharge. It runs up to a state of charge, or for its duration."""

    default_unit = 85

    def __init__(self, world: World, quirks: Quirks, unit: int | None) -> None:
        super().__init__(world, quirks, unit)
        table = self.serve(Table(NO_SENTINELS), self.unit)
        self._add_measurements(table)
        self._started = table.setting(0x0880, "u16", 0, "doubtful", (0, 1))
        self._power = table.setting(0x0881, "i32", _NO_POWER, "doubtful")
        table.setting(0x0883, "i32", _NO_POWER, "doubtful")
        self._mode = table.setting(0x0885, "u16", 0, "doubtful")
        self._until_soc = table.setting(0x0886, "u16", 0, "doubtful", range(256))
        self._duration_s = table.setting(0x0887, "u32", 0, "doubtful")

    def _add_measurements(self, table: Table) -> None:
        for start, end in ((0x0010, 0x0037), (0x0100, 0x0149), (0x0400, 0x0441), (0x0640, 0x0654)):
            table.fill(start, [0] * (end - start))
        table.grid(0x0014, "u16", lambda now: now.volts)
        table.grid(0x001A, "u16", lambda now: 100 * now.hertz)
        table.grid(0x0021, "i32", lambda now: now.watts)
        table.strings((0x041F, 0x0423), "u32")
        table.live(0x0440, "u16", lambda _: _WORK_MODES[self.world.state])
        table.text(0x064A, 10, "SIMULATED")
        if self.quirks.has_battery:
            self._battery_volts(table, 0x0100, "u16", 10 * _BATTERY_VOLTS)
            table.battery(0x0102, "u16", lambda now: 1000 * now.soc_fraction)
            for address in (0x0111, 0x0112):
                table.constant(address, "u16", 10 * self.rating_w / _BATTERY_VOLTS)
            table.constant(0x0119, "u16", self.capacity_wh / 100)
            table.battery(0x0126, "i16", lambda now: -now.watts)

    def _commanded_w(self) -> float | None:
        if not self._started.value or self._mode.value != _UP_TO_SOC:
            return None
        watts = _NO_POWER - self._power.value
        to_go = 0.004 * self._until_soc.value - self.world.battery.soc_fraction
        return watts if watts * to_go >= 0 else 0.0

    def _written(self, settings: Collection[Setting]) -> None:
        if self._started in settings:
            self._restart_watchdog(self._duration_s.value * self._started.value)

    def _lapse(self) -> None:
        self._started.value = 0
