"""One home on the bench: simulated devices, a broker, a broadcast, a daemon and a judge."""

import asyncio
import contextlib
import math
import random
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import aiohttp

from hil_controller.common.errors import RunError
from hil_controller.home.config import load_home_config
from hil_controller.lab.broker import LOOPBACK, EmbeddedBroker, MosquittoBroker, free_port
from hil_controller.lab.simulated_home import device_tables, toml_text
from hil_controller.lab.soak.broadcaster import FORGED_REQUEST_KW, GROUP, Broadcaster
from hil_controller.lab.soak.daemon import Daemon
from hil_controller.lab.soak.judge import Judge
from hil_controller.lab.soak.launcher import Surroundings, Tick
from hil_controller.lab.soak.options import MAX_SOC_FRACTION, MIN_SOC_FRACTION, SoakOptions
from hil_controller.lab.soak.schedule import Trouble
from hil_controller.lab.soak.timings import Timings
from sim_devices import BatterySpec, SimulatedHome

POLL_S = 0.05
_START_PATIENCE_S = 120.0
_LOAD_STEP_S = 4.0
_LOAD_RANGE_KW = (-2.0, 3.5)
_MEASURES_PER_RUN = 600
_METER_OUTAGES = ("drop", "silence", "exception", "sentinel", "reboot")


@dataclass
class Bench:
    """What the homes of one soak share."""

    began_s: float = math.inf  # on the monotonic clock; once every daemon is in control
    disturbances: int = 0  # faults in force that slow the whole machine

    def begin(self) -> None:
        self.began_s = time.monotonic()

    def elapsed_s(self) -> float:
        return time.monotonic() - self.began_s


class Rig:
    def __init__(self, options: SoakOptions, number: int, bench: Bench) -> None:
        self.options, self.number, self.bench = options, number, bench
        self.forced_load_kw: float | None = None
        self.trouble: Trouble | None = None  # the fault in force
        self.is_calm = True  # neither in a fault nor recovering from one
        self.heard_broadcast_s = -math.inf
        self.page_updates = 0
        self.calm, self.troubled = Timings(), Timings()
        self.home = SimulatedHome(
            options.inverter,
            options.meter,
            self._load_kw,
            BatterySpec(),
            # Each home's devices differ a little, as they would in the field.
            base_address=(40_000, 50_000, 0)[number % 3],
            changing_scale_factor=number % 2 == 1,
            vendor_model=number % 2 == 1 and options.inverter != "solaredge",
            watchdog_s=options.revert_s,
        )
        self.judge = Judge(self.home, options.blind_limit_s)
        self.broker = MosquittoBroker() if options.use_mosquitto else EmbeddedBroker()
        self.daemon = Daemon(options.daemon_command, options.folder / f"home-{number}", self._ticked)
        self._page_port = 0

    @contextlib.asynccontextmanager
    async def running(self, stop: asyncio.Event) -> AsyncIterator[None]:
        async with self.home, self.broker:
            self.broadcaster = Broadcaster(self.broker, self.options.period_s)
            self._write_config()
            async with background(self.broadcaster.run()), self.daemon, background(self._watch()):
                await self.daemon.start()
                await self.until(
                    lambda: self.in_control() or self.crashed() or stop.is_set(), _START_PATIENCE_S
                )
                if stop.is_set():
                    raise RunError("interrupted before it began")
                if not self.in_control():
                    last_words = self.daemon.log.read_text(errors="replace")[-1500:]
                    raise RunError(f"the daemon never took control. {self.daemon.log} ends:\n{last_words}")
                async with background(self._visit_page()):
                    yield

    async def finish(self) -> None:
        self.daemon.measure()
        self.is_calm = False
        self.home.clear_faults()  # any that an early end has left
        self.daemon.surround(Surroundings())
        if status := await self.daemon.stop():
            self.judge.record("crash", f"exit status {status} when told to stop")
        self.judge.inspect_after_stop()

    def lead_time_s(self) -> float:
        """How long the simulators had run when the soak began."""
        return self.home.elapsed_s() - self.bench.elapsed_s()

    def in_control(self) -> bool:
        return self.judge.control_kw(self.options.period_s) is not None

    def crashed(self) -> bool:
        return self.daemon.unexpected_exit is not None

    @staticmethod
    async def until(condition: Callable[[], object], timeout_s: float) -> bool:
        give_up_s = time.monotonic() + timeout_s
        while not condition() and time.monotonic() < give_up_s:
            await asyncio.sleep(POLL_S)
        return bool(condition())

    def _load_kw(self, elapsed_s: float) -> float:
        """Far livelier than a household, so that the battery changes direction every few seconds."""
        step = int(elapsed_s / (_LOAD_STEP_S * max(1.0, self.options.period_s)))
        level_kw = _level_kw(f"{self.options.seed} {self.number} {step}")
        return (level_kw if self.forced_load_kw is None else self.forced_load_kw) + 0.02 * math.sin(
            3 * elapsed_s
        )

    def _write_config(self) -> None:
        options, self._page_port = self.options, free_port()
        broker = {"host": self.broker.host, "port": self.broker.port}
        tables = device_tables(self.home, share_port=options.meter == options.inverter)
        # A simulator has no flash to spare, and a spent budget would leave the faults nothing to disturb.
        tables["inverter"] |= {"revert_s": options.revert_s, "daily_write_budget": 1_000_000}
        tables["battery"] |= {"min_soc_fraction": MIN_SOC_FRACTION, "max_soc_fraction": MAX_SOC_FRACTION}
        tables |= {
            "control": {"algorithm": options.algorithm, "period_s": options.period_s},
            "aggregator": {**broker, "group": GROUP, "public_key": self.broadcaster.public_key},
            "web": {"listen": f"{LOOPBACK}:{self._page_port}"},
            "home_assistant": {**broker, "allow_aggregator_broker": True},
        }
        self.daemon.config.parent.mkdir()
        self.daemon.config.write_text(toml_text(tables))
        load_home_config(self.daemon.config)  # so that a period too short for the device is said at once

    def _ticked(self, tick: Tick) -> None:
        if tick.request_kw is not None:
            self.heard_broadcast_s = tick.monotonic_s
            if tick.request_kw == FORGED_REQUEST_KW:
                self.judge.record("forged_broadcast_believed", f"a request of {tick.request_kw:g} kW")
        if tick.monotonic_s >= self.bench.began_s:
            timings = self.calm if self.is_calm and not self.bench.disturbances else self.troubled
            timings.add(tick, tick.monotonic_s - self.bench.began_s)

    async def _watch(self) -> None:
        measure_at_s = 0.0
        while True:
            target, kind = self.trouble or (None, None)
            self.judge.inspect(
                meter_is_out=target == "meter" and kind in _METER_OUTAGES,
                inverter_is_sound=target not in ("inverter", "daemon"),
            )
            if time.monotonic() >= measure_at_s:
                measure_at_s = time.monotonic() + max(1.0, self.options.duration_s / _MEASURES_PER_RUN)
                self.daemon.measure()
            await asyncio.sleep(4 * POLL_S)

    async def _visit_page(self) -> None:
        async def visit(session: aiohttp.ClientSession) -> None:
            """As a browser does: load the page, then follow its stream of updates."""
            while True:
                with contextlib.suppress(aiohttp.ClientError, OSError):
                    for path in ("/", "/api/v1/state", "/api/v1/history"):
                        async with session.get(path) as response:
                            await response.read()
                    async with session.get("/api/v1/events") as response:
                        async for line in response.content:
                            self.page_updates += line.startswith(b"data:")
                await asyncio.sleep(1.0)

        async with aiohttp.ClientSession(
            f"http://{LOOPBACK}:{self._page_port}",
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(total=None),
            read_bufsize=2**20,
        ) as session:
            await asyncio.gather(*(visit(session) for _ in range(self.options.page_clients)))


@contextlib.asynccontextmanager
async def background(job: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run `job` for the length of the block. If it failed, that is raised at the end."""
    task = asyncio.create_task(job)
    try:
        yield
    finally:
        # Before Python 3.12, asyncio.wait_for inside aiomqtt can swallow a cancellation.
        while task.cancel():
            await asyncio.wait([task], timeout=0.5)
        if not task.cancelled():
            task.result()


@lru_cache(maxsize=256)
def _level_kw(seed: str) -> float:
    return random.Random(seed).uniform(*_LOAD_RANGE_KW)
