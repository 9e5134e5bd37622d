"""What a broadcast can and cannot do to a home."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.one_home import OneHome, hearing

FIELD = {"delay": 1, "lag_s": 1.0}
ALGORITHMS = ["compensated", "paper"]
powers = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-60, 60)
broadcasts = st.tuples(powers, powers, st.sampled_from([1, 2, 20, 10**6]), st.integers(1, 12))


@pytest.mark.filterwarnings("error", "default::ResourceWarning")  # an earlier test may have left that
@pytest.mark.parametrize("algorithm", ALGORITHMS)
@settings(max_examples=15)
@given(
    st.lists(broadcasts, min_size=3, max_size=6), st.sampled_from([0.0, 5.0]), st.sampled_from([{}, FIELD])
)
def test_no_broadcast_moves_a_home_beyond_max_service(algorithm, messages, weight, plant):
    home = OneHome(algorithm=algorithm, max_service_kw=0.5, bins_low_kw=-3.0, **plant)
    if algorithm == "paper":  # it would take minutes to get there
        home.setpoints, home.battery, home.grid = [0.6], [0.6], [1.0]
    home.run(8, 0.4)
    for request_kw, error_kw, homes, ticks in messages:
        home.run(ticks, 0.4, privacy_weight=weight, **hearing(request_kw, error_kw, homes))
    assert np.abs(np.array(home.setpoints[8:]) - 0.6).max() <= 0.5 + 1e-9


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_huge_request_is_served_to_the_limit_and_fades(algorithm):
    home = OneHome(1.0, algorithm=algorithm, **FIELD)
    assert home.run(30, 1.0, **hearing(50.0, -50.0))[-1] == pytest.approx(2.0, abs=0.03)
    for weight in np.linspace(1, 0, 16):
        home.run(1, 1.0, **hearing(50.0, -50.0) | {"service_weight": weight, "broadcast_is_new": False})
    assert home.run(6, 1.0)[-1] == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize("plant", [{}, FIELD], ids=str)
def test_with_no_error_a_home_gives_exactly_its_share(plant):
    home = OneHome(**plant)
    home.run(10, 0.4)
    assert home.run(100, 0.4, **hearing(10.0))[8:] == pytest.approx(1.5, abs=0.01)


def fleet_misses_kw(home, ticks, *, true_share=1.0, feeder_late=0, every=1, request_kw=20.0):
    """The error a home, where all of a fleet said to be 200 act like this one and 0.2 kW each is unmet."""

    def error_kw(home):
        return 200 * (true_share * (home.grid[-1 - feeder_late] - 1.0) + 0.2) - request_kw

    inputs = hearing(request_kw, error_kw, 200) | {
        "broadcast_is_new": lambda home: len(home.grid) % every == 0
    }
    return np.abs(true_share * (home.run(ticks, 0.4, **inputs) - 1.0) + 0.2 - request_kw / 200)


@pytest.mark.parametrize(
    ("plant", "fleet"),
    [
        ({}, {"true_share": 0.5}),
        ({}, {"true_share": 2.0, "feeder_late": 1}),
        (FIELD, {"true_share": 2.0, "feeder_late": 2}),
        (FIELD, {"true_share": 2.0, "feeder_late": 1, "every": 5}),
        (FIELD, {"feeder_late": 10}),
        ({"delay": 4, "lag_s": 2.0}, {"true_share": 2.0, "feeder_late": 1}),
        (FIELD | {"write_every": 5, "write_interval_s": 5.0}, {"true_share": 2.0, "feeder_late": 1}),
    ],
    ids=str,
)
def test_the_fleet_loop_settles_despite_a_wrong_size_and_late_broadcasts(plant, fleet):
    home = OneHome(**plant)
    home.run(15, 2.5)
    home.run(15, 0.4)
    assert fleet_misses_kw(home, 200, **fleet)[-30:].max() < 0.015


def test_a_fleet_ten_times_larger_than_reported_lowers_the_gain_and_says_so():
    home = OneHome(**FIELD)
    home.run(15, 0.4)
    misses_kw = fleet_misses_kw(home, 90, true_share=10.0, feeder_late=1)
    assert misses_kw[-20:].max() < 0.05 * misses_kw.max()
    assert "fleet" in home.law.warning()


def test_an_impossible_request_leaves_nothing_wound_up():
    home = OneHome(**FIELD)
    home.run(15, 0.4)
    fleet_misses_kw(home, 200, request_kw=2000.0)
    assert fleet_misses_kw(home, 30)[20:].max() < 0.03


@pytest.mark.parametrize(
    ("plant", "homes", "warns"), [({}, 32, False), ({}, 33, True), (FIELD, 10, False), (FIELD, 20, True)]
)
def test_paper_warns_when_its_loop_gain_is_unstable(plant, homes, warns):
    home = OneHome(algorithm="paper", **plant)
    home.run(30, 0.4, **hearing(0.0, lambda home: 3.0 * (-1) ** (len(home.grid) // 5), homes))
    assert (home.law.warning() is not None) == warns
