import pytest

from hil_controller.safety.commands import Reason, Window
from hil_controller.safety.sparing import Sparing
from hil_controller.safety.trail import Point

ROOMY = Window(-3, 3)


def is_spared(sparing, now_s):
    return sparing.reason_to_let_go(now_s) is Reason.SPARING_SOLAR


def clipped(now_s, battery_kw=0.0):
    return Point(now_s, 0.0, battery_kw, 0.0, 0.5)


def test_the_wait_doubles_from_a_quarter_of_an_hour_to_an_hour():
    sparing, now_s = Sparing(), 100
    assert sparing.reason_to_let_go(now_s) is None
    for wait_s in (900, 1800, 3600, 3600):
        sparing.begin(now_s)
        sparing.begin(now_s + 1)  # the same cause, still in sight
        now_s += wait_s
        assert is_spared(sparing, now_s - 0.5) and not is_spared(sparing, now_s)


@pytest.mark.parametrize(
    ("lasting_s", "battery_kw", "window", "expected"),
    [
        (60, 0.15, ROOMY, True),
        (61, -1.0, ROOMY, True),
        (59.5, 0.0, ROOMY, False),
        (60, 0.16, ROOMY, False),
        (60, 0.0, Window(-3, 0.3), True),
        (60, 0.0, Window(-3, 0.29), False),
        (60, 0.0, Window(-3, 0, max_reason=Reason.NO_GRID_CHARGING), True),
    ],
)
def test_a_clipped_roof_is_spared_once_a_battery_with_room_has_stored_nothing_for_a_minute(
    lasting_s, battery_kw, window, expected
):
    sparing = Sparing()
    for now_s in (100, 110, 100 + lasting_s):
        sparing.observe_roof(clipped(now_s, battery_kw), window)
    assert is_spared(sparing, 200) is expected


def test_a_cloud_starts_that_minute_again():
    sparing = Sparing()
    for point in (clipped(100), None, clipped(130), clipped(189)):
        sparing.observe_roof(point, ROOMY)
    assert not is_spared(sparing, 190)


@pytest.mark.parametrize(("limit_kw", "expected"), [(None, False), (0.0, True), (0.15, True), (0.16, False)])
def test_a_battery_that_takes_nothing_is_spared_at_once(limit_kw, expected):
    sparing = Sparing()
    sparing.observe_limit(100, limit_kw)
    assert is_spared(sparing, 100) is expected


@pytest.mark.parametrize(
    ("swing_kw", "times_s", "expected"),
    [
        ((4.0, 1.0, 0.39), (0, 30, 60, 90), True),
        ((4.0, 0.0), (0, 30, 60, 89, 91), True),
        ((4.0, 0.4), (0, 30, 60, 90), False),
        ((0.5, 0.0), (0, 30, 60, 90), True),
        ((0.49, 0.0), (0, 30, 60, 90), False),
        ((4.0, 0.0), (0, 30, 60, 89.5), False),
        ((4.0, 0.0), (0, 30, 60.5, 90), False),
        ((4.0, 0.0), (0, 40, 70, 100, 130), True),
    ],
)
def test_solar_power_that_keeps_going_out_is_spared(swing_kw, times_s, expected):
    sparing = Sparing()
    for now_s in times_s:
        for solar_kw in swing_kw:
            sparing.observe_solar(100 + now_s, solar_kw)
    assert is_spared(sparing, 300) is expected


@pytest.mark.parametrize("first_kw", [0.0, 4.0])
def test_solar_power_that_stays_out_has_gone_out_once_at_most(first_kw):
    sparing = Sparing()
    for now_s, solar_kw in enumerate([first_kw] + [0.0] * 200):
        sparing.observe_solar(now_s, solar_kw)
    assert sparing.went_out_s == ((1, 1) if first_kw else None)
