"""The home's solar power: the inverter's own, and that of a separate meter for which no tick waits."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator

from device_drivers import DeviceError, Meter, open_meter
from hil_controller.common.clock import Clock
from hil_controller.home.config import HomeConfig

_READ_EVERY_S = 0.9
_FRESH_S = 5.0
_TIMEOUT_S = 2.0
_STANDBY_KW = 0.1  # what solar inverters may draw at night
_REVERSED = "it shows power flowing into the panels; change invert_reading under [solar_meter]"


class SolarMeter:
    def __init__(self, meter: Meter, clock: Clock, period_s: float) -> None:
        self.problem: str | None = None
        self._meter, self._clock = meter, clock
        self._fresh_s = max(_FRESH_S, 2 * period_s)
        self._task: asyncio.Task[None] | None = None
        self._asked_s = self._read_s = -math.inf
        self._solar_kw: float | None = None

    @property
    def solar_kw(self) -> float | None:
        return self._solar_kw if self._clock.monotonic_s() - self._read_s <= self._fresh_s else None

    def ask(self) -> None:
        """Begins a read, if one is due, and returns at once."""
        now_s = self._clock.monotonic_s()
        if self._task is not None and not self._task.done():
            if now_s - self._asked_s > self._fresh_s:
                self.problem = self.problem or "no answer in time"
        elif now_s - self._asked_s >= _READ_EVERY_S:
            self._asked_s, self._task = now_s, asyncio.create_task(self._read())

    async def close(self) -> None:
        if self._task is not None:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    async def _read(self) -> None:
        try:
            power_kw = (await self._meter.read()).grid_kw
        except DeviceError as error:
            self._solar_kw, self.problem = None, str(error)
            return
        if power_kw is None:
            self._solar_kw, self.problem = None, "it answers, but its power is not available"
        elif power_kw < -_STANDBY_KW:
            self._solar_kw, self.problem = None, _REVERSED
        else:
            self._solar_kw, self.problem, self._read_s = max(power_kw, 0.0), None, self._asked_s


@contextlib.asynccontextmanager
async def open_solar_meter(config: HomeConfig, clock: Clock) -> AsyncIterator[SolarMeter | None]:
    if config.solar_meter is None:
        yield None
        return
    async with open_meter(config.solar_meter, timeout_s=_TIMEOUT_S, monotonic=clock.monotonic_s) as meter:
        solar_meter = SolarMeter(meter, clock, config.period_s)
        try:
            yield solar_meter
        finally:
            await solar_meter.close()


class SolarTotal:
    """Unknown while any source is. An inverter is a source once it has given a solar reading."""

    def __init__(self, meter: SolarMeter | None) -> None:
        self._meter = meter
        self._inverter_is_source: bool | None = None  # None until it has answered

    def solar_kw(self, inverter_kw: float | None, inverter_answered: bool) -> float | None:
        if inverter_answered:
            self._inverter_is_source = self._inverter_is_source or inverter_kw is not None
        parts_kw = [] if self._inverter_is_source is False else [inverter_kw]
        if self._meter is not None:
            parts_kw.append(self._meter.solar_kw)
        known_kw = [part_kw for part_kw in parts_kw if part_kw is not None]
        return round(sum(known_kw), 3) if known_kw and known_kw == parts_kw else None
