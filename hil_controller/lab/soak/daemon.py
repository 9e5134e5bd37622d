"""One home's daemon as a child process that is started, hurt and measured."""

import asyncio
import contextlib
import os
import signal
import sqlite3
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import msgspec
import psutil

from hil_controller.home.journal.database import FILE_NAME, JournalDatabase
from hil_controller.lab.broker import LOOPBACK
from hil_controller.lab.processes import start_child, stop_child
from hil_controller.lab.soak.launcher import Surroundings, Tick

_STOP_PATIENCE_S = 200.0  # as the systemd unit allows, since a write in doubt is waited out


class Usage(NamedTuple):
    age_s: float  # of the process
    resident_mib: float
    cpu_s: float  # with that of the planner's processes, once they have ended
    written_bytes: int | None


class Daemon:
    def __init__(self, command: Sequence[str], folder: Path, on_tick: Callable[[Tick], None]) -> None:
        self.config = folder / "home.toml"
        self.log = folder / "daemon.log"
        self.last_tick: Tick | None = None  # of the present process
        self.lives: list[list[Usage]] = []
        self._command = command
        self._journal = folder / "state" / FILE_NAME
        self._on_tick = on_tick
        self._process: asyncio.subprocess.Process | None = None
        self._line: asyncio.StreamWriter | None = None
        self._started_s = 0.0
        self._first_tick_s = 0.0

    async def __aenter__(self) -> Self:
        self._listener = await asyncio.start_server(self._listen, LOOPBACK, 0)
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            await self.stop()
        finally:
            self._listener.close()

    @property
    def unexpected_exit(self) -> int | None:
        """The status of a process that ended without being told to."""
        return self._process.returncode if self._process else None

    async def start(self) -> None:
        self.last_tick, self._line, self._started_s = None, None, time.monotonic()
        self.lives.append([])
        port = self._listener.sockets[0].getsockname()[1]
        environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ}  # as the hems command sets it
        environment.pop("NOTIFY_SOCKET", None)
        self._process = await start_child(
            [*self._command, str(self.config), str(port)], self.log, environment
        )

    async def stop(self) -> int | None:
        self.thaw()
        process, self._process = self._process, None
        return await stop_child(process, _STOP_PATIENCE_S) if process else None

    async def kill(self) -> float | None:
        """kill -9. Returns how many seconds of ticks the journal lost, if it can be told."""
        self._signal(signal.SIGKILL)
        process, self._process = self._process, None
        if process is not None:
            await process.wait()
        if self.last_tick is None:
            return None
        kept_s = await asyncio.to_thread(self._last_journalled_s)
        return self.last_tick.monotonic_s - max(kept_s, self._first_tick_s)

    def freeze(self) -> None:
        self._signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self._signal(signal.SIGCONT)

    def surround(self, surroundings: Surroundings) -> None:
        if self._line is not None and not self._line.is_closing():
            self._line.write(msgspec.json.encode(surroundings) + b"\n")

    def measure(self) -> None:
        if self._process is None or self.last_tick is None:
            return
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(self._process.pid)
            cpu = process.cpu_times()
            # Not every kernel counts a process's writes.
            written = process.io_counters().write_bytes if hasattr(process, "io_counters") else None
            usage = Usage(
                time.monotonic() - self._started_s,
                process.memory_info().rss / 2**20,
                cpu.user + cpu.system + cpu.children_user + cpu.children_system,
                written,
            )
            if usage.resident_mib:  # a process that has just died has none
                self.lives[-1].append(usage)

    def _signal(self, number: int) -> None:
        if self._process is not None:
            with contextlib.suppress(ProcessLookupError):
                self._process.send_signal(number)

    def _last_journalled_s(self) -> float:
        try:
            with contextlib.closing(JournalDatabase(self._journal, writable=False)) as journal:
                return max(
                    (batch.records[-1].snapshot.monotonic_s for batch in journal.last_batches()), default=0
                )
        except (sqlite3.Error, OSError):
            return 0.0

    async def _listen(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._line = writer
        decoder = msgspec.json.Decoder(Tick)
        with contextlib.closing(writer), contextlib.suppress(OSError, ValueError, asyncio.CancelledError):
            async for line in reader:
                tick = decoder.decode(line)
                if writer is self._line:
                    if self.last_tick is None:
                        self._first_tick_s = tick.monotonic_s
                    self.last_tick = tick
                self._on_tick(tick)
