import logging
from pathlib import Path

import pytest
import structlog
from hypothesis import HealthCheck, settings

from tests.support.clock import ManualClock

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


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
    yield
    structlog.reset_defaults()
    root.handlers[:] = handlers
