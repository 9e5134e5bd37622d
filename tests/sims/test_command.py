"""`hems sim`."""

import asyncio
import signal
import socket
import sys
import tomllib

import pytest
from pymodbus.client import AsyncModbusTcpClient

from hil_controller.cli import main
from hil_controller.home.config import load_home_config
from hil_controller.lab.simulated_home import read_scenario
from sim_devices import INVERTER_PROFILES, METER_PROFILES, Fault

BRIEFLY = ["sim", "--port", "0", "--duration", "0", "--load-kw", "1"]


@pytest.mark.parametrize(
    "devices",
    [
        *(["--inverter", profile] for profile in INVERTER_PROFILES),
        *(["--meter", profile] for profile in METER_PROFILES),
        ["--meter", "eastron-sdm630", "--meter-transport", "serial"],
        ["--meter-transport", "rtu-over-tcp"],
    ],
    ids=" ".join,
)
def test_all_that_it_prints_is_a_valid_config(devices, capsys, tmp_path):
    assert main([*BRIEFLY, *devices]) == 0
    (tmp_path / "home.toml").write_text(capsys.readouterr().out)
    assert load_home_config(tmp_path / "home.toml").battery.capacity_kwh == 6.4


async def test_it_replays_a_file_and_reports_a_reversal_when_stopped(tmp_path):
    loads = tmp_path / "day.csv"
    loads.write_text("second,power_w\n" + "".join(f"{s},{700 if s >= 100 else 5}\n" for s in range(400)))
    process = await asyncio.create_subprocess_exec(
        *[sys.executable, "-m", "hil_controller", "sim", "--port", "0", "--loads", loads, "--start", "100"],
        stdout=asyncio.subprocess.PIPE,
    )
    try:
        config = tomllib.loads((await process.stdout.readuntil(b"max_power_kw = 3.3\n")).decode())
        async with AsyncModbusTcpClient("127.0.0.1", port=config["meter"]["port"], timeout=20) as meter:
            assert (await meter.read_holding_registers(40_088)).registers == [700]
        async with AsyncModbusTcpClient("127.0.0.1", port=config["inverter"]["port"], timeout=20) as inverter:
            await inverter.write_registers(40_299, [1, 1, 0, 500])
            await inverter.write_registers(40_301, [0xFFFF, 0xFF00])
    finally:
        process.send_signal(signal.SIGINT)
        output, _ = await process.communicate()
    assert "direct reversal, from -0.500 kW to +0.256 kW" in output.decode()
    assert process.returncode == 1


def test_the_command_line_adds_to_a_scenario_file(tmp_path):
    path = tmp_path / "storm.toml"
    path.write_text(
        '[quirks]\nbase_address = 50000\n[[fault]]\nkind = "reboot"\nstart_s = 5\nduration_s = 2\n'
    )
    scenario = read_scenario(
        path, ["Late-Reply, device=meter, delay_s=1.5"], ["vendor-model", "meter_model=211"]
    )
    assert scenario.fault == (
        Fault("reboot", start_s=5, duration_s=2),
        Fault("late_reply", "meter", delay_s=1.5),
    )
    quirks = scenario.quirks
    assert (quirks.base_address, quirks.vendor_model, quirks.meter_model) == (50_000, True, 211)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--fault", "silense"], "--fault silense: kind: must be one of"),
        (["--fault", "drop,duration=3"], "did you mean 'duration_s'"),
        (["--fault", "drop,duration_s=-1"], "duration_s"),
        (["--fault", "drop,start_s=inf"], "finite"),
        (["--fault", "disobey,device=meter"], "only an inverter"),
        (["--quirk", "base_address=7"], "must be one of 0, 40000, 50000"),
        (["--scenario", "absent.toml"], "absent.toml: cannot be read"),
    ],
)
def test_bad_input_is_named(words, message, capsys):
    assert main([*BRIEFLY, *words]) == 2
    assert message in capsys.readouterr().err


def test_a_busy_port_is_named(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert main([*BRIEFLY, "--port", str(port)]) == 1
    assert str(port) in capsys.readouterr().err
