"""Side jobs that must never take the main loop down, and stopping on a signal."""

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping

import structlog

_RESTART_AFTER_S = 30.0
_CANCEL_PATIENCE_S = 3.0

log = structlog.get_logger()


@contextlib.asynccontextmanager
async def side_jobs(jobs: Mapping[str, Callable[[], Awaitable[None]]]) -> AsyncIterator[None]:
    """Run each job for the length of the block. One that fails is logged and started again."""
    tasks = [asyncio.create_task(_keep_running(name, job), name=name) for name, job in jobs.items()]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=_CANCEL_PATIENCE_S)


async def _keep_running(name: str, job: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            return await job()
        except Exception:
            log.exception("a side job failed and will be restarted", job=name)
            await asyncio.sleep(_RESTART_AFTER_S)


def stop_on_signals() -> asyncio.Event:
    """SIGHUP counts too: a dropped terminal should end in a hand-back, unless nohup has ruled it out."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop
