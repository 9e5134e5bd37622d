import pytest

from device_drivers.api import StoredDoubt
from device_drivers.doubts import Doubt, Doubts

CHARGE, ZERO = {"setpoint": [1000]}, {"setpoint": [0]}


def sent_at(*times_s):
    doubts = Doubts([], 0, 0)
    doubts.standing = [Doubt(CHARGE, (1,), False, time_s, time_s) for time_s in times_s]
    return doubts


def test_words_that_stood_already_are_no_sign_of_a_landing():
    doubts = sent_at(0)
    for words in (CHARGE, CHARGE, ZERO):
        doubts.observe(words)
        assert doubts.over(59) == []
    doubts.observe(CHARGE)
    assert doubts.over(1) == doubts.standing


def test_one_landing_leaves_the_later_of_two_alike_in_doubt():
    doubts = sent_at(0, 48)
    for still_in_doubt in (1, 0):
        doubts.observe(ZERO)
        doubts.observe(CHARGE)
        assert len(doubts.standing) - len(doubts.over(61)) == still_in_doubt


@pytest.mark.parametrize(
    ("now_s", "wall_s", "left_s"),
    [(1020, 5020, 40), (1020, 9e9, 40), (3, 5030, 30), (3, 0, 60), (1061, 5061, None)],
    ids=["restart", "clock jump", "reboot", "reboot without a clock", "long after"],
)
def test_a_stored_doubt_lasts_for_the_rest_of_its_time(now_s, wall_s, left_s):
    doubts = Doubts([StoredDoubt(CHARGE, (1,), False, 1000, 5000, 60)], now_s, wall_s)
    assert doubts.directions == (() if left_s is None else (1,))
    if left_s:
        assert not doubts.over(now_s + left_s - 1) and doubts.over(now_s + left_s)


@pytest.mark.parametrize(
    ("sunless_kw", "suns_kw", "expected"),
    [
        (-2, [2, 2], ()),  # a zero
        (-2, [2, 2.1], (1,)),
        (-2, [2, 1.9], (-1,)),
        (-2, [2, 2.1, 2.1, 2], (-1, 1)),
        (-1, [2, 1.8], (1,)),
        (-1, [2, 1.7], (-1, 1)),  # at this rate it will have turned before a zero arrives
        (1, [3, 0], (1,)),
        (None, [0], ()),  # from before a restart
        (None, [2], (-1, 1)),
    ],
)
def test_the_sun_adds_to_the_directions_of_an_ac_setpoint(sunless_kw, suns_kw, expected):
    doubts = Doubts([], 0, 0)
    doubts.standing = [Doubt(CHARGE, (), False, 0, 0, sunless_kw=sunless_kw)]
    doubts.standing.append(Doubt({"timer": [30]}, (), False, 0, 0))
    for sun_kw in suns_kw:
        doubts.follow_sun({"setpoint"}, sun_kw)
    assert [doubt.directions for doubt in doubts.standing] == [expected, ()]
