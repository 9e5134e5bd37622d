"""A whole home: the tick loop with its side jobs, signals and systemd."""

import asyncio
import contextlib
import gc
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

import structlog

from hil_controller.common.clock import Clock
from hil_controller.common.notify import Notifier
from hil_controller.common.tasks import side_jobs, stop_on_signals
from hil_controller.home.config import HomeConfig
from hil_controller.home.daemon import Home, open_home
from hil_controller.home.records import TickRecord

log = structlog.get_logger()


async def serve(
    config: HomeConfig,
    *,
    watch_only: bool = False,
    clock: Clock | None = None,
    listeners: Iterable[Callable[[TickRecord], None]] = (),
    stop: asyncio.Event | None = None,
) -> int:
    """Run until `stop` is set, or without one until a signal. Returns 1 if a hand-back is still owed."""
    stop = stop or stop_on_signals()
    notifier = Notifier()
    # The side jobs outlive the home, so that none of them can delay the hand-back.
    async with (
        contextlib.AsyncExitStack() as afterwards,
        open_home(config, clock or Clock(), watch_only) as home,
    ):
        home.listen(lambda _: notifier.ticked())
        for listener in listeners:
            home.listen(listener)
        await afterwards.enter_async_context(side_jobs(_jobs(home)))
        # What start-up made lives for ever; walking it in a full collection would cost a tick its time.
        gc.freeze()
        await asyncio.sleep(0.05)  # lets the side jobs get their start-up work done before the first deadline
        log.info(
            "started", algorithm=config.control.algorithm, period_s=config.period_s, watch_only=watch_only
        )
        await home.tick_until(stop)
        notifier.stopping()
    health = home.health()
    log.info(
        "stopped",
        ticks=health.ticks,
        missed_deadlines=health.missed_deadlines,
        skipped_ticks=health.skipped_ticks,
        broadcasts_accepted=health.broadcasts_accepted,
        broadcasts_dropped=health.broadcasts_dropped,
    )
    return int(home.pilot.state.guard.owes_hand_back)


def _jobs(home: Home) -> dict[str, Callable[[], Awaitable[None]]]:
    jobs: dict[str, Callable[[], Awaitable[None]]] = {
        "schedule": home.scheduler.run,
        "write budget": home.keep_budget_saved,
    }
    if home.subscriber is not None:
        jobs["broadcast"] = home.subscriber.run
    if home.operator is not None and (broker := home.operator.settings.mqtt) is not None:
        jobs["operator's limits"] = partial(home.operator.listen, broker)
    # Imported only when used: each costs memory.
    if home.config.web.enabled:
        from hil_controller.web import serve_home

        jobs["page"] = partial(serve_home, home)
    if home.config.home_assistant is not None:
        from hil_controller.web.home_assistant import publish_home

        jobs["home assistant"] = partial(publish_home, home)
    return jobs
