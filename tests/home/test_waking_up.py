"""A battery that has run down and gone to sleep, with a charge planned."""

import pytest

from device_drivers import InverterSettings, MeterSettings, check_devices
from hil_controller.home.records import OwnerControls
from hil_controller.home.tick.explain import explain
from hil_controller.safety.commands import Reason
from sim_devices import INVERTER_PROFILES, BatterySpec, Fault
from tests.support.brokers import running
from tests.support.clock import eventually
from tests.support.hybrids import inverter_table
from tests.support.rig import open_rig

EMPTY = {"battery": BatterySpec(soc_fraction=0.0), "sleeps_when_empty": True}
CHARGE = {"fixed_kw": 2.4}


def wakes(inverter):
    settings = InverterSettings(inverter, "localhost", accept_no_watchdog=True)
    return check_devices(MeterSettings("sunspec", "localhost"), settings).wakes_on_charge


@pytest.mark.parametrize("inverter", list(filter(wakes, INVERTER_PROFILES)))
async def test_it_is_woken_gently_and_then_charged_as_planned(tmp_path, inverter):
    async with open_rig(tmp_path, inverter=inverter, **EMPTY) as rig:
        await rig.start(inverter=inverter_table(rig), schedule=CHARGE)
        await rig.tick_until(lambda: rig.battery.power_kw > 1.9, within_s=180)
        waking = [tick for tick in rig.records if tick.reason is Reason.WAKING]
        assert max(tick.setpoint_kw for tick in waking) == 1.0
        assert "gone to sleep, and a charge is planned" in explain(waking[-1])
        assert rig.records[0].setpoint_kw == 0
        assert {tick.controlling for tick in rig.records} == {True}


@pytest.mark.parametrize("inverter", ["huawei", "sma"])
@pytest.mark.parametrize(
    "case",
    [
        pytest.param({"schedule": {"fixed_kw": 0.0}}, id="no charge planned"),
        pytest.param({"schedule": {"fixed_kw": 0.0}, "load_kw": -2.0}, id="only a surplus"),
        pytest.param({"planner": {"grid_charging": False}}, id="no grid charging"),
        pytest.param({"grid": {"max_import_kw": 0.5}}, id="no room at the meter"),
        pytest.param({"load_kw": 0.0}, id="perhaps off the grid"),
        pytest.param({"watch_only": True}, id="watching"),
        pytest.param({"paused": True}, id="paused"),
        pytest.param({"fault": Fault("drop", "meter")}, id="no meter"),
        pytest.param({"fault": Fault("fault")}, id="a fault"),
    ],
)
async def test_otherwise_nothing_is_written(tmp_path, inverter, case):
    tables = {"schedule": CHARGE} | case
    async with open_rig(tmp_path, tables.pop("load_kw", 0.4), inverter=inverter, **EMPTY) as rig:
        if fault := tables.pop("fault", None):
            rig.devices.inject(fault)
        controls = OwnerControls(paused=tables.pop("paused", False))
        await (await rig.start(**tables)).set_controls(controls)
        await rig.tick(5)
        assert rig.devices.write_count == 0


async def test_the_charge_keeps_within_the_import_limit(tmp_path):
    async with open_rig(tmp_path, inverter="sma", **EMPTY) as rig:
        await rig.start(schedule=CHARGE, grid={"max_import_kw": 1.0})
        assert (await rig.tick(15)).reason is Reason.WAKING
        assert rig.devices.grid_kw() == pytest.approx(1.0, abs=0.05)


async def test_one_that_fell_asleep_half_full_is_left_alone(tmp_path):
    async with open_rig(tmp_path, inverter="huawei") as rig:
        await rig.start(schedule=CHARGE)
        await rig.tick(6)
        rig.devices.inject(Fault("asleep"))
        assert (await rig.tick(6)).reason is Reason.INVERTER_ASLEEP
        assert rig.battery.setpoint_kw is None


@pytest.mark.parametrize("inverter", ["huawei", "sma"])
async def test_one_that_does_not_wake_is_handed_back_and_not_blamed(tmp_path, inverter):
    async with open_rig(tmp_path, inverter=inverter, **EMPTY) as rig:
        rig.devices.inject(Fault("disobey"))
        home = await rig.start(schedule=CHARGE, control={"period_s": 10.0})
        assert (await rig.tick(55)).reason is Reason.WAKING
        await rig.tick(15)
        assert (rig.battery.setpoint_kw, home.health().control_problem) == (None, None)
        rig.devices.clear_faults()
        await rig.tick_until(lambda: rig.battery.power_kw > 1.9, within_s=1000)


async def test_a_battery_that_gives_no_charge_level_gets_a_plan_that_buys_at_night(tmp_path):
    async with open_rig(tmp_path, inverter="sma", **EMPTY) as rig:
        rig.clock.wall_offset_s += 6 * 3600
        (tmp_path / "history.csv").write_text(
            "time,power_kw\n"
            + "".join(f"{rig.clock.wall_s() - 1800 * n:.0f},0.6\n" for n in range(700, 0, -1))
        )
        (tmp_path / "prices.csv").write_text(
            "time,price\n"
            + "".join(f"{rig.clock.wall_s() + 3600 * n:.0f},{0.5 if n else 0.05}\n" for n in range(48))
        )
        tariff = {"import_file": "prices.csv"}
        home = await rig.start(schedule=None, tariff=tariff, planner={"history_file": "history.csv"})
        assert (await rig.tick()).snapshot.soc_fraction is None
        async with running(home.scheduler.run()):
            await eventually(lambda: home.scheduler.plan, 60)
        await rig.tick_until(lambda: rig.battery.power_kw > 1.5, within_s=120)
