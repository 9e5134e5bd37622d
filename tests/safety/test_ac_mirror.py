import pytest

from hil_controller.safety.ac_mirror import AcMirror


def hold(mirror, setpoint_kw, batteries_kw, solar_kw=2.0):
    """One reading a second."""
    for now_s, battery_kw in enumerate(batteries_kw, 100):
        mirror.observe(now_s, setpoint_kw, battery_kw, solar_kw)
    return mirror


def test_two_mirrored_holds_prove_it_and_one_long_one_does_not():
    mirror = hold(AcMirror(), 3.0, [3.0] + [1.0] * 30)
    assert (mirror.mirrored_holds, mirror.is_proved) == (1, False)
    assert hold(mirror, 1.0, [1.0] + [3.0] * 7).is_proved
    assert hold(mirror, 3.0, [3.0] + [1.0] * 7).is_proved


@pytest.mark.parametrize(
    ("setpoint_kw", "batteries_kw", "solar_kw", "count"),
    [
        (3.0, [3.0] + [1.0] * 4, 2.0, 0),  # too brief
        (3.0, [3.0] + [1.0] * 5, 2.0, 1),
        (3.0, [3.0] + [1.0] * 4 + [2.0] + [1.0] * 4, 2.0, 0),  # interrupted
        (3.0, [1.0] * 20, 2.0, 0),  # it stood there already, as a slow or idle one may
        (3.0, [-3.0] + [1.0] * 20, 2.0, 0),  # it is on its way, as a slow one may be
        (3.0, [-3.0, 2.9] + [1.0] * 7, 2.0, 1),  # it went past
        (1.8, [1.8, 1.4] + [2.2] * 7, 2.0, 0),  # it wavers about a small request
        (3.0, [1.5] + [1.0] * 7, 2.0, 1),
        (3.0, [1.49] + [1.0] * 7, 2.0, 0),
        (4.0, [4.0] + [0.49] * 7, 2.0, 1),
        (4.0, [4.0] + [0.5] * 7, 2.0, 0),  # not near enough to the opposite
        (4.0, [4.0] + [-0.5] * 7, 2.0, 0),
        (0.0, [0.0] + [0.6] * 7, 0.3, 1),
        (0.0, [0.0] + [0.58] * 7, 0.29, 0),  # too dark
    ],
)
def test_what_counts(setpoint_kw, batteries_kw, solar_kw, count):
    assert hold(AcMirror(), setpoint_kw, batteries_kw, solar_kw).mirrored_holds == count


@pytest.mark.parametrize(("late_s", "count"), [(0, 1), (3.5, 1), (4, 0)])
def test_the_mirror_may_be_of_the_solar_of_some_seconds_ago(late_s, count):
    def sun_kw(now_s):
        return 4**now_s

    mirror = AcMirror()
    mirror.observe(100, 0.0, 0.0, sun_kw(0))
    for now_s in (step / 2 for step in range(1, 20)):
        mirror.observe(100 + now_s, 0.0, sun_kw(now_s) + sun_kw(now_s - late_s), sun_kw(now_s))
    assert mirror.mirrored_holds == count


@pytest.mark.parametrize(("last_s", "count"), [(104.4, 0), (104.5, 1)])
def test_it_must_hold_for_three_seconds_and_a_half(last_s, count):
    mirror = AcMirror()
    for now_s, battery_kw in ((100, 3.0), (101, 1.0), (last_s, 1.0)):
        mirror.observe(now_s, 3.0, battery_kw, 2.0)
    assert mirror.mirrored_holds == count


def test_a_battery_at_its_limit_shows_the_mirror_by_the_solar_that_is_held_back():
    mirror = hold(AcMirror(), 0.0, [3.3], solar_kw=2.8)
    assert hold(mirror, -3.3, [3.3] * 5, solar_kw=0.0).mirrored_holds == 1


@pytest.mark.parametrize(("setpoint_kw", "battery_kw"), [(3.0, 1.0), (1.0, 3.0)])
def test_one_that_stood_at_the_mirror_before_the_setpoint_came_does_not_count(setpoint_kw, battery_kw):
    mirror = hold(AcMirror(), battery_kw, [battery_kw])
    assert hold(mirror, setpoint_kw, [battery_kw] * 20).mirrored_holds == 0


@pytest.mark.parametrize(
    ("setpoint_kw", "solars_kw", "count"),
    [
        (-0.7, [2.6, 0.0] * 4, 1),
        (-0.7, [2.6, 0.0] * 3 + [2.6], 0),  # three swings, and then too brief
        (-0.7, [1.75, 1.25] * 4, 1),
        (-0.7, [1.75, 1.3125] * 9, 0),
        (-0.7, [1.75, 1.25, 1.75] + [1.5] * 9, 0),
        (-0.7, [1.25, 1.75] + [1.25] * 9, 0),  # two swings
        (-0.7, [2.6, 0.0, 2.6, 3.3] + [0.0] + [1.3] * 9, 0),  # the count starts again
        (0.0, [3.3, 0.0] * 5, 1),  # every other answer is to a request for nothing
        (0.0, [3.3, 0.0] * 4 + [3.3] * 3, 0),  # those prove nothing themselves
        (0.0, [3.3, 0.0] + [3.15, 0.0] * 5, 0),
        (0.0, [3.3, 0.1] * 6, 0),
        (0.0, [3.0, 3.0, 2.3] + [1.65] * 9, 0),  # a cloud over a battery that is stuck
        (-0.7, [1.3] * 8, 0),  # a battery that is stuck, under a sun that happens to fit
    ],
)
def test_a_battery_at_its_limit_swings_the_solar_from_one_write_to_the_next(setpoint_kw, solars_kw, count):
    mirror = AcMirror()
    for now_s, solar_kw in enumerate(solars_kw):
        mirror.observe(now_s, setpoint_kw, 3.3, solar_kw)
    assert mirror.mirrored_holds == count
