import pytest

from hil_controller.safety.mirrors import Mirror, Mirrors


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
