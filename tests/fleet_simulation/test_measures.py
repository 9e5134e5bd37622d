"""The measures, on series whose answers are known."""

import numpy as np
import pytest

from hil_controller.control.leakage import binned, iid_information_bit, markov_information_bit
from hil_controller.lab.fleet.leakage import block_means, steps_recovered_percent
from hil_controller.lab.fleet.measures import measure
from hil_controller.lab.fleet.run import unlimited_reference, without_battery
from hil_controller.lab.fleet.scenario import FleetRun, Scenario


def test_mutual_information_of_copies_and_strangers():
    first, second = np.random.default_rng(0).integers(0, 4, (2, 40_000))
    assert iid_information_bit(first, 3 - first) == pytest.approx(2.0, abs=0.01)
    assert iid_information_bit(first, second) == pytest.approx(0.0, abs=0.01)
    # A copy that comes one sample late hides from the IID measure, and not from the Markov one.
    assert iid_information_bit(first, np.roll(first, 1)) == pytest.approx(0.0, abs=0.01)
    assert markov_information_bit(first, np.roll(first, 1)) == pytest.approx(2.0, abs=0.02)


def test_side_information_views_get_more_bins_of_the_same_width():
    power_kw = np.array([-2.5, 0.5, 14.5, 20.5])
    assert binned(power_kw, (0.0, 15.0)).tolist() == [0, 0, 14, 14]
    assert binned(power_kw, (0.0, 15.0), widen=True).tolist() == [0, 3, 17, 23]


def test_block_means_drop_a_short_last_block():
    assert block_means(np.arange(7.0)[None], 3).tolist() == [[1.0, 4.0]]


def test_the_adversary_reads_a_tiny_echo_and_not_noise():
    random = np.random.default_rng(0)
    changes_kw = random.choice([0.0, 1.0, -1.0], (6, 2000), p=[0.9, 0.05, 0.05])
    load_kw = changes_kw.cumsum(axis=1)
    assert steps_recovered_percent(load_kw, 0.01 * changes_kw) == 100.0
    assert 2.0 < steps_recovered_percent(load_kw, random.standard_normal(load_kw.shape)) < 9.0
    assert steps_recovered_percent(load_kw[:1], changes_kw[:1]) is None
    assert steps_recovered_percent(load_kw * 0.1, changes_kw) is None


def steady_run(plant="field"):
    """Two homes of 2 kW on schedules of 1 kW, whose batteries give 0.9 kW."""
    ones = np.ones((2, 1200))
    return FleetRun(
        scenario=Scenario(load_kw=2.0 * ones, signal=np.zeros(1200), plant=plant),
        schedule_kw=ones,
        setpoint_kw=-0.9 * ones,
        battery_kw=-0.9 * ones,
        energy_kwh=ones * [[3.0], [0.05]],
    )


def test_measures_of_a_steady_miss():
    found = measure(steady_run())
    assert (found.nrmse_percent, found.mape_percent, found.nmae_percent) == pytest.approx((10, 10, 5))
    assert found.throughput_kwh_per_day == pytest.approx(21.6)
    assert found.losses_kwh_per_day == pytest.approx(21.6 / 0.96 - 21.6)
    assert found.empty_or_full_percent == 50
    assert found.mi_bit["grid"] == {"1s": 0, "1min": 0, "5min": 0}
    assert measure(without_battery(steady_run())).nrmse_percent == pytest.approx(100)


@pytest.mark.parametrize(("plant", "expected_kw"), [("ideal", [1, 0, 0]), ("field", [1, 1, np.exp(-1)])])
def test_the_reference_answers_a_step_through_the_plant(plant, expected_kw):
    run = steady_run(plant)
    run.scenario.load_kw[0, 100:] += 1.0
    reference = unlimited_reference(run)
    assert (reference.aggregate_kw - reference.target_kw)[99:103] == pytest.approx([0, *expected_kw])
