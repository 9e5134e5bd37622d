"""Each attack must score near its ceiling on the bare load, and near chance on an independent meter."""

from dataclasses import replace

import numpy as np
import pytest

from hil_controller.lab.attacks.consumption import revealed
from hil_controller.lab.attacks.learning import is_installed
from hil_controller.lab.attacks.occupancy import presence_agreement
from hil_controller.lab.attacks.readings import Readings, nearest_changes
from hil_controller.lab.attacks.switching import appliance_f1, steps_recovered

pytestmark = pytest.mark.skipif(not is_installed(), reason="needs the lab extra")


def household(seed, minutes):
    """With no daily habit, which two independent homes would share. Returns the whole, and its kettle."""
    dice = np.random.default_rng(seed)
    kettle_kw = 2.8 * (np.convolve(dice.random(minutes) < 0.01, np.ones(3), "same") > 0)
    other_kw = dice.gamma(2, 0.2, minutes)[(dice.random(minutes) < 0.05).cumsum()]
    return kettle_kw + other_kw, kettle_kw


def meters(days):
    (use_kw, kettle_kw), (other_kw, _) = household(0, 1440 * days), household(1, 1440 * days)
    bare = Readings(60, use_kw, np.zeros_like(use_kw), use_kw, np.zeros_like(use_kw))
    return bare, replace(bare, meter_kw=other_kw), kettle_kw


@pytest.mark.parametrize(
    ("attack", "days", "ceiling", "chance"),
    [
        (lambda readings, _: revealed(readings.every(1800)), 40, 0.93, 0.05),
        (lambda readings, _: presence_agreement(readings), 40, 0.9, 0.1),
        (lambda readings, _: steps_recovered(readings), 4, 0.8, 0.1),
        (appliance_f1, 8, 0.95, 0.1),
    ],
    ids=["consumption", "presence", "steps", "appliance"],
)
def test_an_attack_runs_from_its_ceiling_to_chance(attack, days, ceiling, chance):
    bare, independent, kettle_kw = meters(days)
    assert min(attack(bare, kettle_kw)) > ceiling
    assert attack(independent, kettle_kw).strongest < chance


def test_on_a_few_cloudy_days_an_independent_meter_still_reveals_nothing():
    independent = meters(10)[1].every(1800)
    solar_kw = np.random.default_rng(2).gamma(1, 1, len(independent.use_kw))
    assert revealed(replace(independent, solar_kw=solar_kw)).strongest < 0.05


def test_the_stronger_attack_reads_a_meter_that_answers_hours_late():
    bare = meters(40)[0].every(1800)
    scores = revealed(replace(bare, meter_kw=np.roll(bare.use_kw, 8), level_kw=None))
    assert scores.standard < 0.05 < 0.8 < scores.stronger


def test_levels_that_are_handed_over_give_away_what_they_hid():
    bare, independent, _ = (each.every(1800) if isinstance(each, Readings) else each for each in meters(40))
    level_kw = 10 * independent.meter_kw
    scores = revealed(replace(bare, meter_kw=level_kw + bare.use_kw / 10, level_kw=level_kw))
    assert scores.stronger < 0.1 < 0.8 < scores.with_levels


def test_the_nearest_changes_are_found_on_both_sides():
    assert nearest_changes(np.array([0, 0, 2, 2, 2, 1, 1.0]), 0.5)[3].tolist() == [1, 2, 2, -1]
