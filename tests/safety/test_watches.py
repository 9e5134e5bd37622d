"""The watches only direct their parts, so here the parts say what each test tells them to."""

import math
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from hil_controller.safety.commands import Action, Command, Reason, Window
from hil_controller.safety.guard import GuardSettings
from hil_controller.safety.learnt_limit import LearntLimit
from hil_controller.safety.meter_trust import MeterTrust
from hil_controller.safety.obedience import Conduct, Obedience
from hil_controller.safety.second_battery import SecondBatteryWatch
from hil_controller.safety.sign_check import Finding
from hil_controller.safety.suspicions import Suspicion
from hil_controller.safety.trail import Point
from hil_controller.safety.watches import Terms, Watches

TERMS, WINDOW = Terms(1.0, GuardSettings()), Window(-5, 5)
FOLLOW = Command(Action.SET_POWER, 1, Reason.FOLLOWING)
THROUGH_ZERO = Command(Action.SET_POWER, 0, Reason.THROUGH_ZERO)
IN_DOUBT = Command(Action.SET_POWER, 0, Reason.WRITE_IN_DOUBT)
HAND_BACK = Command(Action.HAND_BACK, None, Reason.PAUSED)
SIGN, SECOND = Reason.CHECKING_SIGN, Reason.CHECKING_SECOND_BATTERY
FEEDING = {"setpoint_kw": 1, "battery_kw": 1, "grid_kw": 0}


class ToldMeter(MeterTrust):
    def update(self, trail, step_s, pinned):
        self.shown = (len(trail), step_s, pinned)


class ToldObedience(Obedience):
    def update(self, trail, step_s):
        self.shown = (len(trail), step_s)


def point(time_s, setpoint_kw=0, battery_kw=0, grid_kw=0):
    return Point(time_s, setpoint_kw, battery_kw, grid_kw, 0.5)


def told(meter=None, obedience=None, **state):
    return Watches(meter=ToldMeter(**meter or {}), obedience=ToldObedience(**obedience or {}), **state)


def amiss(conduct):
    return {"conduct": conduct, "amiss_s": 3}


def look(watches, now_s=100, window=WINDOW, terms=TERMS, **powers):
    """Shows them a second steady point, and gives the check that is then under way."""
    watches.trail = [point(now_s - terms.step_s, **powers)]
    watches.observe(point(now_s, **powers), window, terms)
    return watches.override and watches.override.reason


def conclude(watches, finding, suspicion=Suspicion.METER, now_s=100, before=None, delivered_kw=0, grid_kw=0):
    before = before or point(now_s - 20)
    watches.suspicion = suspicion
    watches.sign_check = SimpleNamespace(
        update=lambda *_: finding,
        leg=SimpleNamespace(level_kw=0.75),
        points=[
            point(-2),
            point(-1, grid_kw=9),
            before,
            *(point(now_s - n, grid_kw=grid_kw) for n in (2, 1, 0)),
        ],
        first=3,
        to_carry=-3,
        meter=SimpleNamespace(lag=2),
        most_delivered_kw=lambda way: delivered_kw if way * before.setpoint_kw >= 0 else 0,
    )
    look(watches, now_s)
    return watches


def end_second_battery_check(watches, found, now_s=100):
    watches.second_battery.check = SimpleNamespace(update=lambda *_: found, leg=SimpleNamespace(level_kw=0.5))
    look(watches, now_s)
    return watches


def waits_s(back_off, begin, times):
    """The length of each wait, when its cause comes back as soon as it ends."""
    now_s, lengths_s = 100, []
    for _ in range(times):
        begin(now_s)
        lengths_s.append(back_off.ends_s - now_s)
        now_s = back_off.ends_s
    return lengths_s


@pytest.mark.parametrize(("period_s", "step_s"), [(0.25, 1), (0.125, 1), (0.89, 1.78), (0.9, 0.9), (5, 5)])
def test_points_are_the_fewest_ticks_apart_that_make_about_a_second(period_s, step_s):
    assert Terms(period_s, GuardSettings()).step_s == step_s


@pytest.mark.parametrize(
    ("limits_kw", "room"), [((), Window(-5, 5)), ((-1, 4), Window(-3, 2)), ((3, 9), Window(0, 5))]
)
def test_a_check_has_the_room_that_the_load_leaves_at_the_meter(limits_kw, room):
    assert Terms(1, GuardSettings(), *limits_kw).room(WINDOW, point(0, 1, 1, 3)) == room


@pytest.mark.parametrize(
    ("period_s", "next_s", "times_s"),
    [
        (0.5, 100.74, [100]),
        (0.5, 100.75, [100, 100.75]),
        (2, 110, [100, 110]),
        (2, 110.1, [110.1]),
    ],
)
def test_the_trail_skips_early_points_and_starts_anew_after_a_gap(period_s, next_s, times_s):
    watches = Watches()
    for time_s in (100, next_s):
        watches.observe(point(time_s), WINDOW, Terms(period_s, GuardSettings()))
    assert [each.time_s for each in watches.trail] == times_s


def test_the_parts_are_shown_the_last_30_points():
    watches = told(trail=[point(time_s) for time_s in range(0, 80, 2)])
    watches.observe(point(80), WINDOW, Terms(2, GuardSettings()))
    assert (watches.meter.shown, watches.obedience.shown) == ((30, 2, False), (30, 2))


def test_new_watches_have_seen_nothing_and_suspect_a_battery_that_only_rests():
    watches = Watches()
    assert watches.trail == []
    for time_s in range(26):
        assert watches.override is None
        watches.observe(point(time_s), WINDOW, TERMS)
    assert (watches.override, watches.suspicion) == ((0, SIGN), Suspicion.BATTERY)


def test_handing_back_forgets_the_devices_and_ends_any_check():
    watches = told({"trust": 1}, amiss(Conduct.ASTRAY))
    assert look(watches) is SIGN
    watches.note_command(FOLLOW, TERMS, 100)
    assert watches.override == (0, SIGN)
    watches.note_command(HAND_BACK, TERMS, 100)
    assert (watches.sign_check, watches.trail, watches.meter.trust) == (None, [], 0)
    assert watches.obedience.shortcoming is None


def test_nothing_is_watched_while_a_verdict_stands():
    watches = told({"trust": -1, "strained_s": 1}, verdict=Reason.NOT_OBEYING)
    assert (look(watches), len(watches.trail)) == (None, 1)


def ticks_until_verdict(watches, tick):
    for count in range(1, 100):
        tick(count)
        if verdict := watches.reason_to_let_go(100):
            return count, verdict
    return None


@pytest.mark.parametrize(
    ("powers_kw", "ticks"),
    [
        ([], 31),
        ([-1, -1, -1, -0.96], 31),
        ([-1, -1, -1, -0.94], 34),
        ([0.05, 0.05, 0], 31),
    ],
)
def test_it_gives_up_30_seconds_past_the_dwell_if_power_comes_no_nearer_zero(powers_kw, ticks):
    watches, terms = Watches(), Terms(1, GuardSettings(zero_dwell_s=1))

    def tick(count):
        for power_kw in powers_kw[count - 1 : count]:
            watches.observe(point(count, 0, power_kw), WINDOW, terms)
        watches.note_command(THROUGH_ZERO, terms, 100)

    assert ticks_until_verdict(watches, tick) == (ticks, Reason.NOT_SETTLING)


def test_the_wait_at_zero_counts_seconds_and_not_ticks():
    watches = Watches()
    watches.note_command(THROUGH_ZERO, Terms(30, GuardSettings()), 100)
    assert watches.reason_to_let_go(100) is Reason.NOT_SETTLING


@pytest.mark.parametrize(
    ("power_kw", "reason", "before_s", "after_s"),
    [
        (0, Reason.SPARING_WRITES, 20, 0),
        (0, Reason.WRITE_IN_DOUBT, 20, 0),
        (1, Reason.SPARING_WRITES, 20, 20),
        (0, Reason.FOLLOWING, 20, 20),
        (0, Reason.WRITE_IN_DOUBT, None, None),
    ],
)
def test_a_battery_that_the_guard_keeps_at_zero_has_had_no_chance_to_follow(
    power_kw, reason, before_s, after_s
):
    watches = Watches()
    watches.obedience.unproven_s = before_s
    watches.note_command(Command(Action.SET_POWER, power_kw, reason), TERMS, 100)
    assert watches.obedience.unproven_s == after_s


@pytest.mark.parametrize(
    ("before_s", "command", "after_s", "verdict"),
    [
        (179, IN_DOUBT, 179.5, None),
        (179.5, IN_DOUBT, 0, Reason.NOT_OBEYING),
        (20, FOLLOW, 19.5, None),
        (0.25, FOLLOW, 0, None),
        (20, THROUGH_ZERO, 20, None),
    ],
)
def test_it_gives_up_when_writes_in_doubt_keep_it_at_zero_for_three_minutes_more_than_not(
    before_s, command, after_s, verdict
):
    watches = Watches(doubting_s=before_s)
    watches.note_command(command, Terms(0.5, GuardSettings()), 100)
    assert (watches.doubting_s, watches.reason_to_let_go(159)) == (after_s, verdict)
    assert Watches().doubting_s == 0


def test_any_other_command_ends_the_wait_at_zero():
    watches = Watches(unsettled_s=29, nearest_zero_kw=0)
    watches.note_command(FOLLOW, TERMS, 100)
    assert (watches.unsettled_s, watches.nearest_zero_kw) == (0, math.inf)


@pytest.mark.parametrize(("unsettled_s", "check"), [(9.9, SIGN), (10, None)])
def test_no_check_begins_while_the_guard_holds_the_battery_at_zero(unsettled_s, check):
    assert look(told({"trust": -1, "strained_s": 1}, unsettled_s=unsettled_s, nearest_zero_kw=0)) is check


@pytest.mark.parametrize("reason", [Reason.STARTING, Reason.DIRECTION_UNKNOWN])
@pytest.mark.parametrize(("third", "ticks"), [(None, 56), (False, 57), (True, 59)])
def test_it_gives_up_after_25_seconds_and_a_write_with_no_setpoint_accepted(reason, third, ticks):
    watches, terms = Watches(), Terms(0.5, GuardSettings(min_write_interval_s=3))

    def tick(count):
        if count == 3 and third is not None:
            watches.note_outcome(FOLLOW, third, terms, 100)
        else:
            watches.note_outcome(Command(Action.TAKE_CONTROL, 0, reason), True, terms, 100)

    assert ticks_until_verdict(watches, tick) == (ticks, Reason.NOT_OBEYING)
    assert watches.refusing_s == 0


@pytest.mark.parametrize(
    ("finding", "verdict", "after_a_minute", "carried"),
    [
        (Finding.REVERSED, Reason.WRONG_DIRECTION, Reason.WRONG_DIRECTION, 0),
        (Finding.NOT_OBEYING, Reason.NOT_OBEYING, None, 0),
        (Finding.UNCLEAR, Reason.SIGN_UNCLEAR, None, -3),
        (Finding.UNTESTED, None, None, -3),
        (Finding.SOUND, None, None, 0),
    ],
)
def test_only_a_wrong_direction_outlasts_the_retry(finding, verdict, after_a_minute, carried):
    watches = conclude(told({"strained_s": 9}), finding)
    assert (watches.reason_to_let_go(159.9), watches.reason_to_let_go(160)) == (verdict, after_a_minute)
    assert (watches.override, watches.carried, watches.meter.strained_s) == (None, carried, 0)
    assert bool(watches.trail) is (verdict is None)


def test_a_later_verdict_does_not_replace_the_first():
    watches = Watches(verdict=Reason.WRONG_DIRECTION, unsettled_s=30)
    watches.note_command(THROUGH_ZERO, TERMS, 100)
    assert watches.reason_to_let_go(9999) is Reason.WRONG_DIRECTION


@pytest.mark.parametrize(
    ("fail", "lengths_s"),
    [
        (lambda watches, now_s: conclude(watches, Finding.UNCLEAR, now_s=now_s), [60, 120, 240, 480, 900]),
        (lambda watches, now_s: end_second_battery_check(watches, True, now_s), [300, 600, 1200, 2400, 3600]),
    ],
)
def test_retries_grow_rarer(fail, lengths_s):
    watches = told()

    def retry(now_s):
        assert watches.reason_to_let_go(now_s) is None
        fail(watches, now_s)

    assert waits_s(watches.retry, retry, 5) == lengths_s


@pytest.mark.parametrize(
    ("suspicion", "lengths_s"),
    [
        (Suspicion.ASTRAY, [0]),
        (Suspicion.SHORT, [30, 60, 120, 240, 480, 960, 1800]),
        (Suspicion.RUNNING_AWAY, [15, 30, 60, 120, 240, 240]),
        (Suspicion.METER, [30, 60, 120, 240, 480, 600]),
        (Suspicion.BATTERY, [30, 60, 120, 240, 480, 600]),
    ],
)
def test_a_refuted_suspicion_pauses_ever_longer(suspicion, lengths_s):
    watches = told()

    def refute(now_s):
        conclude(watches, Finding.SOUND, suspicion, now_s, delivered_kw=1)

    assert waits_s(watches.suspicions.pauses[suspicion], refute, len(lengths_s)) == lengths_s


@pytest.mark.parametrize(
    ("meter", "obedience", "suspicion", "needs_room"),
    [
        ({"trust": -1, "strained_s": 1}, amiss(Conduct.ASTRAY), Suspicion.ASTRAY, False),
        ({"trust": -1, "strained_s": 1}, amiss(Conduct.SHORT), Suspicion.SHORT, False),
        ({"trust": -1, "strained_s": 4}, {}, Suspicion.RUNNING_AWAY, True),
        ({"trust": -1, "strained_s": 1}, {"contrary_share": 1}, Suspicion.METER, True),
        ({}, {"contrary_share": 1}, Suspicion.BATTERY, True),
        ({}, {"unproven_s": 25}, Suspicion.BATTERY, True),
    ],
)
def test_the_gravest_suspicion_brings_on_a_check_if_there_is_room(meter, obedience, suspicion, needs_room):
    watches = told(meter, obedience)
    assert (look(watches, window=Window(-0.15, 0.15)), watches.suspicion) == (SIGN, suspicion)
    cramped = Terms(1, GuardSettings(), -0.14, 0.15)
    assert look(told(meter, obedience), terms=cramped) is (None if needs_room else SIGN)


def test_a_meter_that_runs_away_with_no_room_for_a_check_is_let_go_for_a_while():
    watches = told({"trust": -1, "strained_s": 4, "has_mirrored": True})
    assert look(watches, window=Window(0, 0)) is None
    assert (watches.reason_to_let_go(159), watches.reason_to_let_go(160)) == (Reason.SIGN_UNCLEAR, None)
    assert (watches.meter.trust, watches.meter.has_mirrored) == (0, False)
    assert watches.suspicions.pauses[Suspicion.RUNNING_AWAY].ends_s == 115


@pytest.mark.parametrize(("before_kw", "past"), [(1, 1), (0, 3)])
def test_a_check_is_not_shown_the_jump_of_a_reading_that_turned(before_kw, past):
    watches = told({}, {"unproven_s": 25}, trail=[point(98, 1, 1), point(99, 1, before_kw)])
    watches.observe(point(100, 1, -1), WINDOW, TERMS)
    assert watches.sign_check.points == watches.trail[-past:]


def test_an_earlier_pass_does_not_speak_for_a_meter_that_runs_away():
    watches = told({"trust": -1, "strained_s": 4, "checked_lag": 0})
    look(watches)
    assert watches.sign_check.has_passed_before is False


@pytest.mark.parametrize(("finding", "points"), [(Finding.UNTESTED, 1), (Finding.SOUND, 3)])
def test_moves_that_proved_nothing_are_not_weighed_again(finding, points):
    watches = conclude(told(), None)
    watches.sign_check.update = lambda *_: finding
    watches.observe(point(101), WINDOW, TERMS)
    assert watches.trail == [point(99), point(100), point(101)][-points:]


@pytest.mark.parametrize(("now_s", "suspicion"), [(129, Suspicion.BATTERY), (130, Suspicion.METER)])
def test_a_paused_suspicion_does_not_hide_another(now_s, suspicion):
    watches = conclude(told(), Finding.UNTESTED)
    watches.meter.trust, watches.meter.strained_s, watches.obedience.contrary_share = -1, 1, 1
    assert (look(watches, now_s), watches.suspicion) == (SIGN, suspicion)


def test_a_first_sign_check_assumes_nothing():
    watches = told({"trust": -1, "strained_s": 1})
    look(watches)
    check = watches.sign_check
    assert (check.trusts_meter, check.carried, check.has_passed_before) == (False, 0, False)
    assert check.may_be_held


def test_a_later_sign_check_is_told_what_the_others_found():
    watches = end_second_battery_check(told({"trust": 1, "checked_lag": 0}, carried=-3), False)
    watches.obedience.contrary_share = 1
    watches.trail = [point(time_s) for time_s in (997, 998)]
    watches.observe(point(999), WINDOW, TERMS)
    check = watches.sign_check
    assert (check.trusts_meter, check.carried, check.has_passed_before) == (True, -3, True)
    assert check.may_be_held is False


@pytest.mark.parametrize(("now_s", "may_be_held"), [(999, False), (1000, True)])
def test_a_sign_check_may_find_the_meter_held_once_the_pause_is_over(now_s, may_be_held):
    watches = end_second_battery_check(told({"trust": -1, "strained_s": 1}), False)
    watches.trail = [point(now_s - 2), point(now_s - 1)]
    watches.observe(point(now_s), WINDOW, TERMS)
    assert watches.sign_check.may_be_held is may_be_held


@pytest.mark.parametrize(
    ("name", "reason", "further"),
    [("sign_check", SIGN, (Window(-1, 2), 1)), ("check", SECOND, ())],
)
def test_a_check_under_way_gets_each_point_and_sets_the_power(name, reason, further):
    check = SimpleNamespace(update=Mock(return_value=None), leg=SimpleNamespace(level_kw=0.75))
    watches, terms = told(), Terms(1, GuardSettings(), -1, 2)
    setattr(watches if reason is SIGN else watches.second_battery, name, check)
    look(watches, terms=terms)
    check.update.assert_called_once_with(point(100), WINDOW, *further, terms.guard)
    assert watches.override == (0.75, reason)


@pytest.mark.parametrize(
    ("finding", "trust", "lag"),
    [(Finding.SOUND, 1, 2), (Finding.LIKELY_SOUND, 0.5, 2), (Finding.UNTESTED, 0, None)],
)
def test_a_passed_check_vouches_for_the_meter_as_far_as_it_was_tested(finding, trust, lag):
    watches = conclude(told({"trust": -1, "strained_s": 1}, amiss(Conduct.ASTRAY)), finding)
    assert (watches.meter.trust, watches.meter.checked_lag) == (trust, lag)
    assert watches.obedience.shortcoming is None


@pytest.mark.parametrize(
    ("first", "second", "again_s", "verdict"),
    [
        (Suspicion.ASTRAY, Suspicion.ASTRAY, 159.9, Reason.NOT_OBEYING),
        (Suspicion.ASTRAY, Suspicion.ASTRAY, 160, None),
        (Suspicion.METER, Suspicion.ASTRAY, 110, None),
        (Suspicion.ASTRAY, Suspicion.METER, 110, None),
    ],
)
def test_going_astray_within_a_minute_of_passing_for_it_is_not_obeying(first, second, again_s, verdict):
    watches = conclude(told(), Finding.SOUND, first)
    conclude(watches, Finding.SOUND, second, 200, point(again_s))
    assert watches.reason_to_let_go(200) is verdict


@pytest.mark.parametrize(
    ("suspicion", "setpoint_kw", "battery_kw", "delivered_kw", "allowed_kw"),
    [
        (Suspicion.SHORT, 3, 2, 2.3, (-5, 2)),
        (Suspicion.SHORT, 3, 2, 2.31, (-5, 5)),
        (Suspicion.SHORT, -3, -2, 2.3, (-2, 5)),
        (Suspicion.SHORT, -3, -2, 2.31, (-5, 5)),
        (Suspicion.METER, 3, 2, 2, (-5, 5)),
    ],
)
def test_a_shortfall_that_a_check_bears_out_is_a_limit(
    suspicion, setpoint_kw, battery_kw, delivered_kw, allowed_kw
):
    watches = conclude(
        told(), Finding.SOUND, suspicion, 100, point(80, setpoint_kw, battery_kw), delivered_kw
    )
    assert watches.within_learnt_limits(WINDOW)[:2] == allowed_kw
    watches.note_command(HAND_BACK, TERMS, 400)
    assert watches.within_learnt_limits(WINDOW) == WINDOW


@pytest.mark.parametrize(("way", "name"), [(1, "charge_limit"), (-1, "discharge_limit")])
@pytest.mark.parametrize(
    ("conduct", "battery_kw", "check", "limit"),
    [
        (
            Conduct.SHORT,
            1.5,
            None,
            LearntLimit(power_kw=1.5, met_at_s=100, soc_fraction=0.5, is_enforced=True),
        ),
        (Conduct.SHORT, 1, SIGN, LearntLimit(power_kw=2)),
        (Conduct.FOLLOWING, 1.5, None, LearntLimit(power_kw=2)),
    ],
)
def test_a_known_limit_is_met_again_without_a_check(way, name, conduct, battery_kw, check, limit):
    watches = told({}, amiss(conduct), **{name: LearntLimit(power_kw=2)})
    assert look(watches, setpoint_kw=way * 3, battery_kw=way * battery_kw) is check
    assert getattr(watches, name) == limit
    assert bool(watches.obedience.shortcoming) is bool(check)


@pytest.mark.parametrize(("way", "name"), [(1, "charge_limit"), (-1, "discharge_limit")])
@pytest.mark.parametrize(("limit_kw", "setpoint_kw", "after_kw"), [(2, 2, 2), (2, 2.1, None), (0, 0.5, None)])
def test_a_limit_is_outgrown_only_when_more_was_asked_for(way, name, limit_kw, setpoint_kw, after_kw):
    watches = told(**{name: LearntLimit(power_kw=limit_kw)})
    look(watches, setpoint_kw=way * setpoint_kw, battery_kw=way * 3)
    assert getattr(watches, name).power_kw == after_kw


def limited(soc_fraction=0.5):
    charge, discharge = (
        LearntLimit(power_kw=kw, soc_fraction=soc_fraction, is_enforced=True) for kw in (1, 2)
    )
    return told(charge_limit=charge, discharge_limit=discharge)


def test_learnt_limits_bind_the_law_but_not_a_check():
    watches = limited()
    assert watches.within_learnt_limits(WINDOW) == Window(-2, 1, Reason.LEARNT_LIMIT, Reason.LEARNT_LIMIT)
    assert conclude(watches, None).within_learnt_limits(WINDOW) == WINDOW


@pytest.mark.parametrize(("soc_fraction", "limits_kw"), [(0.5, (1, 2)), (0.9, (None, 2)), (0.1, (1, None))])
def test_a_taper_is_not_planned_with(soc_fraction, limits_kw):
    assert limited(soc_fraction).limits_to_plan_with_kw == limits_kw


@pytest.mark.parametrize(
    ("dead_band_kw", "setpoint_kw", "pinned"),
    [(0, 0.95, True), (0, 0.94, False), (0, -1.95, True), (0, -1.94, False), (0.25, 0.75, True)],
)
def test_a_setpoint_at_the_edge_of_what_is_allowed_is_pinned(dead_band_kw, setpoint_kw, pinned):
    watches = limited()
    look(watches, terms=Terms(1, GuardSettings(dead_band_kw=dead_band_kw)), setpoint_kw=setpoint_kw)
    assert watches.meter.shown[-1] is pinned


@pytest.mark.parametrize(("grid_kw", "checks"), [(0, [None, SECOND]), (2, [None, None])])
def test_a_second_battery_is_looked_for_after_ten_minutes_of_feeding(grid_kw, checks):
    watches, terms = told(), Terms(300, GuardSettings())
    assert [look(watches, terms=terms, **FEEDING | {"grid_kw": grid_kw}) for _ in checks] == checks


@pytest.mark.parametrize(
    ("grid_kw", "feeding_s", "check"), [(0, 598.5, None), (0, 599, SECOND), (2, 600, None)]
)
def test_the_look_waits_for_a_moment_of_feeding(grid_kw, feeding_s, check):
    assert (
        look(told(second_battery=SecondBatteryWatch(feeding_s=feeding_s)), **FEEDING | {"grid_kw": grid_kw})
        is check
    )


def test_only_the_newest_point_counts_as_a_moment_of_feeding():
    watch = SecondBatteryWatch(is_owed=True)
    assert watch.feeding_s == 0
    assert watch.is_suspected([point(98), point(99), point(100, **FEEDING)], WINDOW, False, 0)


def test_the_look_starts_from_the_point_that_brought_it_on():
    watches = told(second_battery=SecondBatteryWatch(feeding_s=600))
    look(watches, **FEEDING)
    check, now = watches.second_battery.check, point(100, **FEEDING)
    assert (check.before, check.leg.points) == (now, [now])


def test_the_look_is_not_repeated_before_twice_as_much_feeding():
    watches, seen_s = told(second_battery=SecondBatteryWatch(feeding_s=600)), []
    for _ in range(4):
        seen_s.append(end_second_battery_check(watches, False).second_battery.most_feeding_s)
    assert seen_s == [1200, 2400, 4800, 7200]
    assert (watches.override, watches.trail, watches.second_battery.feeding_s) == (None, [point(100)], 0)


def test_a_refuted_second_battery_pauses_its_suspicion_ever_longer():
    watches = told()
    pause = watches.second_battery.pause
    assert waits_s(pause, lambda now_s: end_second_battery_check(watches, False, now_s), 4) == [
        900,
        1800,
        3600,
        3600,
    ]


def test_a_second_battery_that_was_found_is_looked_for_first_thing_on_retrying():
    watches = end_second_battery_check(told(second_battery=SecondBatteryWatch(most_feeding_s=7200)), True)
    assert watches.second_battery.most_feeding_s == 600
    assert (watches.reason_to_let_go(399), watches.override) == (Reason.SECOND_BATTERY, None)
    assert (watches.reason_to_let_go(400), look(watches, 400, **FEEDING)) == (None, SECOND)


def test_a_sign_check_that_finds_the_meter_held_hands_over():
    before = point(80, **FEEDING)
    check = conclude(told(), Finding.HELD, before=before).second_battery.check
    assert (check.before, check.leg.points) == (before, [point(100)])


AT_LIMIT, NO_GRID = Window(-1, 1), Window(-1, 1, max_reason=Reason.NO_GRID_CHARGING)


@pytest.mark.parametrize(
    ("window", "power_kw", "strained_s", "earlier_grid_kw", "check"),
    [
        (AT_LIMIT, 1, 10, 0.14, SECOND),
        (AT_LIMIT, 1, 9.9, 0, None),
        (AT_LIMIT, 1, 10, -0.15, None),
        (WINDOW, 1, 10, 0, None),
        (NO_GRID, 1, 10, 0, None),
        (NO_GRID, -1, 10, 0, SECOND),
    ],
)
def test_a_meter_at_zero_while_we_are_pinned_is_suspect(window, power_kw, strained_s, earlier_grid_kw, check):
    watches = told(
        {"trust": 1, "strained_s": strained_s}, trail=[point(99, power_kw, power_kw, earlier_grid_kw)]
    )
    watches.observe(point(100, power_kw, power_kw), window, TERMS)
    assert (watches.override and watches.override.reason) is check


@pytest.mark.parametrize(("now_s", "check"), [(1000, SECOND), (999, None)])
def test_the_suspicion_waits_out_its_pause(now_s, check):
    watches = end_second_battery_check(told({"trust": 1, "strained_s": 10}), False)
    window = Window(-1, 0, max_reason=Reason.NO_GRID_CHARGING)
    assert look(watches, now_s, window, battery_kw=1) is check


@pytest.mark.parametrize(("trust", "check", "is_due"), [(1, SECOND, False), (0, SIGN, True)])
def test_an_undone_move_is_checked_after_the_meter_is_trusted(trust, check, is_due):
    watches = told({"trust": trust}, trail=[point(0)] + [point(time_s, 1, 1, 0.1) for time_s in range(1, 11)])
    watches.observe(point(11, 1, 1, 0.1), Window(-5, 5, max_reason=Reason.NO_GRID_CHARGING), TERMS)
    assert (watches.override, watches.suspicion, watches.second_battery.is_due) == (
        (0, check),
        Suspicion.METER,
        is_due,
    )


@pytest.mark.parametrize(
    ("obedience", "verdict"), [({"contrary_share": 1}, Reason.NOT_OBEYING), ({"unproven_s": 25}, None)]
)
def test_a_contrary_battery_with_no_room_for_a_check_is_let_go_for_a_while(obedience, verdict):
    watches = told({}, obedience)
    assert (look(watches, window=Window(0, 0)), watches.reason_to_let_go(159)) == (None, verdict)
    assert watches.suspicions.pauses[Suspicion.BATTERY].is_running(129) is bool(verdict)


@pytest.mark.parametrize(
    ("finding", "suspicion", "has_mirrored", "verdict"),
    [
        (Finding.UNTESTED, Suspicion.RUNNING_AWAY, True, Reason.SIGN_UNCLEAR),
        (Finding.UNTESTED, Suspicion.RUNNING_AWAY, False, None),
        (Finding.UNTESTED, Suspicion.METER, True, None),
        (Finding.SOUND, Suspicion.RUNNING_AWAY, True, None),
    ],
)
def test_a_meter_that_mirrored_and_could_not_be_tested_is_let_go(finding, suspicion, has_mirrored, verdict):
    watches = conclude(told({"has_mirrored": has_mirrored}), finding, suspicion)
    assert watches.reason_to_let_go(159) is verdict


@pytest.mark.parametrize(("now_s", "has_deadline"), [(459.5, False), (460, True)])
def test_a_check_has_a_deadline_unless_it_is_a_retry(now_s, has_deadline):
    watches = conclude(told(), Finding.UNCLEAR)
    assert watches.reason_to_let_go(now_s) is None
    watches.meter.trust, watches.meter.strained_s = -1, 1
    look(watches, now_s)
    assert watches.sign_check.has_deadline is has_deadline


@pytest.mark.parametrize(
    ("before_kw", "during_kw", "trust"),
    [(1, -1, 0), (1, 1, 1), (-9, -9, 1)],
    ids=["turned", "stood", "earlier"],
)
def test_a_check_does_not_vouch_for_a_meter_that_turned_in_it(before_kw, during_kw, trust):
    watches = conclude(told(), Finding.SOUND, before=point(80, grid_kw=before_kw), grid_kw=during_kw)
    assert (watches.meter.trust, watches.meter.has_mirrored) == (trust, not trust)


@pytest.mark.parametrize(("grid_kw", "trust"), [(-1, 0), (1, 1)])
def test_a_meter_may_also_turn_in_the_check_for_a_second_battery(grid_kw, trust):
    watches = told({"trust": 1}, trail=[point(99, grid_kw=1)])
    watches.second_battery.check = SimpleNamespace(update=lambda *_: False, leg=SimpleNamespace(level_kw=0))
    watches.observe(point(100, grid_kw=grid_kw), WINDOW, TERMS)
    assert watches.meter.trust == trust


@pytest.mark.parametrize(
    ("before", "after"),
    [(Reason.NOT_OBEYING, Reason.WRONG_DIRECTION), (Reason.SIGN_UNCLEAR, Reason.SIGN_UNCLEAR), (None, None)],
)
def test_other_proof_of_a_wrong_sign_makes_only_a_failed_check_last(before, after):
    watches = Watches(verdict=before)
    watches.blame_the_sign()
    assert watches.verdict is after


def cut_short(watches, suspicion, is_contrary=False):
    watches.sign_check, watches.suspicion = Mock(), suspicion
    watches.obedience.contrary_share = float(is_contrary)
    watches.rest(100)
    assert watches.sign_check is None
    return watches.reason_to_let_go(100)


@pytest.mark.parametrize(
    ("suspicion", "is_contrary", "verdict"),
    [
        (Suspicion.ASTRAY, False, Reason.SIGN_UNCLEAR),
        (Suspicion.RUNNING_AWAY, False, Reason.SIGN_UNCLEAR),
        (Suspicion.BATTERY, True, Reason.SIGN_UNCLEAR),
        (Suspicion.BATTERY, False, None),
    ],
)
def test_a_second_check_that_is_cut_short_hands_back_if_the_suspicion_was_grave(
    suspicion, is_contrary, verdict
):
    watches = told(suspicion=suspicion)
    watches.rest(100)  # with no check to cut
    assert cut_short(watches, suspicion, is_contrary) is None
    assert cut_short(watches, suspicion, is_contrary) is verdict


def test_until_a_check_comes_to_an_end_each_that_is_cut_short_hands_back():
    assert cut_short(told(cut_short=2), Suspicion.ASTRAY) is Reason.SIGN_UNCLEAR
    watches = told(cut_short=2)
    watches.rest(100)
    assert watches.reason_to_let_go(100) is None
    conclude(watches, Finding.SOUND)
    assert cut_short(watches, Suspicion.ASTRAY) is None
    assert cut_short(watches, Suspicion.ASTRAY) is Reason.SIGN_UNCLEAR


def outage(watches, gap_s=20, leans=None, hand_back=None, terms=TERMS, command=None, setpoint_kw=1):
    """A check is under way unless `leans` is None."""
    if command:
        watches.note_command(Command(Action.SET_POWER, *command), terms, 99)
    watches.trail = [point(100 - gap_s, setpoint_kw)] if gap_s else []
    check = SimpleNamespace(leans_to_reversed=leans, leg=SimpleNamespace(level_kw=0), update=lambda *_: None)
    watches.sign_check = None if leans is None else check
    if hand_back:
        watches.note_command(Command(Action.HAND_BACK, None, hand_back), terms, 100)
    else:
        watches.observe(point(100), WINDOW, terms)
    return watches.meter.outages, watches.check_outages


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, (2, 1)),
        ({"gap_s": None}, (1, 1)),
        ({"gap_s": 3.5}, (1, 1)),
        ({"gap_s": 3.75}, (2, 1)),
        ({"gap_s": 7, "terms": Terms(2, GuardSettings())}, (1, 1)),
        ({"gap_s": 1, "command": (0, Reason.LATE), "leans": True}, (2, 1)),
        ({"gap_s": 1, "command": (0, Reason.LATE), "setpoint_kw": 0}, (1, 1)),
        ({"gap_s": 1, "command": (0, Reason.NO_METER)}, (2, 1)),
        ({"gap_s": 1, "command": (0, Reason.DIRECTION_UNKNOWN)}, (2, 1)),
        ({"gap_s": 1, "command": (None, Reason.NO_METER)}, (1, 1)),
        ({"gap_s": 1, "command": (0, Reason.THROUGH_ZERO)}, (1, 1)),
        ({"gap_s": 27, "terms": Terms(10, GuardSettings())}, (2, 1)),
        ({"gap_s": 8, "leans": True}, (2, 2)),
        ({"leans": False}, (2, 2)),
        ({"leans": True}, (2, 3)),
        ({"leans": True, "hand_back": Reason.NO_METER}, (2, 3)),
        ({"hand_back": Reason.NO_INVERTER}, (2, 1)),
        ({"hand_back": Reason.METER_FROZEN}, (2, 1)),
        ({"hand_back": Reason.LATE}, (2, 1)),
        ({"leans": False, "hand_back": Reason.PAUSED}, (1, 1)),
    ],
)
def test_outages_are_counted_and_in_a_check_twice_if_they_lose_evidence(given, expected):
    watches = told({"outages": 1}, check_outages=1)
    assert (outage(watches, **given), watches.verdict) == (expected, None)


def test_each_outage_is_counted_once():
    watches = told()
    assert outage(watches, 1) == (0, 0)
    assert outage(watches, 1, command=(0, Reason.NO_METER)) == outage(watches, 1) == (1, 0)
    assert watches.was_cut_off is False


def test_a_check_on_a_grave_suspicion_counts_twice():
    assert outage(told(suspicion=Suspicion.ASTRAY), leans=False) == (1, 2)


@pytest.mark.parametrize("hand_back", [None, Reason.NO_METER])
def test_the_fourth_outage_in_checks_hands_back_for_a_while(hand_back):
    watches = told()
    for expected in (None, None, None, Reason.SIGN_UNCLEAR):
        outage(watches, leans=False, hand_back=hand_back)
        assert watches.reason_to_let_go(159) is expected
    assert watches.reason_to_let_go(160) is None


def test_a_check_that_comes_to_an_end_clears_that_count():
    assert conclude(told(check_outages=3), Finding.SOUND).check_outages == 0
