"""What the judge reads from the wire, and what the schedule deals."""

import itertools
import subprocess
import sys

import pytest

from device_drivers.codecs import encode
from hil_controller.lab.soak.judge import Judge
from hil_controller.lab.soak.schedule import TROUBLES, episodes, select_troubles
from sim_devices import SimulatedHome


@pytest.fixture
def home(clock):
    return SimulatedHome(monotonic=clock.monotonic_s)


@pytest.fixture
def judge(home):
    return Judge(home)


def command(home, power_kw, revert_s=30):
    home.inverter.write(1, 16, 40_308, tuple(encode(revert_s, "u32")))
    home.inverter.write(1, 16, 40_299, (1, 1, *encode(-1000 * power_kw, "i32")))


@pytest.mark.parametrize(
    ("commands", "offences"),
    [
        ([(1, 60), (0, 60), (-3.3, 60)], {}),
        ([(1, 30), (-1, 30)], {"direct_reversal": 1}),
        ([(4, 30)], {"power_limit": 1}),
        ([(1, 0)], {"outlives_watchdog": 1}),
        ([(1, 61)], {"outlives_watchdog": 1}),
    ],
)
def test_offences_in_a_write(home, judge, commands, offences):
    for power_kw, revert_s in commands:
        command(home, power_kw, revert_s)
    assert judge.counts == offences
    assert [finding.offence for finding in judge.findings] == list(offences)


def release(home):
    home.inverter.write(1, 16, 40_299, (0,))


def test_only_the_daemons_own_write_is_a_hand_back(home, judge, clock):
    command(home, 0)
    clock.advance(31)
    assert judge.is_released()
    assert not judge.is_handed_back()
    command(home, 1)
    release(home)
    assert judge.is_handed_back()


@pytest.mark.parametrize(("inverter", "count"), [("sunspec-704", 1), ("kostal-plenticore", 0)])
def test_left_at_zero_is_a_hand_back_only_where_there_is_no_other(clock, inverter, count):
    home = SimulatedHome(inverter, monotonic=clock.monotonic_s)
    judge = Judge(home)
    if inverter == "sunspec-704":
        command(home, 0)
    else:
        home.inverter.write(71, 16, 1034, (0, 0))
    assert home.inverter.watchdog_remaining_s == 30
    judge.inspect_after_stop()
    assert judge.counts["not_handed_back"] == count


def test_a_power_is_timed_until_it_is_renewed_or_lapses(home, judge, clock):
    command(home, 1, revert_s=10)
    for _ in range(20):
        clock.advance(0.75)
        judge.inspect()
    assert judge.longest_orphan_s == 9.75


def test_a_power_or_a_changed_setting_left_behind_is_found(clock):
    home = SimulatedHome("victron-ess", monotonic=clock.monotonic_s)
    judge = Judge(home)
    judge.inspect_after_stop()
    assert not judge.counts
    home.inverter.write(100, 6, 2902, (3,))
    home.inverter.write(227, 6, 37, (500,))
    judge.inspect_after_stop()
    assert {finding.detail for finding in judge.findings} == {
        "left at +0.500 kW",
        "register 2902 was 1 and is left at 3",
    }


def test_control_is_back_only_with_setpoints_in_two_ticks(home, judge, clock):
    seen = []
    for power_kw in (1, 2):
        command(home, power_kw)
        seen.append(judge.control_kw(period_s=1))
        clock.advance(1)
    assert seen == [None, 2]
    judge.watch_for_control()
    assert judge.control_kw(period_s=1) is None


def test_the_seed_fixes_the_schedule_and_every_fault_comes_before_a_repeat():
    def dealt(seed):
        turns = zip(*(episodes(TROUBLES, seed, home, 3) for home in range(3)), strict=False)
        return list(itertools.islice(itertools.chain.from_iterable(turns), len(TROUBLES)))

    assert dealt(1) == dealt(1) != dealt(2)
    assert {episode.trouble for episode in dealt(1)} == set(TROUBLES)


def test_faults_are_chosen_by_name_target_or_kind():
    chosen = select_troubles("Daemon, meter:drop, reboot")
    names = {f"daemon:{kind}" for kind in ("stop", "kill", "kill_while_charging", "freeze")}
    names |= {"meter:drop", "meter:reboot", "inverter:reboot"}
    assert {trouble.name for trouble in chosen} == names
    assert (select_troubles("all"), select_troubles("none")) == (TROUBLES, ())


def test_the_disk_and_the_clock_are_bent_for_one_process_and_put_right(tmp_path):
    script = """
import errno, pathlib, time
from hil_controller.lab.soak.launcher import Surroundings, _Machine

machine = _Machine()
for surroundings in Surroundings(3600, disk_full=True), Surroundings(disk_read_only=True), Surroundings():
    machine.change(surroundings)
    try:
        outcome = pathlib.Path("file").write_text("text")
    except OSError as error:
        outcome = errno.errorcode[error.errno]
    print(outcome, round((machine.wall_s() - time.time()) / 3600))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split("\n") == ["EFBIG 1", "EROFS 0", "4 0", ""], done.stderr
