"""False bumps, for a meter that the utility reads often."""

from dataclasses import replace

import numpy as np
import pytest

from hil_controller.control import LawSettings, make_law
from hil_controller.control.decoys import MOST_KW, Decoys
from hil_controller.control.privacy import REACH_KW
from tests.support.one_home import OneHome, hearing, observation

STARTS = {"mask_uniform": 1 - 1e-6, "mask_normal": 0.0, "privacy_weight": 5.0}
GOES_ON = STARTS | {"mask_uniform": 0.5}


def heights_kw(weight, hours=6, homes=200):
    decoys, dice, seen = Decoys(homes, 5.0), np.random.default_rng(0), observation(privacy_weight=weight)
    rows = []
    for _ in range(720 * hours):
        draws = {"mask_uniform": dice.random(homes), "mask_normal": dice.standard_normal(homes)}
        rows.append(decoys.offset_kw(replace(seen, **draws), np.full(homes, MOST_KW)))
    return np.array(rows)


@pytest.mark.parametrize(("weight", "per_h"), [(0.0, 0.0), (5.0, 0.97), (100.0, 3.5)])
def test_they_come_about_once_an_hour_at_the_default_weight_and_last_two_minutes(weight, per_h):
    rows_kw = heights_kw(weight)
    starts = ((rows_kw[1:] > 0) & (rows_kw[:-1] == 0)).sum()
    assert starts / (6 * 200) == pytest.approx(per_h, rel=0.1)
    assert 5 * (rows_kw > 0).sum() == pytest.approx(120 * starts, rel=0.1)
    assert 0 <= rows_kw.min() <= rows_kw.max() <= MOST_KW


def bump_kw(home, **inputs):
    home.run(5, 0.4, **GOES_ON | inputs)
    home.run(1, 0.4, **STARTS | inputs)
    return home.run(20, 0.4, **GOES_ON | inputs)[-1] - 1.0


def test_only_a_meter_that_is_read_often_gets_them():
    assert bump_kw(OneHome(meter_interval_s=60)) == pytest.approx(0.6, abs=0.06)
    assert abs(bump_kw(OneHome(meter_interval_s=300))) < 0.06
    assert abs(bump_kw(OneHome())) < 0.06


def test_one_stays_within_the_import_limit():
    assert bump_kw(OneHome(meter_interval_s=60, max_grid_kw=1.3)) == pytest.approx(0.3)


def test_none_is_made_that_would_stop_the_battery_and_show_the_load():
    home = OneHome(1.3, meter_interval_s=60)
    no_charging = {"max_power_kw": 0.0}
    home.run(1, 1.3, **STARTS | no_charging)
    assert home.run(20, 1.3, **GOES_ON | no_charging)[-1] == pytest.approx(1.0, abs=0.06)


def test_a_home_that_serves_a_fleet_makes_none():
    assert abs(bump_kw(OneHome(meter_interval_s=60), **hearing())) <= REACH_KW * 5**0.5


def test_weight_zero_ends_one_at_once():
    home = OneHome(meter_interval_s=60)
    bump_kw(home)
    assert home.run(5, 0.4, **GOES_ON | {"privacy_weight": 0.0})[-1] == pytest.approx(1.0)


def test_a_checkpoint_carries_one_on_and_refuses_a_height_that_cannot_be():
    home, law = OneHome(meter_interval_s=60), make_law(LawSettings(meter_interval_s=60), 1)
    bump_kw(home)
    state = home.law.state()
    law.restore(state)
    seen = observation(grid_kw=1.6, battery_kw=1.2, commanded_kw=1.2, **GOES_ON)
    assert law.step(seen) == home.law.step(seen) == pytest.approx(1.2, abs=0.06)
    with pytest.raises(ValueError, match="decoys"):
        law.restore(state | {"decoys.height_kw": np.array([50.0])})
