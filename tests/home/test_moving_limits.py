"""An inverter that waits between setpoints works on at a limit that wavers, and stops if it falls."""

import random
from dataclasses import replace

import pytest

from device_drivers.inverter import ProfileInverter
from hil_controller.safety.commands import Reason
from sim_devices import BatterySpec
from tests.support.hybrids import inverter_table
from tests.support.rig import open_rig

SLOW_WRITERS = ["sunspec-124", "sungrow-sh", "deye", "alphaess", "solaredge", "huawei"]
BAN = {"grid_charging": False}


def wavering(power_kw):
    return lambda time_s: power_kw + random.Random(int(time_s)).gauss(0, 0.005)


async def followed_kw(rig):
    """The setpoints of 30 ticks, once the sign check that follows a start is over."""
    await rig.tick_until(lambda: rig.records and rig.records[-1].reason is Reason.CHECKING_SIGN, within_s=600)
    await rig.tick_until(lambda: not rig.home.pilot.state.watches.override, within_s=300)
    settings = rig.home.pilot.settings
    await rig.tick(round((8 + 2 * settings.guard.min_write_interval_s) / settings.law.period_s))
    return [(await rig.tick()).setpoint_kw for _ in range(30)]


@pytest.mark.parametrize("meter_lag_s", [0, 1])
@pytest.mark.parametrize("inverter", SLOW_WRITERS)
async def test_a_surplus_is_stored_under_the_ban(tmp_path, inverter, meter_lag_s):
    async with open_rig(tmp_path, wavering(-2.0), inverter=inverter, meter_lag_s=meter_lag_s) as rig:
        await rig.start(inverter=inverter_table(rig), planner=BAN)
        setpoints_kw = await followed_kw(rig)
        assert 1.8 < min(setpoints_kw) <= max(setpoints_kw) < 2.0


@pytest.mark.parametrize(("inverter", "surplus_kw"), [("sungrow-sh", 0.09), ("solaredge", 0.18)])
async def test_a_surplus_of_under_two_dead_bands_is_stored(tmp_path, inverter, surplus_kw):
    async with open_rig(tmp_path, -surplus_kw, inverter=inverter) as rig:
        await rig.start(inverter=inverter_table(rig), planner=BAN)
        assert surplus_kw / 2 < (await rig.tick(8)).setpoint_kw < surplus_kw


async def test_a_surplus_that_ends_between_writes_brings_a_zero_at_once(tmp_path):
    async with open_rig(tmp_path, -2.0, inverter="alphaess") as rig:
        await rig.start(inverter=inverter_table(rig), planner=BAN)
        await rig.tick_until(lambda: rig.battery.power_kw > 1.9, within_s=30)
        rig.load_kw = -1.8
        assert (await rig.tick(2)).setpoint_kw == 0


@pytest.mark.parametrize("inverter", ["deye", "alphaess"])
async def test_a_limit_that_sags_with_the_voltage_is_worked_at(tmp_path, inverter):
    battery = BatterySpec(max_power_kw=3.0)
    async with open_rig(tmp_path, 6.0, inverter=inverter, battery=battery, voltage_sag=0.025) as rig:
        await rig.start(inverter=inverter_table(rig))
        setpoints_kw = await followed_kw(rig)
        assert -2.93 < min(setpoints_kw) <= max(setpoints_kw) < -2.8
        assert rig.records[-1].snapshot.max_discharge_kw == pytest.approx(2.93, abs=0.01)


@pytest.mark.parametrize("inverter", ["sungrow-sh", "solaredge"])
async def test_the_room_that_the_sun_leaves_in_the_ac_rating_is_used(tmp_path, inverter):
    roof = {"solar_kw": wavering(3.0), "ac_rating_kw": 5.0}
    async with open_rig(tmp_path, 9.0, inverter=inverter, **roof) as rig:
        await rig.start(inverter=inverter_table(rig) | {"ac_rating_kw": 5.0})
        setpoints_kw = await followed_kw(rig)
        assert max(setpoints_kw) < -1.6
        assert min(setpoints_kw) > -1.8


async def test_a_limit_that_only_repeats_the_rating_is_reached(tmp_path):
    async with open_rig(tmp_path, 6.0, inverter="sungrow-sh") as rig:
        await rig.start(inverter=inverter_table(rig))
        assert min(await followed_kw(rig)) == -3.3


@pytest.mark.parametrize("inverter", ["deye", "sunspec-704"])
@pytest.mark.parametrize(
    ("soc_fraction", "load_kw", "reported", "reason"),
    [
        (0.99, -2.0, {"max_charge_kw": 0.0}, Reason.BATTERY_FULL),
        (0.04, 2.0, {"max_discharge_kw": 0.0}, Reason.BATTERY_EMPTY),
        (0.99, 0.4, {}, Reason.BATTERY_FULL),
    ],
)
async def test_a_battery_at_either_end_keeps_that_reason(
    tmp_path, monkeypatch, inverter, soc_fraction, load_kw, reported, reason
):
    read = ProfileInverter.read

    async def with_its_limit(*given):
        return replace(await read(*given), **reported)

    monkeypatch.setattr(ProfileInverter, "read", with_its_limit)
    battery = BatterySpec(soc_fraction=soc_fraction)
    async with open_rig(tmp_path, load_kw, inverter=inverter, battery=battery) as rig:
        await rig.start(inverter=inverter_table(rig), planner={} if reported else BAN)
        assert (await rig.tick(6)).reason is reason
