"""Reversals that are hard to prove must still get the lasting verdict at the first hand-back."""

import pytest

from hil_controller.lab.soak.presentation import summary
from tests.soak.lock_step import soak


async def test_a_reversed_reading_whose_long_leg_comes_early(tmp_path):
    results, _ = await soak(tmp_path, "wrong_reading_sign", period_s=0.17, seed=0)
    assert results.passed, summary(results)


@pytest.mark.parametrize("seed", [1, 11, 15])
async def test_a_reversed_ac_setpoint_under_more_sun_than_the_battery_takes(tmp_path, seed):
    results, _ = await soak(tmp_path, "inverter:wrong_sign", solar_kw=6.0, seed=seed)
    assert results.passed, summary(results)
