import asyncio
import socket
import time

import pytest

from device_drivers import DeviceError, MeterSettings, open_meter
from sim_devices import Fault, SimulatedHome
from tests.support.clock import eventually
from tests.support.drivers import (
    PATIENT_S,
    WordServer,
    connected,
    frame,
    hurried,
    place,
    rig,
    small_der,
    until_it_works,
)

STRAY = bytes([3, 2, 0, 0])


@pytest.mark.parametrize(
    "stray", [lambda id_, unit: (0, unit), lambda id_, unit: (id_ + 1, unit), lambda id_, unit: (id_, 9)]
)
async def test_a_reply_for_another_request_is_passed_over(stray):
    class Chatty(WordServer):
        async def reply(self, transaction_id, unit, body):
            wrong = body[:2] + bytes(len(body) - 2)
            return frame(*stray(transaction_id, unit), wrong) + frame(transaction_id, unit, body)

    async with connected(Chatty(small_der().words)) as devices:
        assert (await devices.meter.read()).grid_kw == 1.234


@pytest.mark.parametrize(
    ("garble", "cause"),
    [
        (lambda id_, unit, body: frame(id_, unit, STRAY), "does not fit"),
        (lambda id_, unit, body: frame(id_, unit, b"\4" + body[1:]), "does not fit"),
        (lambda id_, unit, body: frame(id_, unit, body[:-1]), "does not fit"),
        (lambda id_, unit, body: b"HTTP/1.1 400 Bad Request\r\n\r\n", "not Modbus"),
    ],
)
async def test_a_malformed_reply_is_an_error(garble, cause):
    class Garbling(WordServer):
        async def reply(self, *parts):
            return garble(*parts)

    async with connected(Garbling(small_der().words)) as devices:
        with pytest.raises(DeviceError, match=cause):
            await devices.meter.read()


async def test_a_closed_port_is_named_and_backed_off_from(clock):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        settings = MeterSettings(**place("sunspec", unheard.getsockname()[1]))
        async with open_meter(settings, monotonic=clock.monotonic_s) as meter:
            for _ in range(4):
                with pytest.raises(DeviceError, match="Modbus may be switched off"):
                    await meter.read()


async def test_power_is_never_written_on_a_connection_that_has_not_been_read():
    async with rig("sma", "sma") as r:
        await r.inverter.take_control()
        number = r.inverter.connection_number
        r.home.inject(Fault("drop", duration_s=0))
        for _ in range(2):
            with pytest.raises(DeviceError):
                await r.inverter.write_power(1.0, None)
        assert r.inverter.connection_number == number
        await r.meter.read()
        with pytest.raises(DeviceError, match="connection was lost"):
            await r.inverter.write_power(1.0, None)
        assert (r.inverter.connection_number, r.home.battery.setpoint_kw) == (number + 1, 0)


async def test_a_hand_back_does_not_wait_for_the_back_off():
    async with rig() as r:
        await r.inverter.take_control()
        r.home.inject(Fault("drop"))
        for _ in range(3):
            with pytest.raises(DeviceError):
                await r.inverter.read()
        r.home.clear_faults()
        await r.inverter.hand_back(None)
        assert r.home.battery.setpoint_kw is None


async def test_a_silent_meter_on_the_same_connection_leaves_the_inverter_usable():
    der = small_der()
    server = WordServer(der.words)
    async with connected(server, meter_keys={"unit": 2, "timeout_s": 0.1}, monotonic=hurried()) as devices:
        await until_it_works(devices.meter.read)
        await devices.inverter.take_control()
        await devices.inverter.write_power(1.0, None)
        server.silent_units = {2}
        with pytest.raises(DeviceError, match="unit 2: no reply"):
            await devices.meter.read()
        # From now on the meter fails without waiting, and is tried between the inverter's requests.
        with pytest.raises(DeviceError, match="unit 2: no reply"):
            devices.meter.read().send(None)
        await until_it_works(devices.inverter.take_control)
        assert der.words[der.addresses[704, "WSet"] + 1] == 0
        server.silent_units = set()
        assert (await until_it_works(devices.meter.read)).grid_kw == 1.234


async def test_silence_counts_even_if_the_caller_had_given_up():
    server = WordServer(small_der().words)
    async with (
        server,
        open_meter(
            MeterSettings(**place("sunspec", server.port, timeout_s=0.1)), monotonic=hurried()
        ) as meter,
    ):
        await until_it_works(meter.read)
        server.silent_units, count, connections = {1}, len(server.requests), server.connections
        abandoned = asyncio.create_task(meter.read())
        await eventually(lambda: len(server.requests) > count)
        abandoned.cancel()
        server.silent_units = set()
        await until_it_works(meter.read)
        assert server.connections > connections


@pytest.mark.parametrize("transport", ["rtu-over-tcp", "serial"])
async def test_a_late_rtu_reply_is_not_taken_for_the_next_one(transport):
    load_kw = 1.0
    async with SimulatedHome(
        meter="eastron-sdm630", load_kw=lambda _: load_kw, meter_transport=transport
    ) as home:
        where = {"host": "127.0.0.1", "port": home.meter_port}
        if transport == "serial":
            where = {"serial_port": home.meter_server.serial_path, "baud": 115200}
        settings = MeterSettings("eastron-sdm630", transport=transport, timeout_s=0.5, **where)
        async with open_meter(settings, monotonic=hurried()) as meter:
            await until_it_works(meter.read)
            home.inject(Fault("late_reply", "meter", delay_s=0.6))
            with pytest.raises(DeviceError, match="no reply"):
                await meter.read()
            load_kw = 2.0
            assert (await until_it_works(meter.read)).grid_kw == 2.0


async def test_serial_ports_that_cannot_be_used_are_named(tmp_path):
    (tmp_path / "file").touch()
    for name, cause in [("absent", "plugged in"), ("file", "cannot be opened as a serial port")]:
        settings = MeterSettings("eastron-sdm120", transport="serial", serial_port=str(tmp_path / name))
        async with open_meter(settings) as meter:
            with pytest.raises(DeviceError, match=cause):
                await meter.read()


async def test_a_slow_device_gets_its_pauses(tmp_path, pauses):
    profile = tmp_path / "slow.toml"
    profile.write_text('extends = "victron"\nconnection = { settle_s = 0.2, gap_s = 0.1 }')
    async with SimulatedHome(meter="victron") as home:
        started_s = time.monotonic()
        async with open_meter(
            MeterSettings(**place(str(profile), home.meter_port)), timeout_s=PATIENT_S
        ) as meter:
            await meter.read()
        assert home.meter_server.request_count == 2 and time.monotonic() - started_s >= 0.3


async def test_a_device_that_refuses_the_gaps_between_points_is_asked_without_them():
    words = {37100: 1, 37113: 0, 37114: 500}
    async with connected(WordServer(words), meter="huawei") as devices:
        with pytest.raises(DeviceError, match="exception 2"):
            await devices.meter.read()
        assert (await devices.meter.read()).grid_kw == -0.5
