"""False answers to load steps, for a meter that the utility reads every second."""

import numpy as np
import pytest

from hil_controller.control import LawSettings, make_law
from tests.support.one_home import OneHome, observation

FIELD = {"delay": 1, "lag_s": 1.0}
QUIET = {"mask_uniform": 0.3, "mask_normal": 0.0, "privacy_weight": 1e-6}
STARTS = QUIET | {"mask_uniform": 0.5}


def taught(**settings):
    """A home that has seen a 1 kW load come on, and the meter's answer to it."""
    home = OneHome(2.5, **FIELD | {"decoy_pulses": True, "response_s": 2.0} | settings)
    home.run(60, 2.5, **QUIET)
    return home, home.run(60, 3.5, **QUIET)[:6] - 1.0


def pulse_kw(home, **inputs):
    home.run(1, 3.5, **STARTS | inputs)
    return home.run(30, 3.5, **QUIET | inputs) - 1.0


def test_a_pulse_looks_like_the_answer_to_a_real_step_and_then_is_gone():
    home, answer_kw = taught()
    false_kw = pulse_kw(home)
    assert answer_kw[0] == pytest.approx(1.0, abs=0.02)
    assert false_kw[:6] == pytest.approx(answer_kw, abs=0.2)
    assert np.abs(false_kw[12:]).max() < 0.02


@pytest.mark.parametrize("settings", [{"decoy_pulses": False}, {"write_interval_s": 5.0}], ids=str)
def test_there_are_none_unless_asked_for_or_from_a_slow_inverter(settings):
    assert np.abs(pulse_kw(taught(**settings)[0])).max() < 0.02


def test_there_are_none_at_weight_zero():
    assert np.abs(pulse_kw(taught()[0], privacy_weight=0.0)).max() < 0.02


def test_one_stays_within_the_import_limit():
    assert 0.2 < pulse_kw(taught(max_grid_kw=1.4)[0]).max() <= 0.4 + 1e-6


def test_they_go_on_in_an_empty_house_and_never_teach_themselves():
    home, _ = taught()
    grid_kw = home.run(3000, 3.5, mask_normal=0.0, privacy_weight=1e-6)
    assert 70 < (np.diff(grid_kw) > 0.5).sum() < 170
    assert home.law.state()["pulses.next_answer"] == [1]
    assert home.law.warning() is None


def test_none_starts_while_the_loop_rings_and_the_warning_names_them():
    home, _ = taught(meter_late=3, meter_lag_s=0.0)
    home.run(30, 1.5, **QUIET)
    assert "decoy_pulses" in home.law.warning()
    assert home.law.state()["pulses.next_answer"] > 0
    home.run(1, 1.5, **STARTS)
    assert not home.law.state()["pulses.due_kw"].any()


def test_their_echo_on_a_meter_with_a_wrong_lag_is_not_counted_as_steps():
    home, _ = taught(meter_late=1, meter_lag_s=0.5)
    before = home.law.state()["pulses.steps_per_s"]
    home.run(2000, 3.5, privacy_weight=1e-6)
    assert home.law.state()["pulses.steps_per_s"] < before


def test_a_checkpoint_carries_one_on():
    home, _ = taught()
    home.run(1, 3.5, **STARTS)
    law = make_law(LawSettings(decoy_pulses=True, response_s=2.0), 1)
    law.restore(home.law.state())
    seen = observation(grid_kw=1.0, battery_kw=-2.5, commanded_kw=home.setpoints[-1], **QUIET)
    assert law.step(seen) == home.law.step(seen) > -2.2
