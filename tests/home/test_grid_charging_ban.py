"""With `grid_charging = false` the battery takes the surplus and no more, also when the meter is late."""

import pytest

from hil_controller.safety.commands import Reason
from tests.support.rig import open_rig


async def test_only_surplus_charges(tmp_path):
    async with open_rig(tmp_path) as rig:
        await rig.start(planner={"grid_charging": False})
        assert (await rig.tick(10)).setpoint_kw == 0
        rig.load_kw = -0.7
        assert (await rig.tick(15)).setpoint_kw == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize("meter_lag_s", [0, 1, 2, 4, 7])
async def test_it_settles_on_each_surplus_once_the_meter_shows_it(tmp_path, meter_lag_s):
    async with open_rig(tmp_path, -0.6, meter_lag_s=meter_lag_s) as rig:
        await rig.start(planner={"grid_charging": False}, schedule={"fixed_kw": 1.0})
        await rig.tick(60)
        for surplus_kw in (1.5, 0.6, 2.0):
            rig.load_kw = -surplus_kw
            await rig.tick(meter_lag_s + 2)
            setpoints_kw = [(await rig.tick()).setpoint_kw for _ in range(40)]
            assert max(setpoints_kw) < surplus_kw + 0.03
            assert setpoints_kw[-10:] == pytest.approx([surplus_kw] * 10, abs=0.03)
            assert rig.records[-1].reason is Reason.NO_GRID_CHARGING


async def setpoints_under_a_wrong_lag_kw(folder, meter_lag_s, configured_s):
    async with open_rig(folder, -0.6, meter_lag_s=meter_lag_s) as rig:
        await rig.start(planner={"grid_charging": False}, control={"meter_lag_s": configured_s})
        await rig.tick(60)
        rig.load_kw = -2.0
        return [(await rig.tick()).setpoint_kw for _ in range(60)]


async def test_a_wrong_lag_in_the_config_charges_no_more(tmp_path):
    assert 1.9 < max(await setpoints_under_a_wrong_lag_kw(tmp_path, 0, 4.0)) < 2.03


@pytest.mark.parametrize(("meter_lag_s", "configured_s"), [(0, 4.0), (1, 6.0)])
async def test_too_long_a_lag_in_the_config_starts_no_lasting_swing(tmp_path, meter_lag_s, configured_s):
    setpoints_kw = await setpoints_under_a_wrong_lag_kw(tmp_path, meter_lag_s, configured_s)
    assert setpoints_kw[-20:] == pytest.approx([2.0] * 20, abs=0.03)
