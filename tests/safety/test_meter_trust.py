import pytest

from hil_controller.safety.meter_trust import MeterTrust
from hil_controller.safety.trail import Point


def trail(*readings, step_s=1):
    """From (setpoint, battery, grid)."""
    return [Point(count * step_s, *reading, 0.5) for count, reading in enumerate(readings)]


def watch(meter, battery_kw, grid_kw, step_s=1):
    points = trail(*zip(battery_kw, battery_kw, grid_kw, strict=True), step_s=step_s)
    for end in range(2, len(points) + 1):
        meter.update(points[:end], step_s, False)
    return meter


def step(size_kw, at=12, length=26):
    return [0] * at + [size_kw] * (length - at)


def test_a_new_meter_is_neither_trusted_nor_suspected():
    meter = MeterTrust()
    meter.update(trail((1, 1, 1), (1, 1, 1)), 14.5, True)
    assert (meter.trust, meter.is_suspect) == (0, False)
    meter.update(trail((1, 1, 1), (1, 1, 1)), 0.5, True)
    assert (meter.is_suspect, meter.is_running_away) == (True, False)


@pytest.mark.parametrize(
    ("trust", "strained_s", "has_mirrored", "suspect", "running_away"),
    [
        (-0.5, 0, False, False, False),
        (-0.5, 0.5, False, True, False),
        (-0.5, 3.9, False, True, False),
        (-0.5, 4, False, True, True),
        (-0.49, 14.9, True, False, False),
        (0.29, 15, False, True, False),
        (0.29, 15, True, True, True),
        (0.3, 15, False, False, False),
    ],
)
def test_suspicion_comes_of_contradiction_or_of_strain(
    trust, strained_s, has_mirrored, suspect, running_away
):
    meter = MeterTrust(trust=trust, strained_s=strained_s, has_mirrored=has_mirrored)
    assert (meter.is_suspect, meter.is_running_away) == (suspect, running_away)


@pytest.mark.parametrize(("before", "after"), [(-1, 0.5), (0.75, 0.75)])
def test_an_acquittal_only_raises_trust_and_clears_the_mirror(before, after):
    meter = MeterTrust(trust=before, has_mirrored=True)
    meter.acquit(3, 0.5)
    assert (meter.trust, meter.checked_lag, meter.has_mirrored, meter.was_trusted) == (after, 3, False, True)


@pytest.mark.parametrize(("before", "after"), [(1, 0), (-0.5, -0.5)])
def test_losing_track_forgets_all_but_suspicion(before, after):
    meter = MeterTrust(trust=before, checked_lag=3, strained_s=9, was_trusted=True)
    meter.lose_track()
    assert (meter.trust, meter.checked_lag, meter.strained_s, meter.was_trusted) == (after, None, 0, False)


@pytest.mark.parametrize(
    ("setpoints_kw", "battery_kw", "pinned", "strained_s"),
    [
        ((0.3, 0.3), 0, False, 0),
        ((0.31, 0.31), 0, False, 7),
        ((-1, -1), 0, False, 7),
        ((0, 1), 0, False, 0),
        ((-1, 1), 0, False, 0),
        ((0.5, 0.5), 1, False, 7),
        ((1, 1), 1, False, 0),
        ((1, 1), 1, True, 7),
        ((0.29, 0), 0, True, 7),
        ((0.3, 0), 0, True, 0),
    ],
)
def test_strain_adds_up_while_it_trails_or_stays_pinned(setpoints_kw, battery_kw, pinned, strained_s):
    meter = MeterTrust(strained_s=5)
    meter.update(trail(*[(setpoint_kw, battery_kw, 0) for setpoint_kw in setpoints_kw]), 2, pinned)
    assert meter.strained_s == strained_s


@pytest.mark.parametrize(
    ("before", "checked_lag", "battery_kw", "pinned", "after"),
    [
        (1, None, 1, True, 0.59375),
        (1, None, 0, True, 1),
        (1, None, 1, False, 1),
        (0, None, 1, True, 0),
        (1, 0, -0.11, True, 0.99),
        (1, 0, 0.1, True, 1),
    ],
)
def test_13_pinned_seconds_fade_trust_less_after_a_check(before, checked_lag, battery_kw, pinned, after):
    meter = MeterTrust(trust=before, checked_lag=checked_lag)
    meter.update(trail(*[(battery_kw, battery_kw, 5)] * 2), 13, pinned)
    assert meter.trust == pytest.approx(after)


@pytest.mark.parametrize(
    ("before_kw", "now_kw", "trust", "has_mirrored"),
    [(1, -1, 0, True), (1, -2, 0, False), (1, -3, 1, False)],
)
def test_a_reading_that_turns_into_its_negative_ends_trust(before_kw, now_kw, trust, has_mirrored):
    meter = watch(MeterTrust(trust=1), [0, 0], [before_kw, now_kw])
    assert (meter.trust, meter.has_mirrored) == (trust, has_mirrored)


def test_a_hob_that_takes_the_meter_across_zero_ends_trust_only_once():
    meter = watch(MeterTrust(), [0, 0], [-1, 2])
    meter.acquit(0, 1)
    assert watch(meter, [0] * 3, [2, -1, 2]).trust == 1


@pytest.mark.parametrize(("trust", "has_mirrored"), [(0.29, True), (0.3, False)])
def test_a_mirror_is_remembered_until_the_meter_is_trusted(trust, has_mirrored):
    assert watch(MeterTrust(trust=trust, has_mirrored=True), [0, 0], [1, 1]).has_mirrored is has_mirrored


@pytest.mark.parametrize(
    ("before", "moved_kw", "shown_kw", "after"),
    [
        (0, 0.2, 0.2, 0.5),
        (0, -0.2, -0.2, 0.5),
        (0, 0.2, -0.2, -0.5),
        (0, 1, 1, 1),
        (0, 1, -1, -1),
        (0, 0.1, 0.1, 0),
        (0, 0.2, 0, 0),
        (0.25, 0.2, 0.2, 0.71),
        (0.25, 0.2, 0, 0.21),
    ],
)
def test_trust_follows_the_moves_that_the_meter_shows(before, moved_kw, shown_kw, after):
    meter = watch(MeterTrust(trust=before, checked_lag=0, surplus_at_s=0), step(moved_kw), step(shown_kw))
    assert meter.trust == pytest.approx(after, abs=0.001)


@pytest.mark.parametrize(
    ("checked_lag", "lag", "trust"), [(3, 3, 0.5), (-3, -3, 0.5), (10, 10, 0.5), (0, 3, 0)]
)
def test_the_meter_is_read_at_the_lag_that_a_check_found(checked_lag, lag, trust):
    meter = watch(MeterTrust(checked_lag=checked_lag), step(0.2), step(0.2, at=12 + lag))
    assert meter.trust == pytest.approx(trust, abs=0.001)


@pytest.mark.parametrize(("opposed", "trust"), [(-0.9, 0.5), (-1.1, 0)])
def test_unchecked_it_takes_the_best_lag_with_opposition_counting_half(opposed, trust):
    by_lag = [0.0] * 21
    by_lag[10], by_lag[15] = 0.5, opposed
    meter = watch(MeterTrust(by_lag=by_lag), step(0.2), step(0.2))
    assert meter.trust == pytest.approx(trust, abs=0.001)


@pytest.mark.parametrize(("size_kw", "before", "after"), [(2, None, 0.1), (2, 0.5, 0.55), (30, 0.5, 1)])
def test_a_lag_is_remembered_over_20_kw_of_moves(size_kw, before, after):
    meter = watch(MeterTrust(by_lag=[before] * 21 if before else []), step(size_kw), step(size_kw))
    assert meter.by_lag[10] == pytest.approx(after)


@pytest.mark.parametrize(("small_kw", "is_weighed"), [(0.03, False), (0.031, True)])
def test_a_move_within_the_noise_is_not_weighed(small_kw, is_weighed):
    battery_kw = [1, 0, small_kw, small_kw]
    meter = MeterTrust(checked_lag=0)
    meter.update(trail(*[(kw, kw, -kw) for kw in battery_kw]), 1, False)
    assert (meter.trust < 0) is is_weighed


def test_a_slow_ramp_is_counted_once():
    # Changes span two points here, so this one of 0.125 kW counts as 0.0625 kW.
    meter = MeterTrust(checked_lag=0)
    meter.update(trail(*[(count / 16,) * 3 for count in range(6)]), 1, False)
    assert meter.trust == pytest.approx(0.15625, abs=0.001)


@pytest.mark.parametrize(("still_s", "is_weighed"), [(19, True), (20, False)])
def test_small_moves_count_for_20_seconds_after_a_clear_one(still_s, is_weighed):
    battery_kw = [2] + [1] * (still_s - 1) + [1.08] * 2
    meter = MeterTrust(checked_lag=0)
    meter.update(trail(*[(kw, kw, kw) for kw in battery_kw]), 1, False)
    assert (meter.trust > 0) is is_weighed


def test_a_reading_that_is_seldom_refreshed_is_weighed_only_once_it_has_been():
    # Every second point is fresh. Drawn through, the 0.2 kW up to the last but one is there in full.
    powers_kw = [0, 0, 0.2, 0.2, 0.4, 0.4, 0.6, 0.6, 0.8, 0.8, 0.8]
    meter = MeterTrust(checked_lag=0)
    meter.update(trail(*[(kw, kw, kw) for kw in powers_kw]), 1, False)
    assert meter.trust == pytest.approx(0.25, abs=0.001)


@pytest.mark.parametrize(
    ("state", "step_s", "doubted_s", "suspect"),
    [
        ({"trust": -0.2}, 9.5, 9.5, False),
        ({"trust": -0.2, "doubted_s": 9}, 1, 10, True),
        ({"trust": -0.19, "doubted_s": 20}, 1, 0, False),
        ({"trust": -1, "was_trusted": True}, 10, 0, False),
    ],
)
def test_ten_seconds_of_doubt_need_no_strain_if_nothing_spoke_for_it(state, step_s, doubted_s, suspect):
    meter = watch(MeterTrust(**state), [0, 0], [1, 1], step_s)
    assert (meter.doubted_s, meter.is_suspect) == (doubted_s, suspect)


@pytest.mark.parametrize(
    ("trust", "before", "now_kw", "after"),
    [(0.3, False, 1, True), (0.29, False, 1, False), (-1, True, 1, True), (1, True, -1, False)],
)
def test_having_been_trusted_counts_until_the_reading_mirrors(trust, before, now_kw, after):
    assert watch(MeterTrust(trust=trust, was_trusted=before), [0, 0], [1, now_kw]).was_trusted is after


def test_a_mirror_that_a_check_saw_ends_trust():
    meter = MeterTrust(trust=1, was_trusted=True)
    meter.note_mirror()
    assert (meter.trust, meter.has_mirrored, meter.was_trusted) == (0, True, False)


@pytest.mark.parametrize(
    ("battery_kw", "grid_kw", "trust"),
    [
        ([0, 0], [-0.03, -0.03], 0),
        ([0, 0], [-0.029, -0.029], 1),
        ([2, 2], [1, 1], 0),
        # Either reading may be ten seconds late.
        ([0] * 11, [0] + [-1] * 10, 1),
        ([0] * 12, [0] + [-1] * 11, 0),
        ([0, 0.05], [0, 0], 1),
    ],
)
def test_a_house_that_begins_to_give_power_ends_trust(battery_kw, grid_kw, trust):
    assert watch(MeterTrust(trust=1), battery_kw, grid_kw).trust == trust


@pytest.mark.parametrize(("ago_s", "trust"), [(3600, 1), (3600.5, 0)])
def test_a_surplus_is_no_news_within_an_hour_of_the_last(ago_s, trust):
    meter = MeterTrust(trust=1, surplus_at_s=2 - ago_s)
    meter.update(trail(*[(0, 0, -1)] * 3), 1, False)
    assert (meter.trust, meter.surplus_at_s) == (trust, 2)


def test_three_outages_call_for_a_check_however_trusted_the_meter_is():
    assert [MeterTrust(trust=1, outages=count).is_suspect for count in (2, 3, 4)] == [False, True, True]
    meter = MeterTrust(outages=3)
    meter.acquit(0, 1.0)
    assert meter.outages == MeterTrust().outages == 0
