import pytest

from hil_controller.safety.commands import Window
from hil_controller.safety.guard import GuardSettings
from hil_controller.safety.second_battery import SecondBatteryCheck, may_feed, seems_undone
from hil_controller.safety.trail import Point

GUARD = GuardSettings()


def point(battery_kw, grid_kw, time_s=0):
    return Point(time_s, battery_kw, battery_kw, grid_kw, 0.5)


def begun(battery_kw=1, grid_kw=0):
    return SecondBatteryCheck.begin(point(battery_kw, grid_kw), point(battery_kw, grid_kw, 100))


def leg(check, readings, step_s=1):
    """Gives it (battery, grid) readings until the leg ends: after how long, and with what finding."""
    current = check.leg
    start_s = current.points[-1].time_s
    for count, (battery_kw, grid_kw) in enumerate(readings, 1):
        now = Point(start_s + count * step_s, current.level_kw, battery_kw, grid_kw, 0.5)
        found = check.update(now, Window(-5, 5), GUARD)
        if found is not None or check.leg is not current:
            return count * step_s, found
    return "goes on"


@pytest.mark.parametrize(
    ("battery_kw", "grid_kw", "feeds"),
    [
        (1, 0, True),
        (-1, 0, True),
        (1, 1.5, False),
        (0, 1, False),
        (0.5, 1, False),
        (-1, -2, False),
        (0.15, -1, False),
        (0.16, -1, True),
        (0.3, 0.15, False),
        (0.3, 0.14, True),
    ],
)
def test_it_may_feed_when_it_clearly_works_against_the_load(battery_kw, grid_kw, feeds):
    assert may_feed(point(battery_kw, grid_kw)) is feeds


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("readings", "is_undone"),
    [
        ([(0, 0)] + [(1, 0.1)] * 11, True),
        ([(0, 0)] + [(1, 0.1)] * 10, False),  # a reading may still be late
        ([(0, 0)] + [(1, 0)] * 11, False),  # the meter did not lean our way
        ([(0, 0.14)] + [(1, 0.2)] * 11, True),
        ([(0, 0.15)] + [(1, 0.2)] * 11, False),  # it was not at zero
        ([(0, -0.15)] + [(1, 0.2)] * 11, False),
        ([(0, 0.1)] + [(1, 0.05)] * 11, False),
        ([(0, -0.1)] + [(0.3, 0)] * 11, False),  # too small a move
        ([(0, -0.1)] + [(0.31, 0)] * 11, True),
        ([(1, 0)] + [(1.5, 0.1)] * 11, True),
        ([(1, 0)] + [(1.5, 0.25)] * 11, False),  # the meter shows half of it
        ([(0, 0), (0.25, 0.1)] + [(1, 0.1)] * 10, False),
        ([(0, 0), (1, 0.75)] + [(1, 0.1)] * 10, False),
        ([(1, 1), (0, 0)] + [(1, 0.1)] * 11, True),
        ([(-2, 0)] + [(-1, 0.1)] * 10 + [(0.5, 0.1)], True),  # through zero
        ([(0, 0), (1, -0.2)] + [(1, 0.1)] * 10, True),
        ([(0, 0), (1, -0.25)] + [(1, 0.1)] * 10, False),  # it first strayed against the move
        ([(0, 0), (1, -0.25)] + [(1, 0.2)] * 10, True),
    ],
)
def test_a_move_from_zero_that_the_meter_hardly_shows_seems_undone(way, readings, is_undone):
    trail = [point(way * battery, way * grid, time_s) for time_s, (battery, grid) in enumerate(readings)]
    assert seems_undone(trail) is is_undone


def test_it_is_found_when_the_meter_stays_at_zero_through_two_rests_and_two_steps():
    check, seen = begun(), []
    for _ in range(4):
        level_kw = check.leg.level_kw
        seen.append((level_kw, *leg(check, [(level_kw, 0)] * 20)))
    assert seen == [(0, 12, None), (1, 12, None), (0, 12, None), (1, 12, True)]


@pytest.mark.parametrize(
    ("battery_kw", "grid_kw", "grid_at_rest_kw", "step_kw"),
    [(3, 0, 0, 1), (-3, 0, 0, -1), (0.2, 0, 0, 0.3), (0.75, 0.25, 0.125, 0.625), (-0.75, 0, 0, -0.75)],
)
def test_the_step_is_what_was_undone_within_bounds(battery_kw, grid_kw, grid_at_rest_kw, step_kw):
    check = begun(battery_kw, grid_kw)
    leg(check, [(0, grid_at_rest_kw)] * 12)
    assert check.leg.level_kw == step_kw
    leg(check, [(step_kw, 0.0625)] * 12)
    leg(check, [(0, 0)] * 12)
    assert check.leg.level_kw == step_kw


@pytest.mark.parametrize(
    ("battery_kw", "grid_kw", "found"),
    [(0.29, 0.14, None), (0.3, 0, False), (-0.3, 0, False), (0, 0.15, False), (0, -0.15, False)],
)
def test_a_rest_is_held_only_with_battery_and_meter_near_zero(battery_kw, grid_kw, found):
    assert leg(begun(), [(battery_kw, grid_kw)] * 20) == (12, found)


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("battery_kw", "grid_kw", "found"),
    [(0.76, 0.125, None), (0.75, 0.125, False), (1.5, 0.62, None), (1.5, 0.625, False), (1.5, -0.375, False)],
)
def test_a_step_is_held_if_half_is_made_and_the_meter_shows_little(way, battery_kw, grid_kw, found):
    check = begun(way)
    leg(check, [(way * 0.25, way * 0.125)] * 12)
    assert leg(check, [(way * battery_kw, way * grid_kw)] * 20) == (12, found)


@pytest.mark.parametrize(
    ("readings", "ending"),
    [
        ([(0, 0)] * 9 + [(0, 0.2)] + [(0, 0)] * 20, (15, None)),  # held for four seconds more
        ([(1, 0)] * 10 + [(0.5, 0)] * 20, (19, False)),  # ours last came nearer eight seconds ago
        ([(-1, 0)] * 10 + [(-0.5, 0)] * 20, (19, False)),
        ([(0.1, 1)] * 10 + [(0, 1)] * 20, (12, False)),
        ([(0.11, 1)] * 10 + [(0, 1)] * 20, (19, False)),
        ([(0, -1)] * 10 + [(0, -0.984)] * 20, (19, False)),  # and so did the meter
        ([(0, -1)] * 10 + [(0, -0.986)] * 20, (12, False)),
        ([(1, 0.015)] * 10 + [(1, 0)] * 20, (12, False)),
        ([(0, 3 - count / 64) for count in range(130)], (120, False)),
    ],
)
def test_a_leg_waits_up_to_two_minutes_while_either_battery_is_on_its_way(readings, ending):
    assert leg(begun(), readings) == ending


@pytest.mark.parametrize(("later_kw", "ending_s"), [(0.5, 19), (0.125, 12)])
def test_a_step_waits_only_for_a_battery_that_comes_nearer_to_it(later_kw, ending_s):
    check = begun()
    leg(check, [(0, 0)] * 12)
    assert leg(check, [(0.25, 1)] * 10 + [(later_kw, 1)] * 20) == (ending_s, False)
