"""Small JSON documents in the state directory, safe against power loss."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import msgspec
import structlog

FORMAT_VERSION = 1

_DAMAGE = (msgspec.DecodeError, ValueError, RecursionError)

T = TypeVar("T")
S = TypeVar("S", bound=msgspec.Struct)
log = structlog.get_logger()


class _Envelope(msgspec.Struct):
    version: int
    value: msgspec.Raw


class StateStore:
    """One owner-only file a name. Trouble with the disk is logged once and never raised."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.failing: set[str] = set()
        self.assumed: set[str] = set()  # names whose file is there but of no use
        # One thread, so that saves land in the order in which they were asked for.
        self._writer = ThreadPoolExecutor(max_workers=1, thread_name_prefix="store")

    def path(self, name: str) -> Path:
        return self.directory / f"{name}.json"

    def load(self, name: str, schema: type[T]) -> T | None:
        """Blocks, so call it at start-up. A damaged or newer file is set aside and reads as None."""
        path = self.path(name)
        try:
            return msgspec.json.decode(_read(path), type=schema)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            log.warning("state file cannot be read", file=str(path), cause=error.strerror)
        except _DAMAGE as error:
            log.warning("state file set aside", file=str(set_aside(path)), cause=str(error))
        return None

    def load_or_assume(self, name: str, if_absent: S, if_lost: S) -> S:
        """For a value whose default is not safe. A bad file stays until a save, for a restart to meet too."""
        try:
            raw = _read(self.path(name))
            value = msgspec.json.decode(raw, type=type(if_absent))
            # A damaged key reads as a missing one, and would pass for its default.
            if msgspec.json.decode(raw).keys() >= _differing_fields(if_absent, if_lost):
                return value
        except (FileNotFoundError, NotADirectoryError):
            return if_absent
        except (OSError, *_DAMAGE):
            pass
        self.assumed.add(name)
        return if_lost

    async def save(self, name: str, value: object) -> bool:
        """Write off the event loop. True once the value is on the disk."""
        raw = msgspec.json.encode({"version": FORMAT_VERSION, "value": value})
        path = self.path(name)
        try:
            await asyncio.shield(asyncio.wrap_future(self._writer.submit(write_atomically, path, raw)))
        except OSError as error:
            if name not in self.failing:
                log.warning("state file cannot be written", file=str(path), cause=error.strerror)
            self.failing.add(name)
            return False
        self.failing.discard(name)
        self.assumed.discard(name)
        return True


def _read(path: Path) -> msgspec.Raw:
    envelope = msgspec.json.decode(path.read_bytes(), type=_Envelope)
    if envelope.version != FORMAT_VERSION:
        raise ValueError(f"format version {envelope.version} is not known to this release")
    return envelope.value


def _differing_fields(first: S, second: S) -> set[str]:
    return {name for name in first.__struct_fields__ if getattr(first, name) != getattr(second, name)}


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
