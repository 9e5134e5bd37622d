"""Legs are spelt by their answers: Followed, Opposed, Either, Stood, Defied, Unseen, straYed, None."""

from types import SimpleNamespace

import pytest

from hil_controller.safety import sign_check
from hil_controller.safety.agreement import Evidence
from hil_controller.safety.answers import Answer
from hil_controller.safety.commands import Window
from hil_controller.safety.guard import GuardSettings
from hil_controller.safety.legs import Leg
from hil_controller.safety.sign_check import Answered, Finding, SignCheck
from hil_controller.safety.trail import Point

WIDE = Window(-5.0, 5.0)
ANSWERS = {"Y" if each is Answer.STRAYED else each.name[0]: each for each in Answer}
SETTLED_OPPOSED = [(1, 2), (2, 1)]


def at(time_s, battery_kw=0.0, grid_kw=1.0, setpoint_kw=0.0, soc_fraction=0.5):
    return Point(time_s, setpoint_kw, battery_kw, grid_kw, soc_fraction)


def update(check, point, room=WIDE, write_s=0):
    return check.update(point, WIDE, room, 1.0, GuardSettings(min_write_interval_s=write_s))


@pytest.fixture
def after(monkeypatch):
    """The check and its finding at the end of these legs, given what battery and meter answered."""

    def run(
        legs,
        total=0,
        each_way=(-2, -2),
        levels_kw=None,
        age_s=30,
        leg_s=30,
        end=None,
        room=WIDE,
        write_s=0,
        **state,
    ):
        meter = SimpleNamespace(evidence=lambda *_: Evidence(*each_way, total, 0))
        monkeypatch.setattr(sign_check, "Changes", lambda _: meter)
        monkeypatch.setattr(sign_check, "answer", lambda *_, is_suspect: ANSWERS.get(legs[-1]))
        levels_kw, now_s = levels_kw or [(-1) ** n for n in range(len(legs))], 100 + age_s
        check = SignCheck(
            **{
                "points": [at(0), at(100), at(now_s - 1)],
                "first": 1,
                "leg": Leg(level_kw=levels_kw[-1], points=[at(now_s - leg_s), at(now_s - 1, 3)]),
                "side": 1.0,
                "trusts_meter": False,
                "carried": 0.0,
                "answers": [
                    Answered(kw, ANSWERS[leg]) for kw, leg in zip(levels_kw, legs[:-1], strict=False)
                ],
                **state,
            }
        )
        check.settled_kw = list(check.settled_kw)
        return check, update(check, at(now_s, **(end or {})), room, write_s)

    return run


def rows(*cases):
    return pytest.mark.parametrize(("legs", "given", "expected"), cases)


@pytest.mark.parametrize(
    ("battery_sign", "meter_sign", "expected"),
    [
        (1, 1, Finding.SOUND),
        (1, -1, Finding.REVERSED),
        (-1, 1, Finding.REVERSED),
        (0, 1, Finding.NOT_OBEYING),
    ],
)
def test_a_whole_check_tells_how_a_home_is_wired(battery_sign, meter_sign, expected):
    check = SignCheck.begin([at(time_s) for time_s in range(20)], trusts_meter=False, carried=0.0)
    for time_s in range(20, 200):
        battery_kw = battery_sign * check.leg.level_kw
        if finding := update(check, at(time_s, battery_kw, 3 + meter_sign * battery_kw, check.leg.level_kw)):
            break
    assert finding is expected


@pytest.mark.parametrize(("battery_kw", "next_kw"), [(0.125, 1.25), (-0.125, -1.25)])
def test_it_begins_at_rest_and_then_goes_the_way_that_the_battery_went(battery_kw, next_kw):
    check = SignCheck.begin([at(0, -battery_kw), at(1, -battery_kw), at(2, battery_kw)], True, -3.0)
    assert (check.leg.level_kw, check.trusts_meter, check.to_carry) == (0, True, -3)
    assert update(check, at(3)) is None
    assert check.answers == [Answered(0, Answer.NONE)]
    assert check.leg == Leg(level_kw=next_kw, points=[at(3)])
    assert check.side * next_kw == -1.25


def test_the_past_is_no_evidence():
    past = [at(time_s, min(time_s, 2), min(time_s, 2)) for time_s in range(40)]
    check = SignCheck.begin(past, False, 0.0)
    for time_s in range(40, 44):
        update(check, at(time_s, 0, 2))
    assert (check.answers, check.meter.total) == ([Answered(0, Answer.EITHER)], pytest.approx(0))


@pytest.mark.parametrize(
    ("before", "end", "expected"),
    [
        (Answer.FOLLOWED, at(4, 1, 1, 1), [Answer.FOLLOWED]),
        (Answer.OPPOSED, at(4, 1, 1, 1), []),
        (Answer.FOLLOWED, at(12, 0, 3, 1), [Answer.UNSEEN]),
    ],
)
def test_a_leg_is_judged_in_the_light_of_the_one_before(before, end, expected):
    check = SignCheck.begin([at(0)], False, 0.0)
    check.answers, check.leg.level_kw = [Answered(-1, before)], 1
    update(check, end._replace(time_s=1))
    update(check, end)
    assert [each.answer for each in check.answers[1:]] == expected


@pytest.mark.parametrize(
    ("levels_kw", "expected"),
    [
        ([0, 0.1875], Answer.NONE),
        ([0, 0.2], Answer.FOLLOWED),
        ([1, 1], Answer.NONE),
        ([0.2], Answer.FOLLOWED),
    ],
)
def test_a_step_of_under_two_moves_asks_nothing(after, levels_kw, expected):
    check, _ = after("F" * len(levels_kw), levels_kw=levels_kw)
    assert check.answers[-1] == (levels_kw[-1], expected)


@pytest.mark.parametrize(
    ("count", "is_long", "least_s"),
    [(n, False, least_s) for n, least_s in enumerate([4, 4, 10, 4, 15, 7, 4, 13, 4, 9, 16, 4])]
    + [(3, True, 24)],
)
def test_no_leg_is_answered_before_its_uneven_time(after, count, is_long, least_s):
    for leg_s, expected in [(least_s - 0.25, count), (least_s, count + 1)]:
        check, _ = after("E" * (count + 1), leg_s=leg_s, is_long=is_long)
        assert len(check.answers) == expected


def test_levels_are_uneven_shares_of_the_step(after):
    levels_kw = [after("E" * n, end={"battery_kw": 1})[0].leg.level_kw for n in range(1, 12)]
    assert levels_kw == pytest.approx(
        [1.25, 0.6875, 0.875, 1.25, 0.5625, 1, 1.25, 0.75, 1.125, 0.625, 0.9375]
    )


@rows(
    ("E", {"end": {"battery_kw": 1}}, 1.25),
    ("E", {"side": -1, "room": Window(-0.5, 5)}, -0.5),
    ("EE", {"side": -1, "room": Window(-1, 5), "end": {"battery_kw": -1}}, -0.55),
    ("OOO", {"end": {"battery_kw": -1}}, 1.25),  # a long leg takes the whole step
    # A battery that is still on its way is asked for 0.3 kW more than it gives.
    ("EE", {"end": {"battery_kw": -2}}, 2.3),
    ("EE", {"end": {"battery_kw": 0.5}}, 0.8),
    ("EE", {"end": {"battery_kw": 0}}, 0.6875),
    ("EE", {"end": {"battery_kw": 2}, "room": Window(-5, 1.5)}, 1.5),
    ("EE", {"end": {"battery_kw": 0.6}, "levels_kw": [1, -0.3]}, 0.6875),
)
def test_the_next_level_stands_out_within_the_room(after, legs, given, expected):
    assert after(legs, **given)[0].leg.level_kw == pytest.approx(expected)


@rows(
    ("OO", {}, False),
    ("OOO", {}, True),
    ("EOO", {}, True),
    ("EOO", {"levels_kw": [0, 1, -1]}, False),  # the rest is no spoilt leg
    ("EEO", {}, False),
    # Opposing so small a discharge could be a charge of its own, so the long leg waits for a charge.
    ("OOO", {"side": -1, "room": Window(-1, 5)}, False),
    ("OOO", {"side": -1, "room": Window(-1.125, 0.5)}, True),
    ("OOO", {"side": 1, "room": Window(-1, 1)}, True),
    ("FOE", {"side": -1, "room": Window(-1, 5), "total": -8}, True),
    ("FOE", {"total": -8}, True),
    ("FOE", {"total": -7.75}, False),
    ("FOE", {"total": -5, "carried": -3}, True),
    ("NFE", {"total": -8}, False),
)
def test_a_long_leg_follows_when_a_conviction_is_near(after, legs, given, expected):
    check, _ = after(legs, **given)
    assert (check.is_long, len(check.settled_kw)) == (expected, int(expected))


@rows(
    ("OOO", {}, [(2, 4)]),
    ("OOOE", {"is_long": True, "settled_kw": [(9, 9)]}, [(9, 9), (1, 2)]),
)
def test_powers_are_averaged_for_24_s_before_the_long_legs_and_8_s_at_their_ends(
    after, legs, given, expected
):
    points = [at(105, 50, 50), at(106, 4, 8), at(121, 2, 4), at(122, 2, 4)]
    assert after(legs, points=points, end={"grid_kw": 0}, **given)[0].settled_kw == expected


@rows(
    ("OOOO", {}, Finding.REVERSED),
    ("FOOOO", {}, Finding.REVERSED),
    ("FFOOOO", {}, None),
    ("OOOOE", {}, None),
    ("OOOO", {"end": {"battery_kw": 0.25}}, None),  # a charge of its own
    ("OOOO", {"end": {"battery_kw": 1}}, None),
    ("OOOO", {"end": {"battery_kw": 1.125}}, Finding.REVERSED),
    ("OOOO", {"is_long": False, "opposes_since_long_leg": True, "end": {"battery_kw": 1}}, Finding.REVERSED),
    ("OOOO", {"is_long": False}, None),
    ("OOOO", {"is_long": False, "opposes_since_long_leg": True, "leg_s": 4}, Finding.REVERSED),
    ("OOOO", {"is_long": False, "opposes_since_long_leg": True, "leg_s": 3.75}, None),
    ("OOOO", {"levels_kw": [1, -1, 1, 0.5]}, None),
    ("OOOO", {"levels_kw": [-1, 1, -1, 0]}, None),
    ("OOEOO", {"levels_kw": [1, -1, 0, 1, -1]}, Finding.REVERSED),
)
def test_a_reversed_battery_opposes_twice_each_way_and_a_long_leg(after, legs, given, expected):
    assert after(legs, **{"is_long": True, **given})[1] is expected


@rows(
    ("EOOO", {"is_long": True}, (False, True)),
    ("OOOE", {"is_long": True}, (True, False)),
    ("OOOE", {"opposes_since_long_leg": True}, (True, False)),
)
def test_one_long_leg_is_enough_while_the_battery_goes_on_opposing(after, legs, given, expected):
    check, _ = after(legs, **given)
    assert (check.is_long, check.opposes_since_long_leg) == expected


@rows(
    ("FFOE", {}, Finding.REVERSED),
    ("NFFF", {}, None),
    ("FFFF", {"total": -11.75}, None),
    ("FFFF", {"total": -5, "carried": -7}, Finding.REVERSED),
    ("FFFF", {"each_way": (-1.75, -9)}, None),
    ("FFFF", {"each_way": (-9, -1.75)}, None),
    ("FFFF", {"settled_kw": [(1, 2)]}, None),
    ("FFFF", {"settled_kw": [(0, 0), (0.1, -1)]}, None),
    ("FFFF", {"settled_kw": [(0, 0), (-0.125, 0.125)]}, Finding.REVERSED),
    ("FFFF", {"settled_kw": [(1, 2), (2.25, 1.5)]}, None),
    ("FFFF", {"settled_kw": [(1, 2), (2.25, 1.46875)]}, Finding.REVERSED),
    ("FFFF", {"settled_kw": [(0, 0), *SETTLED_OPPOSED]}, Finding.REVERSED),
    ("FFFF", {"settled_kw": [*SETTLED_OPPOSED, (3, 2)]}, None),
)
def test_a_reversed_meter_needs_evidence_each_way_and_a_long_leg(after, legs, given, expected):
    assert after(legs, **{"total": -12, "settled_kw": SETTLED_OPPOSED, **given})[1] is expected


@rows(
    ("F", {"held_at_kw": [0.25, 0.78125]}, Finding.HELD),
    ("F", {"held_at_kw": [0.25, 0.75]}, None),
    ("F", {"held_at_kw": [-1, 1], "age_s": 75}, Finding.HELD),
    ("F", {"held_at_kw": [-1, 1], "age_s": 70, "has_deadline": True}, Finding.HELD),
    ("F", {"held_at_kw": [-1, 1], "age_s": 70.25, "has_deadline": True}, None),
    ("F", {"held_at_kw": [-1, 1], "may_be_held": False}, None),
)
def test_a_meter_at_zero_under_levels_far_apart_is_held(after, legs, given, expected):
    assert after(legs, **given)[1] is expected


@pytest.mark.parametrize(
    ("legs", "before_kw", "now_kw", "expected"),
    [("F", 0.125, -0.125, [0.75]), ("E", 0, 0, []), ("F", 0.15, 0, []), ("F", 0, -0.15, [])],
)
def test_a_level_is_held_if_followed_with_the_meter_twice_at_zero(after, legs, before_kw, now_kw, expected):
    points = [at(0), at(100), at(128), at(129, grid_kw=before_kw)]
    assert after(legs, points=points, end={"battery_kw": 0.75, "grid_kw": now_kw})[0].held_at_kw == expected


@rows(
    ("OO", [1.5, 0.5], Finding.NOT_OBEYING),
    ("OO", [-1, -0.5], Finding.NOT_OBEYING),
    ("OO", [1, -1], None),
    ("OE", [1, 0.5], None),
    ("FOO", [0.5, 1, 0.5], None),
    ("NOO", [-0.1, 1, 0.5], Finding.NOT_OBEYING),
    ("NOO", [-0.125, 1, 0.5], None),
)
def test_opposing_with_room_on_one_side_only_is_not_called_reversed(after, legs, given, expected):
    assert after(legs, levels_kw=given)[1] is expected


@rows(
    ("F", {"total": 50}, None),
    ("FF", {"total": 8}, Finding.SOUND),
    ("FF", {"total": 7.75}, None),
    ("FEE", {"total": 4}, Finding.SOUND),
    ("FFF", {"total": 3.75}, None),
    ("FFO", {"total": 50}, None),
    ("FFFO", {"total": 4}, Finding.SOUND),
    ("SFDF", {"total": 50}, None),
    ("FDFF", {"total": 4}, Finding.SOUND),
    ("FF", {"total": 0.25, "trusts_meter": True, "age_s": 20}, Finding.LIKELY_SOUND),
    ("FF", {"total": 0.25, "trusts_meter": True, "age_s": 19.75}, None),
    ("FF", {"total": 0, "trusts_meter": True}, None),
)
def test_acquittal_needs_a_battery_that_follows_and_a_meter_that_agrees(after, legs, given, expected):
    assert after(legs, **given)[1] is expected


@rows(
    ("FFFF", {"age_s": 500}, None),
    ("FFFFF", {"age_s": 64.75}, None),
    ("FFFFF", {}, Finding.UNCLEAR),
    ("FFFFF?", {}, Finding.UNCLEAR),  # in the middle of a leg
    ("FFFFF", {"age_s": 79.75, "is_long": True, "has_deadline": True}, None),
    ("FFFFF", {"age_s": 80, "is_long": True, "has_deadline": True}, Finding.UNCLEAR),
    ("FFFFF", {"age_s": 103.75, "is_long": True}, None),
    ("FFFFF", {"age_s": 104, "is_long": True}, Finding.UNCLEAR),
    ("F" * 11, {"age_s": 30}, None),
    ("F" * 12, {"age_s": 30}, Finding.UNCLEAR),
    ("FFOOE", {}, Finding.NOT_OBEYING),
    ("NOFFN", {}, Finding.NOT_OBEYING),
    ("NSFFF", {}, Finding.NOT_OBEYING),
    ("NUFFF", {}, Finding.NOT_OBEYING),
    ("NYFFF", {}, Finding.NOT_OBEYING),
    ("NDFFF", {}, Finding.NOT_OBEYING),
    ("EEFDFD", {}, Finding.NOT_OBEYING),
    ("NSOFF", {}, Finding.NOT_OBEYING),
    ("SEEEE", {}, Finding.NOT_OBEYING),
    ("SFFFF", {}, Finding.UNCLEAR),
    # Legs that the guard cut, or that had no room, are not the battery's fault.
    ("NNFFF", {}, Finding.UNCLEAR),
    ("NNNNF", {"total": 1.5}, Finding.LIKELY_SOUND),
    ("NNEEE", {"total": 1.5}, Finding.UNTESTED),
    ("NNEEE", {"total": -1.5}, Finding.UNTESTED),
    ("NNEEE", {"total": -1.75}, Finding.UNCLEAR),
    ("NFFOE", {"total": 1.25}, Finding.UNCLEAR),
    ("NFFOE", {"total": 1.5}, Finding.LIKELY_SOUND),
    ("FFFFF", {"total": -1.5, "has_passed_before": True}, Finding.UNTESTED),
    ("FFFFF", {"total": -1.75, "has_passed_before": True}, Finding.UNCLEAR),
)
def test_when_time_runs_out_the_leaning_decides(after, legs, given, expected):
    assert after(legs, **{"age_s": 65, **given})[1] is expected


@pytest.mark.parametrize(
    ("legs", "levels_kw", "battery_kw", "soc_fraction", "expected"),
    [
        ("SS", None, 0, 0.5, None),
        ("SFS", None, 0, 0.5, None),
        ("NSS", None, 0, 0.5, Finding.NOT_OBEYING),
        # A small charge of its own
        ("NSS", None, 0.15, 0.5, Finding.NOT_OBEYING),
        ("NSS", None, 0.25, 0.5, Finding.UNTESTED),
        ("NNSS", None, 1, 0.5, Finding.UNTESTED),
        ("NSS", None, 1.125, 0.5, Finding.NOT_OBEYING),
        ("NUS", None, 0.25, 0.5, Finding.NOT_OBEYING),
        ("SSD", None, 2, 0.5, Finding.NOT_OBEYING),
        # Levels that it may refuse, or not notice
        ("NSS", [1, -0.25, 0.25], 0.15, 0.5, Finding.UNTESTED),
        ("NSS", [1, -0.25, 0.25], -0.25, 0.5, Finding.NOT_OBEYING),
        ("NSS", [1, -0.3, 0.25], 0, 0.5, Finding.NOT_OBEYING),
        ("NSS", [0, 1, 0], 0, 0.875, Finding.UNTESTED),
        ("NSS", [0, -1, 0], 0, 0.125, Finding.UNTESTED),
        ("NSS", [0, -1, 0], 0, 0.875, Finding.NOT_OBEYING),
    ],
)
def test_standing_for_two_legs_needs_an_excuse(after, legs, levels_kw, battery_kw, soc_fraction, expected):
    end = {"battery_kw": battery_kw, "soc_fraction": soc_fraction}
    assert after(legs, levels_kw=levels_kw, end=end)[1] is expected


@pytest.mark.parametrize(("total", "expected"), [(-1.5, Finding.UNTESTED), (-1.75, Finding.UNCLEAR)])
def test_an_excuse_for_standing_does_not_excuse_the_meter(after, total, expected):
    assert after("FSS", total, end={"battery_kw": 0.5})[1] is expected


@pytest.mark.parametrize(("carried", "total", "expected"), [(-2, -3, -5), (-5, -3, -7), (-2, 3, 0)])
def test_only_suspicion_is_carried_and_never_enough_to_convict(after, carried, total, expected):
    assert after("F", total, carried=carried)[0].to_carry == expected


@rows(("O", {}, True), ("FO", {}, False), ("F", {"total": -3}, True), ("F", {"total": -2.75}, False))
def test_it_leans_to_reversed_by_its_legs_or_by_the_meter(after, legs, given, expected):
    assert after(legs, **given)[0].leans_to_reversed is expected


def test_most_delivered_counts_only_what_this_check_asked_for_that_way():
    check = SignCheck.begin([at(0, 9, setpoint_kw=9)], False, 0.0)
    assert check.most_delivered_kw(1) == 0
    for setpoint_kw, battery_kw in [(0, 5), (0.5, 0.25), (1, 0.75), (-1, 2), (-1, -0.5)]:
        check.points.append(at(1, battery_kw, setpoint_kw=setpoint_kw))
    assert (check.most_delivered_kw(1), check.most_delivered_kw(-1)) == (0.75, 0.5)


def test_a_check_with_a_deadline_adds_nothing_to_what_is_carried(after):
    assert after("F", -3, carried=-2, has_deadline=True)[0].to_carry == -2


@rows(
    ("EFF", {}, Finding.SOUND),
    ("EFF", {"total": 4.75}, None),
    ("EFF", {"leg_s": 3.75}, None),
    ("EEF", {}, None),
    ("OFF", {}, None),
    ("YFF", {}, None),
    ("DFF", {}, None),
    ("EFE", {}, None),
    ("EFE", {"has_deadline": True, "age_s": 60}, None),
    ("EFF", {"total": -9}, None),
)
def test_clear_evidence_acquits_four_seconds_into_a_longer_leg(after, legs, given, expected):
    check, finding = after(legs, **{"total": 5, "leg_s": 4, **given})
    assert (finding, len(check.answers)) == (expected, 2)


@rows(
    ("O?", {"age_s": 46}, None),
    ("O?", {"age_s": 46.25}, Finding.NOT_OBEYING),
    ("O?", {"age_s": 26, "write_s": 10}, None),
    ("O?", {"age_s": 26.25, "write_s": 10}, Finding.NOT_OBEYING),
    ("O?", {"age_s": 56, "is_long": True, "leg_s": 10, "write_s": 10}, None),
    ("O?", {"age_s": 56.25, "is_long": True, "leg_s": 10}, Finding.NOT_OBEYING),
    ("O?", {"age_s": 68, "opposes_since_long_leg": True, "leg_s": 2}, None),
    ("O?", {"age_s": 68.25, "opposes_since_long_leg": True, "leg_s": 2}, Finding.NOT_OBEYING),
    ("O?", {"age_s": 70, "opposes_since_long_leg": True, "leg_s": 9}, None),
    ("O?", {"age_s": 70.25, "opposes_since_long_leg": True, "leg_s": 9}, Finding.NOT_OBEYING),
    ("O?", {"has_deadline": False}, None),
    ("FO?", {}, None),
    ("Y?", {}, None),
    ("FFOY?", {}, Finding.NOT_OBEYING),
    ("F?", {"total": -3}, Finding.UNCLEAR),
    ("F?", {"total": -2.75}, None),
)
def test_what_speaks_against_it_is_enough_once_a_verdict_would_be_late(after, legs, given, expected):
    assert after(legs, **{"has_deadline": True, "age_s": 60, **given})[1] is expected


@rows(
    ("F?", {}, None),
    ("F?", {"age_s": 66.25}, Finding.UNCLEAR),
    ("F?", {"meter": Evidence(0, 0, -11.75, 0)}, Finding.UNCLEAR),
    ("F?", {"settled_kw": [(0, 0)]}, Finding.UNCLEAR),
)
def test_a_meter_that_lacks_only_a_clean_long_leg_gets_ten_seconds_more(after, legs, given, expected):
    state = {"has_deadline": True, "is_long": True, "age_s": 66, "leg_s": 10, "settled_kw": [(0, 0), (1, 1)]}
    assert after(legs, **{"total": -12, "meter": Evidence(0, 0, -12, 0), **state, **given})[1] is expected


def test_a_check_has_no_deadline_unless_it_is_given_one(after):
    assert after("O?", age_s=60)[1] is None


def drifting(kw_per_s, every_s=1, battery_kw_per_s=0.0):
    """The last 12 s of a leg that ends at 130 s, as points and an end for `after`."""

    def powers(time_s):
        read_s = time_s - time_s % every_s
        return {"battery_kw": 3 + battery_kw_per_s * (read_s - 130), "grid_kw": kw_per_s * (read_s - 130)}

    return {
        "points": [at(0), *(at(s, **powers(s)) for s in range(118, 130))],
        "end": powers(130),
        "age_s": 30,
    }


@pytest.mark.parametrize(
    ("settled_kw", "drift", "is_reversed"),
    [
        ([(1, 2), (3, 0)], drifting(-0.041), False),  # 1.23 kW over the leg, of the 1.2 kW to spare
        ([(1, 2), (3, 0)], drifting(-0.039), True),
        ([(3, 0), (1, 2)], drifting(0.041), False),
        ([(1, 2), (3, 0)], drifting(-0.041, every_s=4), False),
        ([(1, 2), (3, 0)], drifting(-0.039, every_s=4), True),
        ([(1, 2), (3, 0)], drifting(-1.0, every_s=8), True),  # one change is an appliance's
        ([(1, 2), (3, 0)], drifting(-0.2, battery_kw_per_s=0.2), True),  # the battery's own ramp
        ([(1, 2), (3, 2)], drifting(0.2), False),  # a drift the other way is no evidence
    ],
)
def test_a_cloud_that_is_still_passing_does_not_confirm_a_reversed_meter(
    after, settled_kw, drift, is_reversed
):
    finding = after("FFFF", total=-12, settled_kw=settled_kw, **drift)[1]
    assert (finding is Finding.REVERSED) is is_reversed


@pytest.mark.parametrize(
    "grids_kw",
    [[0.1 * (s % 2 == 0) for s in range(12)], [3.0] * 8 + [0.0, 0.01] * 2],
    ids=["noise", "a step"],
)
def test_neither_noise_nor_a_step_is_a_drift(after, grids_kw):
    points = [at(0), *(at(118 + s, grid_kw=kw + 0.001 * (s % 2)) for s, kw in enumerate(grids_kw))]
    given = {"points": points, "end": {"grid_kw": 0.1 * (grids_kw[0] < 1)}, "settled_kw": [(1, 2), (3, 0)]}
    assert after("FFFF", total=-12, **given)[1] is Finding.REVERSED


def test_a_drift_counts_although_it_began_late(after):
    drift = drifting(-0.2)
    drift["points"] = [at(s, 3, 1.0 + 0.001 * s) for s in (0, 122, 123, 124)] + drift["points"][-5:]
    assert after("FFFF", total=-12, settled_kw=[(1, 2), (3, 0)], **drift)[1] is not Finding.REVERSED
