"""One home's soak on a manual clock: the soak's own course and judge, and a real daemon in this process."""

import asyncio
import random
from types import SimpleNamespace

from msgspec import structs

from hil_controller.common.clock import Beat
from hil_controller.home.config import load_home_config
from hil_controller.home.daemon import open_home
from hil_controller.lab.soak.course import Course
from hil_controller.lab.soak.launcher import Tick
from hil_controller.lab.soak.options import SoakOptions
from hil_controller.lab.soak.results import collect
from hil_controller.lab.soak.rig import Bench, Rig
from hil_controller.lab.soak.schedule import select_troubles
from tests.support.clock import HurryingClock


class SteppedDaemon:
    """Stands in for the soak's child process. It ticks while the soak sleeps."""

    unexpected_exit = log = None
    lives = ()

    def __init__(self, rig, daemon_clock):
        self.home = self.last_tick = None
        self.starts = 0
        self._rig, self._clock, self._config = rig, daemon_clock, rig.daemon.config
        self._due_s = 0.0

    async def start(self):
        config = load_home_config(self._config)
        # Time-outs are real, so a long deadline keeps a busy machine from looking like a silent device.
        control = structs.replace(config.control, deadline_s=10.0)
        storage = structs.replace(config.storage, journal=False)
        self._running = open_home(structs.replace(config, control=control, storage=storage), self._clock)
        self.home, self.last_tick = await self._running.__aenter__(), None
        self.home._senses._secret = random.Random(self._rig.options.seed)  # the privacy mask
        self.starts += 1

    async def stop(self):
        home, self.home = self.home, None
        if home is None:
            return None
        await self._running.__aexit__(None, None, None)
        return int(home.pilot.state.guard.owes_hand_back)

    async def tick_if_due(self):
        now_s = self._clock.now_s
        if self.home is None or now_s < self._due_s - 1e-6:
            return
        self._due_s = now_s + self._rig.options.period_s
        for payload in self._rig.broadcaster.next_payloads():
            self.home.subscriber._receive(SimpleNamespace(payload=payload))
        tick = Tick.of(await self.home.tick(Beat(now_s, 0)))
        # It never owns up to a bad broadcast, so only the meter can give it away.
        self.last_tick = structs.replace(tick, request_kw=tick.request_kw and 0.0)
        self._rig.note_tick(self.last_tick)

    def thaw(self):
        pass

    def measure(self):
        pass

    def surround(self, _):
        pass


async def soak(folder, faults, duration_s=1, meddle=None, **options):
    """Returns the results and the daemon. `meddle(rig)` is awaited before each step of the clock."""
    clock = HurryingClock()

    async def step(duration_s):
        if meddle:
            await meddle(rig)
        clock.advance(duration_s)
        await daemon.tick_if_due()
        await asyncio.sleep(0)

    options = SoakOptions(folder=folder, duration_s=duration_s, troubles=select_troubles(faults), **options)
    rig = Rig(
        options, 0, Bench(SimpleNamespace(monotonic_s=clock.monotonic_s, wall_s=clock.wall_s, sleep=step))
    )
    daemon, course = SteppedDaemon(rig, clock), Course(rig)
    async with rig.home:
        rig.write_config()
        rig.daemon = daemon
        await daemon.start()
        try:
            assert await course.trial.until(course.trial.in_control, 60)
            rig.bench.begin()
            await course.run()
        finally:
            await daemon.stop()
    return collect(options, [course], rig.bench.elapsed_s(), completed=True), daemon
