"""A profile's points at their places on one device: what to request, and what the words mean. No I/O."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from device_drivers import codecs
from device_drivers.profile import Condition, Point, Profile, Sums, terms
from device_drivers.sunspec import Model

_NOT_IMPLEMENTED: dict[codecs.Kind, tuple[int, ...]] = {
    "u16": (0xFFFF,),
    "i16": (0x8000,),
    "u32": (0xFFFFFFFF,),
    "i32": (0x80000000,),
}


class Sample(NamedTuple):
    value: float | None  # None: unknown
    words: Sequence[int]
    exponent: int | None  # the scale factor that came in the same response; None: unusable


Samples = Mapping[str, Sample]


def value_of(samples: Samples, name: str) -> float | None:
    sample = samples.get(name)
    return None if sample is None else sample.value


def holds(condition: Condition, samples: Samples) -> bool | None:
    return condition.holds(value_of(samples, condition.point))


@dataclass(frozen=True, slots=True)
class Register:
    name: str
    point: Point
    unit: int
    inputs: bool
    address: int
    count: int
    factor_address: int | None
    low_first: bool
    sentinels: tuple[int, ...]
    model: Model | None

    @property
    def span(self) -> tuple[int, int]:
        """What one request must cover. A model's ID is included, to notice a map that has moved."""
        factor = self.address if self.factor_address is None else self.factor_address
        end = max(self.address + self.count, factor + 1)
        if self.model and end - self.model.address <= 125:
            return self.model.address, end
        return min(self.address, factor), end

    def decode(self, words: Sequence[int], exponent: int = 0) -> Sample:
        if not -10 <= exponent <= 10:
            return Sample(None, words, None)
        bits = codecs.to_bits(words, self.low_first)
        raw = codecs.from_bits(bits, self.point.type)
        if bits in self.sentinels or raw in self.point.unknown or not math.isfinite(raw):
            return Sample(None, words, exponent)
        return Sample(raw * self.point.scale * 10.0**exponent, words, exponent)

    def encode(self, value: float, exponent: int | None) -> list[int]:
        """Toward zero. Raises ValueError if the register cannot say it."""
        if value and exponent is None:
            raise ValueError("the device gives no scale factor for it")
        # Rounding far below one count keeps 0.29 / 0.01 from becoming 28.
        raw = round(value / (self.point.scale * 10.0 ** (exponent or 0)), 6) + 0.0
        words = codecs.encode(raw, self.point.type, self.low_first)
        if codecs.to_bits(words, self.low_first) in self.sentinels:
            raise ValueError("the value would read as not available")
        return words


@dataclass(slots=True)
class Block:
    """One read request."""

    unit: int
    inputs: bool
    address: int
    count: int
    model: Model | None
    registers: list[Register] = field(default_factory=list)

    def has_moved(self, words: Sequence[int]) -> bool:
        model = self.model
        if model is None or model.address != self.address:
            return False
        return (words[0], words[1]) != (model.id, model.length)

    def decode(self, words: Sequence[int], into: dict[str, Sample]) -> None:
        for register in self.registers:
            at, factor_address = register.address - self.address, register.factor_address
            factor = 0 if factor_address is None else words[factor_address - self.address]
            into[register.name] = register.decode(words[at : at + register.count], (factor ^ 0x8000) - 0x8000)


class Quantity:
    """The first of several sums of points whose value is known."""

    def __init__(self, sums: Sums, registers: Mapping[str, Register]) -> None:
        self._sums: list[list[tuple[int, str, Condition | None]]] = []
        self.names: list[str] = []
        for parts in map(terms, sums):
            if not all(name in registers for _, name in parts):
                continue
            self._sums.append([(sign, name, registers[name].point.negative_when) for sign, name in parts])
            self.names += [name for _, name in parts]
            self.names += [when.point for _, _, when in self._sums[-1] if when]
            if not any(registers[name].point.optional for _, name in parts):
                break  # later ones are for other devices, and would cost requests

    def value(self, samples: Samples) -> float | None:
        for parts in self._sums:
            total = 0.0
            for sign, name, negative_when in parts:
                if (value := value_of(samples, name)) is None:
                    break
                total += sign * (-abs(value) if negative_when and holds(negative_when, samples) else value)
            else:
                return total
        return None


class Layout:
    """Holds the points that this device has."""

    def __init__(
        self, profile: Profile, unit: int, low_first: bool, models: Sequence[Model], span_gaps: bool
    ) -> None:
        self._rules = profile.registers
        self._max_gap = self._rules.max_gap if span_gaps else 0
        self.registers: dict[str, Register] = {}
        for name, point in profile.points.items():
            model = next((model for model in models if model.id in point.model), None)
            if place := _place(point, model):
                self.registers[name] = Register(
                    name,
                    point,
                    unit if point.unit is None else point.unit,
                    (point.table or self._rules.table) == "input",
                    place[0],
                    codecs.word_count(point.type),
                    place[1],
                    low_first,
                    (_NOT_IMPLEMENTED if model else self._rules.sentinels).get(point.type, ()),
                    model,
                )

    def plan(self, names: Iterable[str]) -> list[Block]:
        """The fewest requests for those of `names` that the device has and that can be read."""
        wanted = [self.registers[name] for name in dict.fromkeys(names) if name in self.registers]
        blocks: list[Block] = []
        for register in sorted(wanted, key=lambda one: (one.unit, one.inputs, one.span)):
            if register.point.write_only:
                continue
            start, end = register.span
            if not (blocks and self._fits(blocks[-1], register)):
                blocks.append(Block(register.unit, register.inputs, start, 0, register.model))
            blocks[-1].count = max(blocks[-1].count, end - blocks[-1].address)
            blocks[-1].registers.append(register)
        return blocks

    def _fits(self, block: Block, register: Register) -> bool:
        start, end = register.span
        return (
            (block.unit, block.inputs, block.model) == (register.unit, register.inputs, register.model)
            and start - (block.address + block.count) <= self._max_gap
            and end - block.address <= self._rules.max_count
        )


def _place(point: Point, model: Model | None) -> tuple[int, int | None] | None:
    """The addresses of a point and of its scale factor, if the device has them."""
    if point.address is not None:
        return point.address, point.scale_factor
    if model is None or point.offset is None:
        return None
    size = model.length + 2
    offset = point.offset + size if point.offset < 0 else point.offset
    end = max(offset + codecs.word_count(point.type), (point.scale_factor or 0) + 1)
    if offset < 2 or end > size or end - min(offset, point.scale_factor or offset) > 125:
        return None
    return model.address + offset, None if point.scale_factor is None else model.address + point.scale_factor
