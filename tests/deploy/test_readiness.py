"""The installer keeps a release once systemd has heard that it is ready, so that must mean a whole tick."""

import asyncio
import contextlib
import socket

import pytest

from hil_controller.aggregator.config import load_aggregator_config
from hil_controller.aggregator.daemon import Aggregator
from hil_controller.cli.aggregator import _serve as serve_aggregator
from hil_controller.common.clock import Clock
from hil_controller.home.config import load_home_config
from hil_controller.home.daemon import Home
from hil_controller.serving import serve
from tests.support import aggregators
from tests.support.rig import write_config


@pytest.fixture
def told(tmp_path, monkeypatch):
    """Returns what systemd has heard since the last call."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))

        def read():
            messages = []
            with contextlib.suppress(BlockingIOError):
                while True:
                    messages.append(systemd.recv(100))
            return messages

        yield read


@pytest.fixture
def config_without_devices(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nobody = {"port": closed.getsockname()[1]}
        control = {"period_s": 0.1, "deadline_s": 0.1}
        yield load_home_config(write_config(tmp_path, meter=nobody, inverter=nobody, control=control))


async def test_a_first_tick_that_fails_is_never_ready(told, config_without_devices, monkeypatch):
    async def tick(self, beat):
        raise ZeroDivisionError

    monkeypatch.setattr(Home, "tick", tick)
    with pytest.RaisesGroup(ZeroDivisionError, flatten_subgroups=True):
        await serve(config_without_devices, stop=asyncio.Event())
    assert told() == []


async def test_an_aggregator_whose_first_tick_fails_is_never_ready(told, tmp_path, monkeypatch):
    async def tick(self, beat, feeder):
        raise ZeroDivisionError

    monkeypatch.setattr(Aggregator, "_tick", tick)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        config = load_aggregator_config(aggregators.write_config(tmp_path, port, port))
        with pytest.RaisesGroup(ZeroDivisionError, flatten_subgroups=True):
            await serve_aggregator(Aggregator(config, Clock()))
    assert told() == []


async def test_the_first_tick_counts_with_no_device_in_reach(told, config_without_devices):
    stop, ticks = asyncio.Event(), []

    def note(record):
        ticks.append((record.snapshot.grid_kw, told()))
        if len(ticks) == 2:
            stop.set()

    await serve(config_without_devices, listeners=[note], stop=stop)
    assert ticks[:2] == [(None, [b"READY=1", b"WATCHDOG=1"]), (None, [b"WATCHDOG=1"])]
