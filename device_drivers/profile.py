"""The schema of a device profile. docs/profiles.md describes each key."""

import re
from collections.abc import Iterator
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from device_drivers.codecs import Kind
from device_drivers.settings import Baud, Port, Unit, WordOrder

Address = Annotated[int, Meta(ge=0, le=65535)]
Seconds = Annotated[float, Meta(ge=0, le=3600)]
Number = Annotated[float, Meta(ge=-1e12, le=1e12)]
Table = Literal["holding", "input"]
Symbol = Literal["watts", "-watts", "percent", "-percent", "revert_s", "seconds", "found"]
# Neighbouring points and their values, sent as one request.
Step = Annotated[dict[str, Number | Symbol], Meta(min_length=1)]
# Sums of points, such as "charging - discharging".
Sums = tuple[str, ...]

POWER_SYMBOLS = frozenset({"watts", "-watts", "percent", "-percent"})
_SUM = re.compile(r"\s*-?\s*\w+(\s*[+-]\s*\w+)*\s*")


def terms(text: str) -> list[tuple[int, str]]:
    """The signs and point names of a sum."""
    if not _SUM.fullmatch(text):
        raise ValueError(f'{text!r} is not a sum of points such as "a + b - c"')
    return [(-1 if sign == "-" else 1, name) for sign, name in re.findall(r"([+-]?)\s*(\w+)", text)]


class _Table(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class Condition(_Table, frozen=True):
    point: str
    one_of: tuple[Number, ...] | None = None
    none_of: tuple[Number, ...] | None = None
    between: tuple[Number, Number] | None = None
    bit: Annotated[int, Meta(ge=0, le=31)] | None = None
    unknown: Literal[True] | None = None

    def __post_init__(self) -> None:
        if [self.one_of, self.none_of, self.between, self.bit, self.unknown].count(None) != 4:
            raise ValueError("needs exactly one of one_of, none_of, between, bit and unknown")

    def holds(self, value: float | None) -> bool | None:
        """None if that cannot be told."""
        if self.unknown:
            return value is None
        if value is None:
            return None
        if self.one_of is not None:
            return value in self.one_of
        if self.none_of is not None:
            return value not in self.none_of
        if self.between is not None:
            return self.between[0] <= value <= self.between[1]
        return bool(int(value) >> (self.bit or 0) & 1)


class StatusRule(Condition, frozen=True, kw_only=True):
    means: Literal["ready", "asleep", "fault", "off_grid"]


class Refusal(Condition, frozen=True, kw_only=True):
    because: str
    also_reading: bool = False


class Point(_Table, frozen=True):
    address: Address | None = None
    model: tuple[Address, ...] = ()
    offset: Annotated[int, Meta(ge=-123, le=123)] | None = None
    type: Kind = "u16"
    scale: Annotated[float, Meta(ge=1e-9, le=1e9)] = 1.0
    scale_factor: Address | None = None
    table: Table | None = None
    unit: Unit | None = None
    unknown: tuple[Number, ...] = ()
    negative_when: Condition | None = None
    optional: bool = False
    wear: Literal["volatile", "doubtful", "stored"] | None = None
    write_only: bool = False
    default: Number | None = None
    never_restore: tuple[Number, ...] = ()
    phase: Literal[1, 2, 3] = 1

    def __post_init__(self) -> None:
        if (self.address is None) == (self.offset is None) or bool(self.model) == (self.offset is None):
            raise ValueError("needs either address, or model and offset")
        if self.model and (self.scale_factor or 0) > 124:
            raise ValueError("the scale_factor of a SunSpec point is an offset of at most 124")
        if self.write_only and self.scale_factor is not None:
            raise ValueError("a write_only point cannot have a scale_factor")


class Connection(_Table, frozen=True):
    port: Port = 502
    unit: Unit = 1
    other_units: tuple[Unit, ...] = ()
    baud: Baud = 9600
    timeout_s: Annotated[float, Meta(ge=0.01, le=60)] = 0.2
    settle_s: Annotated[float, Meta(ge=0, le=10)] = 0.0
    gap_s: Annotated[float, Meta(ge=0, le=10)] = 0.0


class Registers(_Table, frozen=True):
    table: Table = "holding"
    word_order: WordOrder = "high-first"
    high_first_when: Condition | None = None
    sentinels: dict[Kind, tuple[int, ...]] = {}
    max_count: Annotated[int, Meta(ge=2, le=125)] = 125
    max_gap: Annotated[int, Meta(ge=0, le=123)] = 0
    write_single: bool = False
    needs_models: tuple[tuple[Address, ...], ...] = ()


class MeterReadings(_Table, frozen=True):
    grid_w: Annotated[Sums, Meta(min_length=1)]
    vital_signs: tuple[str, ...] = ()
    unknown_when: tuple[Condition, ...] = ()
    zero_is_unknown_when: tuple[Condition, ...] = ()


class InverterReadings(_Table, frozen=True):
    battery_w: Annotated[Sums, Meta(min_length=1)]
    soc_percent: Annotated[Sums, Meta(min_length=1)]
    status: tuple[StatusRule, ...] = ()
    in_control: tuple[Condition, ...] = ()
    charge_limits_w: tuple[str, ...] = ()
    discharge_limits_w: tuple[str, ...] = ()
    ratings_w: tuple[str, ...] = ()
    capacity_wh: Sums = ()


class Control(_Table, frozen=True):
    take: Annotated[tuple[Step, ...], Meta(min_length=1)]
    release: Annotated[tuple[Step, ...], Meta(min_length=1)]
    restore: tuple[Step, ...] = ()
    power: tuple[Step, ...] = ()
    charge: tuple[Step, ...] = ()
    discharge: tuple[Step, ...] = ()
    zero: tuple[Step, ...] = ()
    zero_in_surplus: tuple[Step, ...] = ()
    every_tick: tuple[str, ...] = ()
    watchdog_points: tuple[str, ...] = ()
    fixed_watchdog_s: Annotated[float, Meta(ge=1, le=60)] | None = None
    refuse: tuple[Refusal, ...] = ()
    percent_of: str | None = None
    add_to_watts: Sums = ()
    phases: Sums = ()
    min_power_w: Annotated[float, Meta(ge=1, le=1000)] = 1.0
    min_period_s: Annotated[float, Meta(ge=0, le=30)] = 0.0
    min_write_interval_s: Seconds = 0.0
    dead_band_w: Annotated[float, Meta(ge=0, le=10_000)] = 0.0
    daily_write_budget: Annotated[int, Meta(ge=100, le=1_000_000)] = 2880

    def __post_init__(self) -> None:
        if not (self.power or (self.charge and self.discharge and self.zero)):
            raise ValueError("needs either power, or all of charge, discharge and zero")

    def cycle(self) -> Iterator[Step]:
        """Every step that a tick may write."""
        for steps in (self.power, self.charge, self.discharge, self.zero, self.zero_in_surplus):
            yield from steps

    def power_points(self) -> set[str]:
        """Those that carry the size of a setpoint."""
        return {name for step in self.cycle() for name, value in step.items() if value in POWER_SYMBOLS}

    def holds_at_zero(self, step: Step) -> bool:
        """Whether a step writes only what a zero setpoint writes too."""

        def at_zero(one: Step) -> set[tuple[str, float | str]]:
            return {(name, 0 if value in POWER_SYMBOLS else value) for name, value in one.items()}

        zero = (*(self.zero or self.power), *self.zero_in_surplus)
        return at_zero(step) <= {pair for one in zero for pair in at_zero(one)}

    def steps(self) -> Iterator[Step]:
        for steps in (self.take, self.cycle(), self.release, self.restore):
            yield from steps


class Profile(_Table, frozen=True, kw_only=True):
    format: Literal[1]
    description: str
    points: Annotated[dict[str, Point], Meta(max_length=200)]
    connection: Connection = field(default_factory=Connection)
    registers: Registers = field(default_factory=Registers)
    identify: tuple[Condition, ...] = ()


class MeterProfile(Profile, frozen=True, kw_only=True):
    readings: MeterReadings


class InverterProfile(Profile, frozen=True, kw_only=True):
    readings: InverterReadings
    control: Control

    def wears_in_cycle(self) -> bool:
        return any(self.points[name].wear == "doubtful" for step in self.control.cycle() for name in step)
