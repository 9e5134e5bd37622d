"""Libraries that others wrote for one make, and use on its hardware, read the simulator of that make."""

import asyncio
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from sim_devices import BatterySpec, SimulatedHome
from tests.sims.test_outside_clients import scan

OLD_CLIENTS = Path(__file__).with_name("old-clients.txt")
SOLAREDGE = """
import solaredge_modbus
inverter = solaredge_modbus.Inverter(host="127.0.0.1", port=port, timeout=20)
meters = [solaredge_modbus.Meter(offset=index, parent=inverter) for index in (0, 1)]
batteries = [solaredge_modbus.Battery(offset=index, parent=inverter) for index in (0, 1)]
def read(device, *names):
    return [device.read(name)[name] for name in names]
result = [
    read(inverter, "power_dc", "power_dc_scale"),
    *(read(meter, "c_option", "power", "power_scale") for meter in meters),
    *(read(battery, "rated_energy", "instantaneous_power", "soe") for battery in batteries),
]
"""
EASTRON = """
import sdm_modbus
result = getattr(sdm_modbus, "{}")(host="127.0.0.1", port=port, timeout=20).read("{}")
"""
# Its own transport begins with the key exchange of Sungrow's encrypted dongles.
SUNGROW = """
import asyncio, pymodbus.client, sungrowinverter
inverter = sungrowinverter.SungrowInverter("127.0.0.1", port=port)
inverter._modbusclient = pymodbus.client.ModbusTcpClient("127.0.0.1", port=port, timeout=20)
assert asyncio.run(inverter.async_update())
result = {"model": inverter.model, **inverter.data}
"""


def sunny_home(clock, inverter, meter="sunspec", **options):
    """2.5 kW of solar, of which the house takes 0.7, the battery 1 and the grid the rest."""
    battery = BatterySpec(own_power_kw=1.0, soc_fraction=0.8, delay_s=0, lag_s=0)
    options = {"solar_kw": lambda _: 2.5, "own_mode": False, "monotonic": clock.monotonic_s} | options
    return SimulatedHome(inverter, meter, lambda _: 0.7, battery, **options)


@pytest.fixture(scope="module")
def old_client(request):
    """Runs a program, which is given `port` and sets `result`, among the packages of old-clients.txt."""
    folder = request.config.cache.mkdir("old-clients")
    installed = folder / OLD_CLIENTS.name
    if not (installed.exists() and installed.read_text() == OLD_CLIENTS.read_text()):
        if not (os.environ.get("CI") or os.environ.get("HEMS_TEST_INSTALL")):
            pytest.skip("needs a download: set HEMS_TEST_INSTALL=1 once")
        words = [sys.executable, "-m", "pip", "install", "--upgrade", "--target", folder, "-r", OLD_CLIENTS]
        if (pip := subprocess.run(words, capture_output=True, text=True)).returncode:
            pytest.skip(f"the clients do not install here: {pip.stderr.strip()[-200:]}")
        installed.write_text(OLD_CLIENTS.read_text())

    async def run(program, port):
        text = f"import json\nport = {port}\n{program}\nprint(json.dumps(result, default=str))"
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-c", text, stdout=subprocess.PIPE, env=os.environ | {"PYTHONPATH": str(folder)}
        )
        output, _ = await process.communicate()
        assert process.returncode == 0
        return json.loads(output)

    return run


async def test_huawei_solar_reads_and_commands_the_huawei(clock):
    huawei_solar = pytest.importorskip("huawei_solar", reason="needs huawei-solar")
    expected = {
        "input_power": 2500,
        "active_power": 1500,
        "rated_power": 5000,
        "power_meter_active_power": 800,
        "storage_charge_discharge_power": 1000,
        "storage_state_of_capacity": 80,
        "storage_rated_capacity": 6400,
    }
    async with sunny_home(clock, "huawei") as home:
        client = await huawei_solar.AsyncHuaweiSolar.create("127.0.0.1", home.inverter_port, 1, 20, 0)
        try:
            assert {name: (await client.get(name)).value for name in expected} == expected
            await client.set("storage_forcible_discharge_power", 600)
            await client.set("storage_forced_charging_and_discharging_period", 2)
            await client.set("forcible_charge_discharge_write", 2)
        finally:
            await client.stop()
        assert (home.battery.setpoint_kw, home.inverter.watchdog_remaining_s) == (-0.6, 120)


async def test_franklinwh_modbus_reads_the_704_battery(clock):
    franklinwh = pytest.importorskip("franklinwh_modbus", reason="needs franklinwh-modbus")

    def read(port):
        controller = franklinwh.FranklinWHController("127.0.0.1", port=port, unit_id=1, timeout=20)
        assert controller.connect()
        try:
            return controller.read_battery_status()
        finally:
            controller.disconnect()

    async with sunny_home(clock, "sunspec-704", solar_kw=None, base_address=0) as home:
        status = await asyncio.to_thread(read, home.inverter_port)
    assert (status["soc"], status["battery_power_w"], status["battery_state"]) == (80, -1000, "Charging")


async def test_pysunspec2_sees_the_solar_of_both_sunspec_inverters(clock):
    async with sunny_home(clock, "sunspec-704") as der, sunny_home(clock, "sunspec-124") as fronius:
        ports = (await asyncio.to_thread(scan, der.inverter_port)).models[714][0]
        modules = (await asyncio.to_thread(scan, fronius.inverter_port)).models[160][0].module
    assert [(port.PrtTyp.value, port.DCW.cvalue) for port in ports.Prt] == [(0, 1500), (1, -1000), (0, 1000)]
    assert ports.DCW.cvalue == 1500
    assert [module.DCW.cvalue for module in modules] == [1500, 1000, 1000, 0]


async def test_solaredge_modbus_reads_two_meters_and_two_batteries(clock, old_client):
    async with sunny_home(clock, "solaredge", production_meter_first=True, two_batteries=True) as home:
        assert await old_client(SOLAREDGE, home.inverter_port) == [
            [1500, 0],
            ["Production", 2500, 0],
            ["Export+Import", 800, 0],
            [3200, 0, 100],
            [3200, 1000, 60],
        ]


@pytest.mark.parametrize(
    ("model", "name"),
    [("SDM630", "total_power_active"), ("SDM120", "power_active"), ("SDM72", "total_power")],
)
async def test_sdm_modbus_reads_the_eastron_meters(clock, old_client, model, name):
    async with sunny_home(clock, "sunspec-704", f"eastron-{model.lower()}") as home:
        assert await old_client(EASTRON.format(model, name), home.meter_port) == -800


async def test_sungrowinverter_reads_the_sungrow(clock, old_client):
    async with sunny_home(clock, "sungrow-sh", old_firmware=True) as home:
        read = await old_client(SUNGROW, home.inverter_port)
    expected = {
        "model": "SH10RT",
        "total_dc_power": 2500,
        "export_power": 800,
        "battery_current": 5,
        "battery_level": 80,
    }
    assert {name: read.get(name) for name in expected} == expected
