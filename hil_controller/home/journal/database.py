"""The journal's SQLite file. Everything here blocks, so the daemon calls it from a thread."""

import contextlib
import fcntl
import math
import os
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path

import msgspec

from hil_controller.home.journal.format import FORMAT_VERSION, Batch, pack_records, summarise, unpack_records
from hil_controller.home.records import HistoryPoint

FILE_NAME = "journal.sqlite3"
# A flipped bit can also show as text that does not decode, or as a value of the wrong type or size.
DAMAGE = (sqlite3.Error, UnicodeDecodeError, TypeError, OverflowError, MemoryError)

# A clock that jumps years ahead must not erase the journal at a stroke.
_MOST_EXPIRED_AT_ONCE = 200

_READER_PATIENCE_S = 35.0  # a daemon makes room at its next tick

# Step n leads from version n to the next. None rewrites a row, so each is as quick on a full journal.
_SCHEMA_STEPS = (
    """
CREATE TABLE batches (
    id INTEGER PRIMARY KEY,
    run INTEGER NOT NULL,
    first_tick INTEGER NOT NULL,
    ticks INTEGER NOT NULL,
    first_wall_s REAL NOT NULL,
    last_wall_s REAL NOT NULL,
    load_kw REAL, grid_kw REAL, battery_kw REAL, schedule_kw REAL, soc_fraction REAL,
    checkpoint BLOB,
    records BLOB NOT NULL
);
CREATE INDEX batches_by_time ON batches (first_wall_s);
""",
    "ALTER TABLE batches ADD COLUMN solar_kw REAL;",
)
_MEANS = HistoryPoint.__struct_fields__[1:]


class UnknownFormatError(Exception):
    """The file was written by a later release. It is left as it is."""


class JournalDatabase:
    """Raises one of DAMAGE, OSError or UnknownFormatError.

    A writer keeps the file to itself while it can, since sharing a write-ahead log doubles the bytes that
    reach an SD card. A reader asks for room with a shared flock, and waits for the writer to reopen.
    """

    def __init__(self, path: Path, *, writable: bool) -> None:
        with contextlib.ExitStack() as resources:
            # Open for as long as the connection: closing any descriptor would drop SQLite's own locks.
            self._descriptor = os.open(path, os.O_CREAT | os.O_RDWR if writable else os.O_RDONLY, 0o600)
            resources.callback(os.close, self._descriptor)
            if writable:
                os.fchmod(self._descriptor, 0o600)  # SQLite gives its side files the same
            else:
                fcntl.flock(self._descriptor, fcntl.LOCK_SH)
            self._exclusive = writable and not self._has_readers()
            self._connection = sqlite3.connect(
                f"{path.absolute().as_uri()}?mode=rw",
                uri=True,
                timeout=1.0 if writable else _READER_PATIENCE_S,
            )
            resources.callback(self._connection.close)
            self._prepare(writable)
            self.close = resources.pop_all().close

    def should_reopen(self) -> bool:
        """For a writer: whether a reader has come, or the last one has gone."""
        return self._exclusive == self._has_readers()

    def _has_readers(self) -> bool:
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        fcntl.flock(self._descriptor, fcntl.LOCK_UN)
        return False

    def _prepare(self, writable: bool) -> None:
        if self._exclusive:
            self._connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        version = self._number("PRAGMA user_version")
        if version > FORMAT_VERSION:
            raise UnknownFormatError(f"its format version is {version}; this release reads {FORMAT_VERSION}")
        self._connection.execute("PRAGMA cache_size = -128")
        if writable:
            # Small pages keep the bytes written near the bytes of data. A short log is soon reused in place.
            self._connection.executescript(
                "PRAGMA page_size = 1024; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                "PRAGMA wal_autocheckpoint = 60; PRAGMA secure_delete = FAST;"
            )
            if steps := "".join(_SCHEMA_STEPS[version:]):
                self._connection.executescript(
                    f"BEGIN; {steps} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
                )

    def append(self, batch: Batch) -> None:
        times_s = [record.snapshot.wall_s for record in batch.records]
        with self._connection:
            self._connection.execute(
                "INSERT INTO batches (run, first_tick, ticks, first_wall_s, last_wall_s,"
                f" {', '.join(_MEANS)}, checkpoint, records)"
                f" VALUES (?, ?, ?, ?, ?, {'?, ' * len(_MEANS)}?, ?)",
                (
                    *(batch.run, batch.first_tick, len(times_s), min(times_s), max(times_s)),
                    *msgspec.structs.astuple(summarise(batch.records))[1:],
                    batch.checkpoint and zlib.compress(batch.checkpoint),
                    pack_records(batch.records),
                ),
            )

    def prune(self, oldest_wall_s: float, max_bytes: int) -> None:
        self._delete_through(
            self._number(
                "SELECT max(id) FROM (SELECT id, last_wall_s FROM batches ORDER BY id LIMIT ?)"
                " WHERE last_wall_s < ?",
                _MOST_EXPIRED_AT_ONCE,
                oldest_wall_s,
            )
        )
        page_bytes = self._number("PRAGMA page_size")
        while (
            self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")
        ) * page_bytes > max_bytes:
            second = "SELECT id FROM batches WHERE checkpoint NOT NULL ORDER BY id LIMIT 1 OFFSET 1"
            if not self._delete_through(self._number(second) - 1):
                break

    def batches(self, start_wall_s: float = -math.inf, end_wall_s: float = math.inf) -> Iterator[Batch]:
        """Those that touch the stretch, in the order written, led by enough to start from a checkpoint."""
        first, last = self._connection.execute(
            "SELECT min(id), max(id) FROM batches WHERE first_wall_s <= ? AND last_wall_s >= ?",
            (end_wall_s, start_wall_s),
        ).fetchone()
        if first is not None:
            yield from self._between(self._checkpoint_at_or_before(first) or first, last)

    def last_batches(self) -> Iterator[Batch]:
        """From the last checkpoint to the end."""
        last = self._number("SELECT max(id) FROM batches")
        return self._between(self._checkpoint_at_or_before(last) or last + 1, last)

    def span_wall_s(self) -> tuple[float, float] | None:
        first, last = self._connection.execute(
            "SELECT min(first_wall_s), max(last_wall_s) FROM batches"
        ).fetchone()
        return None if first is None else (first, last)

    def history(self, start_wall_s: float, end_wall_s: float, max_points: int) -> list[HistoryPoint]:
        # Only a writer brings the file to the present format, so a reader may lack columns.
        columns = {row[1] for row in self._connection.execute("PRAGMA table_info(batches)")}
        names = ["wall_s", *(name for name in _MEANS if name in columns)]
        means = ", ".join(f"sum({name} * ticks) / sum(({name} NOT NULL) * ticks)" for name in names[1:])
        rows = self._connection.execute(
            f"SELECT min(first_wall_s), {means} FROM batches WHERE first_wall_s >= ?1 AND first_wall_s < ?2"
            " GROUP BY CAST((first_wall_s - ?1) / ?3 AS INTEGER) ORDER BY 1",
            (start_wall_s, end_wall_s, max(1.0, (end_wall_s - start_wall_s) / max_points)),
        )
        return [HistoryPoint(**dict(zip(names, row, strict=True))) for row in rows]

    def _between(self, first_id: int, last_id: int) -> Iterator[Batch]:
        # A query a batch: one long read would keep a running daemon's log from being folded in.
        query = (
            "SELECT id, run, first_tick, checkpoint, records FROM batches"
            " WHERE id BETWEEN ? AND ? ORDER BY id LIMIT 1"
        )
        while rows := self._connection.execute(query, (first_id, last_id)).fetchall():
            row_id, run, first_tick, checkpoint, records = rows[0]
            try:
                batch = Batch(
                    run, first_tick, checkpoint and zlib.decompress(checkpoint), unpack_records(records)
                )
            except (zlib.error, TypeError, ValueError) as error:
                raise sqlite3.DatabaseError(f"batch {row_id} is damaged: {error}") from None
            yield batch
            first_id = row_id + 1

    def _checkpoint_at_or_before(self, row_id: int) -> int:
        query = "SELECT id FROM batches WHERE id <= ? AND checkpoint NOT NULL ORDER BY id DESC LIMIT 1"
        return self._number(query, row_id)

    def _delete_through(self, row_id: int) -> bool:
        """Rounds down, so that what remains starts with a checkpoint and can be replayed."""
        with self._connection:
            kept_id = self._checkpoint_at_or_before(row_id + 1)
            return self._connection.execute("DELETE FROM batches WHERE id < ?", (kept_id,)).rowcount > 0

    def _number(self, query: str, *parameters: float) -> int:
        rows = self._connection.execute(query, parameters).fetchall()
        return int(rows[0][0] or 0) if rows else 0
