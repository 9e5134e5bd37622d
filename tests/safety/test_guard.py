import math
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil_controller.safety.commands import Action, Reason, Window
from hil_controller.safety.guard import Guard, GuardSettings, GuardState, Situation

WIDE = Window(-3.0, 3.0)


class Bench:
    """A guard, ticking once a second, with an inverter that acknowledges unless told not to."""

    def __init__(self, owes_hand_back=False, answer_s=0.0, **guard_settings):
        self.guard = Guard(GuardSettings(**guard_settings), GuardState(owes_hand_back=owes_hand_back))
        self.now_s = 100.0
        self.answer_s = answer_s

    def tick(self, wanted_kw, acknowledged=True, **situation):
        self.now_s += 1
        situation = Situation(now_s=self.now_s, **{"window": WIDE, "battery_kw": 0.0, **situation})
        command = self.guard.decide(situation, wanted_kw)
        self.guard.confirm(command, acknowledged, self.now_s + self.answer_s, situation.connection_number)
        return command

    def powers(self, *wanted_kw, **situation):
        return [self.tick(each, **situation).power_kw for each in wanted_kw]


def running_at(power_kw, **guard_settings):
    """That setpoint was acknowledged in the tick that has just ended."""
    bench = Bench(**guard_settings)
    assert any(bench.tick(power_kw).power_kw == power_kw for _ in range(10))
    return bench


@pytest.fixture
def charging():
    bench = Bench()
    assert bench.powers(1, 1) == [0, 1]
    return bench


@pytest.mark.parametrize("now_s", [0.0, 100.0])
def test_control_is_taken_at_zero(now_s):
    command = Guard(GuardSettings(), GuardState()).decide(Situation(now_s=now_s, window=WIDE), 2.0)
    assert command == (Action.TAKE_CONTROL, 0, Reason.STARTING)


def test_with_no_dwell_a_zero_stands_until_the_next_tick_however_soon():
    assert running_at(1, answer_s=0.99).powers(-1, -1) == [0, -1]


def test_a_dwell_ends_on_the_second():
    assert running_at(1, zero_dwell_s=2.0).powers(-1, -1, -1) == [0, 0, -1]


def test_the_dwell_counts_from_the_acknowledgement():
    assert running_at(1, zero_dwell_s=2.0, answer_s=0.01).powers(-1, -1, -1, -1) == [0, 0, 0, -1]


def test_small_powers_have_a_direction_too():
    assert running_at(0.01).powers(-0.01, -0.01, 0.01, 0.01) == [0, -0.01, 0, 0.01]


def test_a_reversal_rests_at_zero_for_one_tick(charging):
    assert charging.powers(-2, -2, 2, 2) == [0, -2, 0, 2]


def test_the_dwell_holds_back_the_other_direction_only():
    bench = Bench(zero_dwell_s=2.5)
    assert bench.powers(1, 1, 1, 1) == [0, 0, 0, 1]
    assert bench.powers(0, 1, -1, -1, -1, -1) == [0, 1, 0, 0, 0, -1]


def test_the_settle_option_waits_for_measured_power():
    bench = Bench(zero_settle_kw=0.1)
    bench.powers(1, 1)
    assert bench.powers(-1, -1, -1, battery_kw=0.4) == [0, 0, 0]
    assert bench.powers(-1, battery_kw=-0.11) + bench.powers(-1, battery_kw=None) == [0, 0]
    assert bench.powers(-1, battery_kw=0.1) == [-1]


def test_a_zero_that_was_not_acknowledged_does_not_count(charging):
    assert charging.tick(-1, acknowledged=False).power_kw == 0
    assert charging.powers(-1, -1) == [0, -1]


@pytest.mark.parametrize("event", [{"connection_number": 1}, {"in_control": False}])
def test_after_a_reconnect_or_a_reboot_control_is_taken_again(charging, event):
    assert charging.tick(1, **event) == (Action.TAKE_CONTROL, 0, Reason.DIRECTION_UNKNOWN)


@pytest.mark.parametrize(("gap_s", "action"), [(5.0, Action.SET_POWER), (5.01, Action.TAKE_CONTROL)])
def test_after_a_stall_of_over_5_s_control_is_taken_again(charging, gap_s, action):
    charging.now_s += gap_s - 1
    assert charging.tick(1).action is action


def test_a_failed_setpoint_is_followed_by_a_zero_and_a_failed_zero_by_taking_control(charging):
    assert [charging.tick(1, acknowledged=False)[:2] for _ in range(4)] == [
        (Action.SET_POWER, 1),
        (Action.SET_POWER, 0),
        (Action.TAKE_CONTROL, 0),
        (Action.TAKE_CONTROL, 0),
    ]


def test_control_that_was_taken_on_a_new_connection_is_kept(charging):
    assert charging.powers(1, 1, 1, connection_number=7) == [0, 1, 1]


@pytest.mark.parametrize("blind", [Reason.NO_METER, Reason.LATE, Reason.METER_FROZEN, Reason.NO_INVERTER])
def test_blind_it_holds_two_ticks_then_zeroes_then_hands_back(charging, blind):
    commands = [charging.tick(2, blind=blind) for _ in range(33)]
    assert [command.action for command in commands] == (
        [Action.NONE] * 2 + [Action.SET_POWER] * 28 + [Action.HAND_BACK] + [Action.NONE] * 2
    )
    assert {command[1:] for command in commands} == {(None, blind), (0, blind)}


def test_without_a_window_it_is_blind(charging):
    assert [charging.tick(2, window=None) for _ in range(3)] == [
        (Action.NONE, None, Reason.NO_INVERTER),
        (Action.NONE, None, Reason.NO_INVERTER),
        (Action.SET_POWER, 0, Reason.NO_INVERTER),
    ]


def test_one_good_tick_renews_the_hold(charging):
    for _ in range(2):
        assert charging.powers(1, 1, blind=Reason.NO_METER) + charging.powers(1) == [None, None, 1]


@pytest.mark.parametrize("edge_kw", [-3, 3])
def test_a_setpoint_at_the_edge_of_the_window_may_be_held(edge_kw):
    assert running_at(edge_kw).tick(0, blind=Reason.NO_METER).action is Action.NONE
    assert running_at(edge_kw).powers(edge_kw * 0.9, may_change=False) == [edge_kw]


@pytest.mark.parametrize("situation", [{"may_change": False}, {"blind": Reason.NO_METER}], ids=str)
@pytest.mark.parametrize("held_kw", [-2.0, 2.0])
def test_a_setpoint_stands_until_it_leaves_the_hold_window(held_kw, situation):
    def in_force_kw(edge_kw):
        bench = running_at(held_kw)
        bench.tick(held_kw, window=Window(-1.8, 1.8), hold_window=Window(-edge_kw, edge_kw), **situation)
        return bench.guard.state.in_force_kw

    assert (in_force_kw(2.0), in_force_kw(1.99)) == (held_kw, 0)


def test_a_setpoint_that_may_not_stand_is_lowered_even_by_less_than_the_dead_band():
    assert running_at(2.0, dead_band_kw=0.1).powers(2.0, window=Window(-3, 1.98)) == [1.98]


def test_a_new_setpoint_gains_nothing_from_the_hold_window(charging):
    assert charging.powers(2.5, window=Window(-1.8, 1.8), hold_window=WIDE) == [1.8]


def test_skipped_ticks_use_up_the_hold(charging):
    assert charging.tick(1, blind=Reason.LATE, skipped_ticks=2).power_kw == 0


def test_a_hold_ends_when_the_battery_is_full(charging):
    assert charging.tick(1, blind=Reason.NO_METER, window=Window(-3, 0)).power_kw == 0


def test_blind_from_the_start_it_writes_nothing_unless_a_crash_left_a_setpoint():
    assert Bench().tick(1, blind=Reason.NO_METER).action is Action.NONE
    assert Bench(owes_hand_back=True).tick(1, blind=Reason.NO_METER)[:2] == (Action.TAKE_CONTROL, 0)


@pytest.mark.parametrize("wanted_kw", [math.nan, math.inf, -math.inf, None])
def test_nonsense_from_the_law_becomes_zero(charging, wanted_kw):
    assert charging.tick(wanted_kw) == (Action.SET_POWER, 0, Reason.NO_SCHEDULE)


NARROW = Window(-0.5, 0.5, Reason.BATTERY_EMPTY, Reason.BATTERY_FULL)


@pytest.mark.parametrize(
    ("window", "wanted_kw", "power_kw", "reason"),
    [
        (NARROW, 2, 0.5, Reason.BATTERY_FULL),
        (NARROW, 0.5, 0.5, Reason.BATTERY_FULL),
        (NARROW, 0.49, 0.49, Reason.FOLLOWING),
        (NARROW, -0.49, -0.49, Reason.FOLLOWING),
        (NARROW, -0.5, -0.5, Reason.BATTERY_EMPTY),
        (NARROW, -2, -0.5, Reason.BATTERY_EMPTY),
        (Window(-0.5, 0.5), 0.6, 0.5, Reason.POWER_LIMIT),
        (Window(-0.5, 0.5), -0.6, -0.5, Reason.POWER_LIMIT),
        # At rest, a full or an empty battery is worth naming, and a power limit is not.
        (NARROW._replace(max_kw=0), 0, 0, Reason.BATTERY_FULL),
        (NARROW._replace(min_kw=0), 0, 0, Reason.BATTERY_EMPTY),
        (Window(0, 0), 0, 0, Reason.FOLLOWING),
    ],
)
def test_a_limit_is_kept_and_named(window, wanted_kw, power_kw, reason):
    assert running_at(0).tick(wanted_kw, window=window) == (Action.SET_POWER, power_kw, reason)


@pytest.mark.parametrize(
    ("wanted_kw", "situation", "reason"),
    [
        (2, {}, Reason.FOLLOWING),
        (0, {}, Reason.THROUGH_ZERO),
        (-1, {}, Reason.THROUGH_ZERO),
        (0, {"directions_in_doubt": (-1, 1)}, Reason.THROUGH_ZERO),
        (1, {"window": NARROW._replace(max_kw=0)}, Reason.BATTERY_FULL),
        (2, {"may_change": False}, Reason.SPARING_WRITES),
        (1, {"may_change": False}, Reason.FOLLOWING),
    ],
)
def test_the_reason_while_charging_at_1_kw(charging, wanted_kw, situation, reason):
    assert charging.tick(wanted_kw, **situation).reason is reason


def test_zero_has_no_sign():
    assert str(running_at(0).tick(-1, window=Window(-0.0, 3)).power_kw) == "0.0"


def test_a_pause_zeroes_first_but_off_grid_does_not(charging):
    assert [charging.tick(1, let_go=Reason.PAUSED) for _ in range(3)] == [
        (Action.SET_POWER, 0, Reason.PAUSED),
        (Action.HAND_BACK, None, Reason.PAUSED),
        (Action.NONE, None, Reason.PAUSED),
    ]
    charging.powers(1, 1)
    assert charging.tick(1, let_go=Reason.OFF_GRID).action is Action.HAND_BACK


def test_a_refused_hand_back_is_retried_without_a_flood(charging):
    actions = [charging.tick(1, acknowledged=False, let_go=Reason.INVERTER_FAULT).action for _ in range(20)]
    assert [tick for tick, action in enumerate(actions) if action is Action.HAND_BACK] == [0, 1, 2, 7, 12, 17]


def test_a_hand_back_that_works_renews_the_quick_tries(charging):
    doubt = {"let_go": Reason.OFF_GRID, "hand_back_in_doubt": True}
    answers = [False, False, True, False, False, False, False]
    actions = [charging.tick(1, acknowledged=answer, **doubt).action for answer in answers]
    assert actions == [Action.HAND_BACK] * 6 + [Action.NONE]


def test_blind_after_a_failed_hand_back_it_finishes_that_and_does_not_take_control(charging):
    charging.tick(1, acknowledged=False, let_go=Reason.OFF_GRID)
    commands = {charging.tick(1, acknowledged=False, blind=Reason.NO_METER) for _ in range(20)}
    assert commands == {(Action.HAND_BACK, None, Reason.NO_METER), (Action.NONE, None, Reason.NO_METER)}


@pytest.mark.parametrize("reason", [Reason.OFF_GRID, Reason.INVERTER_FAULT, Reason.INVERTER_ASLEEP])
def test_an_inverter_that_is_not_running_gets_no_zero(charging, reason):
    assert charging.tick(1, let_go=reason).action is Action.HAND_BACK


def test_a_write_in_doubt_bars_the_other_direction_until_a_zero_has_followed_its_end(charging):
    assert charging.powers(2, 1, directions_in_doubt=(1,)) == [2, 1]
    for _ in range(3):
        assert charging.tick(-1, directions_in_doubt=(1,)) == (Action.SET_POWER, 0, Reason.WRITE_IN_DOUBT)
    assert charging.powers(-1, -1) == [0, -1]


def test_a_discharge_in_doubt_bars_charging():
    assert running_at(-1).powers(1, 1, 1, directions_in_doubt=(-1,)) == [0, 0, 0]


def test_a_stored_state_that_names_no_doubts_has_none():
    guard = Guard(GuardSettings(), GuardState(armed=True, in_force_kw=0.0, direction=0))
    assert guard.decide(Situation(now_s=1, window=WIDE), 1) == (Action.SET_POWER, 1, Reason.FOLLOWING)


def test_the_end_of_a_doubt_does_not_interrupt_its_own_direction(charging):
    assert charging.powers(1, directions_in_doubt=(1,)) + charging.powers(1) == [1, 1]


def test_a_hand_back_in_doubt_is_repeated(charging):
    charging.tick(1, let_go=Reason.OFF_GRID)
    assert charging.tick(1, let_go=Reason.OFF_GRID, hand_back_in_doubt=True).action is Action.HAND_BACK
    assert charging.tick(1, let_go=Reason.OFF_GRID).action is Action.NONE


@pytest.mark.parametrize(("untouched", "action"), [(True, Action.NONE), (False, Action.HAND_BACK)])
def test_a_failed_take_over_is_handed_back_only_if_it_wrote(untouched, action):
    bench = Bench()
    bench.tick(1, acknowledged=False, untouched=True)
    assert bench.tick(1, let_go=Reason.PAUSED, untouched=untouched).action is action


def test_a_slow_inverter_keeps_its_setpoint_unless_a_limit_forbids_it():
    bench = Bench(min_write_interval_s=2.5, dead_band_kw=0.1)
    assert bench.powers(1, 1, 1, 1, 2, 2, 2) == [0, 0, 0, 1, 1, 1, 2]
    assert bench.powers(2.05, 2.05, 2.05, 2.05) == [2] * 4
    assert bench.powers(3, may_change=False) == [2]
    assert bench.powers(1, may_change=False, window=Window(-3, 1)) == [0]


def test_with_the_budget_spent_zero_is_chosen_when_it_is_nearer(charging):
    assert charging.powers(0.6, 0.3, 0.3, may_change=False) == [1, 0, 0]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("wanted_kw", "power_kw"), [(0.37, 0), (0.375, 1)])
def test_zero_must_be_nearer_by_more_than_the_dead_band(sign, wanted_kw, power_kw):
    bench = running_at(sign, dead_band_kw=0.25)
    assert bench.powers(sign * wanted_kw, may_change=False) == [sign * power_kw]


def test_a_change_of_the_whole_dead_band_is_written():
    assert running_at(1, dead_band_kw=0.25).powers(1.24, 0.76, 1.25, 1.0) == [1, 1, 1.25, 1]


def test_the_dead_band_does_not_hold_back_a_zero():
    bench = running_at(1, dead_band_kw=0.25)
    assert bench.powers(0.1, 0) == [0.1, 0]


@pytest.mark.parametrize(("wanted_kw", "powers_kw"), [(2, [1, 2]), (0.1, [1, 0.1]), (0, [1, 0])])
def test_a_change_waits_for_the_write_interval_and_no_longer(wanted_kw, powers_kw):
    assert running_at(1, min_write_interval_s=2.0).powers(wanted_kw, wanted_kw) == powers_kw


def test_a_write_interval_counts_from_the_acknowledgement():
    assert running_at(1, min_write_interval_s=0.5, answer_s=0.75).powers(2, 2) == [1, 2]


def test_with_no_write_interval_even_a_late_acknowledgement_holds_nothing_back(charging):
    charging.answer_s = 1.25
    assert charging.powers(2, 3) == [2, 3]


def rarely(strategy, usually):
    return st.one_of(*[st.just(usually)] * 5, strategy)


TICKS = st.lists(
    st.fixed_dictionaries(
        {
            "wanted_kw": st.one_of(st.floats(-5, 5), st.sampled_from([-1.0, 1.0]), st.floats(), st.none()),
            "outcome": st.sampled_from(["acknowledged"] * 6 + ["lost", "applied unacknowledged"]),
            "gap_s": st.sampled_from([1.0] * 6 + [0.3, 3.0, 20.0]),
            "reconnect": st.sampled_from([False] * 9 + [True]),
            "blind": st.sampled_from([None] * 8 + [Reason.NO_METER, Reason.LATE]),
            "let_go": st.sampled_from([None] * 14 + [Reason.PAUSED, Reason.OFF_GRID]),
            "window": rarely(st.builds(Window, st.floats(-3, 0), st.floats(0, 3)), WIDE),
            "may_change": st.sampled_from([True] * 5 + [False]),
        }
    ),
    min_size=15,
    max_size=40,
)


@settings(max_examples=80)
@given(
    TICKS, st.sampled_from([0.0, 2.5]), st.sampled_from([0.0, 0.0, 3.0]), st.sampled_from([None, -2.0, 2.0])
)
def test_the_rules_hold_on_the_inverters_side_whatever_happens(ticks, dwell_s, interval_s, left_by_crash_kw):
    guard_settings = GuardSettings(zero_dwell_s=dwell_s, min_write_interval_s=interval_s)
    guard = Guard(guard_settings, GuardState(owes_hand_back=left_by_crash_kw is not None))
    applied = [(0.0, left_by_crash_kw)]
    now_s, connection, blind_ticks = 10.0, 0, 0
    for tick in ticks:
        now_s += tick["gap_s"]
        connection += tick["reconnect"]
        blind_ticks = blind_ticks + 1 if tick["blind"] else 0
        shared = {name: tick[name] for name in ("blind", "let_go", "window", "may_change")}
        command = guard.decide(
            Situation(now_s=now_s, connection_number=connection, **shared), tick["wanted_kw"]
        )
        if command.power_kw:
            assert tick["window"].min_kw <= command.power_kw <= tick["window"].max_kw
            assert not (tick["blind"] or tick["let_go"] or tick["reconnect"])
        if blind_ticks > 2 and applied[-1][1] and not guard.state.failed_hand_backs:
            assert command.action is not Action.NONE
        if command.action is not Action.NONE and tick["outcome"] != "lost":
            applied.append((now_s, command.power_kw))
        guard.confirm(command, tick["outcome"] == "acknowledged", now_s, connection)
        assert guard.state.owes_hand_back or applied[-1][1] is None

    moves = [index for index, (_, power_kw) in enumerate(applied) if power_kw]
    for before, after in pairwise(moves):
        if (applied[before][1] > 0) != (applied[after][1] > 0):
            assert applied[after - 1][1] == 0
            assert applied[after][0] - applied[before + 1][0] >= dwell_s - 1e-9
