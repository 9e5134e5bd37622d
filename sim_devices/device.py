"""What all simulated devices share, and what all inverters share."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable
from itertools import product
from statistics import fmean
from typing import NamedTuple

from device_drivers.codecs import Kind
from sim_devices.battery import HISTORY_LENGTH
from sim_devices.faults import Fault
from sim_devices.modbus import frames
from sim_devices.modbus.frames import READ_HOLDING, Refusal
from sim_devices.modbus.server import DEFAULT_MAX_CONNECTIONS
from sim_devices.quirks import Quirks
from sim_devices.registers import Setting, Table, Wear
from sim_devices.world import Sample, World

# Rounding in a controller's sum of setpoint and solar power.
_ROUNDING_W = 3


class Write(NamedTuple):
    time_s: float
    unit: int
    address: int
    words: tuple[int, ...]
    exception: int | None  # the code, if it was refused


class WriteLog:
    def __init__(self) -> None:
        self.count = 0  # requests, refused ones included
        self.latest: deque[Write] = deque(maxlen=HISTORY_LENGTH)
        self.by_address: Counter[int] = Counter()  # accepted writes, by each value's first register
        self.by_wear: Counter[Wear] = Counter()


class Device:
    """A register map that refuses writes. Subclasses build theirs in `__init__`."""

    default_unit = 1
    max_connections = DEFAULT_MAX_CONNECTIONS
    max_read_count = frames.MAX_READ_COUNT

    def __init__(self, world: World, quirks: Quirks, unit: int | None) -> None:
        self.world = world
        self.quirks = quirks
        self.unit = self.default_unit if unit is None else unit
        self.meter_unit = self.unit  # where its grid reading is
        self.writes = WriteLog()
        self._tables: dict[tuple[int, int], Table] = {}

    def serve(self, table: Table, unit: int, functions: Iterable[int] = (READ_HOLDING,)) -> Table:
        self._tables.update({(unit, function): table for function in functions})
        return table

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        table = self._table(unit, function)
        if count > self.max_read_count:
            raise Refusal(frames.ILLEGAL_VALUE)
        return table.read(address, count, Sample(self.world))

    def write(self, unit: int, function: int, address: int, words: tuple[int, ...]) -> None:
        now_s, code = self.world.timeline.now_s(), None
        try:
            self._store(self._table(unit, READ_HOLDING).parse_write(address, words))
        except Refusal as refusal:
            code = refusal.code
            raise
        finally:
            self.writes.count += 1
            self.writes.latest.append(Write(now_s, unit, address, words, code))

    def _store(self, changes: dict[Setting, float]) -> None:
        raise Refusal(frames.ILLEGAL_ADDRESS)

    def _table(self, unit: int, function: int) -> Table:
        if table := self._tables.get((unit, function)):
            return table
        is_known = any(unit == served for served, _ in self._tables)
        raise Refusal(frames.ILLEGAL_FUNCTION if is_known else frames.NO_SUCH_UNIT)


class Inverter(Device, ABC):
    """Until it is attached to the battery it only measures, and so can stand in as a meter."""

    setpoint_means = "battery"

    def __init__(self, world: World, quirks: Quirks, unit: int | None) -> None:
        super().__init__(world, quirks, unit)
        self.rating_w = 1000 * world.battery.spec.max_power_kw
        self.ac_rating_w = 1000 * world.solar.ac_rating_kw if world.solar else self.rating_w
        self.capacity_wh = 1000 * world.battery.spec.capacity_kwh
        self.write_listeners: list[Callable[[], None]] = []  # called after each write that took effect
        self._is_attached = False
        self._ac_setpoints: Collection[Setting] = ()  # those that share an AC setpoint equally
        self._solar_at_write_w: dict[Setting | None, list[float]] = {}  # None: at the last write of any

    def attach(self) -> None:
        self._is_attached = True
        self.world.faults.listeners.append(self._fault_changed)
        self._command()

    @property
    def watchdog_remaining_s(self) -> float | None:
        """None while no watchdog is running."""
        return self.world.timeline.remaining_s(self)

    def settings(self, wear: Wear | None = None) -> dict[int, float]:
        """Every writable value, or those of one class, by address."""
        self.world.timeline.now_s()
        return {each.address: each.value for each in self._settings() if wear in (None, each.wear)}

    @abstractmethod
    def _commanded_w(self) -> float | None:
        """What the settings ask, + for charge or for AC intake. None: the inverter decides for itself."""

    @abstractmethod
    def _written(self, settings: Collection[Setting]) -> None:
        """React to a write that was accepted: this is where the watchdog restarts."""

    @abstractmethod
    def _lapse(self) -> None:
        """The watchdog has run out."""

    def _check(self, settings: Collection[Setting]) -> None:
        """Raise Refusal if the new values are not acceptable together."""

    def _is_resting(self) -> bool:
        """For one that takes no exact zero: whether its settings are what stands for one."""
        return False

    def _battery_volts(self, table: Table, address: int, kind: Kind, counts_at_rest: float) -> None:
        sag = self.quirks.voltage_sag

        def counts(sample: Sample) -> float:
            watts = 0.0 if sample.battery is None else sample.battery.watts
            return counts_at_rest * (1 + sag * watts / self.rating_w)

        table.live(address, kind, counts)

    def _reboot(self) -> None:
        for setting in self._settings():
            if setting.wear != "stored":
                setting.value = setting.initial

    def _restart_watchdog(self, timeout_s: float) -> None:
        """A time-out of 0 stops it."""

        def lapse() -> None:
            if not self.quirks.broken_revert_timer:
                self._lapse()
                self._command()

        timeline = self.world.timeline
        if timeout_s:
            timeline.set_timer(self, timeline.now_s() + timeout_s, lapse)
        else:
            timeline.cancel_timer(self)

    def _store(self, changes: dict[Setting, float]) -> None:
        if not self._is_attached:
            raise Refusal(frames.ILLEGAL_ADDRESS)
        faults = self.world.faults
        if faults.find("inverter", "discard_writes"):
            return
        was_controlled = self._commanded_w() is not None
        before = {setting: setting.value for setting in changes}
        _assign(changes)
        try:
            self._check(changes)
            if was_controlled and self._commanded_w() is None and faults.find("inverter", "refuse_hand_back"):
                raise Refusal(frames.DEVICE_FAILURE)
        except Refusal:
            _assign(before)
            raise
        self.writes.by_address.update(setting.address for setting in changes)
        self.writes.by_wear.update(setting.wear for setting in changes)
        self._solar_at_write_w.update(dict.fromkeys((None, *changes), self.world.known_solar_w()))
        self._written(changes)
        self._command()
        for listener in self.write_listeners:
            listener()

    def _command(self) -> None:
        obeys = self.quirks.external_control_enabled and self.quirks.has_battery
        watts = self._commanded_w() if obeys else None
        solar_kw = None
        if (
            watts is not None
            and self.world.solar
            and (self.quirks.setpoint_means or self.setpoint_means) == "ac"
        ):
            known_w = [self._solar_at_write_w.get(one, [0.0]) for one in self._ac_setpoints or (None,)]
            meanings_w = [self._without_rounding(watts + fmean(shares)) for shares in product(*known_w)]
            meant_w = 0.0 if 0 in meanings_w else meanings_w[0]
            watts, solar_kw = meant_w, (meant_w - watts) / 1000
        setpoint_kw = None if watts is None else watts / 1000 + 0.0  # never -0.0
        self.world.battery.command(setpoint_kw, resting=self._is_resting(), allowed_solar_kw=solar_kw)

    def _status_code(self, usual: int) -> int:
        code = self.quirks.status_code
        return usual if code is None or self.world.state == "running" else code

    def _without_rounding(self, watts: float) -> float:
        marks_w = (0.0, self.rating_w, -self.rating_w)
        return next((mark_w for mark_w in marks_w if abs(watts - mark_w) <= _ROUNDING_W), watts)

    def _without_grid_w(self, charge_w: float) -> float:
        """What is left of a charge that the grid may not supply."""
        return min(charge_w, 1000 * self.world.battery.past_solar_kw(0.0))

    def _settings(self) -> list[Setting]:
        return [setting for table in set(self._tables.values()) for setting in table.settings.values()]

    def _fault_changed(self, fault: Fault, began: bool) -> None:
        if began and (fault.kind, fault.device) == ("reboot", "inverter"):
            self._restart_watchdog(0)
            self._reboot()
            self._command()


class WindowInverter(Inverter):
    """Its own choice of power goes on, within a window. On some, any request restarts the watchdog."""

    def attach(self) -> None:
        super().attach()
        self.world.battery.own_power_listeners.append(self._command)

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        if self.quirks.reads_restart_timer and self.watchdog_remaining_s is not None:
            self._written(())
        return super().read(unit, function, address, count)


def _assign(values: dict[Setting, float]) -> None:
    for setting, value in values.items():
        setting.value = value
