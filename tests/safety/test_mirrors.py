import pytest

from hil_controller.safety.mirrors import Mirror, Mirrors, has_turned_in
from hil_controller.safety.trail import Point


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("before_kw", "now_kw", "expected"),
    [
        (1, -1, Mirror.CLOSE),
        (2.7, -2.3, Mirror.CLOSE),
        (2.75, -2.25, Mirror.LOOSE),
        (0.5, -1.49, Mirror.LOOSE),
        (0.5, -1.5, None),
        (1, 3, None),
        (0.11, -0.11, Mirror.CLOSE),
        (0.1, -0.11, None),
        (0.11, -0.1, None),
    ],
)
def test_a_jump_is_judged_by_how_near_it_lands_to_the_negative(way, before_kw, now_kw, expected):
    assert Mirrors().update(way * before_kw, way * now_kw) is expected


@pytest.mark.parametrize(
    ("known_kw", "now_kw", "expected"),
    [
        (3, -2, None),
        (3.04, -2, None),
        (3.06, -2, Mirror.LOOSE),
        (2.94, -2, Mirror.LOOSE),
        (2, -1, Mirror.CLOSE),
    ],
)
def test_a_jump_that_the_load_has_made_before_counts_only_if_it_mirrors_closely(known_kw, now_kw, expected):
    assert Mirrors(jumps_kw=[known_kw]).update(1, now_kw) is expected


@pytest.mark.parametrize(
    ("known_kw", "expected"),
    [([2, 2], Mirror.LOOSE), ([2], None), ([2, 2, 1], None)],
)
def test_a_meter_may_turn_round_just_as_a_hob_switches(known_kw, expected):
    # The hob takes 0.5 kW to -1.5 kW, which a turned meter shows as 1.5 kW.
    assert Mirrors(jumps_kw=known_kw).update(0.5, 1.5) is expected


@pytest.mark.parametrize(("now_kw", "known_kw"), [(0.2, [1, 2, 3, 4, 5, 6]), (-0.21, [2, 3, 4, 5, 6, 0.21])])
def test_the_last_six_jumps_of_over_two_moves_are_remembered(now_kw, known_kw):
    mirrors = Mirrors(jumps_kw=[1, 2, 3, 4, 5, 6])
    mirrors.update(0, now_kw)
    assert mirrors.jumps_kw == known_kw


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("jitter_kw", "before_kw", "now_kw", "expected"),
    [
        (0.03125, 0.0625, -0.0625, None),
        (0.031, 0.0625, -0.0625, Mirror.LOOSE),
        (0, 0.015, -0.015, None),
        (0, 0.016, -0.016, Mirror.LOOSE),
        (0, 7 / 128, -13 / 128, None),
        (0, 7 / 128, -0.1, Mirror.LOOSE),
        (0, 0.09, -0.12, Mirror.LOOSE),
    ],
)
def test_a_small_mirror_must_stand_out_from_the_jitter(way, jitter_kw, before_kw, now_kw, expected):
    assert Mirrors(jitter_kw=jitter_kw).update(way * before_kw, way * now_kw) is expected


@pytest.mark.parametrize(("now_kw", "jitter_kw"), [(1, 0.1), (1.05, 0.09), (0.95, 0.09), (3, 0.12)])
def test_the_jitter_follows_fresh_readings_and_one_jump_hardly_moves_it(now_kw, jitter_kw):
    mirrors = Mirrors()
    mirrors.update(1, now_kw)
    assert mirrors.jitter_kw == pytest.approx(jitter_kw)


@pytest.mark.parametrize(("now_kw", "expected"), [(0.4, None), (0.41, Mirror.LOOSE)])
def test_a_small_change_is_no_hob_that_hides_a_turn(now_kw, expected):
    assert Mirrors(jumps_kw=[0.6, 0.6]).update(0.2, now_kw) is expected


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("battery_kw", "grid_kw", "expected"),
    [
        ([0, 0], [1, -1], True),
        ([0, 0, 0], [1, 1, -1], True),
        ([0, 0], [1, 1], False),
        ([0, 0], [2.7, -2.3], True),
        ([0, 0], [2.75, -2.25], False),
        ([0, 0], [0.1, -0.1], False),
        ([0, 0], [0.11, -0.11], True),
        ([0, 0, 0], [1, -1, 1], False),  # a hob
        ([1, 2.75], [1, -1], True),
        ([1, 2.85], [1, -1], False),  # the check's own step, up to ten seconds before or after
        ([2] + [0] * 10, [1] * 10 + [-1], False),
        ([2] + [0] * 11, [1] * 11 + [-1], True),
        ([0] * 11 + [2], [1] + [-1] * 11, False),
        ([0] * 12 + [2], [1] + [-1] * 12, True),
    ],
)
def test_in_a_check_a_mirror_counts_if_neither_a_hob_nor_the_battery_made_it(
    way, battery_kw, grid_kw, expected
):
    powers_kw = enumerate(zip(battery_kw, grid_kw, strict=True))
    points = [Point(100 + time_s, 0, battery, way * grid, 0.5) for time_s, (battery, grid) in powers_kw]
    assert has_turned_in(points) is expected
