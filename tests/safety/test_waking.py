import itertools

import pytest

from hil_controller.safety.waking import Waking, has_run_down


def test_only_a_battery_that_was_last_seen_low_or_never_has_run_down():
    assert [has_run_down(soc, 0.05) for soc in (None, 0.0, 0.25, 0.251)] == [True, True, True, False]
    assert [has_run_down(soc, 0.4) for soc in (0.4, 0.41)] == [True, False]


@pytest.mark.parametrize(
    ("planned_kw", "grid_kw", "charge_kw"),
    [
        (0.19, 0.4, None),
        (0.2, 0.4, 0.2),
        (3.0, 0.4, 1.0),
        (3.0, 0.029, None),
        (3.0, 0.03, 1.0),
        (3.0, -0.4, 1.0),
    ],
)
def test_it_begins_for_a_real_charge_and_only_with_power_through_the_meter(planned_kw, grid_kw, charge_kw):
    assert Waking().charge_kw(5.0, planned_kw, grid_kw) == charge_kw


def test_once_begun_it_lasts_as_long_as_any_charge_is_planned():
    waking = Waking()
    charges_kw = [waking.charge_kw(now_s, kw, 0.4 * (not now_s)) for now_s, kw in enumerate((2, 0.1, 0, 2))]
    assert charges_kw == [1.0, 0.1, None, None]


def test_a_battery_that_never_wakes_is_tried_for_ten_minutes_and_ever_more_seldom():
    waking, edges_s, was_waking = Waking(), [], False
    for now_s in range(100, 50_000):
        if (is_waking := waking.charge_kw(now_s, 2.0, 0.4) is not None) != was_waking:
            edges_s.append(now_s)
        was_waking = is_waking
    spans_s = [later - earlier for earlier, later in itertools.pairwise(edges_s)]
    assert spans_s[::2] == [600] * 7
    assert spans_s[1::2] == [900, 1800, 3600, 7200, 14_400, 14_400]


def test_a_try_ends_when_the_grid_is_lost_but_not_when_the_meter_passes_zero():
    waking = Waking()
    grid_kw = [0.4, *[0.0] * 5, 0.4, *[0.0] * 6, 0.4]
    charges_kw = [waking.charge_kw(now_s, 2.0, each_kw) for now_s, each_kw in enumerate(grid_kw)]
    assert charges_kw == [1.0] * 12 + [None] * 2


@pytest.mark.parametrize("grid_kw", [0.03, -0.03])
def test_the_least_power_through_the_meter_either_way_keeps_a_try_going(grid_kw):
    waking = Waking()
    assert [waking.charge_kw(now_s, 2.0, grid_kw) for now_s in range(20)] == [1.0] * 20
