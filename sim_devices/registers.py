"""A device's register map: constants, measurements and settings."""

import math
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Literal, NamedTuple

from device_drivers.codecs import Kind, decode, encode, encode_text, word_count
from sim_devices.modbus.frames import ILLEGAL_ADDRESS, ILLEGAL_VALUE, Refusal
from sim_devices.world import BatterySample, GridSample, Sample

Wear = Literal["volatile", "doubtful", "stored"]
Sentinels = Mapping[Kind, int]

# For makers who document none: what is not known reads 0.
NO_SENTINELS: Sentinels = {"u16": 0, "i16": 0, "u32": 0, "i32": 0}

_MAX_SPANS = 64
_RANGES: dict[Kind, tuple[int, int]] = {
    "u16": (0, 0xFFFE),
    "i16": (-0x7FFE, 0x7FFE),
    "u32": (0, 0xFFFF_FFFE),
    "i32": (-0x7FFF_FFFE, 0x7FFF_FFFE),
}


class Setting:
    """A writable value."""

    def __init__(
        self, address: int, kind: Kind, initial: float, wear: Wear, allowed: Container[int] | None
    ) -> None:
        self.address = address
        self.kind: Kind = kind
        self.wear: Wear = wear
        self.allowed = allowed
        self.initial = self.value = initial


class _Point(NamedTuple):
    address: int
    kind: Kind
    value: Callable[[Sample], float | None]
    low_first: bool
    words: Callable[[float | None], list[int]]


class _Span(NamedTuple):
    words: list[int]  # zero where a point is
    points: list[tuple[_Point, slice, slice]]  # each with its place in the span, and its words that go there


class Table:
    """One address space. An address that nothing was put at is refused."""

    def __init__(self, sentinels: Sentinels, low_first: bool = False) -> None:
        self.low_first = low_first  # of the points added from now on
        self.settings: dict[int, Setting] = {}
        self._sentinels = sentinels
        self._words: dict[int, int] = {}
        self._points: dict[int, _Point] = {}  # by each address that they cover
        self._spans: dict[tuple[int, int], _Span] = {}  # by address and count, as they were asked for

    def fill(self, address: int, words: Iterable[int]) -> None:
        self._spans.clear()
        self._words.update(enumerate(words, address))

    def constant(self, address: int, kind: Kind, value: float | None) -> None:
        self.fill(address, self._encoder(kind)(value))

    def text(self, address: int, count: int, text: str) -> None:
        self.fill(address, encode_text(text, count))

    def live(self, address: int, kind: Kind, value: Callable[[Sample], float | None]) -> None:
        """Computed on each read. None gives the sentinel."""
        self._spans.clear()
        point = _Point(address, kind, value, self.low_first, self._encoder(kind))
        for covered in range(address, address + word_count(kind)):
            self._words[covered] = 0
            self._points[covered] = point

    def grid(self, address: int, kind: Kind, value: Callable[[GridSample], float]) -> None:
        self.live(address, kind, lambda sample: None if sample.grid is None else value(sample.grid))

    def battery(self, address: int, kind: Kind, value: Callable[[BatterySample], float]) -> None:
        self.live(address, kind, lambda sample: None if sample.battery is None else value(sample.battery))

    def solar(self, address: int, kind: Kind, value: Callable[[BatterySample], float]) -> None:
        self.live(address, kind, lambda sample: None if sample.solar is None else value(sample.solar))

    def strings(self, addresses: tuple[int, int], kind: Kind, watts_per_count: float = 1) -> None:
        first, second = addresses
        self.solar(first, kind, lambda now: now.string_watts(0) / watts_per_count)
        self.solar(second, kind, lambda now: now.string_watts(1) / watts_per_count)

    def setting(
        self,
        address: int,
        kind: Kind,
        initial: float,
        wear: Wear = "volatile",
        allowed: Container[int] | None = None,
        write_only: bool = False,
    ) -> Setting:
        setting = self.settings[address] = Setting(address, kind, initial, wear, allowed)
        self.live(address, kind, lambda _: None if write_only else setting.value)
        return setting

    def read(self, address: int, count: int, sample: Sample) -> list[int]:
        span = self._spans.get((address, count)) or self._lay_out(address, count)
        words = span.words.copy()
        for point, place, part in span.points:
            words[place] = point.words(point.value(sample))[part]
        return words

    def parse_write(self, address: int, words: tuple[int, ...]) -> dict[Setting, float]:
        """The new values, not yet applied. Half of a 32-bit value is refused."""
        changes: dict[Setting, float] = {}
        offset = 0
        while offset < len(words):
            setting = self.settings.get(address + offset)
            if setting is None or offset + word_count(setting.kind) > len(words):
                raise Refusal(ILLEGAL_ADDRESS)
            value = decode(words[offset:], setting.kind, self._points[setting.address].low_first)
            if not math.isfinite(value) or (setting.allowed is not None and value not in setting.allowed):
                raise Refusal(ILLEGAL_VALUE)
            changes[setting] = value
            offset += word_count(setting.kind)
        return changes

    def _lay_out(self, address: int, count: int) -> _Span:
        addresses = range(address, address + count)
        try:
            span = _Span([self._words[covered] for covered in addresses], [])
        except KeyError:
            raise Refusal(ILLEGAL_ADDRESS) from None
        for point in dict.fromkeys(self._points[covered] for covered in addresses if covered in self._points):
            at = point.address - address
            first, end = max(at, 0), min(at + word_count(point.kind), count)
            span.points.append((point, slice(first, end), slice(first - at, end - at)))
        if len(self._spans) >= _MAX_SPANS:
            self._spans.clear()
        self._spans[address, count] = span
        return span

    def _encoder(self, kind: Kind) -> Callable[[float | None], list[int]]:
        sentinels, low_first, is_one_word = self._sentinels, self.low_first, word_count(kind) == 1
        low, high = _RANGES.get(kind, (0, 0))
        high += kind == "u16" and sentinels.get(kind) != 0xFFFF

        def words(value: float | None) -> list[int]:
            if value is None:
                return encode(sentinels[kind], "u16" if is_one_word else "u32", low_first)
            if kind == "f32":
                return encode(value, kind, low_first)
            counts = round(value)
            counts = low if counts < low else high if counts > high else counts
            return [counts & 0xFFFF] if is_one_word else encode(counts, kind, low_first)

        return words
