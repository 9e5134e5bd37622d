import pytest

from hil_controller.safety.answers import Answer, answer
from hil_controller.safety.legs import Leg
from hil_controller.safety.trail import Point


def leg(level_kw, battery_kw, age_s=12.0, setpoints_kw=None, end_grid_kw=2.0):
    """The meter reads 2 kW until the last point."""
    steps = len(battery_kw) - 1
    setpoints_kw = setpoints_kw or [0.0] + [level_kw] * steps
    grid_kw = [2.0] * steps + [end_grid_kw]
    points = [
        Point(100 + age_s * n / steps, setpoints_kw[n], battery_kw[n], grid_kw[n], 0.5)
        for n in range(steps + 1)
    ]
    return Leg(level_kw=level_kw, points=points)


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("level_kw", "battery_kw", "expected"),
    [
        (1, [0, 1, 1], Answer.FOLLOWED),
        (1, [0, 0.125, 0.125], Answer.FOLLOWED),
        (1, [0, 0.09375, 0.09375], Answer.STOOD),
        (1, [0, -1, -1], Answer.OPPOSED),
        (1, [0, -1, 0], Answer.FOLLOWED),  # it was still answering the leg before
        (1, [0, 1, 0], Answer.OPPOSED),
        (1, [3, 2, 2], Answer.EITHER),
        (1, [2, 3, 3], Answer.STRAYED),
        (1, [2, 2, 2], Answer.STOOD),
        (0.25, [-2, -2, -2], Answer.DEFIED),
        (0.25, [-0.5, -1, -1.125], Answer.DEFIED),
        (0.25, [-1, -1, -1], Answer.STOOD),
        (0.25, [2, 2, 2], Answer.STOOD),
        (0, [2, 2, 2], Answer.STOOD),
        (0, [0.1, 0, 0], Answer.EITHER),
        (0, [0, 0.1, 0.1], Answer.STRAYED),
        # It may overshoot by less than 40 % of the level, or by less than a move.
        (1.25, [0, 1.25, 1.71875], Answer.FOLLOWED),
        (1.25, [0, 1.25, 1.75], Answer.STRAYED),
        (0, [1, 0, 0.09375], Answer.EITHER),
        (0, [1, 0, 0.1], Answer.STRAYED),
    ],
)
def test_a_whole_leg_is_judged_by_where_the_battery_headed(way, level_kw, battery_kw, expected):
    assert answer(leg(way * level_kw, [way * kw for kw in battery_kw]), way, is_suspect=False) is expected


@pytest.mark.parametrize(
    ("level_kw", "battery_kw", "is_suspect", "expected"),
    [
        (1, [0, 0, 1, 1], False, Answer.FOLLOWED),
        (1, [0, 0, 1, 1], True, None),
        (1, [0, 0, 0, 1], False, None),
        (1, [0, 1, 1, 0], False, None),
        (1, [0, 1, 1, 2], False, None),
        (1, [0, 0, 0, 0], False, None),
        (1, [0, -1, -1, -1], False, None),
        (1, [3, 2, 2, 2], False, None),
        (0, [1, 0, 0, 0], False, Answer.EITHER),
        # After a leg that it opposed, it is opposing that ends the next.
        (1, [0, 0, -1, -1], True, Answer.OPPOSED),
        (1, [0, 0, 0, -1], True, None),
        (1, [-3, -2, -2, -2], True, None),
    ],
)
def test_only_the_expected_answer_at_two_points_ends_a_leg_early(level_kw, battery_kw, is_suspect, expected):
    assert answer(leg(level_kw, battery_kw, age_s=11.75), 1, is_suspect) is expected


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("setpoints_kw", "end_kw", "expected"),
    [
        ([0, 1, 1], 1, Answer.FOLLOWED),
        ([0, 0.9375, 2], 1, Answer.EITHER),
        ([0, 2, 0.9375], -1, Answer.EITHER),
        ([0, 0.9375, 2], 0, Answer.NONE),
    ],
)
def test_a_level_cut_below_half_proves_nothing(way, setpoints_kw, end_kw, expected):
    cut = leg(way * 2, [0, 0, way * end_kw], setpoints_kw=[way * kw for kw in setpoints_kw])
    assert answer(cut, way * 2, is_suspect=False) is expected


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("level_kw", "setpoints_kw", "battery_kw", "expected"),
    [
        (2, [0, 2, 0, 2], [0, -2, -1.5, -2], Answer.OPPOSED),
        (2, [0, 2, 2, 0], [0, -1, -1, -1], Answer.OPPOSED),
        (0.5, [0, 0.5, 0, 0.5], [0, -0.5, -0.5, -0.5], Answer.OPPOSED),
        (2, [0, 2, 0, 2], [0, 0, 0, -0.9375], Answer.EITHER),
        (2, [0, 2, 0, 0], [0, -2, -2, -2], Answer.EITHER),
        (2, [0, 2, 0], [0, -2, -2], Answer.EITHER),
        (2, [0, 2, 0, 2], [0, 2, 2, 1.125], Answer.EITHER),  # a late battery answers the cut
        (1, [0, 1, 0, 1], [0, 1, 1, 0.5625], Answer.EITHER),
        (2, [0, 2, 0, 2], [-4, -3, -2, -2], Answer.EITHER),  # a slow one is on its way
        (2, [0, 2, 0, 2], [-2, -2, -2, -2], Answer.NONE),
    ],
)
def test_a_short_cut_does_not_excuse_going_far_the_other_way(
    way, level_kw, setpoints_kw, battery_kw, expected
):
    cut = leg(way * level_kw, [way * kw for kw in battery_kw], setpoints_kw=[way * kw for kw in setpoints_kw])
    assert answer(cut, way * level_kw, is_suspect=False) is expected


@pytest.mark.parametrize(
    ("age_s", "ago_s", "end_kw", "expected"),
    [
        (12, 2.75, -0.5, None),
        (12, 3, -0.5, Answer.EITHER),
        (12, 1, 0, Answer.EITHER),
        (29.75, 1, -0.5, None),
        (30, 1, -0.5, Answer.EITHER),
    ],
)
def test_a_leg_on_the_wrong_side_does_not_end_in_the_dip_after_a_cut(age_s, ago_s, end_kw, expected):
    cut = leg(2, [0, -2, -2, -2, -2, -2, end_kw], age_s, setpoints_kw=[0, 2, 0, 2, 2, 0, 2])
    cut.points[-2] = cut.points[-2]._replace(time_s=100 + age_s - ago_s)
    assert answer(cut, 2, is_suspect=False) is expected


@pytest.mark.parametrize(
    ("asked_kw", "end_grid_kw", "expected"),
    [
        (0.75, 2.5, Answer.STOOD),
        (0.75, 2.53125, Answer.UNSEEN),
        (0.75, 2.96875, Answer.UNSEEN),
        (0.75, 3.0, Answer.STOOD),
        (-0.75, 1.25, Answer.UNSEEN),
    ],
)
def test_a_meter_within_a_third_of_the_step_shows_a_move_that_the_reading_hid(
    asked_kw, end_grid_kw, expected
):
    assert answer(leg(asked_kw, [0, 0, 0], end_grid_kw=end_grid_kw), asked_kw, is_suspect=False) is expected
