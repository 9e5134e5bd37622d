"""Jobs on all cores. A result is kept under a digest of the job's whole input and of the code that ran it."""

import hashlib
import importlib.metadata
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import TypeVar

import msgspec

import hil_controller
from hil_controller.common.errors import InputError, RunError
from hil_controller.common.store import write_atomically

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")
Progress = Callable[[int, int, int], None]
"""Jobs done, how many of those came from an earlier run, and all."""

_CODE = (
    "common/scores.py",
    "control/*.py",
    "planning/**/*.py",
    "lab/planned.py",
    "lab/attacks/*.py",
    "lab/backtest/*.py",
    "lab/contest/*.py",
    "lab/fleet/*.py",
    "lab/study/trials.py",
    "lab/study/centralised.py",
    "lab/study/joint.py",
)
_LIBRARIES = ("numpy", "scipy", "osqp", "pyscipopt", "scikit-learn")


def run_jobs(
    jobs: Mapping[Key, Callable[[], Result]],
    schema: type[Result],
    folder: Path,
    workers: int,
    progress: Progress,
) -> dict[Key, Result]:
    """Start the jobs in their order. Each must pickle, and give the same result every time."""
    paths = {key: folder / f"{_digest(job)}.json" for key, job in jobs.items()}
    unique = {paths[key]: job for key, job in jobs.items()}
    results = {path: kept for path in unique if (kept := _kept(path, schema)) is not None}
    reused = len(results)
    progress(reused, reused, len(unique))
    for path, result in _execute({path: job for path, job in unique.items() if path not in results}, workers):
        raw = msgspec.json.encode(result)
        try:
            write_atomically(path, raw)
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
        # Through the stored form, so that a resumed study equals one that ran straight through.
        results[path] = msgspec.json.decode(raw, type=schema)
        progress(len(results), reused, len(unique))
    return {key: results[path] for key, path in paths.items()}


def _kept(path: Path, schema: type[Result]) -> Result | None:
    try:
        return msgspec.json.decode(path.read_bytes(), type=schema)
    except (OSError, msgspec.DecodeError):
        return None


def _digest(job: object) -> str:
    digest = hashlib.sha256(_code_digest())
    pickler = pickle.Pickler(SimpleNamespace(write=digest.update), protocol=5)
    pickler.fast = True  # by value: whether two equal parts are one object must not matter
    pickler.dump(job)
    return digest.hexdigest()[:32]


@cache
def _code_digest() -> bytes:
    root = Path(hil_controller.__file__).parent
    sources = [path.read_bytes() for pattern in _CODE for path in sorted(root.glob(pattern))]
    versions = [importlib.metadata.version(name).encode() for name in _LIBRARIES]
    return hashlib.sha256(b"\0".join(sources + versions)).digest()


def _execute(jobs: Mapping[Path, Callable[[], Result]], workers: int) -> Iterator[tuple[Path, Result]]:
    if workers == 1 or len(jobs) <= 1:
        yield from ((path, job()) for path, job in jobs.items())
        return
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(workers, len(jobs)), context, initializer=_start_worker) as pool:
        try:
            futures = {pool.submit(job): path for path, job in jobs.items()}
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BrokenProcessPool:
            raise RunError(
                "a worker died, perhaps for want of memory; run again with fewer --workers"
            ) from None
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _start_worker() -> None:
    """Ctrl-C is the parent's business, and a worker does not outlive a parent that was killed."""

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()
