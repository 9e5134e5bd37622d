"""Devices that answer, but wrongly; and healthy ones that must not be accused."""

import random

import pytest

from hil_controller.home.records import OwnerControls
from hil_controller.safety.commands import Reason
from hil_controller.safety.frozen_meter import FrozenMeterWatch
from sim_devices import BatterySpec, Fault
from tests.support.rig import open_rig

ACCUSATIONS = {Reason.WRONG_DIRECTION, Reason.NOT_OBEYING, Reason.METER_FROZEN}


def released(rig):
    return lambda: rig.records[-1].reason in ACCUSATIONS and rig.battery.setpoint_kw is None


@pytest.mark.parametrize("from_the_start", [True, False])
@pytest.mark.parametrize("meter_lag_s", [0, 2])
@pytest.mark.parametrize(
    "fault",
    [Fault("wrong_sign", "inverter"), Fault("wrong_sign", "meter")],
    ids=repr,
)
async def test_field_fault_8_a_wrong_sign_ends_control_until_the_owner_acts(
    tmp_path, fault, meter_lag_s, from_the_start
):
    async with open_rig(tmp_path, 2.5, meter_lag_s=meter_lag_s) as rig:
        await rig.start()
        if not from_the_start:
            await rig.tick(20)
        rig.devices.inject(fault)
        await rig.tick()
        await rig.tick_until(released(rig), within_s=100)
        rig.devices.clear_faults()
        rig.clock.advance(3600)
        assert (await rig.tick(3)).reason is Reason.WRONG_DIRECTION
        assert "wrong way" in rig.home.health().control_problem
        for paused in (True, False):
            await rig.home.set_controls(OwnerControls(paused=paused))
            await rig.tick(3)
        assert rig.battery.setpoint_kw


@pytest.mark.parametrize("sound_ticks", [0, 20])
@pytest.mark.parametrize("meter_lag_s", [0, 2])
async def test_field_fault_8_a_reversed_battery_reading_is_let_go(tmp_path, meter_lag_s, sound_ticks):
    async with open_rig(tmp_path, 2.5, meter_lag_s=meter_lag_s) as rig:
        await rig.start()
        rig.devices.inject(Fault("wrong_reading_sign", start_s=sound_ticks))
        await rig.tick(sound_ticks + 1)
        await rig.tick_until(released(rig), within_s=75)


async def test_field_fault_9_a_frozen_meter_brings_zero_then_a_hand_back(tmp_path):
    async with open_rig(tmp_path) as rig:
        await rig.start()
        await rig.tick(20)
        rig.devices.inject(Fault("frozen", "meter"))
        await rig.tick_until(lambda: rig.battery.setpoint_kw == 0, within_s=15)
        await rig.tick_until(released(rig), within_s=31)
        assert rig.records[-1].reason is Reason.METER_FROZEN
        rig.devices.clear_faults()
        await rig.tick_until(lambda: rig.battery.setpoint_kw, within_s=5)


def test_field_fault_9_a_steady_reading_is_frozen_only_if_it_should_have_moved():
    watch = FrozenMeterWatch()
    assert not any(watch.update(second, 0.0, (230.0, 50.0), 0.5) for second in range(600))
    assert [watch.update(600 + second, 0.0, (230.0, 50.0), 1.5) for second in range(8)] == [False] * 6 + [
        True
    ] * 2


@pytest.mark.parametrize("kind", ["disobey", "discard_writes"])
async def test_field_fault_15_a_battery_that_does_not_obey_is_let_go_and_tried_again(tmp_path, kind):
    async with open_rig(tmp_path) as rig:
        await rig.start()
        rig.devices.inject(Fault(kind))
        await rig.tick()
        await rig.tick_until(released(rig), within_s=45)
        assert rig.records[-1].reason is Reason.NOT_OBEYING
        assert max(record.setpoint_kw or 0 for record in rig.records) < 1.5  # 0.6 kW was needed: no wind-up
        rig.devices.clear_faults()
        await rig.tick_until(lambda: rig.battery.power_kw > 0.5, within_s=70)


async def test_field_fault_16_a_lapsed_watchdog_is_noticed_and_control_is_taken_again(tmp_path):
    async with open_rig(tmp_path) as rig:
        await rig.start(inverter={"revert_s": 4})
        await rig.tick(20)
        assert None not in [command.setpoint_kw for command in rig.battery.history]
        rig.clock.advance(4.5)
        assert rig.battery.setpoint_kw is None
        assert (await rig.tick()).reason is Reason.DIRECTION_UNKNOWN
        assert (await rig.tick()).setpoint_kw > 0


async def test_field_fault_17_a_refused_hand_back_is_retried(tmp_path):
    async with open_rig(tmp_path) as rig:
        await rig.start()
        await rig.tick(5)
        rig.devices.inject(Fault("refuse_hand_back", duration_s=12))
        await rig.home.set_controls(OwnerControls(paused=True))
        assert (await rig.tick(10)).controlling
        assert not rig.battery.setpoint_kw
        assert not (await rig.tick(10)).controlling


async def test_field_fault_18_a_slow_inverter_gets_no_more_changes_than_it_allows(tmp_path):
    async with open_rig(tmp_path, inverter="solaredge") as rig:
        await rig.start(control={"period_s": 1.0, "privacy_weight": 5.0})
        for load_kw in (0.2, 0.6, 2.0, 0.1, 0.7, 3.0):
            rig.load_kw = load_kw
            await rig.tick(7)
        interval_s = rig.home.pilot.settings.guard.min_write_interval_s
        changes_s = [command.time_s for command in rig.battery.history if command.setpoint_kw]
        assert interval_s >= 5
        assert 1 <= len(set(changes_s)) <= 42 / interval_s


@pytest.mark.parametrize(
    ("battery", "meter_lag_s"), [(BatterySpec(), 0), (BatterySpec(), 3), (BatterySpec(delay_s=4, lag_s=3), 1)]
)
async def test_field_fault_10_slow_but_healthy_devices_are_not_accused_and_settle(
    tmp_path, battery, meter_lag_s
):
    draw = random.Random(4)
    async with open_rig(tmp_path, battery=battery, meter_lag_s=meter_lag_s) as rig:
        await rig.start()
        for _ in range(14):
            rig.load_kw = draw.choice([0.2, 0.5, 2.3, 3.5, 7.0, -3.0])
            await rig.tick(draw.choice([2, 5, 15, 40]))
        rig.load_kw = 0.15
        await rig.tick(60)
        assert {record.reason for record in rig.records}.isdisjoint(ACCUSATIONS)
        assert all(abs(record.snapshot.grid_kw - 1.0) < 0.1 for record in rig.records[-10:])


def test_a_meter_with_only_a_power_is_found_frozen_while_the_battery_is_at_its_limit():
    watch, draw = FrozenMeterWatch(), random.Random(1)
    assert not any(watch.update(second, draw.gauss(2.2, 0.02), (), -3.3) for second in range(30))
    assert [watch.update(30 + second, 2.2, (), -3.3) for second in range(12)] == [False] * 10 + [True] * 2


def test_a_meter_that_settles_with_the_battery_is_not_frozen():
    watch = FrozenMeterWatch()
    for second in range(200):
        battery_kw = round(2 * (1 - 0.8**second), 3)
        assert not watch.update(second, battery_kw - 1, (), battery_kw)


async def test_a_zero_that_is_lost_after_a_crash_does_not_let_a_reversal_through(tmp_path):
    async with open_rig(tmp_path) as rig:
        await rig.start()
        await rig.tick(10)
        await rig.crash()
        rig.load_kw = 3.0
        rig.devices.inject(Fault("discard_writes", duration_s=0.5))
        await rig.start()
        await rig.tick_until(lambda: rig.battery.setpoint_kw < 0, within_s=6)
        assert rig.battery.violations == []


async def test_a_crash_loop_cannot_use_up_the_hand_back(tmp_path):
    async with open_rig(tmp_path, inverter="victron-ess") as rig:
        await rig.start()
        await rig.tick(2)
        await rig.crash()
        stored = tmp_path / "state/write-budget.json"
        for _ in range(55):
            stored.write_text(stored.read_text().replace(',"final":1.0', ""))
            await rig.start()
            await rig.crash()
        await rig.start()
        await rig.stop()
        assert not rig.home.pilot.state.guard.owes_hand_back


async def test_clean_restarts_cost_no_write_budget(tmp_path):
    async with open_rig(tmp_path, inverter="sunspec-124") as rig:
        for _ in range(4):
            await rig.start()
            await rig.tick_until(lambda: (rig.battery.setpoint_kw or 0) > 0.3, within_s=6)
            await rig.stop()
