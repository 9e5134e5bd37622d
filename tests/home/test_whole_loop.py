"""Broker, devices and daemon together: in lock step, and as a real process."""

import asyncio
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from hil_controller.broadcast import Signal, encode_signal, public_key_text, signal_topic
from hil_controller.home.records import OwnerControls
from sim_devices import SimulatedHome
from tests.support.brokers import connected, each_broker, running
from tests.support.clock import eventually
from tests.support.rig import open_rig, write_config

KEY = Ed25519PrivateKey.generate()


@contextlib.asynccontextmanager
async def fleet_of_one(folder, broker, **control):
    """Yields the rig, and a function that ticks under a steady request with the true error."""
    aggregator = {"host": broker.host, "port": broker.port, "group": "g", "public_key": public_key_text(KEY)}
    async with open_rig(folder) as rig, connected(broker, "#") as client:
        subscriber = (
            await rig.start(aggregator={**aggregator, "max_service_kw": 0.8}, control=control)
        ).subscriber

        async def request(request_kw, ticks):
            for _ in range(ticks):
                error_kw, before = rig.devices.grid_kw() - 1.0 - request_kw, subscriber.accepted
                message = Signal(
                    group="g",
                    seq=int(rig.clock.now_s),
                    time=rig.clock.wall_s(),
                    ttl_s=3.0,
                    homes=1,
                    error_kw=error_kw,
                    request_kw=request_kw,
                )
                while subscriber.accepted == before:  # the first may come before the subscription
                    await client.publish(signal_topic("g"), encode_signal(message, KEY))
                    with contextlib.suppress(TimeoutError):
                        await eventually(lambda before=before: subscriber.accepted > before, 0.2)
                await rig.tick()

        async with running(subscriber.run()):
            yield rig, request
        assert {str(message.topic) for message in client.heard} == {signal_topic("g")}, "the home published"


@each_broker
async def test_the_home_serves_within_its_limit_and_fades_without_the_broadcast(tmp_path, make_broker):
    async with make_broker() as broker, fleet_of_one(tmp_path, broker) as (rig, request):
        await request(-0.5, 15)
        assert rig.devices.grid_kw() == pytest.approx(0.5, abs=0.1)
        await request(50.0, 25)
        assert rig.devices.grid_kw() == pytest.approx(1.8, abs=0.05)
        assert max(record.snapshot.grid_kw for record in rig.records) < 1.81
        await rig.tick(29)
        assert rig.devices.grid_kw() == pytest.approx(1.0, abs=0.02)
        assert rig.home.health().broadcast_problem


@each_broker
async def test_an_opt_out_ends_the_service_until_it_runs_out(tmp_path, make_broker):
    async with make_broker() as broker, fleet_of_one(tmp_path, broker) as (rig, request):
        await rig.home.set_controls(OwnerControls(opt_out_until_wall_s=rig.clock.wall_s() + 15))
        await request(0.5, 15)
        assert rig.devices.grid_kw() == pytest.approx(1.0, abs=0.1)
        await request(0.5, 12)
        assert rig.devices.grid_kw() == pytest.approx(1.5, abs=0.1)


@contextlib.asynccontextmanager
async def hems(*words, **environment):
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "hil_controller", *map(str, words)),
        stderr=asyncio.subprocess.PIPE,
        env=os.environ | environment,
    )
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


QUICK = {"control": {"period_s": 0.25, "deadline_s": 0.25}}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "SIGINT"])
async def test_a_signal_hands_back_and_exits_0_and_systemd_is_told(tmp_path, number):
    address = f"hems-test-{os.getpid()}-{time.monotonic_ns()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{address}")
        systemd.setblocking(False)
        told = []

        async def listen():
            while True:
                told.append(await asyncio.get_running_loop().sock_recv(systemd, 100))

        async with SimulatedHome() as devices, running(listen()):
            path = write_config(tmp_path, devices, **QUICK)
            async with hems("run", "--config", path, NOTIFY_SOCKET=f"@{address}") as daemon:
                await eventually(lambda: devices.battery.setpoint_kw, 60)
                daemon.send_signal(number)
                log = (await daemon.communicate())[1].decode()
            await eventually(lambda: b"STOPPING=1" in told)
    assert (daemon.returncode, devices.battery.setpoint_kw) == (0, None)
    assert (told[0], set(told[1:-1]), told[-1]) == (b"READY=1", {b"WATCHDOG=1"}, b"STOPPING=1")
    assert [json.loads(line)["event"] for line in log.splitlines()][-2:] == ["battery handed back", "stopped"]
    assert "_kw" not in log


async def test_after_kill_9_release_hands_back(tmp_path):
    async with SimulatedHome() as devices:
        path = write_config(tmp_path, devices, **QUICK, inverter={"revert_s": 60})
        async with hems("run", "--config", path):
            await eventually(lambda: devices.battery.power_kw > 0.1, 60)
        assert devices.battery.setpoint_kw is not None
        write_config(tmp_path, devices, web={"token_file": "lost"})  # no reason not to hand back
        async with hems("release", "--config", path) as release:
            assert await release.wait() == 0
        assert devices.battery.setpoint_kw is None


def test_the_daemon_loads_nothing_heavy():
    script = (
        "import sys, hil_controller.cli.run, hil_controller.web, hil_controller.web.home_assistant;"
        "print(*{name.split('.')[0] for name in sys.modules})"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "pymodbus" in loaded
    assert loaded.isdisjoint({"scipy", "matplotlib", "cvxpy", "amqtt", "sim_devices"})
