"""Collects ticks into batches and writes them from a thread. No trouble here reaches the control loop."""

import asyncio
import contextlib
import secrets
import sqlite3
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import structlog

from hil_controller.common.store import set_aside
from hil_controller.home.config import StorageSettings
from hil_controller.home.journal.database import DAMAGE, FILE_NAME, JournalDatabase, UnknownFormatError
from hil_controller.home.journal.format import Batch, freeze_pilot
from hil_controller.home.records import HistoryPoint, TickRecord
from hil_controller.home.tick.pilot import Pilot

BATCH_S = 55.0
BATCH_TICKS = 200  # bounds a batch's memory at raised rates
CHECKPOINT_TICKS = 600
_WAITING_BATCHES = 8
_VISIT_S = 1.5
_RETRY_S = 5.0
_CLOSE_PATIENCE_S = 3.0

T = TypeVar("T")
log = structlog.get_logger()


class Recorder:
    def __init__(self, directory: Path, settings: StorageSettings) -> None:
        self.problem: str | None = None
        self._path = directory / FILE_NAME
        self._settings = settings
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="journal")
        self._database: JournalDatabase | None = None
        self._visit: Future[None] | None = None
        self._visit_due_s = 0.0
        self._questions: set[Future[Any]] = set()  # those that the thread has yet to answer
        self._waiting: deque[Batch] = deque()
        self._run = secrets.randbits(31)
        self._ticks = 0
        self._records: list[TickRecord] = []
        self._checkpoint: bytes | None = None
        self._checkpoint_due_tick = 0

    async def last_batches(self) -> list[Batch]:
        """What the previous run recorded since its last checkpoint."""
        return await self._ask(lambda database: list(database.last_batches())) or []

    async def history(self, start_wall_s: float, end_wall_s: float, max_points: int) -> list[HistoryPoint]:
        return await self._ask(lambda database: database.history(start_wall_s, end_wall_s, max_points)) or []

    def begin(self, pilot: Pilot) -> None:
        """Call before the first tick."""
        self._checkpoint, self._checkpoint_due_tick = freeze_pilot(pilot), self._ticks + CHECKPOINT_TICKS

    def add(self, record: TickRecord, pilot: Pilot) -> None:
        """Call after each tick, once the pilot has been told its outcome."""
        self._records.append(record)
        self._ticks += 1
        now_s = record.snapshot.monotonic_s
        age_s = now_s - self._records[0].snapshot.monotonic_s
        if age_s + pilot.settings.law.period_s >= BATCH_S or len(self._records) >= BATCH_TICKS:
            # After a lost batch, replay can only resume from a checkpoint.
            if not self._close_batch() or self._ticks >= self._checkpoint_due_tick:
                self.begin(pilot)
            self._visit_due_s = now_s
        if now_s >= self._visit_due_s and (self._visit is None or self._visit.done()):
            if self._needs_a_visit():
                self._visit = self._thread.submit(self._attend)
            self._visit_due_s = now_s + (_RETRY_S if self.problem else _VISIT_S)

    async def close(self) -> None:
        if self._records:
            self._close_batch()
        self._thread.submit(self._attend)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_PATIENCE_S):
                await asyncio.shield(asyncio.wrap_future(self._thread.submit(self._disconnect)))
        self._thread.shutdown(wait=False)

    def _needs_a_visit(self) -> bool:
        """Waking the thread costs more than looking for readers, which is safe here while it is idle."""
        if self._waiting or self._questions:
            return True
        try:
            return self._database is not None and self._database.should_reopen()
        except OSError:
            return True

    def _close_batch(self) -> bool:
        kept = len(self._waiting) < _WAITING_BATCHES
        if kept:
            self._waiting.append(
                Batch(self._run, self._ticks - len(self._records), self._checkpoint, self._records)
            )
        self._records, self._checkpoint = [], None
        return kept

    async def _ask(self, job: Callable[[JournalDatabase], T]) -> T | None:
        question = self._thread.submit(self._attempt, job)
        self._questions.add(question)
        question.add_done_callback(self._questions.discard)
        return await asyncio.wrap_future(question)

    # The rest runs in the journal's thread.

    def _attend(self) -> None:
        if self._database is not None and self._database.should_reopen():
            self._disconnect()
        if self._waiting:
            self._attempt(self._write_waiting)

    def _write_waiting(self, database: JournalDatabase) -> None:
        while self._waiting:
            batch = self._waiting[0]
            if batch.checkpoint is not None:
                oldest_wall_s = batch.records[-1].snapshot.wall_s - self._settings.retention_days * 86_400
                database.prune(oldest_wall_s, int(self._settings.max_journal_mb * 1e6))
            database.append(batch)
            self._waiting.popleft()
            self.problem = None

    def _attempt(self, job: Callable[[JournalDatabase], T]) -> T | None:
        try:
            self._database = self._database or JournalDatabase(self._path, writable=True)
            return job(self._database)
        except (sqlite3.OperationalError, OSError, UnknownFormatError) as error:
            self._disconnect()
            # SQLITE_ERROR on our own statements means that the tables are not ours.
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_ERROR:
                self._set_aside(error)
            else:
                self.problem = f"the journal {self._path} cannot be written: {error}"
        except DAMAGE as error:
            self._set_aside(error)
        return None

    def _set_aside(self, error: Exception) -> None:
        self._disconnect()
        target = set_aside(self._path)
        for suffix in ("-wal", "-shm"):
            with contextlib.suppress(OSError):
                Path(f"{self._path}{suffix}").rename(f"{target}{suffix}")
        self._checkpoint_due_tick = 0
        if target == self._path:
            self.problem = f"the journal {self._path} is damaged and cannot be set aside: {error}"
        else:
            log.warning("damaged journal set aside", file=str(target), cause=str(error))

    def _disconnect(self) -> None:
        if self._database is not None:
            with contextlib.suppress(sqlite3.Error):
                self._database.close()
        self._database = None
