"""A profile's points at their places on one device: what to request, and what the words mean. No I/O."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import structs

from device_drivers import codecs
from device_drivers.profile import MAX_REPEATS, Condition, Point, Profile, Sums
from device_drivers.sums import Term, terms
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
    if condition.is_on_text:
        sample = samples.get(condition.point)
        return None if sample is None else condition.holds_for_text(codecs.decode_text(sample.words))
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
        if self.point.text or not -10 <= exponent <= 10:
            return Sample(None, words, None)
        bits = codecs.to_bits(words, self.low_first)
        raw = codecs.from_bits(bits, self.point.type)
        if bits in self.sentinels or raw in self.point.unknown or not math.isfinite(raw):
            return Sample(None, words, exponent)
        value = (raw - self.point.zero_at) * self.point.scale * 10.0**exponent
        return Sample(abs(value) if self.point.magnitude else value, words, exponent)

    def encode(self, value: float, exponent: int | None) -> list[int]:
        """Toward zero. Raises ValueError if the register cannot say it."""
        if value and exponent is None:
            raise ValueError("the device gives no scale factor for it")
        # Rounding far below one count keeps 0.29 / 0.01 from becoming 28.
        raw = round(value / (self.point.scale * 10.0 ** (exponent or 0)), 6) + 0.0
        if self.point.zero_at:
            raw = self.point.zero_at + (raw if self.point.type == "f32" else math.trunc(raw))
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


class Layout:
    """Holds the points that this device has. One that repeats is a register for each time, as "name#2"."""

    def __init__(
        self, profile: Profile, unit: int, low_first: bool, models: Sequence[Model], span_gaps: bool
    ) -> None:
        self.points = profile.points
        self._rules = profile.registers
        self._max_gap = self._rules.max_gap if span_gaps else 0
        self.registers: dict[str, Register] = {}
        # By point. A repeat that is too far from its scale factor has no register, and so is never known.
        self.members: dict[str, list[str]] = {}
        for name, point in profile.points.items():
            model = next((model for model in models if model.id in point.model), None)
            self.members[name] = []
            for index, (address, factor_address) in enumerate(_places(point, model)):
                member = f"{name}#{index}" if point.every else name
                register = Register(
                    member,
                    point,
                    unit if point.unit is None else point.unit,
                    (point.table or self._rules.table) == "input",
                    address,
                    point.word_count,
                    factor_address,
                    low_first,
                    (_NOT_IMPLEMENTED if model else self._rules.sentinels).get(point.type, ()),
                    model,
                )
                if register.span[1] - register.span[0] <= 125:
                    self.registers[member] = register
                if point.every or member in self.registers:
                    self.members[name].append(member)

    def gates(self) -> dict[str, Condition]:
        """Each `only_when`, by the register that it decides on. Repeats are paired in order."""
        gates = {}
        for name, point in self.points.items():
            if gate := point.only_when:
                for index, member in enumerate(self.members[name]):
                    is_paired = self.points[gate.point].every
                    gates[member] = (
                        structs.replace(gate, point=f"{gate.point}#{index}") if is_paired else gate
                    )
        return gates

    def drop(self, member: str) -> None:
        self.registers.pop(member, None)
        next(members for members in self.members.values() if member in members).remove(member)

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


def _places(point: Point, model: Model | None) -> list[tuple[int, int | None]]:
    """The addresses of a point and of its scale factor, for each time that the device has them."""
    every = point.every or 0
    if point.address is not None:
        return [(point.address + every * index, point.scale_factor) for index in range(point.count or 1)]
    if model is None or point.offset is None:
        return []
    size = model.length + 2
    first = point.offset + size if point.offset < 0 else point.offset
    if first < 2 or (point.scale_factor or 0) >= size:
        return []
    factor_address = None if point.scale_factor is None else model.address + point.scale_factor
    offsets = (first + every * index for index in range(MAX_REPEATS if every else 1))
    return [(model.address + one, factor_address) for one in offsets if one + point.word_count <= size]


class Quantity:
    """The first of several sums of points whose value is known."""

    def __init__(self, sums: Sums, layout: Layout) -> None:
        self._layout = layout
        self._sums: list[list[Term]] = []
        self.names: list[str] = []  # of the registers to read
        for text in sums:
            parts = terms(text, layout.points)
            used = [name for term in parts for name in term.names]
            if not all(layout.members[name] for name in used):
                continue
            self._sums.append(parts)
            self.names += [member for name in used for member in layout.members[name]]
            self.names += [when.point for name in used for when in layout.points[name].sign_conditions]
            if not any(layout.points[name].optional for name in used):
                break  # later ones are for other devices, and would cost requests

    def value(self, samples: Samples) -> float | None:
        for parts in self._sums:
            total = 0.0
            for term in parts:
                product = 1.0
                for name in term.names:
                    product *= self._total(name, samples)
                total += term.factor * product
            if math.isfinite(total):
                return total
        return None

    def _total(self, name: str, samples: Samples) -> float:
        """Of all a point's repeats. NaN if any is unknown."""
        total, point = 0.0, self._layout.points[name]
        for member in self._layout.members[name]:
            value = value_of(samples, member)
            total += math.nan if value is None else value
        if conditions := point.sign_conditions:
            verdicts = [holds(when, samples) for when in conditions]
            if any(verdicts):
                return -abs(total)
            if point.magnitude and None in verdicts:
                return math.nan
        return total
