"""A three-phase Deye or Sunsynk hybrid in remote mode."""

from collections.abc import Collection

from sim_devices.device import Inverter
from sim_devices.modbus.frames import ILLEGAL_FUNCTION, WRITE_MANY, Refusal
from sim_devices.quirks import Quirks
from sim_devices.registers import NO_SENTINELS, Setting, Table
from sim_devices.world import World

_STATES = {"running": 2, "off_grid": 2, "asleep": 0, "fault": 4}
_INVERTER_RELAY, _GRID_RELAY = 1, 4
_BATTERY_SIDE, _POWER = 1, 2
_NEVER = 0xFFFF


class Deye(Inverter):
    """Thousandths of the rating, + for discharge. A zero is not acted on from further than one count away."""

    def __init__(self, world: World, quirks: Quirks, unit: int | None) -> None:
        super().__init__(world, quirks, unit)
        self._latched = 0.0
        table = self.serve(Table(NO_SENTINELS, low_first=True), self.unit)
        self._add_measurements(table)
        table.fill(1100, [0] * 22)
        self._remote = table.setting(1100, "u16", 0, "doubtful", (0, 1))
        timeout_s = quirks.leftover_revert_s or _NEVER
        self._timeout_s = table.setting(1101, "u16", timeout_s, "doubtful", {*range(10, 18_001), _NEVER})
        self._side = table.setting(1104, "u16", 0, "doubtful", range(3))
        self._kind = table.setting(1105, "u16", 0, "doubtful", range(6))
        self._share = table.setting(1109, "i16", 0, "doubtful", range(-1200, 1201))

    def write(self, unit: int, function: int, address: int, words: tuple[int, ...]) -> None:
        if function != WRITE_MANY:
            raise Refusal(ILLEGAL_FUNCTION)
        super().write(unit, function, address, words)

    def _add_measurements(self, table: Table) -> None:
        world, is_high = self.world, self.quirks.high_voltage
        count_w, volts = (10, 300) if is_high else (1, 50)
        for start, end in ((0, 230), (500, 720)):
            table.fill(start, [0] * (end - start))
        table.constant(0, "u16", 0x0600 if is_high else 0x0500)
        table.text(3, 5, "SIMULATED")
        table.constant(20, "u32", 10 * self.ac_rating_w)
        table.live(500, "u16", lambda _: _STATES[world.state])
        table.live(552, "u16", lambda _: _INVERTER_RELAY | _GRID_RELAY * (world.state != "off_grid"))
        table.grid(598, "u16", lambda now: 10 * now.volts)
        table.grid(609, "u16", lambda now: 100 * now.hertz)
        table.grid(625, "i16", lambda now: now.watts)
        table.grid(690, "i16", lambda now: round(now.watts) >> 16)
        table.strings((672, 673), "u16", count_w)
        if self.quirks.has_battery:
            for address in (212, 213):
                table.constant(address, "u16", self.rating_w // volts)
            self._battery_volts(table, 587, "u16", volts * (10 if is_high else 100))
            table.battery(588, "u16", lambda now: 100 * now.soc_fraction)
            table.battery(590, "i16", lambda now: -now.watts / count_w)

    def _commanded_w(self) -> float | None:
        if not self._remote.value:
            return None
        is_battery_power = (self._side.value, self._kind.value) == (_BATTERY_SIDE, _POWER)
        return -self._latched * self.ac_rating_w / 1000 if is_battery_power else 0.0

    def _written(self, settings: Collection[Setting]) -> None:
        if self._share.value or abs(self._latched) <= 1 or not self._remote.value:
            self._latched = self._share.value
        is_armed = self._remote.value and self._timeout_s.value != _NEVER
        if not is_armed or self._timeout_s in settings or self._remote in settings:
            self._restart_watchdog(self._timeout_s.value if is_armed else 0)

    def _lapse(self) -> None:
        self._remote.value = 0
