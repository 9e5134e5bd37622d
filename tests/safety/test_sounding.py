import pytest

from hil_controller.safety.commands import Window
from hil_controller.safety.learnt_limit import LearntLimit
from hil_controller.safety.sounding import Sounding, Soundings
from hil_controller.safety.trail import Point

RATED = Window(-3, 3)
EMPTY = Window(0, 3)
FULL = Window(-3, 0)


def limit_of(power_kw, is_enforced=True):
    return LearntLimit(power_kw=power_kw, is_enforced=is_enforced and power_kw is not None)


def show(soundings, now_s, battery_kw, solar_kw=2.0, *, limit=None, rated=RATED, room=None, setpoint_kw=None):
    point = Point(now_s, battery_kw if setpoint_kw is None else setpoint_kw, battery_kw, 0.0, 0.4)
    soundings.observe(point, solar_kw, limit or LearntLimit(), rated, room or rated)
    return soundings.current and round(soundings.current.level_kw, 6)


def after_standing(battery_kw, lasting_s=15, ended_s=None, **circumstances):
    soundings = Soundings(ended_s=ended_s)
    show(soundings, 1000 - lasting_s, battery_kw, **circumstances)
    return show(soundings, 1000, battery_kw, **circumstances)


@pytest.mark.parametrize(
    ("battery_kw", "circumstances", "level_kw"),
    [
        (1.0, {}, 0.7),
        (1.0, {"lasting_s": 14.5}, None),
        (1.0, {"lasting_s": 16}, 0.7),
        (1.0, {"solar_kw": 0.0}, 0.7),
        (-0.14, {}, -0.44),
        (-0.15, {}, None),  # a discharge holds nothing back
        (0.3, {"rated": EMPTY}, 0.0),
        (0.29, {"rated": EMPTY}, 0.59),
        (0.0, {"rated": EMPTY, "solar_kw": 0.15}, 0.3),
        (0.0, {"rated": EMPTY, "solar_kw": 0.14}, None),
        (0.0, {"rated": Window(0, 0.3)}, 0.3),
        (0.0, {"rated": Window(0, 0.29)}, None),
        (1.0, {"room": Window(0.71, 3)}, None),
        (3.09, {}, 2.79),
        (3.1, {}, None),
        (3.11, {}, None),
    ],
)
def test_a_steady_charge_is_stepped_down_if_it_may_be_and_otherwise_up(battery_kw, circumstances, level_kw):
    assert after_standing(battery_kw, **circumstances) == level_kw


@pytest.mark.parametrize(("moved_kw", "level_kw"), [(0.09, -0.21), (0.1, None), (-0.1, None), (1.0, None)])
def test_a_battery_that_moves_needs_none(moved_kw, level_kw):
    soundings = Soundings()
    show(soundings, 100, 0.0)
    assert show(soundings, 115, moved_kw) == level_kw


@pytest.mark.parametrize(
    ("limit", "setpoint_kw", "every_s", "level_kw"),
    [
        (limit_of(None), 1.0, 120, 0.7),
        (limit_of(2.0, is_enforced=False), 3.0, 30, 0.7),
        (limit_of(2.0), 1.75, 30, 0.7),
        (limit_of(2.0), 1.76, 240, 2.3),
    ],
)
def test_how_often_depends_on_what_is_known(limit, setpoint_kw, every_s, level_kw):
    def since(ago_s):
        return after_standing(1.0, ended_s=1000 - ago_s, limit=limit, setpoint_kw=setpoint_kw)

    assert (since(every_s - 0.5), since(every_s), since(every_s + 1)) == (None, level_kw, level_kw)


@pytest.mark.parametrize(
    ("readings", "level_kw"),
    [
        ([(0, 1.0, 0.5), (5, 1.0, 0.14)], 0.7),
        ([(0, 1.0, 0.5), (4.5, 1.0, 0.14)], None),
        ([(0, 1.0, 0.49), (5, 1.0, 0.14)], None),
        ([(0, 1.0, 0.5), (5, 1.0, 0.15)], None),
        ([(0, 1.0, 2.0), (1, 1.0, 2.0), (5, 1.0, 0.0)], None),
        ([(0, 2.0, 2.0), (1, 1.0, 0.0), (5, 1.0, 0.0)], None),
        ([(0, 2.0, 2.0), (1, 1.0, 0.0), (7, 1.0, 0.0)], 0.7),
        ([(0, -1.0, 2.0), (5, -1.0, 0.0)], None),
        ([(0, 1.0, 2.0), (5, 1.0, 0.0), (6, 0.7, 0.0), (7, 1.0, 0.0), (30, 1.0, 0.0)], None),  # it was dusk
    ],
)
def test_solar_power_that_goes_out_brings_one_early_and_only_one(readings, level_kw):
    soundings = Soundings(ended_s=99)
    assert [show(soundings, 100 + after_s, *powers_kw) for after_s, *powers_kw in readings][-1] == level_kw


def sounded(way, readings, ceiling_kw=0.0, solar_kw=0.0, room=RATED):
    """From (seconds, battery, solar[, setpoint]). Gives whether it goes on, and the limit, at first 5."""
    sounding = Sounding(began_s=100, solar_kw=solar_kw, ceiling_kw=ceiling_kw, way=way)
    soundings, limit = Soundings(current=sounding), limit_of(5.0)
    for after_s, battery_kw, now_solar_kw, *withheld_at_kw in readings:
        assert soundings.current
        setpoint_kw = withheld_at_kw[0] if withheld_at_kw else soundings.current.level_kw
        show(
            soundings,
            100 + after_s,
            battery_kw,
            now_solar_kw,
            limit=limit,
            setpoint_kw=setpoint_kw,
            room=room,
        )
    return soundings.current is not None, limit.enforced_kw


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        ([(1, 0.0, 0.15)], (False, 0.0)),
        ([(1, -0.09, 1.0)], (False, 0.0)),
        ([(1, 0.0, 0.14)], (True, 5.0)),
        ([(1, -0.1, 0.3)], (False, 5.0)),  # the battery took the step
        ([(1, -0.3, 0.0)], (False, 5.0)),
        ([(1, 0.1, 0.3)], (True, 5.0)),  # the sun came out
        ([(11.5, 0.0, 0.0)], (True, 5.0)),
        ([(12, 0.0, 0.0)], (False, 5.0)),
        ([(13, 0.0, 0.0)], (False, 5.0)),
    ],
)
def test_a_step_down_that_frees_solar_power_has_found_a_limit(readings, expected):
    assert sounded(-1, readings, room=FULL) == expected


@pytest.mark.parametrize(
    ("room", "then", "expected"),
    [
        (Window(-3, 1.29), [], (False, 1.0)),
        (Window(-3, 1.3), [], (True, 1.0)),
        (RATED, [(2, 1.3, 2.3)], (False, None)),  # it was the sun, over a battery that would not go lower
        (RATED, [(2, 1.0, 2.1), (3.5, 1.0, 2.1)], (False, 1.0)),
        (RATED, [(12.5, 1.0, 2.3)], (True, 1.0)),
        (RATED, [(13, 1.0, 2.3)], (False, 1.0)),
    ],
)
def test_a_step_up_follows_at_once_and_may_refute_it(room, then, expected):
    assert sounded(-1, [(1, 1.0, 2.3), *then], ceiling_kw=1.0, solar_kw=2.0, room=room) == expected


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        ([(1, 1.0, 1.7), (2.5, 1.0, 1.7)], (False, 1.0)),
        ([(1, 1.0, 1.7), (2, 1.0, 1.7), (3, 1.0, 1.7)], (False, 1.0)),
        ([(1, 1.0, 1.7), (2.4, 1.0, 1.7)], (True, 5.0)),
        ([(1, 1.0, 1.7), (2, 1.0, 1.9), (3, 1.0, 1.7)], (True, 5.0)),
        ([(1, 1.0, 1.7), (3, 1.3, 1.7)], (False, None)),
        ([(12, 1.09, 2.0)], (False, 5.0)),
    ],
)
def test_a_step_up_finds_a_limit_or_finds_it_gone(readings, expected):
    assert sounded(1, readings, ceiling_kw=1.0, solar_kw=2.0) == expected


@pytest.mark.parametrize(
    ("way", "readings", "expected"),
    [
        (-1, [(1, 0.0, 2.2, 0.0), (2, 0.0, 2.4, -0.14)], (True, 5.0)),
        (-1, [(1, 0.0, 2.2, -0.15)], (False, 0.0)),
        (-1, [(1, 0.0, 2.2, 0.0), (2, 0.0, 2.3)], (True, 5.0)),  # most of the rise came before the step
        (-1, [(1, 0.0, 2.2, 0.0), (2, 0.0, 2.4)], (False, 0.0)),
        (-1, [(12, 0.0, 2.5, 0.0)], (False, 5.0)),
        (1, [(1, 0.0, 1.7, 0.0), (3, 0.0, 1.4, 0.0)], (True, 5.0)),
    ],
)
def test_the_sky_is_no_answer_to_a_step_that_the_guard_withheld(way, readings, expected):
    assert sounded(way, readings, solar_kw=2.0, room=FULL) == expected


def test_a_step_is_measured_from_the_charge_in_question():
    assert sounded(1, [(1, 1.0, 1.7, 1.0), (3, 1.0, 1.4, 1.0)], ceiling_kw=1.0, solar_kw=2.0) == (True, 5.0)


def test_the_least_move_up_shows_that_a_limit_has_gone():
    assert sounded(1, [(1, 0.1, 0.0)]) == (False, None)


def test_the_next_one_waits_from_the_end_of_this_one():
    soundings, limit = Soundings(), LearntLimit()
    for now_s, solar_kw, setpoint_kw in ((100, 1.4, 1.0), (115, 1.4, 1.0), (116, 1.4, 0.7), (117, 1.7, 0.7)):
        show(soundings, now_s, 1.0, solar_kw, limit=limit, setpoint_kw=setpoint_kw, room=Window(0, 1))
    assert soundings == Soundings(ended_s=117, lit_s=115)
    assert limit == LearntLimit(power_kw=1.0, met_at_s=117, soc_fraction=0.4, is_enforced=True)


@pytest.mark.parametrize(("solar_kw", "limit_kw"), [(2.0, 5.0), (2.3, None)])
def test_abandoning_starts_afresh_and_drops_a_limit_that_was_still_to_be_confirmed(solar_kw, limit_kw):
    down = Sounding(began_s=100, solar_kw=2.0, ceiling_kw=1.0, way=-1)
    soundings = Soundings(current=down, steady=Point(85, 1, 1, 0, 0.4), ended_s=0, lit_s=99)
    limit = limit_of(5.0)
    show(soundings, 101, 1.0, solar_kw, limit=limit, setpoint_kw=0.7)
    for _ in range(2):
        soundings.abandon(limit)
        assert (soundings, limit.enforced_kw) == (Soundings(), limit_kw)
