"""The broadcast on the wire: one line of JSON and, when signed, a second with its Ed25519 signature."""

import base64
import re
from enum import StrEnum
from typing import Annotated, NamedTuple

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Meta

MAX_PAYLOAD_BYTES = 4096
# With the clock tolerance and the 15 s fade, the service is gone within 30 s of the last broadcast.
MAX_TTL_S = 10.0
MAX_HOMES = 10_000_000
MAX_POWER_KW = 1e9

Power = Annotated[float, Meta(ge=-MAX_POWER_KW, le=MAX_POWER_KW)]
UnixTime = Annotated[float, Meta(ge=0, le=1e13)]

_NOT_FINITE = re.compile(rb":\s*-?(NaN|Infinity|[\d.]{1,32}[eE]\+?\d{3})")
_FIELD_PRIME = 2**255 - 19


class Signal(msgspec.Struct, frozen=True, kw_only=True):
    group: str
    seq: Annotated[int, Meta(ge=0)]
    time: UnixTime
    ttl_s: Annotated[float, Meta(gt=0)]
    homes: Annotated[int, Meta(ge=1, le=MAX_HOMES)]
    error_kw: Power  # the last measured aggregate minus the current target
    request_kw: Power  # the current target minus the aggregate baseline


class Drop(StrEnum):
    OVERSIZED = "oversized"
    MALFORMED = "malformed"
    NOT_FINITE = "not_finite"
    WRONG_GROUP = "wrong_group"
    UNSIGNED = "unsigned"
    FORGED = "forged"
    EXPIRED = "expired"
    FUTURE = "future"
    REPLAYED = "replayed"


class Parsed(NamedTuple):
    """Well formed, but not yet known to be authentic."""

    signal: Signal
    line: bytes
    signature: bytes  # base64; empty when unsigned

    def is_signed_by(self, key: Ed25519PublicKey) -> bool:
        try:
            key.verify(base64.b64decode(self.signature, validate=True), self.line)
        except (InvalidSignature, ValueError):
            return False
        return True


_decoder = msgspec.json.Decoder(Signal)


def signal_topic(group: str) -> str:
    return f"hems/v1/{group}/signal"


def encode_signal(signal: Signal, key: Ed25519PrivateKey | None) -> bytes:
    line = msgspec.json.encode(signal)
    return line if key is None else line + b"\n" + base64.b64encode(key.sign(line))


def parse_signal(payload: bytes) -> Parsed | Drop:
    if len(payload) > MAX_PAYLOAD_BYTES:
        return Drop.OVERSIZED
    line, _, signature = payload.partition(b"\n")
    try:
        return Parsed(_decoder.decode(line), line, signature.strip())
    except (ValueError, RecursionError):
        return Drop.NOT_FINITE if _NOT_FINITE.search(line) else Drop.MALFORMED


def public_key_text(key: Ed25519PrivateKey) -> str:
    return base64.b64encode(key.public_key().public_bytes_raw()).decode()


def parse_public_key(text: str) -> Ed25519PublicKey:
    try:
        raw = base64.b64decode(text.strip(), validate=True)
        key = Ed25519PublicKey.from_public_bytes(raw)
    except ValueError:
        raise ValueError("public_key must be the 44 base64 characters that the aggregator prints") from None
    if _has_small_order(raw):
        raise ValueError("public_key is a placeholder, for which anyone can sign; use the aggregator's")
    return key


def _has_small_order(raw: bytes) -> bool:
    """The eight points of order 1, 2, 4 or 8, "AAAA..." among them, which OpenSSL takes as keys."""
    y = int.from_bytes(raw, "little") % 2**255 % _FIELD_PRIME
    # Order 8 means x^2 = -y^2, which turns the curve's equation into this quartic.
    return y in (0, 1, _FIELD_PRIME - 1) or (121665 * y**4 - 121666 * (2 * y**2 - 1)) % _FIELD_PRIME == 0
