"""Clients that we did not write read and command the simulators."""

import asyncio
import re
import shutil

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from sim_devices import BatterySpec, SimulatedFeeder, SimulatedHome

needs_mbpoll = pytest.mark.skipif(not shutil.which("mbpoll"), reason="needs mbpoll")


def scan(port, unit=1):
    device = SunSpecModbusClientDeviceTCP(slave_id=unit, ipaddr="127.0.0.1", ipport=port, timeout=20)
    device.scan()
    return device


async def mbpoll(*words):
    process = await asyncio.create_subprocess_exec(
        "mbpoll", "-0", "-1", "-o", "10", *map(str, words), stdout=asyncio.subprocess.PIPE
    )
    output, _ = await process.communicate()
    assert process.returncode == 0, output
    return [float(value) for value in re.findall(r"^\[\d+\]:.*?(-?[\d.]+)\)?\s*$", output.decode(), re.M)]


@pytest.mark.parametrize("base_address", [0, 40_000, 50_000])
async def test_pysunspec2_commands_the_704_inverter(clock, base_address):
    def command(controls):
        controls.WSetMod.value = 1
        controls.WSet.cvalue = -2000
        controls.WSetRvrtTms.value = 30
        controls.write()
        controls.WSetEna.value = 1
        controls.write()

    async with SimulatedHome(
        monotonic=clock.monotonic_s, base_address=base_address, vendor_model=True
    ) as home:
        device = await asyncio.to_thread(scan, home.inverter_port)
        await asyncio.to_thread(command, device.models[704][0])
        clock.advance(20)
        device = await asyncio.to_thread(scan, home.inverter_port)
        assert home.battery.setpoint_kw == 2.0
        assert device.models[701][0].W.cvalue == -2000
        assert device.models[714][0].Prt[0].DCW.cvalue == -2000
        assert device.models[702][0].WChaRteMaxRtg.cvalue == 3300
        assert device.models[704][0].WSetRvrtRem.value == 10
        assert device.models[713][0].SoC.cvalue == pytest.approx(100 * home.battery.soc_fraction, abs=0.01)
        clock.advance(10)
        assert home.battery.setpoint_kw is None


@pytest.mark.parametrize("model", [201, 202, 203, 204, 211, 212, 213, 214])
async def test_pysunspec2_reads_every_meter_model_as_its_scale_factor_moves(clock, model):
    factors = set()
    async with SimulatedHome(
        load_kw=lambda _: -1.23, monotonic=clock.monotonic_s, meter_model=model, changing_scale_factor=True
    ) as home:
        meter = (await asyncio.to_thread(scan, home.meter_port)).models[model][0]
        for _ in range(3):
            clock.advance(1)
            await asyncio.to_thread(meter.read)
            assert meter.W.cvalue == pytest.approx(-1230)
            assert meter.Hz.cvalue == pytest.approx(50, abs=0.1)
            assert meter.PhVphA.cvalue == pytest.approx(230, abs=3)
            factors.add(meter.W.sf_value)
    assert len(factors) == (3 if model < 210 else 1)


@pytest.mark.parametrize("float_map", [False, True])
async def test_pysunspec2_reads_the_124_inverter_and_its_meter(clock, float_map):
    battery = BatterySpec(own_power_kw=1.5, soc_fraction=0.4)
    async with SimulatedHome(
        "sunspec-124", battery=battery, monotonic=clock.monotonic_s, float_map=float_map
    ) as home:
        models = (await asyncio.to_thread(scan, home.inverter_port)).models
        meter = (await asyncio.to_thread(scan, home.inverter_port, 200)).models[213 if float_map else 203][0]
    assert models[113 if float_map else 103][0].W.cvalue == -1500
    assert [module.DCW.cvalue for module in models[160][0].module] == [0, 0, 1500, 0]
    assert (models[124][0].ChaState.cvalue, models[124][0].WChaMax.cvalue) == (40, 3300)
    assert meter.W.cvalue == 2000
    if not float_map:
        addresses = [models[model][0].model_addr for model in (103, 123, 160, 124)]
        assert addresses == [40_069, 40_227, 40_253, 40_343]


@pytest.mark.parametrize("inverter", ["sunspec-704", "sunspec-124", "solaredge"])
async def test_a_point_that_is_not_implemented_holds_the_sentinel_of_its_type(inverter):
    async with SimulatedHome(inverter, max_connections=8) as home:
        device = await asyncio.to_thread(scan, home.inverter_port)
    values = [
        point.value for model in device.model_list for name, point in model.points.items() if name != "Pad"
    ]
    assert values.count(None) > 40
    assert not {0x8000, 0x8000_0000, 0x8000_8000, 0xFFFF_8000, 0x8000_FFFF} & set(values)
    unscaled = [
        p for m in device.model_list for p in m.points.values() if p.pdef["type"] in ("int16", "int32")
    ]
    assert -1 not in [point.value for point in unscaled]


async def test_the_feeder_scales_to_megawatts():
    async with SimulatedFeeder(lambda: 1234.5) as feeder:
        device = await asyncio.to_thread(scan, feeder.port)
    assert device.models[203][0].W.cvalue == 1_234_500


@needs_mbpoll
@pytest.mark.parametrize(
    ("meter", "unit", "address", "reading", "expected"),
    [
        ("sunspec", 1, 40_088, ["-t", "4"], 1500),
        ("sunspec-export-positive", 1, 40_088, ["-t", "4"], -1500),
        ("eastron-sdm630", 1, 52, ["-t", "3:float", "-B"], 1500),
        ("eastron-sdm120", 1, 12, ["-t", "3:float", "-B"], 1500),
        ("eastron-sdm72", 1, 52, ["-t", "3:float", "-B"], 1500),
        ("carlo-gavazzi-em24", 1, 0x28, ["-t", "3:int"], 15_000),
        ("shelly-pro-3em", 1, 1013, ["-t", "3:float"], 1500),
        ("victron", 30, 2638, ["-t", "4:int", "-B"], 500),
        ("victron-ess", 100, 820, ["-t", "4"], 500),
        ("sunspec-124", 200, 40_087, ["-t", "4"], 1500),
        ("sma", 3, 30_865, ["-t", "3:int", "-B"], 1500),
        ("kostal-plenticore", 71, 252, ["-t", "4:float"], 1500),
        ("sungrow-sh", 1, 13_009, ["-t", "3:int"], -1500),
        ("solaredge", 1, 40_206, ["-t", "4"], -1500),
        ("huawei", 1, 37_113, ["-t", "4:int", "-B"], -1500),
    ],
)
async def test_mbpoll_reads_every_meter(meter, unit, address, reading, expected):
    async with SimulatedHome(meter=meter, load_kw=lambda _: 1.5) as home:
        assert home.meter_unit == unit
        assert await mbpoll("-p", home.meter_port, "-a", unit, "-r", address, *reading, home.host) == [
            expected
        ]


@needs_mbpoll
async def test_mbpoll_reads_a_meter_on_a_pseudo_terminal():
    async with SimulatedHome(meter="eastron-sdm630", load_kw=lambda _: 1.5, meter_transport="serial") as home:
        line = ["-m", "rtu", "-b", 9600, "-P", "none"]
        assert await mbpoll(*line, "-r", 52, "-t", "3:float", "-B", home.meter_server.serial_path) == [1500]
