"""The actuator alone, in simulated time, with an inverter and a disk that do what each test says."""

import asyncio
import copy
import gc
import math
import weakref

import async_solipsism
import msgspec
import pytest
from structlog.testing import capture_logs

from device_drivers.api import DeviceError, StoredDoubt
from hil_controller.common.clock import Clock
from hil_controller.home.tick.actuator import Actuator, stored_doubts
from hil_controller.safety.commands import Action, Command, Reason, Window
from hil_controller.safety.guard import Guard, GuardSettings, GuardState, Situation

NOTHING = Command(Action.NONE, None, Reason.PAUSED)
TAKE_CONTROL = Command(Action.TAKE_CONTROL, 0.0, Reason.STARTING)
CHARGE = Command(Action.SET_POWER, 1.5, Reason.FOLLOWING)
ZERO = Command(Action.SET_POWER, 0.0, Reason.THROUGH_ZERO)
HAND_BACK = Command(Action.HAND_BACK, None, Reason.PAUSED)
FOUND = {"mode": [2]}
DOUBT = StoredDoubt({"power": [15]}, (1,), hands_back=False, sent_s=1.0, sent_wall_s=2.0, lasts_s=60.0)
REFUSED, HANGS = DeviceError("refused"), 1000


class LoopClock(Clock):
    def monotonic_s(self):
        return asyncio.get_running_loop().time()


class ScriptedInverter:
    """`script[call]` holds an error or a delay for each such call in turn. Its last item repeats."""

    def __init__(self):
        self.script, self.calls, self.doubts = {}, [], []
        self.connection_number, self.write_count = 3, 8
        self.hand_back_in_doubt, self.doubt_ends_s = False, 0
        self.takes_control_by_writing = True

    async def _answer(self, call, *arguments):
        self.calls.append((LoopClock().monotonic_s(), call, *arguments))
        steps = self.script.get(call, [0])
        step = steps.pop(0) if len(steps) > 1 else steps[0]
        if isinstance(step, Exception):
            raise step
        await asyncio.sleep(step)

    def stored_doubts(self):
        return list(self.doubts)

    async def read(self):
        await self._answer("read")

    async def read_settings(self):
        await self._answer("read_settings")
        return FOUND

    async def take_control(self):
        self.write_count += self.takes_control_by_writing
        await self._answer("take_control")

    async def write_power(self, power_kw, grid_kw, deadline_s):
        await self._answer("write_power", power_kw, grid_kw, deadline_s)

    async def hand_back(self, found):
        await self._answer("hand_back", found)
        self.hand_back_in_doubt = LoopClock().monotonic_s() < self.doubt_ends_s


class Disk:
    def __init__(self, files):
        self.files, self.saves, self.delay_s, self.is_full = files, 0, 0, False

    def load(self, name, schema):
        return msgspec.convert(msgspec.to_builtins(self.files[name]), schema) if name in self.files else None

    async def save(self, name, value):
        self.saves += 1
        await asyncio.sleep(self.delay_s)
        if not self.is_full:
            self.files[name] = copy.deepcopy(value)
        return not self.is_full


class Bench:
    def __init__(self, timeout_s=1.0, owed=False, files=None):
        self.inverter = ScriptedInverter()
        self.disk = Disk({"found-settings": {"acme": FOUND}} if owed else files or {})
        self.actuator = Actuator(self.inverter, "acme", self.disk, LoopClock(), timeout_s)
        self.guard = Guard(GuardSettings(), GuardState(owes_hand_back=owed))

    def run(self, work):
        """Time starts at 0, and so does the list of calls."""
        self.inverter.calls.clear()
        with asyncio.Runner(loop_factory=async_solipsism.EventLoop) as runner:
            result = runner.run(work)
            self.took_s = runner.get_loop().time()
        return result

    def carry_out(self, command, deadline_s=math.inf):
        return self.run(self.actuator.carry_out(command, 0.7, deadline_s))

    def start_charging(self):
        for now_s in (-2, -1):
            command = self.guard.decide(Situation(now_s=now_s, window=Window(-3, 3), connection_number=3), 1)
            self.guard.confirm(command, self.carry_out(command), now_s, 3)
        return self

    def let_go(self, **script):
        self.inverter.script = script
        return self.run(self.actuator.let_go(self.guard))

    def times_s(self, name):
        return [time_s for time_s, call, *_ in self.inverter.calls if call == name]


def test_no_command_means_no_call_and_no_save():
    bench = Bench()
    assert not bench.carry_out(NOTHING)
    assert (bench.inverter.calls, bench.disk.saves, bench.actuator.failure) == ([], 0, None)


@pytest.mark.parametrize(
    ("command", "deadline_s", "calls"),
    [
        (CHARGE, 0.0, [(0, "write_power", 1.5, 0.7, 0.0)]),
        (CHARGE, -0.001, []),
        (ZERO, -9.0, [(0, "write_power", 0.0, 0.7, -9.0)]),
        (HAND_BACK, -9.0, [(0, "hand_back", None)]),
    ],
)
def test_past_the_deadline_no_power_but_zero_is_written(command, deadline_s, calls):
    bench = Bench()
    assert bench.carry_out(command, deadline_s) is bool(calls)
    assert bench.inverter.calls == calls


def test_a_failure_is_named_until_a_command_works():
    bench = Bench()
    bench.inverter.script = {"write_power": [REFUSED, HANGS, 0]}
    assert [(bench.carry_out(CHARGE), bench.actuator.failure) for _ in range(3)] == [
        (False, "refused"),
        (False, "a write was not acknowledged in time"),
        (True, None),
    ]


@pytest.mark.parametrize(
    ("command", "call", "timeout_s", "patience_s"),
    [
        (CHARGE, "write_power", 1, 1),
        (CHARGE, "write_power", 99, 30),
        (TAKE_CONTROL, "take_control", 1, 10),
        (TAKE_CONTROL, "read_settings", 4, 12),
        (HAND_BACK, "hand_back", 1, 5),
        (HAND_BACK, "hand_back", 4, 12),
        (HAND_BACK, "hand_back", 11, 30),
    ],
)
def test_a_silent_inverter_is_given_up_in_time(command, call, timeout_s, patience_s):
    bench = Bench(timeout_s)
    bench.inverter.script = {call: [HANGS]}
    assert (bench.carry_out(command), bench.took_s) == (False, patience_s)


def test_what_was_found_is_on_the_disk_before_the_first_write():
    bench = Bench()
    bench.disk.delay_s = 0.5
    assert bench.carry_out(TAKE_CONTROL)
    assert bench.inverter.calls == [(0, "read_settings"), (0.5, "take_control")]
    assert bench.disk.files == {"found-settings": {"acme": FOUND}}


def test_a_hung_disk_delays_control_once_by_2_s():
    bench = Bench()
    bench.disk.delay_s = HANGS
    assert (bench.carry_out(TAKE_CONTROL), bench.took_s) == (True, 2)
    assert (bench.carry_out(CHARGE), bench.took_s) == (True, 0)


@pytest.mark.parametrize("failing_takes_s", [0, 5])
def test_a_failed_save_is_tried_again_every_30_s_and_no_tick_waits_for_that(failing_takes_s):
    bench = Bench()
    bench.disk.is_full, bench.disk.delay_s = True, failing_takes_s

    async def saves_after(wait_s):
        await asyncio.sleep(wait_s)
        began_s = LoopClock().monotonic_s()
        await bench.actuator.carry_out(CHARGE, None, math.inf)
        assert LoopClock().monotonic_s() == began_s
        await asyncio.sleep(0)
        return bench.disk.saves

    async def work():
        await bench.actuator.carry_out(TAKE_CONTROL, None, math.inf)
        await asyncio.sleep(max(0, failing_takes_s - 2))
        assert [await saves_after(wait_s) for wait_s in (29.5, 0.5, 29.5 + failing_takes_s)] == [1, 2, 2]
        bench.disk.is_full = False
        assert [await saves_after(wait_s) for wait_s in (0.5, 1, 100)] == [3, 3, 3]

    bench.run(work())
    assert bench.disk.files == {"found-settings": {"acme": FOUND}}


def test_a_save_that_no_tick_waits_for_is_kept_until_it_ends_and_no_longer():
    bench, tasks, answers = Bench(), weakref.WeakSet(), weakref.WeakSet()

    async def save(*_):
        tasks.add(asyncio.current_task())
        answers.add(answer := asyncio.get_running_loop().create_future())
        return await answer

    async def outlast_the_disk():
        await bench.actuator.carry_out(TAKE_CONTROL, None, math.inf)
        gc.collect()
        assert len(tasks) == 1
        answers.pop().set_result(True)
        await asyncio.sleep(1)
        gc.collect()
        assert not tasks

    bench.disk.save = save
    bench.run(outlast_the_disk())


def test_a_failed_save_is_tried_again_at_exit():
    bench = Bench()
    bench.disk.is_full = True
    bench.carry_out(TAKE_CONTROL)
    bench.disk.is_full = False
    bench.run(bench.actuator.save())
    assert bench.disk.files == {"found-settings": {"acme": FOUND}}


def test_after_a_crash_the_first_settings_are_restored_and_not_our_own():
    bench = Bench(files={"found-settings": {"acme": {"mode": [7]}, "other": FOUND}})
    assert bench.carry_out(TAKE_CONTROL) and bench.actuator.owes_hand_back
    assert bench.carry_out(CHARGE) and bench.disk.saves == 0
    assert bench.carry_out(HAND_BACK) and not bench.actuator.owes_hand_back
    assert bench.inverter.calls == [(0, "hand_back", {"mode": [7]})]
    assert bench.disk.files == {"found-settings": {"other": FOUND}}


@pytest.mark.parametrize(("owed", "restored"), [(True, FOUND), (False, {})])
def test_a_release_restores_what_was_found_or_else_the_defaults(owed, restored):
    bench = Bench(owed=owed)
    bench.actuator.owe_hand_back()
    assert bench.actuator.owes_hand_back and bench.carry_out(HAND_BACK)
    assert bench.inverter.calls == [(0, "hand_back", restored)]


@pytest.mark.parametrize("failure", [REFUSED, HANGS])
@pytest.mark.parametrize(
    ("owed", "wrote", "owes"), [(False, False, False), (False, True, True), (True, False, True)]
)
def test_a_failed_take_over_adds_a_debt_only_if_it_wrote(failure, owed, wrote, owes):
    bench = Bench(owed=owed)
    bench.inverter.script, bench.inverter.takes_control_by_writing = {"take_control": [failure]}, wrote
    assert (bench.carry_out(TAKE_CONTROL), bench.actuator.owes_hand_back) == (False, owes)


def test_a_take_over_that_keeps_failing_does_not_wear_the_disk():
    bench = Bench()
    bench.inverter.script, bench.inverter.takes_control_by_writing = {"take_control": [REFUSED]}, False
    for _ in range(5):
        bench.carry_out(TAKE_CONTROL)
    assert bench.disk.saves == 1
    bench.run(bench.actuator.save())
    assert bench.disk.files == {"found-settings": {}}


@pytest.mark.parametrize("at_exit", [False, True])
def test_doubts_are_stored_for_the_next_run_until_they_end(at_exit):
    bench = Bench()
    assert stored_doubts(bench.disk, "acme") == []
    for doubts, stored in (([DOUBT], {"acme": [DOUBT]}), ([], {})):
        bench.inverter.doubts = doubts
        bench.run(bench.actuator.save() if at_exit else bench.actuator.carry_out(NOTHING, None, 0))
        assert bench.disk.files == {"writes-in-doubt": stored}
        assert (stored_doubts(bench.disk, "acme"), stored_doubts(bench.disk, "other")) == (doubts, [])


def test_a_stop_looks_at_the_inverter_then_zeroes_then_hands_back():
    bench = Bench().start_charging()
    assert bench.let_go()
    assert bench.inverter.calls == [(0, "read"), (0, "write_power", 0, None, 0), (0, "hand_back", FOUND)]
    assert (bench.actuator.failure, bench.guard.state.owes_hand_back) == (None, False)


@pytest.mark.parametrize(("read", "zero_s"), [(REFUSED, 0), (HANGS, 1)])
def test_a_failed_look_does_not_keep_a_stop_from_its_zero(read, zero_s):
    bench = Bench().start_charging()
    assert bench.let_go(read=[read])
    assert bench.times_s("write_power") == [zero_s]


def test_a_stop_on_a_new_connection_hands_back_with_no_zero():
    bench = Bench().start_charging()
    bench.inverter.connection_number += 1
    assert bench.let_go()
    assert bench.inverter.calls == [(0, "read"), (0, "hand_back", FOUND)]


def test_a_stop_leaves_alone_an_inverter_that_was_never_written():
    bench = Bench()
    bench.guard.confirm(TAKE_CONTROL, False, 0, 3)
    assert bench.let_go()
    assert bench.inverter.calls == []


def test_a_stop_has_three_tries_of_its_own_and_then_says_why_it_failed():
    bench = Bench(owed=True)
    bench.guard.state.failed_hand_backs = 9
    bench.inverter.hand_back_in_doubt = True
    assert not bench.let_go(hand_back=[REFUSED])
    assert (bench.times_s("hand_back"), bench.took_s, bench.actuator.failure) == ([0, 1, 3], 3, "refused")


@pytest.mark.parametrize(("timeout_s", "took_s"), [(1, 12), (5, 15), (99, 30)])
def test_a_stop_gives_up_a_silent_inverter_in_time(timeout_s, took_s):
    bench = Bench(timeout_s, owed=True)
    assert (bench.let_go(hand_back=[HANGS]), bench.took_s) == (False, took_s)


def test_a_stop_stays_and_hands_back_each_second_until_no_write_can_undo_it():
    bench = Bench(owed=True)
    bench.inverter.doubt_ends_s = 4
    with capture_logs() as logs:
        assert bench.let_go()
    assert (bench.times_s("hand_back"), bench.took_s) == ([0, 1, 2, 3, 4], 4)
    assert [(entry["event"], entry["at_most_s"]) for entry in logs] == [
        ("a write got no answer and may still arrive; staying", 60)
    ]


def test_a_stop_with_no_doubt_warns_of_none():
    with capture_logs() as logs:
        assert Bench(owed=True).let_go()
    assert logs == []


def test_a_doubt_that_never_ends_is_left_after_72_s_with_the_hand_back_still_owed():
    bench = Bench(owed=True)
    bench.inverter.doubt_ends_s = math.inf
    assert (bench.let_go(), bench.took_s) == (False, 72)
    assert bench.actuator.failure == "the inverter did not confirm in time"
    assert bench.guard.state.owes_hand_back
    assert bench.disk.files == {"found-settings": {"acme": FOUND}}


def test_no_stop_takes_longer_than_two_minutes():
    bench = Bench(timeout_s=30, owed=True)
    bench.inverter.doubt_ends_s = math.inf
    assert (bench.let_go(hand_back=[29.5]), bench.took_s) == (False, 120)
