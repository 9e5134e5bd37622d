import pytest

from hil_controller.safety.commands import Window
from hil_controller.safety.guard import GuardSettings
from hil_controller.safety.legs import Leg
from hil_controller.safety.trail import Point


def ages_s(level_kw, setpoints_kw, dead_band_kw=0.0, **guard):
    leg, ages = Leg(level_kw=level_kw, points=[Point(100, 3, 0, 0, 0.5)]), []
    for time_s, setpoint_kw in enumerate(setpoints_kw, start=101):
        leg.follow(
            Point(time_s, setpoint_kw, 0, 0, 0.5),
            Window(-2, 3),
            GuardSettings(dead_band_kw=dead_band_kw, **guard),
        )
        ages.append(leg.age_s)
    return ages


def test_a_leg_starts_at_the_last_point_before_its_level_came_into_force():
    assert ages_s(-1, [3, 0, -1, -1, -1]) == [0, 0, 1, 2, 3]


@pytest.mark.parametrize(
    ("guard", "wait_s"), [({}, 6), ({"min_write_interval_s": 5}, 16), ({"zero_dwell_s": 3}, 9)]
)
def test_a_level_that_the_guard_withholds_is_waited_for_only_so_long(guard, wait_s):
    assert ages_s(-1, [0] * (wait_s + 2), **guard) == [0] * wait_s + [1, 2]


def test_a_leg_that_has_started_goes_on_whatever_the_setpoint():
    assert ages_s(-1, [-1, 0, 0]) == [1, 2, 3]


@pytest.mark.parametrize(("level_kw", "edge_kw"), [(5, 3), (-5, -2)])
def test_a_level_beyond_the_window_is_reached_at_its_edge(level_kw, edge_kw):
    assert ages_s(level_kw, [0, edge_kw]) == [0, 1]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("dead_band_kw", "near_kw"), [(0, 0.1), (0.25, 0.25)])
def test_a_setpoint_within_noise_or_the_dead_band_is_at_the_level(sign, dead_band_kw, near_kw):
    assert ages_s(0, [sign * (near_kw + 0.01), sign * near_kw], dead_band_kw) == [0, 1]


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("before_kw", "now_kw", "waited_s"), [(1, 0.96, 0), (0.03, 0, 2), (1, 2, 2), (1, -1, 2)]
)
def test_the_wait_does_not_run_while_the_battery_ramps_toward_zero(way, before_kw, now_kw, waited_s):
    leg = Leg(level_kw=-way, points=[Point(100, 0, way * before_kw, 0, 0.5)])
    leg.follow(Point(102, 0, way * now_kw, 0, 0.5), Window(-2, 3), GuardSettings())
    assert (leg.waited_s, leg.age_s) == (waited_s, 0)
