"""A soak from start to finish."""

import asyncio
import contextlib
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hil_controller.common.errors import InputError
from hil_controller.lab.soak.inflict import Outcome, go_through, restart
from hil_controller.lab.soak.options import SoakOptions
from hil_controller.lab.soak.results import Results, collect
from hil_controller.lab.soak.rig import Bench, Rig, background
from hil_controller.lab.soak.schedule import Trouble, episodes, fitted

MAX_TICKS = 20_000_000
_MARKER = ".hems-soak"
_CALM_S = 1.5
_RECOVERY_ROOM_S = 3.0
_PROGRESS_LINES = 30


async def run_soak(
    options: SoakOptions, stop: asyncio.Event, say: Callable[[str], None]
) -> tuple[Results, list[Rig]]:
    """Setting `stop` ends it early; what ran until then is still judged."""
    if options.homes * options.duration_s / options.period_s > MAX_TICKS:
        raise InputError(f"that is over the limit of {MAX_TICKS:,} ticks; shorten --duration")
    _prepare(options.folder)
    bench = Bench()
    rigs = [Rig(options, number, bench) for number in range(options.homes)]
    outcomes: list[Outcome] = []
    async with contextlib.AsyncExitStack() as running:
        for rig in rigs:
            await running.enter_async_context(rig.running(stop))
        bench.begin()
        say(f"Every daemon is in control. Soaking for {options.duration_s:g} s; Ctrl-C ends it early.")
        async with background(_show_progress(options, rigs, outcomes, say)):
            work = asyncio.gather(*(_exercise(rig, outcomes) for rig in rigs))
            stopping = asyncio.ensure_future(stop.wait())
            either: list[asyncio.Future[Any]] = [work, stopping]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            stopping.cancel()
            work.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await work
        duration_s = bench.elapsed_s()
        await asyncio.gather(*(rig.finish() for rig in rigs))
    return collect(options, rigs, outcomes, duration_s, completed=not stop.is_set()), rigs


def _prepare(folder: Path) -> None:
    """Only a folder that is new, empty or an earlier soak's is written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()) and not (folder / _MARKER).exists():
            raise InputError(f"{folder}: holds files that no soak wrote; give --out a new or empty folder")
        (folder / _MARKER).touch()
        for earlier in folder.glob("home-*/home.toml"):
            shutil.rmtree(earlier.parent)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None


async def _exercise(rig: Rig, outcomes: list[Outcome]) -> None:
    options = rig.options
    troubles = [trouble for trouble in options.troubles if _applies(trouble, options)]
    for planned in episodes(troubles, options.seed, rig.number, options.homes):
        await _rest(rig, max(_CALM_S, 3 * options.period_s))
        episode = fitted(
            planned, options.period_s, options.duration_s - rig.bench.elapsed_s() - _RECOVERY_ROOM_S
        )
        if episode is None:
            break
        outcomes.append(await go_through(rig, episode))
        await asyncio.sleep(2 * options.period_s)  # the report of the tick that recovered is still to come
        rig.is_calm = True
    while (left_s := options.duration_s - rig.bench.elapsed_s()) > 0:
        await _rest(rig, left_s)


async def _rest(rig: Rig, duration_s: float) -> None:
    if await rig.until(rig.crashed, duration_s):
        await restart(rig)
        await rig.until(rig.in_control, rig.options.recovery_limit_s)


def _applies(trouble: Trouble, options: SoakOptions) -> bool:
    # Where the setpoint is not read back, no controller can know that an acknowledged zero was lost.
    if trouble.kind == "discard_writes":
        return options.inverter not in ("sma", "victron-ess")
    # A meter that is read through the inverter has no link of its own to fail.
    has_own_link = options.meter != options.inverter
    return has_own_link or trouble.target != "meter" or trouble.kind in ("frozen", "sentinel", "wrong_sign")


async def _show_progress(
    options: SoakOptions, rigs: list[Rig], outcomes: list[Outcome], say: Callable[[str], None]
) -> None:
    while True:
        await asyncio.sleep(min(60.0, max(10.0, options.duration_s / _PROGRESS_LINES)))
        ticks = sum(rig.calm.ticks + rig.troubled.ticks for rig in rigs)
        violations = sum(rig.judge.counts.total() for rig in rigs)
        elapsed_s = rigs[0].bench.elapsed_s()
        say(f"{elapsed_s:7.0f} s  {ticks:,} ticks, {len(outcomes)} faults, {violations} violations")
