"""Exclusive use of a home's state directory and devices, for the daemon, commissioning and release."""

import contextlib
import fcntl
import os
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from pathlib import Path

import structlog

from device_drivers import open_devices
from device_drivers.api import TrackedInverter
from hil_controller.common.clock import Clock
from hil_controller.common.errors import RunError
from hil_controller.common.store import StateStore
from hil_controller.home.commissioning.record import InverterRecord
from hil_controller.home.config import HomeConfig
from hil_controller.home.tick.actuator import Actuator, stored_doubts
from hil_controller.home.tick.sampler import Sampler

_WRITE_BUDGET = "write-budget"
# At raised rates a reply may outlast its tick without the link being dead.
_LEAST_TIMEOUT_S = 0.25

log = structlog.get_logger()


@dataclass
class Site:
    config: HomeConfig
    clock: Clock
    store: StateStore
    inverter: TrackedInverter
    sampler: Sampler
    actuator: Actuator
    record: InverterRecord
    saved_budget: dict[str, float] | None

    async def save_budget(self, *, final: bool = False) -> None:
        budget = self.inverter.budget_state(final=final)
        if budget and budget != self.saved_budget and await self.store.save(_WRITE_BUDGET, budget):
            self.saved_budget = budget


@contextlib.asynccontextmanager
async def open_site(config: HomeConfig, clock: Clock, read_only: bool = False) -> AsyncIterator[Site]:
    with _locked(config.state_directory):
        store = StateStore(config.state_directory)
        budget = store.load(_WRITE_BUDGET, dict[str, float])
        record = InverterRecord(config, store)
        timeout_s = max(config.deadline_s, _LEAST_TIMEOUT_S)
        devices = open_devices(
            config.meter,
            record.applied_to(config),
            timeout_s=timeout_s,
            monotonic=clock.monotonic_s,
            wall=clock.wall_s,
            budget_state=budget,
            read_only=read_only,
            doubts=stored_doubts(store, config.inverter.profile),
        )
        sampler = Sampler(devices.meter, devices.inverter)
        # Twice the time-out: on a shared connection a write may queue behind a read that is failing.
        actuator = Actuator(devices.inverter, config.inverter.profile, store, clock, 2 * timeout_s)
        site = Site(config, clock, store, devices.inverter, sampler, actuator, record, budget)
        try:
            yield site
        finally:
            await sampler.close()
            await devices.close()
            if not read_only:
                await actuator.save()
            await site.save_budget(final=True)


@contextlib.contextmanager
def _locked(directory: Path) -> Iterator[None]:
    """The lock is on the directory itself, so it needs no free space and dies with the process."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        log.warning(
            "no state directory: nothing will be kept", directory=str(directory), cause=error.strerror
        )
        descriptor = None
    if descriptor is None:
        yield
        return
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RunError(
                f"{directory}: this state directory is in use by another hems that is already running. "
                "Stop that one first, which also hands the battery back. "
                "A second home needs a [storage] directory of its own."
            ) from None
        yield
    finally:
        os.close(descriptor)
