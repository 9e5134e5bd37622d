import math
import random
from itertools import groupby

import pytest

from hil_controller.safety.commands import Reason
from hil_controller.safety.curtailment import MARGIN_KW, Curtailment, Daylight, Hold, Sight, is_loss

HOUR_S, DAY_S = 3600, 86_400
START_S = 1000
LOOKING, CURTAILING = Reason.CHECKING_SOLAR, Reason.CURTAILING


class Roof:
    """A hybrid inverter whose controller, like its own mode, stores the surplus unless told `command_kw`."""

    def __init__(self, sun_kw, *, curtails=False, house_kw=0.4, distrusts=True, step_s=1, **limits):
        self.watch = Curtailment()
        self.sun_kw = sun_kw if callable(sun_kw) else lambda _: sun_kw
        self.curtails, self.house_kw, self.distrusts, self.step_s = curtails, house_kw, distrusts, step_s
        self.command_kw = limits.get("command_kw")
        self.ac_kw, self.is_full = limits.get("ac_kw", math.inf), limits.get("is_full", False)
        self.now_s, self.is_held, self.battery_kw = START_S, False, 0.0
        self.leaves, self.lost_kwh = [], 0.0

    def run(self, duration_s):
        for _ in range(duration_s // self.step_s):
            sun_kw = self.sun_kw(self.now_s - START_S)
            own_kw = max(-3.3, min(3.3, sun_kw - self.house_kw))
            if not self.is_held:
                self.battery_kw = own_kw
            solar_kw = max(0.0, min(sun_kw, self.ac_kw + self.battery_kw))
            if self.is_held and self.curtails:
                solar_kw = min(solar_kw, max(self.battery_kw, 0.0))
            self.lost_kwh += (sun_kw - solar_kw) * self.step_s / HOUR_S
            sight = Sight(self.now_s, solar_kw, self.battery_kw, self.is_held, self.is_full)
            self.watch.observe(sight, self.distrusts)
            self.leaves.append(self.watch.reason_to_let_go(self.now_s))
            self.is_held = self.leaves[-1] is None
            wanted_kw = solar_kw - self.house_kw if self.command_kw is None else self.command_kw
            self.battery_kw = max(-3.3, min(0.0 if self.is_full else 3.3, wanted_kw))
            self.now_s += self.step_s
        return self

    @property
    def spells(self):
        return [(leave, len(list(ticks)) * self.step_s) for leave, ticks in groupby(self.leaves)]

    @property
    def looks(self):
        return sum(leave is LOOKING for leave, _ in self.spells)


def clear_sky_kw(time_s):
    return 4 * max(0.0, -math.cos(2 * math.pi * time_s / DAY_S))


def broken_sky(seed, peak_kw=4.0):
    """Between full sun and a seventh of it, in seconds, and every minute or so."""
    dice, shares = random.Random(seed), [1.0]
    while len(shares) < 4 * HOUR_S:
        share, edge_s = dice.choice((1.0, dice.uniform(0.15, 0.5))), dice.randint(2, 20)
        shares += [shares[-1] + (share - shares[-1]) * (n + 1) / edge_s for n in range(edge_s)]
        shares += [share] * dice.randint(5, 90)
    return lambda time_s: peak_kw * shares[time_s]


def test_two_falls_and_two_rises_convict():
    roof = Roof(4.0, curtails=True, command_kw=0.0, distrusts=False).run(300)
    assert roof.spells == [
        (None, 16),
        (LOOKING, 30),
        (None, 16),
        (LOOKING, 30),
        (CURTAILING, 208),
    ]


@pytest.mark.parametrize("step_s", [1, 10, 30])
@pytest.mark.parametrize(
    "case", [{}, {"command_kw": 0.3}, {"command_kw": 3.3}, {"command_kw": -2.0}, {"is_full": True}]
)
def test_it_is_found_within_minutes_whatever_is_commanded(case, step_s):
    roof = Roof(4.0, curtails=True, step_s=step_s, **case).run(300)
    assert (roof.leaves[-1], roof.looks) == (CURTAILING, 2)


def test_it_is_found_under_broken_cloud():
    for seed in range(10):
        assert Roof(broken_sky(seed), curtails=True).run(600).leaves[-1] is CURTAILING


def test_one_that_begins_to_curtail_in_service_is_found():
    roof = Roof(3.0, command_kw=0.0, distrusts=False).run(600)
    roof.curtails = True
    assert roof.run(120).leaves[-1] is CURTAILING


@pytest.mark.parametrize("case", [{}, {"command_kw": 0.0}, {"command_kw": 3.0}, {"command_kw": -1.0}])
def test_clouds_bring_no_look(case):
    assert Roof(broken_sky(0), **case).run(HOUR_S).looks == 0


def test_clouds_do_not_convict_even_where_the_battery_takes_nearly_all_the_sun():
    roofs = [Roof(broken_sky(seed, 3.0), house_kw=0.05).run(600) for seed in range(20)]
    assert any(roof.looks for roof in roofs)
    assert not any(roof.watch.curtails for roof in roofs)


def test_dusk_and_the_night_after_a_sunny_day_bring_no_look():
    assert Roof(lambda time_s: clear_sky_kw(time_s + DAY_S / 2), step_s=30).run(DAY_S).looks == 0


def test_clipping_that_own_mode_would_avoid_is_not_taken_for_it():
    roof = Roof(7.0, ac_kw=5.0, command_kw=0.0).run(HOUR_S)
    assert (roof.lost_kwh, roof.looks) == (pytest.approx(2, abs=0.01), 0)


@pytest.mark.parametrize("house_kw", [0.05, 0.4])
def test_nor_is_a_full_battery_that_may_not_export(house_kw):
    roof = Roof(4.0, house_kw=house_kw, ac_kw=house_kw, is_full=True, step_s=5).run(2 * HOUR_S)
    assert not roof.watch.curtails
    assert roof.looks == (3 if house_kw < 0.1 else 0)


def test_an_appliance_that_cycles_under_an_export_limit_brings_a_look_each_half_hour_at_most():
    roof = Roof(4.0, is_full=True, distrusts=False)
    for _ in range(15):
        for roof.ac_kw in (2.0, 0.05):
            roof.house_kw = roof.ac_kw
            roof.run(120)
    assert (roof.looks, roof.watch.curtails) == (2, False)


def test_control_is_taken_at_night_and_given_up_at_dawn_for_little_solar_and_few_handovers():
    roof = Roof(clear_sky_kw, curtails=True, step_s=10).run(2 * DAY_S)
    roof.leaves, roof.lost_kwh = [], 0.0
    roof.run(DAY_S)
    by_hour = roof.leaves[HOUR_S // 20 :: HOUR_S // 10]
    assert by_hour[7:18] == [CURTAILING] * 11
    assert roof.leaves.count(None) * 10 > 11.5 * HOUR_S
    assert roof.lost_kwh < 0.14  # the first half-hour of this sky
    assert roof.looks <= 9


def test_darkness_is_looked_behind_each_half_hour_only_where_it_is_doubted():
    assert Roof(0.0).run(3700).spells[:4] == [(None, 1801), (LOOKING, 30)] * 2
    assert Roof(0.0, distrusts=False).run(3700).looks == 0
    convicted = Roof(0.0, distrusts=False)
    convicted.watch.curtails = True
    assert convicted.run(3700).looks == 2


def test_a_minute_of_solar_that_passes_clears_it_for_26_hours():
    def first_look_s(sun_s):
        roof = Roof(lambda time_s: 0.12 * (time_s <= sun_s), command_kw=0.0, step_s=10).run(27 * HOUR_S)
        return roof.spells[0][1]

    assert (first_look_s(60), first_look_s(70)) == (1810, 70 + 26 * HOUR_S)


def test_an_inverter_that_was_held_before_the_start_is_looked_at_soon():
    roof = Roof(4.0, curtails=True)
    roof.is_held = True
    assert roof.run(200).spells[:2] == [(None, 15), (LOOKING, 30)]
    assert (roof.looks, roof.leaves[-1]) == (3, CURTAILING)


def see(watch, times_s, solar_kw, is_held, **more):
    for time_s in times_s:
        watch.observe(Sight(time_s, solar_kw, 0.0, is_held, **more), False)
    return watch


def after_a_fall(from_s=100):
    return see(see(Curtailment(), [from_s - 1], 2.0, False), range(from_s, from_s + 16), 0.0, True)


def test_a_look_counts_from_the_hand_back_and_outlasts_a_command_that_may_linger():
    watch = see(after_a_fall(), range(116, 201), 0.0, True)
    assert (watch.reason_to_let_go(229), watch.reason_to_let_go(230)) == (LOOKING, None)
    see(watch, range(201, 290), 2.0, False, may_linger=True)
    assert (watch.reason_to_let_go(289), watch.strikes) == (LOOKING, 0)
    assert see(watch, [290], 2.0, False, may_linger=True).strikes == 1


def test_a_look_ends_even_if_the_solar_reading_is_lost():
    assert (after_a_fall().reason_to_let_go(144), after_a_fall().reason_to_let_go(145)) == (LOOKING, None)


@pytest.mark.parametrize(("held_s", "strikes"), [(90, 1), (91, 0)])
def test_a_strike_is_forgotten_if_the_solar_does_not_fall_again(held_s, strikes):
    watch = see(after_a_fall(), [145], 2.0, False)
    assert see(watch, range(146, 147 + held_s), 2.0, True).strikes == strikes


def test_or_if_it_falls_and_does_not_rise():
    watch = see(see(after_a_fall(), [145], 2.0, False), range(146, 162), 0.0, True)
    assert (watch.strikes, see(watch, [191], 0.1, False).strikes, watch.curtails) == (1, 0, False)


def test_a_conviction_outlasts_a_look_that_finds_the_dark():
    watch = after_a_fall()
    watch.curtails = True
    assert see(watch, [145], 0.0, False).curtails


def test_one_reading_after_a_gap_is_no_spell():
    watch = see(see(Curtailment(), [0], 2.0, False), [1, 50, 54], 0.0, True)
    assert (watch.reason_to_let_go(54), see(watch, [55], 0.0, True).reason_to_let_go(55)) == (None, LOOKING)


@pytest.mark.parametrize(
    ("before_kw", "after_kw", "looks"),
    [(0.65, 0.0, True), (0.63, 0.0, False), (3, 0.099, True), (3, 0.1, False)],
)
def test_a_collapse_is_from_much_to_nothing(before_kw, after_kw, looks):
    watch = see(Curtailment(), [100], before_kw, True)
    for time_s in range(101, 116):
        watch.observe(Sight(time_s, after_kw, after_kw, True), False)
    assert (watch.reason_to_let_go(115) is LOOKING) == looks


def test_a_slow_fall_long_after_taking_control_is_dusk():
    watch = see(see(Curtailment(), [0], 0.4, False), range(1, 100), 0.4, True)
    assert see(watch, range(100, 200), 0.0, True).look is None


@pytest.mark.parametrize(("solar_kw", "leaves"), [(0.049, [None] * 2), (0.05, [CURTAILING, None])])
def test_a_curtailing_inverter_is_left_until_it_has_been_dark_for_a_quarter_of_an_hour(solar_kw, leaves):
    watch = see(Curtailment(curtails=True), [100], solar_kw, False)
    assert [watch.reason_to_let_go(999), watch.reason_to_let_go(1000)] == leaves


def test_looks_are_rare_in_the_hours_that_were_dark_yesterday():
    daylight = Daylight()
    for hour in (14, 18, 30, 33.9):
        daylight.note_sun(hour * HOUR_S)

    def wait_s(hour):
        return next(s for s in range(7300) if daylight.look_is_due(hour * HOUR_S, hour * HOUR_S - s))

    assert [wait_s(hour) for hour in (41, 42, 42.0002, 52.9998, 53)] == [1800, 1800, 7200, 7200, 1800]
    daylight = Daylight(sun_s=100)
    daylight.note_sun(100 + 4 * HOUR_S - 1)
    assert daylight.night_s is None
    daylight.note_sun(100 + 8 * HOUR_S - 1)
    assert daylight.night_s is not None


@pytest.mark.parametrize(
    ("solar_kw", "battery_kw", "is_pinned", "is_passing"),
    [
        (0.099, 3.0, True, False),
        (0.1, -1.0, False, True),
        (0.1, 0.0, False, True),
        (0.12, 0.03, True, False),
        (2.19, 2.0, True, False),
        (2.21, 2.0, False, True),
        (1.81, 2.0, True, False),
        (1.79, 2.0, False, False),
    ],
)
def test_pinned_and_passing(solar_kw, battery_kw, is_pinned, is_passing):
    sight = Sight(0.0, solar_kw, battery_kw, True)
    assert (sight.is_pinned, sight.is_passing) == (is_pinned, is_passing)


def test_what_tops_up_a_full_battery_is_no_gain():
    assert [Sight(0, 2.0, kw, False, is_full=True).useful_kw for kw in (1.5, 0.25, -1.0)] == [0.5, 1.75, 2.0]
    assert Sight(0, 2.0, 1.5, False).useful_kw == 2.0


def test_a_loss_is_150_watts_and_a_tenth():
    assert [is_loss(*kw) for kw in ((0.15, 0), (0.149, 0), (4, 3.59), (4, 3.61))] == [
        True,
        False,
        True,
        False,
    ]


def test_a_spell_counts_from_its_own_beginning_and_the_mean_is_of_a_minute():
    hold = Hold(taken_s=0.0, seen_s=0.0, mean_kw=7.0)
    hold.add(Sight(10.0, 0.0, 0.0, True))
    assert (hold.pinned_s, hold.passing_s, hold.mean_kw) == (10, 0, 6)
    hold.add(Sight(12.0, 1.0, 0.0, True))
    assert (hold.pinned_s, hold.passing_s) == (0, 2)
    hold = Hold(taken_s=0.0, seen_s=0.0, mean_kw=0.0)
    hold.add(Sight(3.0, 1.0, 0.0, True))
    assert hold.passing_s == 3


def test_a_look_is_over_once_it_has_been_judged():
    assert see(after_a_fall(), [145], 2.0, False).look is None


def test_a_charge_from_the_grid_into_a_full_battery_is_no_fall_of_solar_power():
    watch = Curtailment()
    watch.observe(Sight(0, 0.0, 0.0, is_held=False), distrusts_darkness=False)
    for now_s in range(1, 120):
        watch.observe(Sight(now_s, 0.0, 1.2, is_held=True, is_full=True), distrusts_darkness=False)
        assert watch.reason_to_let_go(now_s) is None


def test_a_look_waits_for_a_sign_check_to_end():
    watch = Curtailment(free_kw=4.0)
    for now_s in range(140):
        watch.observe(Sight(now_s, 0.0, 3.3, is_held=True, is_checked=True), False)
    assert watch.reason_to_let_go(139) is None
    watch.observe(Sight(140, 0.0, 3.3, is_held=True), False)
    assert watch.reason_to_let_go(140) is LOOKING


@pytest.mark.parametrize(("solar_kw", "is_pinned"), [(2.0, False), (MARGIN_KW, False), (0.0, True)])
def test_a_charge_that_is_free_to_follow_the_sun_pins_no_solar_power(solar_kw, is_pinned):
    assert Sight(0, solar_kw, solar_kw, is_held=True).is_pinned
    assert Sight(0, solar_kw, solar_kw, is_held=True, follows_sun=True).is_pinned is is_pinned
