"""Fetches in a short-lived child, so that TLS, a stuck look-up or a huge reply cost the daemon nothing."""

import asyncio
import pickle
import sys
from typing import NamedTuple

import msgspec

from hil_controller.common.worker import worker
from hil_controller.control.law import Floats
from hil_controller.home.feeds.source import Source

WORKER = (sys.executable, "-P", "-m", "hil_controller.home.feeds.worker")
GRACE_S = 30.0  # for the child to start, and to say for itself that its time is up


class Errand(NamedTuple):
    """It goes through a pipe, where no other user can see a token."""

    source: Source
    table: Floats
    wall_s: float
    time_limit_s: float


class Fetched(msgspec.Struct, frozen=True):
    """A fetch that failed may still have brought some pages."""

    table: bytes | None = None  # with the new rows merged in; None if they changed nothing
    licence: str = ""
    problem: str | None = None
    least_pause_s: float = 0.0


async def fetch_in_child(errand: Errand) -> Fetched:
    """The child is gone by the time this returns. Its stderr is dropped, lest it quote a token."""
    try:
        async with (
            worker(WORKER, stderr=asyncio.subprocess.DEVNULL) as child,
            asyncio.timeout(errand.time_limit_s + GRACE_S),
        ):
            answer, _ = await child.communicate(pickle.dumps(errand))
        return msgspec.msgpack.decode(answer, type=Fetched)
    except TimeoutError:
        return Fetched(problem="could not be read in time")
    except OSError as error:
        return Fetched(problem=f"was not asked, since no process could be started: {error.strerror}")
    except msgspec.DecodeError:
        return Fetched(problem=f"could not be read (exit status {child.returncode})")
