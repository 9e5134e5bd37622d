"""Small JSON documents in the state directory, safe against power loss."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import msgspec
import structlog

FORMAT_VERSION = 1

T = TypeVar("T")
log = structlog.get_logger()


class _Envelope(msgspec.Struct):
    version: int
    value: msgspec.Raw


class StateStore:
    """One owner-only file a name. Trouble with the disk is logged once and never raised."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.failing: set[str] = set()
        # One thread, so that saves land in the order in which they were asked for.
        self._writer = ThreadPoolExecutor(max_workers=1, thread_name_prefix="store")

    def load(self, name: str, schema: type[T]) -> T | None:
        """Blocks, so call it at start-up. A damaged or newer file is set aside and reads as None."""
        path = self.directory / f"{name}.json"
        try:
            envelope = msgspec.json.decode(path.read_bytes(), type=_Envelope)
            if envelope.version != FORMAT_VERSION:
                raise ValueError(f"format version {envelope.version} is not known to this release")
            return msgspec.json.decode(envelope.value, type=schema)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            log.warning("state file cannot be read", file=str(path), cause=error.strerror)
        except (msgspec.DecodeError, ValueError) as error:
            log.warning("state file set aside", file=str(set_aside(path)), cause=str(error))
        return None

    async def save(self, name: str, value: object) -> bool:
        """Write off the event loop. True once the value is on the disk."""
        raw = msgspec.json.encode({"version": FORMAT_VERSION, "value": value})
        path = self.directory / f"{name}.json"
        try:
            await asyncio.shield(asyncio.wrap_future(self._writer.submit(write_atomically, path, raw)))
        except OSError as error:
            if name not in self.failing:
                log.warning("state file cannot be written", file=str(path), cause=error.strerror)
            self.failing.add(name)
            return False
        self.failing.discard(name)
        return True


def write_atomically(path: Path, raw: bytes) -> None:
    """After power loss, `path` holds the old bytes or the new ones."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.new")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(raw)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    directory = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(directory)
    finally:
        os.close(directory)


def set_aside(path: Path) -> Path:
    """Rename a damaged file to the first free `<name>.damaged-<n>`; return where it now is."""
    number = 1
    while (target := path.with_name(f"{path.name}.damaged-{number}")).exists():
        number += 1
    try:
        return path.rename(target)
    except OSError:
        return path
