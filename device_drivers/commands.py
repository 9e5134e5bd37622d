"""A profile's steps as the words to write. No I/O."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from device_drivers import codecs
from device_drivers.api import DeviceError, FoundSettings
from device_drivers.layout import Register, Sample, Samples, value_of
from device_drivers.profile import POWER_SYMBOLS, Control, Step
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

    def easing(self, held: Mapping[str, list[int]]) -> "Command | None":
        """What must go before it: one count in the direction in force, where a plain zero may be ignored."""
        parts = dict(self.parts)
        for register in self.registers:
            name = register.name
            if register.point.ease_to_zero and parts[name] == [0] and any(held.get(name, ())):
                parts[name] = codecs.encode(math.copysign(1, codecs.decode(held[name], "i16")), "i16")
        return None if parts == self.parts else Command(self.registers, parts)

    def is_seen_to_differ(self, samples: Samples) -> bool:
        return any(
            name in samples and list(samples[name].words) != words for name, words in self.parts.items()
        )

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
    solar_w: float = 0.0  # for a device that holds its AC power: what that must carry besides the battery's
    sign: int = 1

    def for_power(
        self,
        power_kw: float,
        seconds: int = 0,
        in_surplus: bool = False,
        charge_was_refused: bool = False,
        wants_more: bool = False,
    ) -> list[Command]:
        """`wants_more`: left to itself, the inverter would go beyond this power."""
        control = self.control
        power_w = math.trunc(round(1000 * power_kw, 6))
        if abs(power_w) < control.min_power_w:
            zero = (control.zero_in_surplus if in_surplus else ()) or control.zero
            return self.commands(zero or control.power, 0, seconds)
        charge = control.charge_if_refused if charge_was_refused else control.charge
        discharge = control.discharge
        if wants_more:
            discharge = control.discharge_at_most or discharge
            if charge_was_refused or not control.charge_if_refused:
                charge = control.charge_at_most or charge
        steps = charge if self.sign * power_w > 0 else discharge
        return self.commands(steps or control.power, power_w, seconds)

    def commands(self, steps: Iterable[Step], power_w: int = 0, seconds: int = 0) -> list[Command]:
        """`power_w` is the battery's."""
        readout, known = self.readout, self.readout.layout.registers
        phases = int(min(max(readout.phases.value(self.samples) or 1, 1), 3))
        share_w = (self.sign * (power_w - self.solar_w) + (readout.added_w.value(self.samples) or 0)) / phases
        commands = []
        for step in map(self._with_solar, steps):
            registers = tuple(known[name] for name in step if name in known)
            if len(registers) == len(step) and registers[0].point.phase <= phases:
                parts = {
                    one.name: self._encode(
                        one, step[one.name], self._symbols(share_w, one.point.phase, seconds)
                    )
                    for one in registers
                }
                commands.append(Command(registers, parts))
        return commands

    def for_restoring(self, found: FoundSettings) -> list[Command]:
        steps: list[Step] = []
        known = self.readout.layout.registers
        for step in self.control.restore:
            if "found" not in step.values():
                steps.append(step)
                continue
            former: Step = {
                name: value
                for name in step
                if name in known and (value := _former_value(known[name], found.get(name, []))) is not None
            }
            if len(former) == len(step):
                steps.append(former)
        return dataclasses.replace(self, solar_w=0.0).commands(steps)

    def _with_solar(self, step: Step) -> Step:
        """A setpoint of 0 that is spelt out means the battery's zero too."""
        if not self.solar_w:
            return step
        sizes = power_symbols(self.control)
        return {name: sizes.get(name, value) if value == 0 else value for name, value in step.items()}

    def _symbols(self, share_w: float, phase: int, seconds: int) -> dict[str, float]:
        own = self.readout.added_by_phase_w[phase - 1 : phase]
        watts = math.trunc(share_w + sum(load.value(self.samples) or 0 for load in own))
        symbols: dict[str, float] = {"watts": watts, "revert_s": self.revert_s, "seconds": seconds}
        if self.control.percent_of:
            whole_w = value_of(self.samples, self.control.percent_of)
            if whole_w and whole_w > 0:
                symbols["percent"] = max(-100.0, min(100.0, 100 * watts / whole_w))
            elif not watts:
                symbols["percent"] = 0.0
        return symbols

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


def power_symbols(control: Control) -> Step:
    """The points that carry a signed setpoint, each with its symbol."""
    return {name: value for one in control.power for name, value in one.items() if value in POWER_SYMBOLS}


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
