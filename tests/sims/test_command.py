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
from hil_controller.lab.battery_scenes import stage
from hil_controller.lab.simulated_home import read_scenario
from sim_devices import INVERTER_PROFILES, METER_PROFILES, Fault, SimulatedHome

BRIEFLY = ["sim", "--port", "0", "--duration", "0", "--load-kw", "1"]


@pytest.mark.parametrize(
    "devices",
    [
        *(["--inverter", profile] for profile in INVERTER_PROFILES),
        *(["--meter", profile] for profile in METER_PROFILES),
        ["--meter", "eastron-sdm630", "--meter-transport", "serial"],
        ["--meter-transport", "rtu-over-tcp"],
        ["--second-battery", "--habit", "ramp_kw_per_s=0.05,standby_kw=0.06"],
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


def test_habits_and_a_second_battery_come_and_go(tmp_path, clock):
    path = tmp_path / "cold.toml"
    path.write_text(
        "[[habit]]\ncharge_limit_kw = 1\nduration_s = 300\n[second_battery]\nmax_power_kw = 0.8\n"
    )
    habits = ["charge_limit_kw=0,start_s=100,duration_s=100", "standby_kw=0.06"]
    scenario = read_scenario(path, [], [], habits, "start_s=200,duration_s=100")
    home = SimulatedHome(second_battery=scenario.second_battery.spec, monotonic=clock.monotonic_s)
    stage(home, scenario.habit, scenario.second_battery)
    home.battery.command(2.0)
    for powers_kw in [(1, 0), (0.06, 0), (1, -0.8), (2, 0)]:
        clock.advance(99)
        assert (home.battery.power_kw, home.second_battery.power_kw) == pytest.approx(powers_kw, abs=1e-6)


def test_the_flags_reach_the_batteries(capsys):
    second = "max_power_kw=5,delay_s=0,lag_s=0"
    assert (
        main([*BRIEFLY, "--duration", "1.1", "--habit", "standby_kw=0.06", "--second-battery", second]) == 0
    )
    assert "charged, at -1.060 kW" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--fault", "silense"], "--fault silense: kind: must be one of"),
        (["--fault", "drop,duration=3"], "did you mean 'duration_s'"),
        (["--fault", "drop,duration_s=-1"], "duration_s"),
        (["--fault", "drop,start_s=inf"], "finite"),
        (["--fault", "disobey,device=meter"], "only an inverter"),
        (["--quirk", "base_address=7"], "must be one of 0, 40000, 50000"),
        (["--habit", "charge_limit=1"], "did you mean 'charge_limit_kw'"),
        (["--habit", "ramp_kw_per_s=0"], "ramp_kw_per_s must be above 0"),
        (["--habit", "standby_kw=60"], "standby_kw"),
        (["--habit", "start_s=5"], "give a habit"),
        (["--second-battery", "soc_fraction=50"], "soc_fraction"),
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
