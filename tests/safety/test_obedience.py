import pytest

from hil_controller.safety.obedience import Conduct, Obedience, conduct, is_tapering
from hil_controller.safety.trail import Point

FOLLOWING, HOUSEKEEPING, SHORT, ASTRAY = (
    Conduct.FOLLOWING,
    Conduct.HOUSEKEEPING,
    Conduct.SHORT,
    Conduct.ASTRAY,
)


def trail(readings, grid_kw=9):
    """From (setpoint, battery), a second apart."""
    return [Point(100 + count, *reading, grid_kw, 0.5) for count, reading in enumerate(readings)]


def updated(readings, step_s=1, **state):
    obedience = Obedience(**state)
    obedience.update(trail(readings), step_s)
    return obedience


@pytest.mark.parametrize(
    ("setpoint_kw", "battery_kw", "expected"),
    [
        (0, 0.3, FOLLOWING),
        (0, -0.3, FOLLOWING),
        (0, -0.31, ASTRAY),
        (0, 0.31, HOUSEKEEPING),
        (0, 1, HOUSEKEEPING),
        (0, 1.01, ASTRAY),
        (10, 8.5, FOLLOWING),
        (10, 8.49, SHORT),
        (-10, -8.5, FOLLOWING),
        (-10, -8.49, SHORT),
        (-10, -13, FOLLOWING),
        (-10, -13.01, ASTRAY),
        (2, 0.5, SHORT),
        (2, -0.14, SHORT),
        (2, -0.15, ASTRAY),
        (-2, 0.14, SHORT),
        (-2, 0.15, ASTRAY),
        (-2, 0.16, HOUSEKEEPING),
        (2, -2, ASTRAY),
    ],
)
def test_a_steady_battery_is_judged_by_where_it_stands(setpoint_kw, battery_kw, expected):
    assert conduct(trail([(setpoint_kw, battery_kw)] * 11, grid_kw=20)) is expected


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        ([(2, 0)] * 10, FOLLOWING),
        ([(0, 0)] + [(2, 0)] * 10, FOLLOWING),
        ([(0, 0)] + [(2, 0)] * 11, SHORT),
        ([(4, 3)] + [(2, 3)] * 10, FOLLOWING),
        ([(0.4, 0)] * 5 + [(0.4, 0.06)] * 6, FOLLOWING),
        ([(0.4, 0)] * 5 + [(0.4, 0.04)] * 6, SHORT),
        ([(0.4, 0)] * 4 + [(0.4, 0.06)] * 7, SHORT),
        ([(2, 1)] * 5 + [(2, 0.5)] * 6, SHORT),
        ([(0, -0.5)] * 5 + [(0, -0.4)] * 6, FOLLOWING),
    ],
)
def test_it_may_be_ten_seconds_late_or_still_ramping(readings, expected):
    assert conduct(trail(readings)) is expected


@pytest.mark.parametrize(
    ("setpoint_kw", "battery_kw", "grid_kw", "expected"),
    [(1, 3, 1.29, FOLLOWING), (1, 3, 1.3, ASTRAY), (0, 3, 0, ASTRAY), (1, 0, 0, SHORT)],
)
def test_it_may_add_a_solar_surplus_to_a_charge(setpoint_kw, battery_kw, grid_kw, expected):
    assert conduct(trail([(setpoint_kw, battery_kw)] * 11, grid_kw)) is expected


@pytest.mark.parametrize(
    ("power_kw", "soc_fraction", "tapers"),
    [(1, 0.8, False), (1, 0.81, True), (-1, 0.2, False), (-1, 0.19, True), (0, 0.9, False)],
)
def test_it_tapers_in_the_last_fifth_of_the_way(power_kw, soc_fraction, tapers):
    assert is_tapering(power_kw, soc_fraction) is tapers


@pytest.mark.parametrize(("battery_kw", "expected"), [(0, SHORT), (-2, ASTRAY), (2, None)])
def test_a_shortcoming_is_noticed_after_three_seconds(battery_kw, expected):
    obedience, seen = Obedience(), []
    for _ in range(3):
        obedience.update(trail([(2, battery_kw)] * 11), 1)
        seen.append(obedience.shortcoming)
    assert seen == [None, None, expected]


def test_following_ends_a_shortcoming_but_only_halves_its_time():
    obedience = updated([(2, 2)] * 11, amiss_s=8, housekeeping_s=6)
    assert (obedience.shortcoming, obedience.amiss_s, obedience.housekeeping_s) == (None, 4, 3)


@pytest.mark.parametrize(("lasting_s", "expected"), [(1800, HOUSEKEEPING), (1800.5, ASTRAY)])
def test_housekeeping_may_last_half_an_hour(lasting_s, expected):
    assert updated([(0, 0.5)] * 11, lasting_s).conduct is expected


def test_long_housekeeping_is_not_held_against_a_battery_that_follows_again():
    assert updated([(0, 0)] * 11, housekeeping_s=4000).conduct is FOLLOWING


@pytest.mark.parametrize(("lasting_s", "is_unproven"), [(24.5, False), (25, True)])
def test_a_battery_that_only_rests_is_unproven_after_25_seconds(lasting_s, is_unproven):
    assert updated([(0, 0)] * 11, lasting_s).is_unproven is is_unproven


@pytest.mark.parametrize(
    ("readings", "is_unproven"),
    [
        ([(2, 2)] * 11, False),
        ([(-2, -2)] * 11, False),
        ([(2, 2)] * 10, True),
        ([(0, 0)] * 9 + [(2, 2)] * 2, True),
        ([(0, 0)] * 8 + [(2, 2)] * 3, False),
        ([(2, 1.5)] * 11, True),
        ([(2, 2.5)] * 11, True),
        ([(2, 1.51)] * 11, False),
        ([(0.1, 0.1)] * 11, True),
        ([(0.11, 0.11)] * 11, False),
    ],
)
def test_it_is_proven_by_two_seconds_near_its_setpoint(readings, is_unproven):
    assert updated(readings, 25).is_unproven is is_unproven


def test_forgiveness_clears_the_record_and_stands_as_proof():
    obedience = Obedience(amiss_s=9, contrary_share=1)
    obedience.forgive()
    obedience.update(trail([(0, 0)] * 11), 30)
    assert (obedience.amiss_s, obedience.contrary_share, obedience.is_unproven) == (0, 0, False)


@pytest.mark.parametrize(("share", "is_contrary"), [(0.6, False), (0.61, True)])
def test_it_is_contrary_when_it_has_been_most_of_the_time(share, is_contrary):
    assert Obedience(contrary_share=share).is_contrary is is_contrary


# A second weighs a sixteenth, so this is what becomes of a share of one half.
CONTRARY, UNTOLD, WILLING = 17 / 32, 16 / 32, 15 / 32


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("setpoint_kw", "battery_kw", "share"),
    [
        (0.049, [-1], UNTOLD),
        (0.05, [-1], CONTRARY),
        (1, [1], WILLING),
        (1, [0.5, 0.25, 0.25], CONTRARY),  # moving away
        (1, [0.5, 0.25, 0.25, 0.25], WILLING),
        (1, [0.5, 0.46], WILLING),
        (1, [0.5, 0.44], CONTRARY),
        (0.2, [0.2, 0.1], WILLING),  # but still near
        (0.2, [0.2, 0.09], CONTRARY),
        (0.11, [0.05, 0], WILLING),
        (1, [0, 0.5], WILLING),
        (1, [-2, -1], WILLING),  # on the other side, and coming
        (1, [-2] + [-1] * 6, WILLING),
        (1, [-2] + [-1] * 7, CONTRARY),
        (0.0625, [-0.09375] + [-0.09375 + 0.05] * 6, WILLING),
        (1, [-1.04] + [-1] * 6, CONTRARY),
        (1, [-0.1], WILLING),  # on the other side, and standing
        (1, [-0.11], CONTRARY),
        (0.09375, [-0.0625], WILLING),
        (0.09375, [-0.063], CONTRARY),
    ],
)
def test_moving_away_or_standing_opposite_counts_as_contrary(way, setpoint_kw, battery_kw, share):
    readings = [(way * setpoint_kw, way * each_kw) for each_kw in battery_kw]
    assert updated(readings, contrary_share=0.5).contrary_share == share


def test_the_means_start_from_rest_and_move_half_way_in_15_seconds():
    obedience = updated([(4, 2)], 15)
    means_kw = (obedience.mean_setpoint_kw, obedience.mean_battery_kw, obedience.older_battery_kw)
    assert (means_kw, obedience.contrary_share) == ((2, 1, 0.5), 0)
    obedience.update(trail([(4, 2)]), 15)
    assert (obedience.mean_setpoint_kw, obedience.mean_battery_kw, obedience.older_battery_kw) == (3, 1.5, 1)


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("setpoint_kw", "battery_kw", "older_kw", "share"),
    [
        (2, -2, -1, 0.5),
        (2.2, -1.22, 0, 0.5),
        (2.2, -1.18, 0, 0),
        (2.2, -3.22, 0, 0),
        (0.2, -0.2, 0, 0),
        (2, -2, -1.18, 0.5),
        (0.25, -0.2375, -0.31875, 0.5),  # nearer by just 0.1 kW
        (2, -2, -1.22, 0),  # it is on its way
    ],
)
def test_means_that_mirror_each_other_count_as_contrary(way, setpoint_kw, battery_kw, older_kw, share):
    # 15 s at rest halve the first two means.
    obedience = updated(
        [(0, 0)],
        15,
        mean_setpoint_kw=way * setpoint_kw,
        mean_battery_kw=way * battery_kw,
        older_battery_kw=way * older_kw,
    )
    assert obedience.contrary_share == share


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("readings", "is_unproven"),
    [
        ([(2, 2), (2, -2)], True),
        ([(0, 0), (0, 2), (0, -2)], True),
        ([(2, 1.51), (2, -2)], True),
        ([(2, 1.5), (2, -2)], False),
        ([(2, 2.5), (2, -2)], False),
        ([(2, 2), (2, 0), (2, -2)], False),
        ([(0, 0.11), (0, -0.11)], True),
        ([(0, 0.1), (0, -0.1)], False),
        # A small reading must have stood under a setpoint for three points.
        ([(0.03, 0.03), (0.03, -0.03)], False),
        ([(0.03, 0.031), (0, -0.031)], True),
        ([(0.1, 0), (0.1, 0.1), (0.1, 0.1), (0.1, -0.1)], False),
        ([(0.1, 0.1), (0.1, 0), (0.1, 0.1), (0.1, -0.1)], False),
        ([(0.1, 0)] + [(0.1, 0.1)] * 3 + [(0.1, -0.1)], True),
        ([(0.1, 0.05), (0.1, 0.1), (0.1, -0.1)], False),
        ([(0.1, 0.051), (0.1, 0.1), (0.1, -0.1)], True),
        ([(-0.25, 2)] + [(2, 2)] * 9 + [(2, -2)], False),  # it may be answering that setpoint
        ([(-0.25, 2)] + [(2, 2)] * 10 + [(2, -2)], True),
    ],
)
def test_a_reading_that_turns_into_its_negative_unasked_must_be_proven_again(way, readings, is_unproven):
    turned = [(way * setpoint_kw, way * battery_kw) for setpoint_kw, battery_kw in readings]
    assert updated(turned, unproven_s=None).is_unproven is is_unproven


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("setpoints_kw", "battery_kw", "is_leaving"),
    [
        ([0.1] * 11, [0] * 9 + [0.06] * 2, True),
        ([0.1] * 10, [0] * 8 + [0.06] * 2, False),  # it may still show what it did before
        ([0] + [0.1] * 10, [0] * 9 + [0.06] * 2, False),
        ([0] + [0.1] * 11, [0] * 10 + [0.06] * 2, True),
        ([-0.1] * 11, [0] * 9 + [0.06] * 2, False),
        ([0.1] * 11, [0] * 9 + [0.05, 0.06], False),
        ([0.1] * 11, [0] * 4 + [0.0625] + [0.1125] * 6, False),
        ([0.1] * 11, [0.1125] * 4 + [0.06] + [0.1125] * 6, True),
        ([0.05] * 10 + [0.1], [0] * 9 + [0.06, 0.19], True),
        ([0.1] * 11, [0] * 9 + [0.06, 0.2], False),  # a charge of its own has no such likeness
    ],
)
def test_gathering_power_against_every_recent_setpoint_is_contrary_at_once(
    way, setpoints_kw, battery_kw, is_leaving
):
    readings = [(way * asked, -way * given) for asked, given in zip(setpoints_kw, battery_kw, strict=True)]
    assert (updated(readings).contrary_share == 1) is is_leaving


@pytest.mark.parametrize(
    ("solar_kw", "is_unproven"), [(2.1, True), (2.0, True), (2.2, True), (2.3, False), (1.9, False)]
)
def test_following_proves_nothing_where_a_reversed_ac_power_would_look_the_same(solar_kw, is_unproven):
    obedience = Obedience()
    obedience.update([point._replace(solar_kw=solar_kw) for point in trail([(2.0, 2.2)] * 11)], 25)
    assert obedience.is_unproven is is_unproven
