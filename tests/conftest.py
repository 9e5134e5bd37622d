import contextlib
import gc
import logging
import os
from pathlib import Path

import pytest
import structlog
from hypothesis import HealthCheck, settings

from tests.support.clock import ManualClock

# As the hems command does. The workers inherit it, and their threads would only spin against each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# These mostly wait in real time. Put first, they all go to one worker while the others keep the cores busy.
# The longest waits lead, since a worker that has run out of tests takes from the end.
WAITING_TESTS = (
    "tests/soak/test_soak.py",
    "tests/demo/",
    "tests/web/test_browser.py",
    "tests/deploy/test_mosquitto.py",
    "tests/aggregator/",
    "tests/home/test_whole_loop.py",
    "tests/broadcast/test_subscriber.py",
    "tests/feeds/test_in_the_daemon.py",
    "tests/devices/",
)
RAM_DISK = "/dev/shm"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_configure():
    _keep_files_in_memory()
    _switch_processes_seldom()


def _switch_processes_seldom():
    """There are more workers than cores, and each switch between them empties a core's caches."""
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _keep_files_in_memory():
    """Daemons sync each file that they store, and on a disk the tests wait for that."""
    with contextlib.suppress(OSError):
        memory = os.statvfs(RAM_DISK)
        # A container's is too small, and may not run the tests' scripts.
        is_fit = memory.f_bavail * memory.f_frsize > 2 << 30 and not memory.f_flag & os.ST_NOEXEC
        if is_fit and os.access(RAM_DISK, os.W_OK) and "TMPDIR" not in os.environ:
            os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", RAM_DISK)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The modules and the tests stay to the end, so the garbage collector need never go through them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


def pytest_collection_modifyitems(items):
    def rank(item):
        places = (place for place, path in enumerate(WAITING_TESTS) if item.nodeid.startswith(path))
        return next(places, len(WAITING_TESTS))

    items.sort(key=rank)


@pytest.fixture
def shared():
    """The folder of measured data and register dumps, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the measured data in ../shared")
    return folder


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture(autouse=True)
def _fresh_logging():
    """A command run in this process points the log at a stream that ends with its test."""
    root = logging.getLogger()
    handlers = root.handlers[:]
    # The daemon's own default. At debug, every tick would be printed.
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("info"))
    yield
    structlog.reset_defaults()
    root.handlers[:] = handlers
