import pytest

from hil_controller.safety.learnt_limit import LearntLimit


@pytest.fixture
def limit():
    limit = LearntLimit()
    limit.fell_short(100, 1.0, 0.9)
    return limit


def test_there_is_no_limit_until_one_is_met():
    limit = LearntLimit()
    limit.observe(3.0, 2.0)
    assert (limit.power_kw, limit.enforced_kw) == (None, None)


@pytest.mark.parametrize(("delivered_kw", "limit_kw"), [(0.5, 0.5), (-0.1, 0)])
def test_what_was_delivered_becomes_the_limit(delivered_kw, limit_kw):
    limit = LearntLimit()
    limit.fell_short(100, delivered_kw, 0.9)
    assert (limit.enforced_kw, limit.soc_fraction) == (limit_kw, 0.9)


@pytest.mark.parametrize(
    ("now_s", "known_kw", "enforced_kw"),
    [(399.9, 1, 1), (400, 1, None), (3699.9, 1, None), (3700, None, None)],
)
def test_it_is_tried_again_after_5_minutes_and_forgotten_after_an_hour(limit, now_s, known_kw, enforced_kw):
    limit.age(now_s)
    assert (limit.power_kw, limit.enforced_kw) == (known_kw, enforced_kw)


@pytest.mark.parametrize(("delivered_kw", "limit_kw"), [(1.3, 1), (1.31, None)])
def test_it_is_forgotten_once_the_battery_clearly_gives_more(limit, delivered_kw, limit_kw):
    limit.observe(3.0, delivered_kw)
    assert (limit.power_kw, limit.enforced_kw) == (limit_kw, limit_kw)


@pytest.mark.parametrize(("asked_kw", "limit_kw"), [(1, 1), (1.01, None)])
def test_it_is_outgrown_only_when_more_was_asked_for(limit, asked_kw, limit_kw):
    limit.observe(asked_kw, 3.0)
    assert limit.power_kw == limit_kw


def test_a_forgotten_limit_is_learnt_anew_at_once(limit):
    limit.observe(3.0, 2.0)
    limit.fell_short(102, 1.5, 0.9)
    assert limit.enforced_kw == 1.5


def test_falling_short_of_the_limit_itself_lifts_it_before_it_is_lowered(limit):
    limit.fell_short(130, 0.5, 0.9)
    limit.age(131)
    assert (limit.power_kw, limit.enforced_kw) == (1, None)
    limit.fell_short(160, 0.5, 0.9)
    limit.age(459)
    assert limit.enforced_kw == 0.5


@pytest.mark.parametrize(
    ("limit_kw", "delivered_kw", "is_explained"),
    [(None, 1, False), (2, 1.01, True), (2, 1, False), (0.15, 0, True), (0.16, 0, False)],
)
def test_it_explains_over_half_of_itself_or_anything_if_it_is_a_rest(limit_kw, delivered_kw, is_explained):
    assert LearntLimit(power_kw=limit_kw).explains(delivered_kw) is is_explained
