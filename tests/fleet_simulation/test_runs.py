from dataclasses import replace

import numpy as np
import pytest

from hil_controller.control.leakage import binned, iid_information_bit
from hil_controller.lab.fleet.measures import measure, recovered_percent, tracking_percent
from hil_controller.lab.fleet.run import run_fleet, unlimited_reference
from hil_controller.lab.fleet.scenario import PUBLISHED_LAW, Scenario

PAPER = replace(PUBLISHED_LAW, algorithm="paper")


def scenario(homes, duration_s, **changes):
    """Homes whose one appliance, of 0.5 to 3 kW, switches about every three minutes."""
    random = np.random.default_rng(0)
    is_on = (random.random((homes, duration_s)) < 1 / 180).cumsum(axis=1) + np.arange(homes)[:, None]
    load_kw = 0.3 + is_on % 2 * random.uniform(0.5, 3.0, (homes, 1))
    return Scenario(load_kw=load_kw, signal=np.sin(np.arange(duration_s) / 25), **changes)


def over_reference(run):
    return tracking_percent(run)[0] / tracking_percent(unlimited_reference(run))[0]


@pytest.mark.parametrize("law", [PUBLISHED_LAW, PAPER], ids=lambda law: law.algorithm)
@pytest.mark.parametrize("plant", ["ideal", "rough"])
def test_no_setpoint_depends_on_a_future_load(law, plant):
    first = scenario(4, 120, law=law, plant=plant, schedule=np.ones(4))
    load_kw = first.load_kw.copy()
    load_kw[1, 80:] += 9.0
    before, after = (run_fleet(each).setpoint_kw for each in (first, replace(first, load_kw=load_kw)))
    assert np.array_equal(before[:, :81], after[:, :81])
    assert not np.array_equal(before[:, 81], after[:, 81])


def test_compensated_tracks_on_a_lagging_inverter_where_paper_oscillates():
    assert over_reference(run_fleet(scenario(40, 800))) < 1.2
    paper = run_fleet(scenario(40, 300, law=PAPER))
    assert over_reference(paper) > 3
    assert "unstable" in paper.warning


@pytest.mark.parametrize(
    "trouble",
    [
        {"plant": "rough"},
        {"reported_homes": 20},
        {"reported_homes": 80},
        {"deaf_share": 0.25},
        {"full_share": 0.25},
        {"empty_share": 0.25},
    ],
    ids=str,
)
def test_a_fleet_in_trouble_still_tracks(trouble):
    run = run_fleet(scenario(40, 800, **trouble))
    assert over_reference(run) < 1.5
    assert 0.0 <= run.energy_kwh.min() <= run.energy_kwh.max() <= 6.4


def test_a_large_fleet_learns_its_true_size():
    assert over_reference(run_fleet(scenario(400, 800, reported_homes=800))) < 1.2


def test_the_dial_hides_steps_from_a_meter_that_reports_each_minute():
    both = scenario(30, 2400, deaf_share=1.0, reserve_kw=0.0)
    plain, masked = (recovered_percent(run_fleet(replace(both, privacy_weight=w)), 60) for w in (0.0, 5.0))
    assert plain > 60
    assert masked < 0.5 * plain


def test_the_mi_term_lowers_the_mi_on_its_own_bins(monkeypatch):
    def information_bit():
        chosen = scenario(20, 1200, privacy_weight=20.0, deaf_share=1.0)
        grid_kw = run_fleet(chosen).grid_kw
        pairs = zip(chosen.load_kw[:, 300:], grid_kw[:, 300:], strict=True)
        return np.mean([iid_information_bit(binned(x, (0, 8)), binned(y, (0, 8))) for x, y in pairs])

    acting = information_bit()
    monkeypatch.setattr("hil_controller.control.privacy._MI_PRICE_KW2_PER_BIT", 0.0)
    assert acting < 0.75 * information_bit()


def test_a_silent_fleet_with_negative_loads_has_measures():
    chosen = scenario(2, 200, reserve_kw=0.0)
    found = measure(run_fleet(replace(chosen, load_kw=chosen.load_kw - 3.0)))
    assert found.scores == {"three_part": None, "precision_only": None}
    assert found.direct_reversals == 0
