"""A home's shared schedule on the wire: retained, and repeated for as long as it holds."""

import math
from typing import Annotated

import msgspec
from msgspec import Meta

from hil_controller.broadcast.message import MAX_PAYLOAD_BYTES, Power, UnixTime

SLOT_S = 1800
MAX_SLOTS = 48
REPEAT_S = 60.0


class SharedSchedule(msgspec.Struct, frozen=True, kw_only=True):
    time: UnixTime  # when it was sent
    start: UnixTime  # of the first half-hour
    grid_kw: Annotated[tuple[Power, ...], Meta(min_length=1, max_length=MAX_SLOTS)]

    def at(self, wall_s: float) -> float | None:
        # A home whose clock is a little ahead moves on to the next half-hour before the reader does.
        slot = 0 if -REPEAT_S < wall_s - self.start < 0 else math.floor((wall_s - self.start) / SLOT_S)
        return self.grid_kw[slot] if 0 <= slot < len(self.grid_kw) else None


_decoder = msgspec.json.Decoder(SharedSchedule)


def schedule_topic(group: str, home_id: str) -> str:
    return f"hems/v1/{group}/schedule/{home_id}"


def parse_schedule(payload: bytes) -> SharedSchedule | None:
    try:
        return _decoder.decode(payload) if len(payload) <= MAX_PAYLOAD_BYTES else None
    except (ValueError, RecursionError):
        return None
