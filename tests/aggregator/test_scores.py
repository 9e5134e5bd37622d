import numpy as np
import pytest

from hil_controller.aggregator.score import RollingScore
from hil_controller.aggregator.view import FeederTick
from hil_controller.common.scores import precision_score, three_part_score

REQUEST = np.repeat(np.random.default_rng(0).uniform(-1, 1, 720), 10)


def late(seconds):
    return np.roll(REQUEST, seconds)


@pytest.mark.parametrize("delay_s", [0, 10])
def test_a_response_up_to_ten_seconds_late_is_perfect(delay_s):
    assert precision_score(REQUEST, late(delay_s), 1.0) == pytest.approx(1)
    assert three_part_score(REQUEST, late(delay_s)) == pytest.approx(1)


def test_doing_nothing_scores_a_third_on_precision_alone():
    request = 0.5 * np.sign(REQUEST)
    assert precision_score(request, 0 * request, 1.0) == pytest.approx(1 / 3)
    assert three_part_score(request, 0 * request) == pytest.approx(0, abs=0.001)


def test_half_the_response_costs_half_of_the_precision_part():
    assert three_part_score(REQUEST, REQUEST / 2) == pytest.approx(2.5 / 3, abs=0.001)


def test_a_delay_costs_its_share_of_five_minutes():
    # Independent samples: precision is nil, correlation perfect at the right shift.
    assert three_part_score(REQUEST, late(70)) == pytest.approx((1 + 0.8 + 0) / 3, abs=0.001)


def test_a_flat_request_is_judged_by_slope():
    assert three_part_score(np.ones(900), np.ones(900)) == pytest.approx(1)


def test_too_little_has_no_score():
    assert precision_score(REQUEST[:10], REQUEST[:10], 1.0) is None
    assert three_part_score(REQUEST[:590], REQUEST[:590]) is None
    assert three_part_score(0 * REQUEST, REQUEST) is None


def test_the_rolling_score_forgets_after_an_hour_and_skips_the_unknown():
    rolling, scores = RollingScore(capacity_kw=1.0), {}
    fixed = {"wall_s": 0, "baseline_kw": 5.0, "homes": 1, "sharing_homes": 0, "sent": True, "latency_s": 0}
    for second in range(5, 4200, 10):
        request_kw = REQUEST[second]
        measured_kw = 5.0 if second < 600 else None if 1000 <= second < 1100 else 5.0 + request_kw
        rolling.add(
            FeederTick(
                monotonic_s=second, measured_kw=measured_kw, request_kw=request_kw, target_kw=0, **fixed
            )
        )
        scores[second] = rolling.score
    assert scores[595].precision == scores[595].precision_idle < 0.5
    assert (scores[4195].span_s, scores[4195].precision) == (3500, pytest.approx(1))
