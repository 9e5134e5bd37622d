import math

import pytest

from device_drivers import DeviceError
from device_drivers.budget import DAY_S, WriteBudget
from sim_devices import Fault
from tests.support.drivers import rig

PER_DAY, BURST = 2880, 120


@pytest.mark.parametrize("crash_every_s", [math.inf, 3607, 45])
def test_a_greedy_writer_is_paced_within_the_budget_however_often_it_is_killed(crash_every_s):
    budget, stored, started_s, times_s = WriteBudget("b", PER_DAY, BURST, 0), {}, 0, []
    budget.spend(0, 0)
    for now_s in range(0, 2 * DAY_S, 2):
        if now_s - started_s >= crash_every_s:
            budget, started_s = WriteBudget("b", PER_DAY, BURST, now_s), now_s
            budget.resume(stored, 30, now_s, now_s)
        if (now_s - started_s) % 60 == 0:
            stored = budget.state
        if budget.left(now_s) >= 1:
            budget.spend(now_s, now_s)
            times_s.append(now_s)
    assert all(later - first >= DAY_S for first, later in zip(times_s, times_s[PER_DAY + 1 :], strict=False))
    if crash_every_s > 60:
        assert sum(DAY_S - 3600 <= time_s < DAY_S for time_s in times_s) >= 0.95 * (PER_DAY - BURST) / 24


@pytest.mark.parametrize(
    ("left", "saved_at_s", "expected"),
    [(5, 1e12, 0), (5, -1e12, 90), (1e9, 0, 90), (math.nan, 0, 0), (-1e9, 0, -120)],
)
def test_a_wrong_clock_or_a_damaged_state_gives_at_most_one_burst(left, saved_at_s, expected):
    budget = WriteBudget("b", PER_DAY, BURST, 0)
    budget.resume({"b_left": left, "b_time_s": saved_at_s}, 30, 0, 0)
    assert budget.left(0) == expected


async def test_a_spent_budget_survives_a_restart():
    keys = {"daily_write_budget": 100}
    async with rig("solaredge", inverter_keys=keys) as r:
        await r.inverter.take_control()
        for change in range(19):
            await r.tick(1 + change / 10, duration_s=0)
        state = r.inverter.budget_state()
    async with rig("solaredge", inverter_keys=keys, options={"budget_state": state}) as r:
        assert not r.inverter.may_change()
        r.clock.advance(3600)
        assert r.inverter.may_change()


async def test_flapping_cannot_wear_out_a_stored_register():
    async with rig("victron-ess") as r:
        for _ in range(45):
            await r.inverter.take_control()
            await r.inverter.hand_back(None)
        with pytest.raises(DeviceError, match="too often"):
            await r.inverter.take_control()
        assert r.home.inverter.writes.by_address[2902] == 90


async def test_a_setting_that_will_not_be_restored_is_not_written_for_ever():
    async with rig("victron-ess") as r:
        await r.inverter.take_control()
        r.home.inject(Fault("discard_writes"))
        for _ in range(120):
            with pytest.raises(DeviceError):
                await r.inverter.hand_back(None)
        assert sum(write.address == 2902 for write in r.home.writes) == 100
        r.home.clear_faults()
        r.clock.advance(900)
        await r.inverter.hand_back(None)
        assert r.home.inverter.settings()[2902] == 1


async def test_a_volatile_setpoint_has_no_budget():
    async with rig() as r:
        await r.inverter.take_control()
        await r.tick(1.0)
        assert r.inverter.may_change() and r.inverter.budget_state() == {}
