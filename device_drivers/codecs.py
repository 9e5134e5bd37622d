"""Register words to numbers and text, and back. Bytes within a word are always big-endian."""

import struct
from collections.abc import Sequence
from typing import Literal

Kind = Literal["u16", "i16", "u32", "i32", "f32"]

_LAYOUTS: dict[str, struct.Struct] = {
    "u16": struct.Struct(">H"),
    "i16": struct.Struct(">h"),
    "u32": struct.Struct(">I"),
    "i32": struct.Struct(">i"),
    "f32": struct.Struct(">f"),
}


def word_count(kind: Kind) -> int:
    return _LAYOUTS[kind].size // 2


def to_bits(words: Sequence[int], low_first: bool = False) -> int:
    """One or two words as an unsigned number: the form in which vendors state their sentinels."""
    if len(words) == 1:
        return words[0]
    return words[1] << 16 | words[0] if low_first else words[0] << 16 | words[1]


def from_bits(bits: int, kind: Kind) -> float:
    layout = _LAYOUTS[kind]
    value: float = layout.unpack(bits.to_bytes(layout.size))[0]
    return value


def decode(words: Sequence[int], kind: Kind, low_first: bool = False) -> float:
    """The number in the first `word_count(kind)` words. Sentinels are the caller's business."""
    return from_bits(to_bits(words[: word_count(kind)], low_first), kind)


def encode(value: float, kind: Kind, low_first: bool = False) -> list[int]:
    """Integer kinds drop the fraction, toward zero. Raises ValueError if the value does not fit."""
    try:
        raw = _LAYOUTS[kind].pack(value if kind == "f32" else int(value))
    except (struct.error, OverflowError):
        raise ValueError(f"the value does not fit a register of type {kind}") from None
    words = _words(raw)
    return words[::-1] if low_first else words


def decode_text(words: Sequence[int]) -> str:
    """Up to the first NUL. Whatever is not printable becomes '?', so the result is one harmless line."""
    raw = b"".join(word.to_bytes(2) for word in words).partition(b"\0")[0]
    text = raw.decode("utf-8", errors="replace")
    return "".join(letter if letter.isprintable() else "?" for letter in text).strip()


def encode_text(text: str, count: int) -> list[int]:
    """Cut or NUL-padded to `count` words."""
    return _words(text.encode()[: 2 * count].ljust(2 * count, b"\0"))


def _words(raw: bytes) -> list[int]:
    return list(struct.unpack(f">{len(raw) // 2}H", raw))
