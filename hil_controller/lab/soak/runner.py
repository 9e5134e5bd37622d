"""A soak from start to finish."""

import asyncio
import contextlib
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hil_controller.common.errors import InputError, RunError
from hil_controller.lab.soak.course import Course
from hil_controller.lab.soak.options import SoakOptions
from hil_controller.lab.soak.results import Results, collect
from hil_controller.lab.soak.rig import Bench, Rig, background
from hil_controller.lab.soak.trial import Failed

MAX_TICKS = 20_000_000
_MARKER = ".hems-soak"
_START_PATIENCE_S = 120.0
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
    courses = [Course(rig) for rig in rigs]
    async with contextlib.AsyncExitStack() as running:
        for course in courses:
            await running.enter_async_context(course.rig.running())
            await _await_control(course, stop)
        bench.begin()
        say(f"Every daemon is in control. Soaking for {options.duration_s:g} s; Ctrl-C ends it early.")
        async with background(_show_progress(options, courses, say)):
            work = asyncio.gather(*(course.run() for course in courses))
            stopping = asyncio.ensure_future(stop.wait())
            either: list[asyncio.Future[Any]] = [work, stopping]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            stopping.cancel()
            work.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await work
        duration_s = bench.elapsed_s()
        await asyncio.gather(*(course.finish() for course in courses))
    return collect(options, courses, duration_s, completed=not stop.is_set()), rigs


async def _await_control(course: Course, stop: asyncio.Event) -> None:
    daemon = course.rig.daemon
    with contextlib.suppress(Failed):
        await course.trial.until(lambda: course.trial.in_control() or stop.is_set(), _START_PATIENCE_S)
    if stop.is_set():
        raise RunError("interrupted before it began")
    if not course.trial.in_control():
        last_words = daemon.log.read_text(errors="replace")[-1500:]
        raise RunError(f"the daemon never took control. {daemon.log} ends:\n{last_words}")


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


async def _show_progress(options: SoakOptions, courses: list[Course], say: Callable[[str], None]) -> None:
    rigs = [course.rig for course in courses]
    while True:
        await asyncio.sleep(min(60.0, max(10.0, options.duration_s / _PROGRESS_LINES)))
        ticks = sum(rig.calm.ticks + rig.troubled.ticks for rig in rigs)
        faults = sum(len(course.outcomes) for course in courses)
        violations = sum(rig.judge.counts.total() for rig in rigs)
        elapsed_s = rigs[0].bench.elapsed_s()
        say(f"{elapsed_s:7.0f} s  {ticks:,} ticks, {faults} faults, {violations} violations")
