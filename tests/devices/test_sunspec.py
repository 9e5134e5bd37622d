"""The SunSpec drivers against maps that pysunspec2 lays out, served by a server that knows no SunSpec."""

import asyncio
import contextlib

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from device_drivers import (
    DeviceError,
    InverterReading,
    InverterSettings,
    InverterStatus,
    MeterSettings,
    open_devices,
)
from tests.support.drivers import (
    PATIENT_S,
    SunSpecMap,
    WordServer,
    connected,
    hurried,
    place,
    small_der,
    until_it_works,
)


def signed_32(der, name):
    address = der.addresses[704, name]
    return int.from_bytes(b"".join(der.words[address + at].to_bytes(2) for at in (0, 1)), signed=True)


@pytest.mark.parametrize("base", [0, 40000, 50000])
@pytest.mark.parametrize(("beyond", "end_marker"), [("refuse", True), ("refuse", False), ("silence", False)])
async def test_a_minimal_device_is_found_at_any_base(base, beyond, end_marker):
    der = small_der(base=base, end_marker=end_marker)
    keys = {"timeout_s": 0.1} if beyond == "silence" else {}
    async with connected(WordServer(der.words, beyond), inverter_keys=keys, monotonic=hurried()) as devices:
        reading = await until_it_works(devices.inverter.read)
        assert reading == InverterReading(
            -1.0, pytest.approx(0.55), InverterStatus.UNKNOWN, None, None, False
        )


async def test_against_the_pymodbus_server():
    words = list(small_der(base=50000).words.values())
    device = SimDevice(1, [SimData(50000, values=words, datatype=DataType.REGISTERS)])
    server = ModbusTcpServer(device, address=("127.0.0.1", 0))
    await server.serve_forever(background=True)
    port = server.transport.sockets[0].getsockname()[1]
    meter, inverter = MeterSettings(**place("sunspec", port)), InverterSettings(**place("sunspec-704", port))
    devices = open_devices(meter, inverter, timeout_s=PATIENT_S)
    try:
        assert (await devices.meter.read()).grid_kw == 1.234
        await devices.inverter.take_control()
        await devices.inverter.write_power(1.0, None)
        assert (await devices.inverter.read()).in_control
        await devices.inverter.hand_back(None)
        assert (await devices.inverter.read()).in_control is False
    finally:
        await devices.close()
        await server.shutdown()


async def test_a_steady_tick_takes_five_requests(clock):
    server = WordServer(small_der({702: {"WChaRteMaxRtg": 5000, "W_SF": 0}}).words)
    async with connected(server, monotonic=clock.monotonic_s) as devices:
        await asyncio.gather(devices.meter.read(), devices.inverter.take_control())
        await devices.inverter.write_power(0.5, None)  # the first also reads the zero back
        server.requests.clear()
        await asyncio.gather(devices.meter.read(), devices.inverter.read())
        await devices.inverter.write_power(1.0, None)
        assert (len(server.requests), len(server.writes), server.connections) == (5, 1, 1)


async def test_limits_are_the_least_reported_and_are_read_again(clock):
    ratings = {"WMaxRtg": 0, "WChaRteMaxRtg": 500, "WDisChaRteMaxRtg": 500, "WChaRteMax": 300, "W_SF": 1}
    der = small_der({702: ratings})
    async with connected(WordServer(der.words), monotonic=clock.monotonic_s) as devices:
        reading = await devices.inverter.read()
        assert (reading.max_charge_kw, reading.max_discharge_kw) == (3.0, 5.0)
        der.words[der.addresses[702, "WChaRteMax"]] = 0
        clock.advance(5)
        assert (await devices.inverter.read()).max_charge_kw == 0


async def test_discovery_goes_on_although_every_caller_is_cancelled():
    server = WordServer(small_der().words)
    async with connected(server) as devices:
        while not any(count > 2 for *_, count in server.requests):
            attempt = asyncio.create_task(devices.inverter.read())
            for _ in range(3):  # too few passes of the loop for even one request
                await asyncio.sleep(0)
            attempt.cancel()
        assert [address for _, _, address, _ in server.requests].count(40000) == 1
        assert (await devices.inverter.read()).battery_kw == -1.0


async def test_a_leftover_setpoint_is_neither_passed_through_nor_revived():
    leftover = {"WSet": 2500, "WSetRvrt": 700, "WSetEnaRvrt": 1, "WSetRvrtTms": 900}
    der = small_der({704: leftover})
    server = WordServer(der.words)
    async with connected(server) as devices:
        found = await devices.inverter.read_settings()
        await devices.inverter.take_control()
        assert server.writes[0] == (der.addresses[704, "WSet"], [0, 0])
        assert server.writes[-1] == (der.addresses[704, "WSetEna"], [1])
        assert (signed_32(der, "WSetRvrt"), signed_32(der, "WSetRvrtTms")) == (0, 30)
        der.words[der.addresses[704, "WSet_SF"]] = 1
        await devices.inverter.hand_back(found)
        assert [signed_32(der, name) for name in ("WSet", "WSetRvrt", "WSetRvrtTms")] == [0, 70, 900]
        assert der.words[der.addresses[704, "WSetEna"]] == 0


@pytest.mark.parametrize(("power_kw", "raw"), [(3.299, -32), (-3.299, 32), (0.099, 0), (0.3, -3)])
async def test_setpoints_round_toward_zero(power_kw, raw):
    der = small_der({704: {"WSet_SF": 2}})
    async with connected(WordServer(der.words)) as devices:
        await devices.inverter.take_control()
        await devices.inverter.write_power(power_kw, None)
        assert signed_32(der, "WSet") == raw


async def test_a_setpoint_follows_its_scale_factor_even_between_read_and_write():
    der = small_der()
    async with connected(WordServer(der.words)) as devices:
        await devices.inverter.take_control()
        der.words[der.addresses[704, "WSet_SF"]] = 0xFFFF
        await devices.inverter.read()
        await devices.inverter.write_power(-2.0, None)
        assert signed_32(der, "WSet") == 20000
        await devices.inverter.read()
        der.words[der.addresses[704, "WSet_SF"]] = 1
        await devices.inverter.write_power(-2.0, None)
        assert signed_32(der, "WSet") == 200


async def test_a_renewal_sends_every_write_that_might_restart_the_timer(clock):
    der = small_der({715: {"ControllerHb": 0}})
    server = WordServer(der.words)
    async with connected(server, monotonic=clock.monotonic_s) as devices:
        await devices.inverter.take_control()
        server.requests.clear()
        for _ in range(20):
            clock.advance(1)
            await devices.inverter.write_power(1.0, None)
    written = [address for address, _ in server.writes]
    counts = [written.count(der.addresses[704, name]) for name in ("WSet", "WSetRvrtTms", "WSetEna")]
    assert counts == [20, 2, 2]
    beats = [words[1] for address, words in server.writes if address == der.addresses[715, "ControllerHb"]]
    assert beats == list(range(2, 22))


@pytest.mark.parametrize("accepted", [False, True])
async def test_a_timer_that_is_not_implemented_needs_the_owners_consent(accepted):
    der = small_der({704: {"WSetRvrtTms": None}})
    server = WordServer(der.words)
    server.read_only = {der.addresses[704, name] for name in ("WSetRvrtTms", "WSetRvrt", "WSetEnaRvrt")}
    async with connected(
        server, inverter_keys={"accept_no_watchdog": accepted}, monotonic=hurried()
    ) as devices:
        with contextlib.nullcontext() if accepted else pytest.raises(DeviceError, match="accept_no_watchdog"):
            await devices.inverter.take_control()
            await devices.inverter.write_power(1.0, None)
            assert devices.inverter.traits.watchdog_s is None
        assert der.words[der.addresses[704, "WSetEna"]] == accepted
        await devices.inverter.hand_back({})
        assert der.words[der.addresses[704, "WSetEna"]] == 0


async def test_a_device_that_stays_in_percent_mode_is_not_enabled():
    der = small_der()
    server = WordServer(der.words)
    server.read_only = {der.addresses[704, "WSetMod"]}
    async with connected(server) as devices:
        with pytest.raises(DeviceError, match="exception 2"):
            await devices.inverter.take_control()
        assert der.words[der.addresses[704, "WSetEna"]] == 0


async def test_a_setpoint_with_no_scale_factor_is_refused_before_any_write():
    server = WordServer(small_der({704: {"WSet_SF": None}}).words)
    async with connected(server) as devices:
        with pytest.raises(DeviceError, match="WSet: the device gives no scale factor"):
            await devices.inverter.take_control()
        assert server.writes == []


async def test_a_map_that_moves_is_walked_again_and_not_written_meanwhile():
    server = WordServer(small_der().words)
    async with connected(server) as devices:
        await devices.inverter.take_control()
        server.words = SunSpecMap({1: {}, 702: {}, 701: {}, 704: {}, 713: {"SoC": 20, "Pct_SF": 0}}).words
        with pytest.raises(DeviceError, match="map has moved"):
            await devices.inverter.read()
        with pytest.raises(DeviceError):
            await devices.inverter.write_power(0, None)
        assert (await devices.inverter.read()).soc_fraction == pytest.approx(0.2)


async def test_a_missing_model_is_named():
    async with connected(WordServer(SunSpecMap({1: {}, 103: {}}).words)) as devices:
        with pytest.raises(DeviceError, match="has no SunSpec model 701, only 1, 103"):
            await devices.inverter.read()
