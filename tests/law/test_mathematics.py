"""The MI term and the projection, against definitions and a general solver."""

import numpy as np
import pytest

from hil_controller.control import LawSettings, make_law
from hil_controller.control.information import BINS, SMOOTHING, InformationWindow
from hil_controller.control.projection import project
from tests.support.one_home import hearing, observation
from tests.support.projections import EDGES_KW, WIDTH_KW, CvxpyProjection, random_cases


def filled_window(length=900, recorded=2000):
    """With the smoothed counts of its last `length` pairs, counted independently."""
    random = np.random.default_rng(0)
    load_bins = random.integers(0, 6, recorded)
    grid_bins = (load_bins + random.integers(0, 3, recorded) ** 2) % 6
    window = InformationWindow(1, length, 0.0, 8.0)
    for pair in zip(load_bins[:, None], grid_bins[:, None], strict=True):
        window.record(*pair)
    counts = np.full((BINS, BINS), SMOOTHING)
    np.add.at(counts, (load_bins[-length:], grid_bins[-length:]), 1)
    return window, counts


def exact_bit(counts, load_bin, shares):
    joint = counts.copy()
    joint[load_bin] += shares
    joint /= joint.sum()
    return (joint * np.log2(joint / np.outer(joint.sum(axis=1), joint.sum(axis=0)))).sum()


@pytest.mark.parametrize("recorded", [10, 900, 2000])
def test_the_window_counts_only_its_last_pairs(recorded):
    window, counts = filled_window(recorded=recorded)
    joint, grid = window.smoothed_counts(np.array([2]))
    assert joint[0] == pytest.approx(counts[2])
    assert grid[0] == pytest.approx(counts.sum(axis=0))


def test_loads_beyond_the_span_fall_in_the_edge_bins():
    window = InformationWindow(4, 10, -3.0, 12.0)
    assert window.bin_of(np.array([-1e300, -1.5, 12.0, 1e300])).tolist() == [0, 1, 14, 14]


def test_the_gradient_is_that_of_the_expansion():
    window, _ = filled_window()
    load_bin, shares = np.array([2]), np.random.default_rng(1).dirichlet(np.ones(BINS))
    linear, quadratic = (row[0] for row in window.expansion(load_bin))
    differences = [
        (
            (linear + quadratic * (shares + h)) @ (shares + h)
            - (linear + quadratic * (shares - h)) @ (shares - h)
        )
        / 2e-5
        for h in 1e-5 * np.eye(BINS)
    ]
    assert window.gradient(load_bin, shares[None])[0] == pytest.approx(differences, rel=1e-6)
    assert (quadratic > 0).all()


def test_the_gradient_follows_the_true_mutual_information_along_the_simplex():
    window, counts = filled_window()
    shares = np.zeros(BINS)
    shares[[0, 2, 3]] = 1 / 3  # well-filled cells, where a first-order logarithm is accurate
    gradient = window.gradient(np.array([2]), shares[None])[0]
    for to_bin in (0, 3):
        h = 1e-4 * (np.eye(BINS)[to_bin] - np.eye(BINS)[2])
        slope = (exact_bit(counts, 2, shares + h) - exact_bit(counts, 2, shares - h)) / 2e-4
        assert gradient[to_bin] - gradient[2] == pytest.approx(slope, abs=5e-6)
        assert abs(slope) > 5e-5


def projected(grid_kw, shares, low_kw, high_kw):
    count = len(grid_kw)
    return project(grid_kw, shares, low_kw, high_kw, np.tile(EDGES_KW, (count, 1)), np.full(count, WIDTH_KW))


@pytest.mark.parametrize("spread", [0.01, 0.3, 5.0])
def test_the_projection_equals_a_general_solver(spread):
    cases = random_cases(30, spread=spread)
    solve = CvxpyProjection(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    expected = np.array([solve(*case) for case in zip(*cases, strict=True)])
    assert np.column_stack(projected(*cases)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("spread", [0.0, 1.0, 100.0])
def test_the_projection_always_lands_in_the_set(spread):
    _, _, low_kw, high_kw = cases = random_cases(3000, seed=1, spread=spread)
    y, z = projected(*cases)
    assert ((low_kw <= y) & (y <= high_kw)).all()
    assert z.min() >= 0
    assert np.abs(z.sum(axis=1) - 1).max() < 1e-9
    assert np.abs(y - z @ EDGES_KW - WIDTH_KW / 2).max() < WIDTH_KW / 2 + 1e-8


def test_with_an_empty_set_the_battery_limits_win():
    uniform = np.full((2, BINS), 1 / BINS)
    y, z = projected(np.array([15.0, -9.0]), uniform, np.array([11.0, -7.0]), np.array([14.0, -2.0]))
    assert y.tolist() == [11.0, -2.0]
    assert z[:, [-1, 0]] == pytest.approx(np.eye(2))


def test_paper_takes_the_published_step():
    law = make_law(LawSettings(algorithm="paper"), 1)
    seen = observation(
        grid_kw=4.0, battery_kw=0.5, commanded_kw=0.5, schedule_kw=3.8, **hearing(error_kw=-0.3)
    )
    gradient = 2 * (4.0 - 3.8) + 5 * -0.3 + 1e-4 * (0.5 + 4.0)
    assert law.step(seen)[0] == pytest.approx(0.5 - 0.012 * gradient, abs=1e-12)
