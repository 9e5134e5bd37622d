"""`compensated` on plants that nobody has described to it."""

import numpy as np
import pytest

from hil_controller.control.privacy import REACH_KW
from tests.support.one_home import OneHome, hearing

LOADS_KW = (2.5, 0.3, -1.5, 3.5, 0.2, 2.0)  # about a schedule of 1 kW, most of these need a reversal
FIELD = {"delay": 1, "lag_s": 1.0}


def misses_kw(home, ticks, repeats=1):
    home.run(ticks, 0.4)
    return [abs(home.run(ticks, load_kw)[-1] - 1.0) for load_kw in LOADS_KW * repeats]


@pytest.mark.parametrize(
    "plant",
    [
        {},
        FIELD,
        {"delay": 1, "lag_s": 2.0},
        {"delay": 3},
        {"lag_s": 3.0},
        {"noise_kw": 0.015},
        FIELD | {"meter_late": 2},
        FIELD | {"meter_late": 2, "meter_lag_s": 2.0, "response_s": 2.0},
    ],
    ids=str,
)
def test_every_step_from_the_first_is_answered_within_nine_seconds(plant):
    assert max(misses_kw(OneHome(**plant), 10)) < 0.1


@pytest.mark.parametrize("inverter", [{}, {"delay": 2, "lag_s": 2.0, "noise_kw": 0.01}], ids=str)
@pytest.mark.parametrize("meter_late", [-3, -1, 3, 8])
def test_an_early_or_late_meter_is_found_out(inverter, meter_late):
    home = OneHome(meter_late=meter_late, **inverter)
    assert max(misses_kw(home, 18)) < 0.1
    assert home.law.warning() is None


@pytest.mark.parametrize("meter_every", [2, 5])
def test_a_meter_that_refreshes_slowly_does_not_ring(meter_every):
    assert max(misses_kw(OneHome(meter_every=meter_every, meter_late=1, **FIELD), 20)) < 0.1


def test_a_lag_that_changes_is_learnt_again():
    home = OneHome(**FIELD)
    misses_kw(home, 12, repeats=3)
    home.meter_late = 3
    assert max(misses_kw(home, 18, repeats=2)[-6:]) < 0.1


def test_the_reported_load_is_free_of_the_batterys_moves():
    home = OneHome(meter_late=2, **FIELD)
    misses_kw(home, 15)
    reported = [(home.run(1, 0.1), home.law.load_kw[0])[1] for _ in range(12)]
    assert reported == pytest.approx([2.0] * 3 + [0.1] * 9)


@pytest.mark.parametrize("inverter", [{}, FIELD], ids=str)
def test_a_wrong_configured_lag_lowers_the_gain_and_settles(inverter):
    home = OneHome(meter_late=3, meter_lag_s=0.0, **inverter)
    warnings = set()
    for load_kw in LOADS_KW:
        grid_kw = home.run(50, load_kw)
        warnings.add(home.law.warning())
    assert np.abs(grid_kw[-10:] - 1.0).max() < 0.3
    assert any("meter_lag_s" in warning for warning in warnings - {None})


def test_a_cycling_appliance_leaves_steps_answered_afterwards():
    home = OneHome(**FIELD)
    home.run(120, lambda tick: 0.4 + 0.8 * (tick % 3 == 0))
    home.run(120, 0.4)
    assert max(misses_kw(home, 10)) < 0.1


@pytest.mark.parametrize(("period_s", "ticks"), [(0.05, 200), (0.5, 20), (5.0, 4), (30.0, 4)])
def test_time_constants_are_in_seconds(period_s, ticks):
    assert max(misses_kw(OneHome(period_s=period_s, delay=round(1 / period_s), lag_s=1.0), ticks)) < 0.1


@pytest.mark.parametrize("interval_s", [5, 30])
def test_a_slow_inverter_is_never_overdriven(interval_s):
    home = OneHome(write_every=interval_s, write_interval_s=interval_s, **FIELD)
    assert max(misses_kw(home, 3 * interval_s + 5)) < 0.1
    assert 1.0 - max(LOADS_KW) - 0.01 <= min(home.setpoints) <= max(home.setpoints) <= 1.01 - min(LOADS_KW)


def test_an_inverter_that_delivers_too_little_is_trimmed():
    assert OneHome(delivers=0.94).run(40, 3.8)[-1] == pytest.approx(1.0, abs=0.04)


@pytest.mark.parametrize("held_back", [{"delivers": 0.0}, {"write_every": 10**6}], ids=str)
def test_nothing_winds_up_while_setpoints_have_no_effect(held_back):
    home = OneHome(**FIELD | held_back)
    home.run(300, 2.5, privacy_weight=5.0)
    home.delivers, home.write_every = 1.0, 1
    assert np.abs(home.run(20, 2.5, privacy_weight=5.0)[5:] - 1.0).max() < 0.35


def test_taking_over_a_moving_battery_does_not_overshoot():
    home = OneHome(0.3, **FIELD)
    home.battery, home.grid, home.setpoints = [-0.3], [0.0], [0.0]
    home.run(10, 0.3)
    assert max(home.setpoints) < 0.85


def test_grid_limits_bound_the_aim():
    home = OneHome(min_grid_kw=0.5, max_grid_kw=1.2)
    assert home.run(5, 0.4, **hearing(-20.0))[-1] == pytest.approx(0.5)
    assert home.run(9, 0.4, **hearing(20.0))[-1] == pytest.approx(1.2)


def test_weight_zero_follows_the_schedule_exactly_and_takes_effect_at_once():
    home = OneHome()
    assert np.abs(home.run(200, 2.0, privacy_weight=20.0) - 1.0).max() > 0.1
    assert home.run(30, 2.0, privacy_weight=0.0) == pytest.approx(1.0, abs=1e-9)


@pytest.mark.parametrize("weight", [1.0, 5.0, 100.0])
def test_privacy_moves_the_meter_within_its_reach_even_with_no_aggregator(weight):
    offsets_kw = OneHome(-0.5, max_service_kw=0.0).run(500, -0.5, privacy_weight=weight) - 1.0
    reach_kw = REACH_KW * weight**0.5
    assert np.abs(offsets_kw).max() <= reach_kw + 1e-9
    assert offsets_kw.std() > 0.2 * reach_kw


def test_payback_returns_the_energy_that_a_step_left_on_the_meter():
    def surplus_kws(weight):
        home = OneHome(1.7, bins_high_kw=800.0)  # one bin holds everything
        home.run(5, 1.7, privacy_weight=weight, mask_normal=0.0)
        return (home.run(150, 3.2, privacy_weight=weight, mask_normal=0.0) - 1.0).sum()

    assert surplus_kws(0.0) > 1.5
    assert abs(surplus_kws(20.0)) < 0.05


def test_the_mask_shrinks_in_a_calm_fleet_but_never_vanishes():
    def spread_kw(**broadcast):
        return OneHome().run(3000, 0.4, privacy_weight=5, **broadcast)[2000:].std()

    calm_kw = spread_kw(**hearing(homes=20))
    assert calm_kw / spread_kw() == pytest.approx(0.42, abs=0.06)
