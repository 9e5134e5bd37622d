import asyncio

from hil_controller.common.clock import Clock


class ManualClock(Clock):
    """Moves only when a test says so. Sleepers wake once it has passed their time."""

    def __init__(self, wall_s=1_797_552_000.0):
        self.now_s = 0.0
        self.wall_offset_s = wall_s
        self._moved = asyncio.Event()

    def monotonic_s(self):
        return self.now_s

    def wall_s(self):
        return self.now_s + self.wall_offset_s

    def advance(self, duration_s):
        self.now_s += duration_s
        self._moved.set()
        self._moved = asyncio.Event()

    async def sleep(self, duration_s):
        until_s = self.now_s + duration_s
        await asyncio.sleep(0)
        while self.now_s < until_s:
            await self._moved.wait()


async def eventually(condition, timeout_s=20.0):
    """Wait, in real time, for something that another task or process does."""
    async with asyncio.timeout(timeout_s):
        while not (result := condition()):
            await asyncio.sleep(0.01)
    return result


class HurryingClock(ManualClock):
    """For a single sleeper: sleeping moves the clock, and takes no time."""

    async def sleep(self, duration_s):
        self.advance(duration_s)
        await asyncio.sleep(0)
