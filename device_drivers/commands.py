"""A profile's steps as the words to write. No I/O."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from device_drivers import codecs
from device_drivers.api import DeviceError, FoundSettings
from device_drivers.layout import Register, Sample, Samples, value_of
from device_drivers.profile import Control, Step
from device_drivers.readout import Readout


@dataclass(frozen=True, slots=True)
class Command:
    """One write request."""

    registers: tuple[Register, ...]
    parts: dict[str, list[int]]  # words by point

    @property
    def words(self) -> list[int]:
        return [word for words in self.parts.values() for word in words]

    @property
    def wear(self) -> str | None:
        return self.registers[0].point.wear

    @property
    def is_optional(self) -> bool:
        return all(register.point.optional for register in self.registers)

    @property
    def is_readable(self) -> bool:
        return not any(register.point.write_only for register in self.registers)

    def stands_in(self, samples: Samples) -> bool:
        return all(
            name in samples and list(samples[name].words) == words for name, words in self.parts.items()
        )


@dataclass(frozen=True, slots=True)
class Composer:
    control: Control
    readout: Readout
    samples: Samples
    revert_s: int
    device: str

    def for_power(self, power_kw: float, seconds: int = 0, in_surplus: bool = False) -> list[Command]:
        control = self.control
        power_w = math.trunc(round(1000 * power_kw, 6))
        if abs(power_w) < control.min_power_w:
            zero = (control.zero_in_surplus if in_surplus else ()) or control.zero
            return self.commands(zero or control.power, 0, seconds)
        steps = control.charge if power_w > 0 else control.discharge
        return self.commands(steps or control.power, power_w, seconds)

    def commands(self, steps: Iterable[Step], power_w: int = 0, seconds: int = 0) -> list[Command]:
        phases = int(min(max(self.readout.phases.value(self.samples) or 1, 1), 3))
        watts = math.trunc((power_w + (self.readout.added_w.value(self.samples) or 0)) / phases)
        symbols: dict[str, float] = {"watts": watts, "revert_s": self.revert_s, "seconds": seconds}
        if self.control.percent_of:
            whole_w = value_of(self.samples, self.control.percent_of)
            if whole_w and whole_w > 0:
                symbols["percent"] = max(-100.0, min(100.0, 100 * watts / whole_w))
            elif not watts:
                symbols["percent"] = 0.0
        return list(self._compose(steps, symbols, phases))

    def for_restoring(self, found: FoundSettings) -> list[Command]:
        steps: list[Step] = []
        for step in self.control.restore:
            name, value = next(iter(step.items()))
            if value != "found":
                steps.append(step)
            elif register := self.readout.layout.registers.get(name):
                former = _former_value(register, found.get(name, []))
                if former is not None:
                    steps.append({name: former})
        return self.commands(steps)

    def _compose(self, steps: Iterable[Step], symbols: Mapping[str, float], phases: int) -> Iterator[Command]:
        known = self.readout.layout.registers
        for step in steps:
            registers = tuple(known[name] for name in step if name in known)
            if len(registers) == len(step) and registers[0].point.phase <= phases:
                yield Command(
                    registers, {one.name: self._encode(one, step[one.name], symbols) for one in registers}
                )

    def _encode(self, register: Register, value: float | str, symbols: Mapping[str, float]) -> list[int]:
        exponent: int | None = 0
        if register.factor_address is not None:
            exponent = self.samples[register.name].exponent if register.name in self.samples else None
        try:
            if isinstance(value, str):
                if value.lstrip("-") not in symbols:
                    raise ValueError(f"the device gives no {self.control.percent_of}")
                value = -symbols[value[1:]] if value[0] == "-" else symbols[value]
            return register.encode(value, exponent)
        except ValueError as error:
            raise DeviceError(f"{self.device}: cannot write {register.name}: {error}") from None


def as_found(register: Register, sample: Sample) -> list[int]:
    """The words, and then the scale factor if there is one: it may differ by the time they are restored."""
    factor = [] if register.factor_address is None else codecs.encode(sample.exponent or 0, "i16")
    return [*sample.words, *factor]


def _former_value(register: Register, words: list[int]) -> float | None:
    expected = register.count + (register.factor_address is not None)
    if len(words) == expected and all(0 <= word <= 0xFFFF for word in words):
        exponent = int(codecs.decode(words[-1:], "i16")) if expected > register.count else 0
        value = register.decode(words[: register.count], exponent).value
        if value is not None and value not in register.point.never_restore:
            return value
    return register.point.default
