"""The feeder meter, read once a tick."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from device_drivers import DeviceError, Meter, MeterReading, MeterSettings, open_meter
from hil_controller.broadcast.message import MAX_POWER_KW
from hil_controller.common.clock import Clock

_FROZEN_S = 120.0
_MIN_TIMEOUT_S = 0.5
# Connecting and finding a meter's registers can take many requests; cut short, it would never finish.
_PATIENCE_S = 10.0
_TOO_SLOW = "The feeder meter does not answer in time."


class Feeder:
    def __init__(self, meter: Meter, timeout_s: float, clock: Clock) -> None:
        self.problem: str | None = None
        self._meter = meter
        self._timeout_s = timeout_s
        self._clock = clock
        self._last: MeterReading | None = None
        self._changed_at_s = 0.0

    async def read_kw(self) -> float | None:
        """None, with `problem` set, unless there is a reading to act on."""
        began_s = self._clock.monotonic_s()
        try:
            async with asyncio.timeout(_PATIENCE_S):
                reading = await self._meter.read()
        except TimeoutError:
            self.problem = _TOO_SLOW
        except DeviceError as error:
            self.problem = f"The feeder meter cannot be read: {error}"
        else:
            is_late = self._clock.monotonic_s() - began_s > 2 * self._timeout_s
            self.problem = _TOO_SLOW if is_late else self._doubt(reading)
            return None if self.problem else reading.grid_kw
        return None

    def _doubt(self, reading: MeterReading) -> str | None:
        now_s = self._clock.monotonic_s()
        if reading != self._last:
            self._last, self._changed_at_s = reading, now_s
        if reading.grid_kw is None or not abs(reading.grid_kw) <= MAX_POWER_KW / 4:
            return "The feeder meter answers, but reports no usable power."
        # A stuck error would drive every home to the end of its service range.
        if now_s - self._changed_at_s > _FROZEN_S:
            return "The feeder meter looks frozen: none of its values has changed for two minutes."
        return None


@contextlib.asynccontextmanager
async def open_feeder(settings: MeterSettings, period_s: float, clock: Clock) -> AsyncIterator[Feeder]:
    timeout_s = max(period_s, _MIN_TIMEOUT_S)
    async with open_meter(settings, timeout_s=timeout_s) as meter:
        yield Feeder(meter, timeout_s, clock)
