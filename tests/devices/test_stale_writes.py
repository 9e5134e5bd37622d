"""A write that was given up never leaves this machine later, and a noisy line is read all the same."""

import asyncio
import contextlib
import os
import signal
import sys
import termios
from pathlib import Path

import pytest
import serial

from device_drivers import DeviceError, MeterSettings, open_meter
from sim_devices import Fault, SimulatedHome
from sim_devices.modbus import frames
from tests.support.clock import eventually
from tests.support.drivers import hurried, rig, until_it_works

WRITER = """
import asyncio, sys
from device_drivers import InverterSettings, MeterSettings, open_devices

async def main():
    where = {"host": "127.0.0.1", "port": int(sys.argv[1]), "timeout_s": float(sys.argv[2])}
    devices = open_devices(MeterSettings("sma", **where), InverterSettings("sma", **where), timeout_s=1)
    await devices.inverter.take_control()
    print(flush=True)
    input()
    await devices.inverter.write_power(1.0, None)

asyncio.run(main())
"""


def bytes_on_their_way(port):
    """What the kernel still means to deliver to that port, for any process, living or not."""
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    return sum(int(row[4].split(":")[0], 16) for row in rows if row[2] == f"0100007F:{port:04X}")


@pytest.mark.parametrize("transport", ["tcp", "rtu-over-tcp"])
@pytest.mark.parametrize("cancelled", [False, True], ids=["timed-out", "cancelled"])
async def test_a_write_that_is_given_up_in_packet_loss_is_not_sent_again(transport, cancelled):
    keys = {"transport": transport, "timeout_s": 60 if cancelled else 0.4}
    async with rig("sma", inverter_transport=transport, inverter_keys=keys) as r:
        await until_it_works(r.inverter.take_control)
        r.home.inject(Fault("packet_loss"))
        with pytest.raises((DeviceError, TimeoutError)):
            await asyncio.wait_for(r.inverter.write_power(1.0, None), 0.05 if cancelled else None)
        await eventually(lambda: not bytes_on_their_way(r.home.inverter_port), timeout_s=3)
        assert r.home.battery.setpoint_kw == 0


@pytest.mark.parametrize(("ending", "timeout_s"), [(signal.SIGKILL, 60), (signal.SIGSTOP, 1)])
async def test_a_write_is_not_sent_again_for_a_process_that_is_killed_or_frozen(ending, timeout_s):
    async with SimulatedHome("sma") as home:
        port, pipe = home.inverter_port, asyncio.subprocess.PIPE
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-c", WRITER, str(port), str(timeout_s), stdin=pipe, stdout=pipe
        )
        try:
            await child.stdout.readline()
            home.inject(Fault("packet_loss"))
            child.stdin.write(b"\n")
            await eventually(lambda: bytes_on_their_way(port))
            child.send_signal(ending)
            await eventually(lambda: not bytes_on_their_way(port), timeout_s=5)
        finally:
            with contextlib.suppress(ProcessLookupError):
                child.kill()
            await child.communicate()


@pytest.mark.parametrize("cancelled", [False, True], ids=["timed-out", "cancelled"])
async def test_a_write_that_is_given_up_on_a_stalled_serial_port_is_thrown_away(cancelled, monkeypatch):
    # A pseudo-terminal has no queue of its own to look into, so the flush is watched for.
    flushed = []
    monkeypatch.setattr(serial.Serial, "reset_output_buffer", lambda port: flushed.append(port))
    keys = {"transport": "serial", "baud": 115_200, "timeout_s": 60 if cancelled else 0.3}
    async with rig("sma", inverter_transport="serial", inverter_keys=keys) as r:
        await until_it_works(r.inverter.take_control)
        line = os.open(r.home.inverter_server.serial_path, os.O_RDWR | os.O_NOCTTY)
        termios.tcflow(line, termios.TCOOFF)
        with pytest.raises((DeviceError, TimeoutError)):
            await asyncio.wait_for(r.inverter.write_power(1.0, None), 0.05 if cancelled else None)
        termios.tcflow(line, termios.TCOON)
        os.close(line)
        await asyncio.sleep(0.05)
        assert r.home.battery.setpoint_kw == 0
        assert flushed


@pytest.mark.parametrize(("code", "charged"), [(5, True), (11, True), (3, False), (6, False)])
async def test_a_refusal_that_may_have_been_carried_out_is_charged_to_the_flash_budget(code, charged):
    async with rig("sungrow-sh") as r:
        await r.inverter.take_control()
        await r.tick(1.0, duration_s=0)
        left = r.inverter.budget_state()["changes_left"]
        r.home.inject(Fault("exception", code=code))
        with pytest.raises(DeviceError):
            await r.inverter.write_power(2.0, None)
        assert r.inverter.budget_state()["changes_left"] == left - charged


NOISES = {
    "zero": lambda reply: b"\0" + reply,
    "unit": lambda reply: reply[:1] + reply,
    "false start": lambda reply: reply[:3] + reply,
    "long frame": lambda reply: b"\1\3\xfa" + reply,
    "false refusal": lambda reply: bytes((reply[0], reply[1] | 0x80, 2)) + reply,
    "other unit": lambda reply: bytes.fromhex("0204000c0002b1fb") + reply,
    "both ends": lambda reply: b"\xff\0" + reply + b"\0",
}


def add_noise(monkeypatch, noise):
    clean = frames.rtu_reply
    monkeypatch.setattr(frames, "rtu_reply", lambda *parts: noise(clean(*parts)))


@pytest.mark.parametrize("transport", ["rtu-over-tcp", "serial"])
@pytest.mark.parametrize("noise", NOISES)
async def test_noise_around_an_rtu_reply_is_passed_over(transport, noise, monkeypatch):
    add_noise(monkeypatch, NOISES[noise])
    keys = {"transport": transport, "timeout_s": 3, "baud": 1_000_000}
    async with rig("sungrow-sh", inverter_transport=transport, inverter_keys=keys) as r:
        await r.inverter.take_control()
        assert (await r.tick(1.0)).soc_fraction == 0.5
        assert r.home.battery.setpoint_kw == 1.0
        r.home.inject(Fault("exception", code=6))
        with pytest.raises(DeviceError, match="exception 6"):
            await r.inverter.read()


async def test_a_damaged_rtu_reply_is_not_used_and_is_not_called_silence(monkeypatch):
    add_noise(monkeypatch, lambda reply: reply[:4] + bytes([reply[4] ^ 1]) + reply[5:])
    async with SimulatedHome(meter="eastron-sdm120", meter_transport="rtu-over-tcp") as home:
        settings = MeterSettings(
            "eastron-sdm120", "127.0.0.1", home.meter_port, transport="rtu-over-tcp", timeout_s=0.5
        )
        async with open_meter(settings, monotonic=hurried()) as meter:
            with pytest.raises(DeviceError, match="garbled"):
                await meter.read()


@pytest.mark.parametrize("transport", ["rtu-over-tcp", "serial"])
@pytest.mark.parametrize(("answer", "cause"), [("refusal", "exception 6"), ("none", "no reply;")])
async def test_an_adapters_echo_of_a_write_is_no_acknowledgement(transport, answer, cause, monkeypatch):
    clean, answers = frames.rtu_reply, True

    def echo_and_reply(request, pdu):
        return clean(request, request.pdu) + (clean(request, pdu) if answers else b"")

    monkeypatch.setattr(frames, "rtu_reply", echo_and_reply)
    keys = {"transport": transport, "timeout_s": 0.5, "baud": 1_000_000}
    # Its writes are function 6, whose reply is a copy of the request.
    async with rig("sungrow-sh", inverter_transport=transport, inverter_keys=keys) as r:
        await until_it_works(r.inverter.take_control)
        await r.tick(1.0)
        assert r.home.battery.setpoint_kw == 1.0
        r.home.inject(Fault("exception", code=6))
        answers = answer != "none"
        with pytest.raises(DeviceError, match=cause):
            await r.inverter.write_power(2.0, None)
        assert r.inverter.directions_in_doubt == (() if answers else (1,))
