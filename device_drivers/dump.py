"""What a probe read, as a file that is safe to attach to a bug report. No I/O."""

import json
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import NamedTuple

from device_drivers.sunspec import COMMON_MODEL, Model

SUNSPEC_MAP = "the SunSpec map"
# Models that hold no serial number, network address or password. Of the common model, what precedes its `SN`.
_HARMLESS_MODELS = {
    *range(101, 104),
    *range(111, 114),
    *range(120, 125),
    160,
    *range(201, 205),
    *range(211, 215),
}
_HARMLESS_MODELS |= {*range(701, 705), *range(713, 716), 802}
_BEFORE_SERIAL_NUMBER = 50
_MOST_WORDS = 125
# A longer read at a place that was only guessed at could take in another maker's serial number.
_MOST_GUESSED_WORDS = 2


class Read(NamedTuple):
    purpose: str
    unit: int
    inputs: bool
    address: int
    words: Sequence[int]


def harmless_spans(models: Iterable[Model]) -> Iterator[tuple[int, int]]:
    """The address and count of each read that would complete a dump of a SunSpec map."""
    for model in models:
        size = model.length + 2 if model.id in _HARMLESS_MODELS else 0
        if model.id == COMMON_MODEL:
            size = min(model.length + 2, _BEFORE_SERIAL_NUMBER)
        for offset in range(0, size, _MOST_WORDS):
            yield model.address + offset, min(_MOST_WORDS, size - offset)


def without_guesses(reads: Iterable[Read], fitting: Container[str]) -> list[Read]:
    """`fitting` are the purposes that turned out to suit the device. If none did, short guesses stay."""
    return [
        read
        for read in reads
        if read.purpose == SUNSPEC_MAP
        or read.purpose in fitting
        or (not fitting and len(read.words) <= _MOST_GUESSED_WORDS)
    ]


def dump_text(ports: Iterable[Sequence[Read]]) -> str:
    """JSON with one run of registers to a line. Of a register that was read twice, the later word stands."""
    texts = [",\n".join(f"  {json.dumps(run)}" for run in _runs(reads)) for reads in ports]
    return '{"format": 1, "ports": [' + ", ".join(f'{{"registers": [\n{text}\n]}}' for text in texts) + "]}\n"


def _runs(reads: Sequence[Read]) -> Iterator[dict[str, object]]:
    latest = {
        (read.unit, read.inputs, address): word
        for read in reads
        for address, word in enumerate(read.words, read.address)
    }
    for unit, inputs, address in sorted(latest):
        if (unit, inputs, address - 1) not in latest:
            words: list[int] = []
            while (word := latest.get((unit, inputs, address + len(words)))) is not None:
                words.append(word)
            yield {
                "unit": unit,
                "table": "input" if inputs else "holding",
                "address": address,
                "words": words,
            }
