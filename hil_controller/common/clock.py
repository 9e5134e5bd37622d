"""Time, injectable so that tests need not wait for it."""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from typing import NamedTuple


class Clock:
    """The system's clocks. Pacing uses the monotonic one, since the wall clock can jump."""

    def monotonic_s(self) -> float:
        return time.monotonic()

    def wall_s(self) -> float:
        return time.time()

    async def sleep(self, duration_s: float) -> None:
        await asyncio.sleep(duration_s)


class Beat(NamedTuple):
    due_s: float
    skipped: int  # beats that passed unserved since the previous one


async def beats(clock: Clock, period_s: float) -> AsyncIterator[Beat]:
    """Yield once a period, on absolute deadlines. Missed beats are counted and never caught up."""
    origin_s = clock.monotonic_s()
    index = 0
    while True:
        await clock.sleep(max(0.0, origin_s + index * period_s - clock.monotonic_s()))
        current = max(index, math.floor((clock.monotonic_s() - origin_s) / period_s))
        yield Beat(origin_s + current * period_s, current - index)
        index = current + 1
