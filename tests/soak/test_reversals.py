"""Reversals that are hard to prove must still get the lasting verdict at the first hand-back."""

import math

import pytest

from hil_controller.lab.soak.presentation import summary
from sim_devices.faults import Fault
from tests.soak.lock_step import soak


async def test_a_reversed_reading_whose_long_leg_comes_early(tmp_path):
    results, _ = await soak(tmp_path, "wrong_reading_sign", period_s=0.17, seed=0)
    assert results.passed, summary(results)


@pytest.mark.parametrize("seed", [1, 11, 15])
async def test_a_reversed_ac_setpoint_under_more_sun_than_the_battery_takes(tmp_path, seed):
    results, _ = await soak(tmp_path, "inverter:wrong_sign", solar_kw=6.0, seed=seed)
    assert results.passed, summary(results)


def missing_readings_in_the_check(gaps_s):
    """The guard answers them with a zero, in the middle of a leg. Each gap is a start and a length."""
    injected = []

    async def meddle(rig):
        home = rig.daemon.home
        if home and not injected and not rig.is_calm and home.pilot.state.watches.sign_check:
            injected.extend(Fault(kind="exception", start_s=at_s, duration_s=for_s) for at_s, for_s in gaps_s)
            for fault in injected:
                rig.home.inject(fault)

    return meddle


@pytest.mark.parametrize(
    "gaps_s", [[(10, 2)], [(36, 2)], [(13, 2)], [(52, 2)], [(9.5, 1), (14, 1.5), (20, 1.5), (25, 1)]]
)
async def test_a_reversed_inverter_that_misses_readings_during_its_check(tmp_path, gaps_s):
    meddle = missing_readings_in_the_check(gaps_s)
    results, _ = await soak(tmp_path, "inverter:wrong_sign", period_s=0.17, meddle=meddle)
    assert results.passed, summary(results)


async def test_a_reversed_meter_whose_long_leg_an_appliance_spoils(tmp_path):
    """Missed readings have made the leg late, too."""
    miss_readings, has_switched = missing_readings_in_the_check([(19, 2), (22, 2)]), []

    async def meddle(rig):
        await miss_readings(rig)
        check = rig.daemon.home and rig.daemon.home.pilot.state.watches.sign_check
        if check and check.is_long and check.leg.age_s > 5 and not has_switched:
            has_switched.append(True)
            rig.household.asked_kw += math.copysign(3.0, check.leg.level_kw)

    results, _ = await soak(tmp_path, "meter:wrong_sign", period_s=0.34, meddle=meddle)
    assert has_switched and results.passed, summary(results)
