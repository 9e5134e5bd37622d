"""Sound homes that look faulty, and faulty ones that look sound: a real daemon, over sockets."""

import pytest

from hil_controller.home.records import OwnerControls
from sim_devices import BatterySpec, Fault, Habits
from tests.support.rig import open_rig


def reasons(rig, since=0):
    return {record.reason.value for record in rig.records[since:]}


def is_released_for(rig, reason):
    return lambda: rig.records[-1].reason == reason and rig.battery.setpoint_kw is None


def control_was_kept(rig):
    return None not in [command.setpoint_kw for command in rig.battery.history]


@pytest.mark.parametrize("kettle_after_s", [2, 5])
async def test_a_kettle_during_the_sign_check_does_not_acquit_a_reversed_meter(tmp_path, kettle_after_s):
    async with open_rig(tmp_path, 2.5) as rig:
        rig.devices.inject(Fault("wrong_sign", "meter"))
        await rig.start()
        await rig.tick_until(lambda: "checking_sign" in reasons(rig), within_s=45)
        await rig.tick(kettle_after_s)
        rig.load_kw += 2.0
        await rig.tick_until(is_released_for(rig, "wrong_direction"), within_s=75)


@pytest.mark.parametrize(("on_s", "off_s"), [(2, 3), (4, 4), (5, 9)])
async def test_a_pulsing_hob_does_not_hide_a_reversed_meter(tmp_path, on_s, off_s):
    async with open_rig(tmp_path, meter_lag_s=1) as rig:
        rig.devices.inject(Fault("wrong_sign", "meter"))
        await rig.start()
        for second in range(120):
            rig.load_kw = 0.4 + 2.0 * (second % (on_s + off_s) < on_s)
            await rig.tick()
        assert is_released_for(rig, "wrong_direction")()


async def test_a_battery_that_stays_pinned_is_checked_again(tmp_path):
    async with open_rig(tmp_path) as rig:
        await rig.start(control={"period_s": 2.0}, schedule={"fixed_kw": 7.0})
        await rig.tick(100)
        rig.records.clear()
        await rig.tick_until(lambda: "checking_sign" in reasons(rig, -1), within_s=1200)
        await rig.tick_until(lambda: rig.battery.setpoint_kw == 3.3, within_s=30)
        assert control_was_kept(rig)


@pytest.mark.parametrize("rating_kw", [0.8, 3.3])
async def test_an_inverter_that_ramps_by_its_rating_a_minute_is_not_accused(tmp_path, rating_kw):
    battery = BatterySpec(max_power_kw=rating_kw, habits=Habits(ramp_kw_per_s=rating_kw / 60))
    async with open_rig(tmp_path, -3.0, battery=battery) as rig:
        await rig.start(battery={"max_power_kw": rating_kw})
        await rig.tick(90)
        rig.load_kw = 2.1
        await rig.tick(200)
        assert control_was_kept(rig)
        assert rig.battery.power_kw == pytest.approx(max(-1.1, -rating_kw), abs=0.06)


@pytest.mark.parametrize("for_s", [25, 200])
async def test_a_maintenance_charge_against_a_discharge_of_its_size_is_no_wrong_sign(tmp_path, for_s):
    async with open_rig(tmp_path, 1.5) as rig:
        await rig.start()
        await rig.tick(20)
        rig.battery.habits = Habits(housekeeping_kw=0.5)
        await rig.tick(for_s)
        rig.battery.habits = Habits()
        await rig.tick(45)
        assert control_was_kept(rig)
        assert rig.devices.grid_kw() == pytest.approx(1.0, abs=0.05)


@pytest.mark.parametrize("limit_kw", [1.0, 0.0])
async def test_a_limit_that_is_not_reported_is_learnt_kept_to_and_tried_again(tmp_path, limit_kw):
    cold = BatterySpec(soc_fraction=0.15, habits=Habits(charge_limit_kw=limit_kw))
    async with open_rig(tmp_path, battery=cold) as rig:
        await rig.start(schedule={"fixed_kw": 3.4})
        record = await rig.tick(70)
        assert control_was_kept(rig)
        assert (record.reason, record.learnt_discharge_limit_kw) == ("learnt_limit", None)
        assert record.setpoint_kw == record.learnt_charge_limit_kw == pytest.approx(limit_kw, abs=0.02)
        rig.battery.habits = Habits()
        await rig.tick_until(lambda: rig.battery.power_kw > 2.9, within_s=310)
        assert (await rig.tick(2)).learnt_charge_limit_kw is None
        assert control_was_kept(rig)


@pytest.mark.parametrize("rating_kw", [0.8, 2.5, 5.0])
@pytest.mark.parametrize("lag_s", [0.5, 4.0])
async def test_a_second_battery_on_the_same_meter_is_noticed_and_not_fed(tmp_path, rating_kw, lag_s):
    other = BatterySpec(max_power_kw=rating_kw, delay_s=0.0, lag_s=lag_s)
    async with open_rig(tmp_path, 0.3, second_battery=other) as rig:
        rig.clock.advance(30)
        await rig.start()
        await rig.tick()
        await rig.tick_until(lambda: rig.battery.setpoint_kw is None, within_s=150)
        assert rig.records[-1].reason == "second_battery"
        assert "second battery" in rig.home.health().control_problem
        assert (rig.battery.soc_fraction - 0.5) * 6.4 < 0.03


async def test_a_draw_at_rest_above_the_settle_limit_is_reported_and_handed_back(tmp_path):
    async with open_rig(tmp_path, battery=BatterySpec(habits=Habits(standby_kw=0.06))) as rig:
        await rig.start(control={"zero_settle_kw": 0.05})
        await rig.tick(2)
        await rig.tick_until(lambda: rig.battery.setpoint_kw is None, within_s=35)
        assert "zero_settle_kw" in rig.home.health().control_problem
        rig.battery.habits = Habits()
        await rig.tick_until(lambda: rig.battery.power_kw > 0.5, within_s=70)


async def test_a_slow_ramp_may_take_its_time_to_settle(tmp_path):
    async with open_rig(tmp_path, -2.0, battery=BatterySpec(habits=Habits(ramp_kw_per_s=0.05))) as rig:
        await rig.start(control={"zero_settle_kw": 0.05})
        await rig.tick(70)
        rig.load_kw = 2.0
        await rig.tick_until(lambda: rig.battery.power_kw < -0.9, within_s=100)
        assert control_was_kept(rig)


async def test_pause_and_resume_between_two_ticks_clear_a_verdict(tmp_path):
    async with open_rig(tmp_path, 2.5) as rig:
        rig.devices.inject(Fault("wrong_sign"))
        await rig.start()
        await rig.tick()
        await rig.tick_until(is_released_for(rig, "wrong_direction"), within_s=90)
        rig.devices.clear_faults()
        for paused in (True, False):
            await rig.home.set_controls(OwnerControls(paused=paused))
        await rig.tick(3)
        assert rig.battery.setpoint_kw < 0


@pytest.mark.parametrize(
    ("battery", "meter_lag_s"), [(BatterySpec(delay_s=14), 0), (BatterySpec(), 15)], ids=["battery", "meter"]
)
async def test_a_device_that_is_later_than_allowed_for_is_not_locked_out(tmp_path, battery, meter_lag_s):
    async with open_rig(tmp_path, battery=battery, meter_lag_s=meter_lag_s) as rig:
        await rig.start()
        for load_kw in (6.0, -3.0, 0.4, 7.0):
            rig.load_kw = load_kw
            await rig.tick(90)
        assert "checking_sign" in reasons(rig)
        assert "wrong_direction" not in reasons(rig)


async def test_a_second_battery_that_is_already_at_its_limit_is_found(tmp_path):
    other = BatterySpec(max_power_kw=2.0, delay_s=2, lag_s=3)
    async with open_rig(tmp_path, 0.3, battery=BatterySpec(own_power_kw=3.0), second_battery=other) as rig:
        rig.clock.advance(30)
        await rig.start(control={"period_s": 2.0})
        await rig.tick()
        await rig.tick_until(is_released_for(rig, "second_battery"), within_s=720)


async def test_a_least_power_is_not_checked_over_and_over(tmp_path):
    async with open_rig(tmp_path, 1.4, battery=BatterySpec(habits=Habits(dead_band_kw=0.8))) as rig:
        await rig.start(control={"period_s": 2.0})
        await rig.tick(450)
        assert control_was_kept(rig)
        assert "checking_sign" in reasons(rig)
        assert sum(record.reason == "checking_sign" for record in rig.records[-225:]) < 25


async def test_a_battery_that_stops_obeying_is_not_mistaken_for_its_learnt_limit(tmp_path):
    async with open_rig(tmp_path, battery=BatterySpec(habits=Habits(charge_limit_kw=1.0))) as rig:
        await rig.start(schedule={"fixed_kw": 3.4})
        assert (await rig.tick(70)).reason == "learnt_limit"
        rig.devices.inject(Fault("disobey"))
        await rig.tick_until(is_released_for(rig, "not_obeying"), within_s=60)


async def test_a_check_does_not_push_the_meter_past_its_import_limit(tmp_path):
    async with open_rig(tmp_path, 7.0) as rig:
        rig.devices.inject(Fault("wrong_reading_sign"))
        await rig.start(grid={"max_import_kw": 5.0})
        await rig.tick(60)
        levels_kw = [record.setpoint_kw for record in rig.records if record.reason == "checking_sign"]
        assert min(levels_kw) < max(levels_kw) == 0


@pytest.mark.parametrize(("soc_fraction", "planned_kw"), [(0.5, 1.0), (0.9, None)])
async def test_the_planner_hears_of_a_learnt_limit_unless_it_is_a_taper(tmp_path, soc_fraction, planned_kw):
    battery = BatterySpec(soc_fraction=soc_fraction, habits=Habits(charge_limit_kw=1.0))
    async with open_rig(tmp_path, battery=battery) as rig:
        heard = []
        (await rig.start(schedule={"fixed_kw": 3.4})).scheduler.learnt_limits = lambda *kw: heard.append(kw)
        assert (await rig.tick(70)).learnt_charge_limit_kw == 1.0
        assert heard[-1] == (planned_kw, None)


async def test_a_reversed_battery_is_found_although_it_is_asked_for_nothing(tmp_path):
    async with open_rig(tmp_path, 1.0) as rig:
        rig.devices.inject(Fault("wrong_sign"))
        await rig.start()
        await rig.tick()
        await rig.tick_until(is_released_for(rig, "wrong_direction"), within_s=120)


@pytest.mark.parametrize(("fault", "reason"), [("meter", "sign_unclear"), ("inverter", "not_obeying")])
async def test_a_slow_inverter_is_handed_back_in_time_and_convicted_on_the_retry(tmp_path, fault, reason):
    async with open_rig(tmp_path, 2.5, inverter="huawei") as rig:
        rig.devices.inject(Fault("wrong_sign", fault))
        await rig.start()
        await rig.tick_until(lambda: rig.battery.setpoint_kw, within_s=60)
        await rig.tick_until(is_released_for(rig, reason), within_s=120)
        await rig.tick_until(is_released_for(rig, "wrong_direction"), within_s=420)


@pytest.mark.parametrize("loads_kw", [(0.07, 0.07), (0.0, 0.5)], ids=["a small reading", "at zero"])
async def test_a_meter_that_turns_round_while_a_full_battery_rests_is_found(tmp_path, loads_kw):
    async with open_rig(tmp_path, loads_kw[0], battery=BatterySpec(soc_fraction=1.0)) as rig:
        await rig.start(control={"period_s": 2.0})
        await rig.tick(40)
        rig.devices.inject(Fault("wrong_sign", "meter"))
        rig.load_kw = loads_kw[1]
        await rig.tick_until(lambda: rig.battery.setpoint_kw is None, within_s=120)
        assert rig.records[-1].reason in ("wrong_direction", "sign_unclear")


async def test_a_home_whose_battery_follows_is_not_checked(tmp_path):
    async with open_rig(tmp_path) as rig:
        await rig.start()
        for load_kw in (0.4, 2.5, -1.0, 0.7):
            rig.load_kw = load_kw
            await rig.tick(30)
        assert reasons(rig) == {"starting", "following", "through_zero"}


async def test_a_pause_renews_the_watches_once(tmp_path):
    async with open_rig(tmp_path) as rig:
        home = await rig.start()
        await rig.tick(3)
        before = home.pilot.state.watches
        await home.set_controls(OwnerControls(paused=True))
        await rig.tick()
        renewed = home.pilot.state.watches
        await rig.tick(3)
        assert before is not renewed is home.pilot.state.watches


async def test_a_learnt_limit_ages_while_the_battery_is_handed_back(tmp_path, monkeypatch):
    monkeypatch.setattr("hil_controller.safety.learnt_limit.FORGOTTEN_AFTER_S", 120)
    async with open_rig(tmp_path, battery=BatterySpec(habits=Habits(charge_limit_kw=1.0))) as rig:
        await rig.start(schedule={"fixed_kw": 3.4})
        assert (await rig.tick(70)).learnt_charge_limit_kw == 1.0
        rig.devices.inject(Fault("disobey"))
        await rig.tick_until(is_released_for(rig, "not_obeying"), within_s=60)
        record = await rig.tick(55)
        assert (record.reason, record.learnt_charge_limit_kw) == ("not_obeying", None)
