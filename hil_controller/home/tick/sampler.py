"""Reads meter and inverter side by side, and stops waiting at a deadline."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, Generic, NamedTuple, TypeVar

from device_drivers.api import DeviceError, Inverter, InverterReading, Meter, MeterReading

_PATIENCE_S = 20.0

Reading = TypeVar("Reading")


class Sample(NamedTuple):
    meter: MeterReading | None
    inverter: InverterReading | None
    overdue: bool  # a device had not answered when time ran out


class _Source(Generic[Reading]):
    """One request in flight. An overdue one may finish, to spare the connection, but is dropped."""

    def __init__(self, read: Callable[[], Coroutine[Any, Any, Reading]]) -> None:
        self._read = read
        self.task: asyncio.Task[Reading | None] | None = None
        self.failure: str | None = None

    def start(self) -> asyncio.Task[Reading | None] | None:
        if self.task is not None and not self.task.done():
            return None
        self.task = asyncio.create_task(self._attempt())
        return self.task

    def collect(self, task: asyncio.Task[Reading | None] | None) -> Reading | None:
        if task is None or not task.done():
            self.failure = self.failure or "no answer in time; if it is only slow, raise control.deadline_s"
            return None
        reading = task.result()
        if reading is not None:
            self.failure = None
        return reading

    async def _attempt(self) -> Reading | None:
        try:
            return await self._read()
        except DeviceError as error:
            self.failure = str(error)
            return None


class Sampler:
    def __init__(self, meter: Meter, inverter: Inverter) -> None:
        self._meter = _Source(meter.read)
        self._inverter = _Source(inverter.read)

    @property
    def meter_failure(self) -> str | None:
        return self._meter.failure

    @property
    def inverter_failure(self) -> str | None:
        return self._inverter.failure

    async def sample(self, timeout_s: float) -> Sample:
        # The inverter goes first: on a shared connection it matters more.
        inverter_task, meter_task = self._inverter.start(), self._meter.start()
        started: list[asyncio.Task[Any]] = [task for task in (inverter_task, meter_task) if task is not None]
        finished = 0
        if started:
            finished = len((await asyncio.wait(started, timeout=max(0.0, timeout_s)))[0])
        return Sample(self._meter.collect(meter_task), self._inverter.collect(inverter_task), finished < 2)

    async def sample_patiently(self) -> Sample:
        """For commands with no deadline to keep: allows for connecting and discovery."""
        return await self.sample(_PATIENCE_S)

    async def close(self) -> None:
        tasks: list[asyncio.Task[Any]] = [task for task in (self._meter.task, self._inverter.task) if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
