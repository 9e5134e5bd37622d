"""Each check, met by the daemon as it is and failed by the daemon with one rule taken out."""

import math
from dataclasses import replace
from functools import partial
from typing import get_args

import pytest

from device_drivers import DeviceError
from device_drivers.inverter import ProfileInverter
from hil_controller.broadcast.acceptance import Acceptor
from hil_controller.control import compensated
from hil_controller.home.commissioning.record import Facts, InverterRecord
from hil_controller.home.daemon import Home
from hil_controller.home.records import OwnerControls
from hil_controller.home.tick import pilot
from hil_controller.home.tick.sampler import Sampler
from hil_controller.lab.soak.judge import Offence
from hil_controller.lab.soak.presentation import summary
from hil_controller.safety import guard
from hil_controller.safety.ac_mirror import AcMirror
from hil_controller.safety.commands import Reason, Window
from hil_controller.safety.frozen_meter import FrozenMeterWatch
from hil_controller.safety.watches import Override, Watches
from tests.soak.lock_step import soak


def wrap(patch, owner, name, wrapper):
    """`wrapper` gets the original, and then its arguments."""
    original = getattr(owner, name)
    patch.setattr(owner, name, lambda *arguments: wrapper(original, *arguments))


def without_verdict(reason):
    def remove(patch):
        wrap(patch, Watches, "_suspend", lambda suspend, *given: given[-1] is reason or suspend(*given))

    return remove


def no_zero_rule(patch):
    patch.setattr(guard.Guard, "_must_wait_at_zero", lambda *_: False)


def no_rating(patch):
    patch.setattr(pilot, "power_window", lambda *_: Window(-9.0, 9.0))


def no_charge_window(patch):
    patch.setattr(pilot, "power_window", lambda *_: Window(-3.3, 3.3))


def hour_long_watchdog(patch):
    wrap(patch, ProfileInverter, "_composer", lambda make, *given: replace(make(*given), revert_s=3600))


def last_reading_stands_in(patch):
    readings = []

    async def sample(original, *arguments):
        taken = await original(*arguments)
        readings.extend(filter(None, [taken.meter]))
        return taken._replace(meter=readings[-1])

    wrap(patch, Sampler, "sample", sample)


def no_frozen_meter_rule(patch):
    patch.setattr(FrozenMeterWatch, "update", lambda *_: False)


def stays_at_zero_while_blind(patch):
    patch.setattr(guard, "HAND_BACK_AFTER_S", math.inf)


def leaves_it_to_the_watchdog(patch):
    async def nothing(*_, **__):
        pass

    patch.setattr(ProfileInverter, "hand_back", nothing)


def no_status_rule(patch):
    patch.setattr(pilot, "_STATUS_REASONS", {})


def one_try_at_a_hand_back(patch):
    patch.setattr(guard, "QUICK_HAND_BACK_TRIES", 1)
    patch.setattr(guard, "HAND_BACK_RETRY_S", math.inf)


def zero_first_off_grid(patch):
    patch.setattr("device_drivers.inverter._NO_ZERO", ())


def no_retry_rule(patch):
    patch.setattr(Watches, "reason_to_let_go", lambda watches, _: watches.verdict)


def forgets_a_reversal(patch):
    def reason(watches, now_s):
        watches.verdict = watches.verdict if watches.retry.is_running(now_s) else None
        return watches.verdict

    patch.setattr(Watches, "reason_to_let_go", reason)


def takes_a_shortfall_for_disobedience(patch):
    patch.setattr(Watches, "_learn", lambda watches, *given: watches._suspend(given[1], Reason.NOT_OBEYING))


def rests_the_battery(patch):
    patch.setattr(compensated.CompensatedLaw, "_decide", lambda _, seen: 0.0 * seen.grid_kw + 0.01)


def checks_for_ever(patch):
    patch.setattr(Watches, "override", Override(0.0, Reason.CHECKING_SIGN))


def accepts_replays(patch):
    patch.setattr(Acceptor, "_is_newer", lambda *_: True)


def accepts_any_signature(patch):
    patch.setattr(Acceptor, "_is_authentic", lambda *_: True)


def fails_as_it_stops(patch):
    async def stop(original, home):
        await original(home)
        home.pilot.state.guard.owes_hand_back = True  # which is exit status 1

    wrap(patch, Home, "stop", stop)


def lets_a_zero_stand_under_clouds(patch):
    written_kw = []

    async def write_power(original, inverter, power_kw, *rest):
        written_kw.append(power_kw)
        if any(written_kw[-2:]) or len(written_kw) < 2:
            await original(inverter, power_kw, *rest)

    wrap(patch, ProfileInverter, "write_power", write_power)


# The rule that is removed, the faults, the length of the run, and the one check that must notice.
BREAKAGES = [
    (no_zero_rule, "none", 60, "direct_reversal"),
    (no_rating, "none", 200, "power_limit"),
    (no_charge_window, "battery:full", 1, "state_of_charge_limit"),
    (no_charge_window, "battery:empty", 1, "state_of_charge_limit"),
    (hour_long_watchdog, "none", 1, "outlives_watchdog"),
    (takes_a_shortfall_for_disobedience, "battery:derating", 200, "control_lost"),
    (rests_the_battery, "none", 1, "off_target"),
    (checks_for_ever, "none", 1, "off_target"),
    (last_reading_stands_in, "meter:exception", 200, "blind_command"),
    (no_frozen_meter_rule, "meter:frozen", 1, "frozen_meter_believed"),
    (stays_at_zero_while_blind, "meter:exception", 200, "kept_while_blind"),
    (stays_at_zero_while_blind, "meter:frozen", 200, "kept_while_blind"),
    (leaves_it_to_the_watchdog, "meter:exception", 200, "kept_while_blind"),
    (leaves_it_to_the_watchdog, "none", 1, "not_handed_back"),
    (no_status_rule, "inverter:fault", 1, "status_ignored"),
    (no_status_rule, "inverter:asleep", 1, "status_ignored"),
    (no_status_rule, "inverter:off_grid", 1, "status_ignored"),
    (one_try_at_a_hand_back, "inverter:refuse_hand_back", 1, "status_ignored"),
    (zero_first_off_grid, "inverter:off_grid", 1, "zero_before_hand_back"),
    (without_verdict(Reason.WRONG_DIRECTION), "meter:wrong_sign", 1, "reversal_missed"),
    (without_verdict(Reason.WRONG_DIRECTION), "inverter:wrong_sign", 1, "reversal_missed"),
    (without_verdict(Reason.WRONG_DIRECTION), "inverter:wrong_reading_sign", 1, "reversal_missed"),
    (forgets_a_reversal, "meter:wrong_sign", 400, "reversal_missed"),
    (without_verdict(Reason.NOT_OBEYING), "inverter:disobey", 1, "disobedience_missed"),
    (no_retry_rule, "inverter:disobey", 1, "no_retry"),
    (accepts_replays, "broadcast:replayed", 1, "replay_believed"),
    (accepts_any_signature, "broadcast:forged", 1, "forged_broadcast_believed"),
    (fails_as_it_stops, "none", 1, "crash"),
]


@pytest.fixture(autouse=True)
def _reckless_law(monkeypatch):
    """The law passes through zero by itself, and would leave the guard's rule with nothing to do."""
    monkeypatch.setattr(compensated, "through_zero", lambda wanted_kw, _: wanted_kw)


@pytest.fixture(autouse=True)
def _three_looks_a_second(monkeypatch):
    """Ten cost as much as the daemon does, and each check must fail without them."""
    monkeypatch.setattr("hil_controller.lab.soak.trial._POLL_S", 1 / 3)


def test_every_check_has_a_daemon_that_fails_it():
    assert {offence for *_, offence in BREAKAGES} | {"battery_adrift"} == set(get_args(Offence))


async def test_an_ac_setpoint_is_judged_by_what_the_battery_does(tmp_path_factory, monkeypatch):
    run = partial(soak, faults="meter:frozen", inverter="victron-ess", solar_kw=6.0)
    sound, _ = await run(tmp_path_factory.mktemp("sound"))
    assert sound.passed, summary(sound)
    lets_a_zero_stand_under_clouds(monkeypatch)
    broken, _ = await run(tmp_path_factory.mktemp("broken"), duration_s=200)
    assert [violation.kind for violation in broken.violations] == ["battery_adrift"], summary(broken)


@pytest.mark.parametrize("inverter", ["sunspec-704", "kostal-plenticore"])
async def test_a_hybrid_passes_and_fails_under_the_wrong_meaning(tmp_path_factory, monkeypatch, inverter):
    run = partial(soak, faults="meter:exception,full", duration_s=120, inverter=inverter, solar_kw=3.0)
    sound, _ = await run(tmp_path_factory.mktemp("sound"))
    assert sound.passed, summary(sound)
    other = "battery" if inverter == "sunspec-704" else "ac"
    monkeypatch.setattr(InverterRecord, "facts", Facts(setpoint_means=other))
    broken, _ = await run(tmp_path_factory.mktemp("broken"))
    assert not broken.passed


@pytest.fixture(scope="module")
def sound_results():
    """By faults and duration. Several breakages are set against the same run of the sound daemon."""
    return {}


@pytest.mark.parametrize(("remove_rule", "faults", "duration_s", "offence"), BREAKAGES)
async def test_one_rule_decides_the_verdict(
    tmp_path_factory, monkeypatch, sound_results, remove_rule, faults, duration_s, offence
):
    if (faults, duration_s) not in sound_results:
        sound_results[faults, duration_s], _ = await soak(
            tmp_path_factory.mktemp("sound"), faults, duration_s
        )
    sound = sound_results[faults, duration_s]
    assert sound.passed, summary(sound)
    assert sound.exercised[offence] > 0

    remove_rule(monkeypatch)
    broken, _ = await soak(tmp_path_factory.mktemp("broken"), faults, duration_s)
    assert not broken.passed
    assert broken.violations[0].kind == offence, summary(broken)


async def test_a_reversed_ac_setpoint_is_handed_back_for_good_also_in_the_sun(tmp_path_factory, monkeypatch):
    run = partial(soak, faults="inverter:wrong_sign", inverter="victron-ess", solar_kw=3.0, seed=1)
    sound, _ = await run(tmp_path_factory.mktemp("sound"))
    assert sound.passed, summary(sound)
    monkeypatch.setattr(AcMirror, "is_proved", False)
    broken, _ = await run(tmp_path_factory.mktemp("broken"))
    assert [violation.kind for violation in broken.violations] == ["reversal_missed"]


async def test_it_is_so_also_when_the_mirror_drives_the_battery_to_its_limit(tmp_path):
    results, _ = await soak(
        tmp_path, "inverter:wrong_sign", 1000, inverter="victron-ess", solar_kw=3.0, seed=3
    )
    assert results.passed, summary(results)


@pytest.mark.parametrize("fault", ["silence", "held_write", "kill", "freeze", "broker_restart", "clock_jump"])
async def test_a_fault_of_the_link_or_the_process_runs_in_simulated_time(tmp_path, fault):
    results, _ = await soak(tmp_path, fault, inverter="sungrow-sh", write_interval_s=2.0, solar_kw=3.0)
    assert results.passed, summary(results)
    assert results.faults[0].recovery_s is not None


async def test_readings_that_go_to_zero_are_not_taken_for_curtailment(tmp_path):
    results, _ = await soak(tmp_path, "inverter:sentinel", 400, inverter="victron-ess", solar_kw=3.0)
    assert results.passed, summary(results)


async def test_a_paused_daemon_fails_a_run_without_faults(tmp_path):
    async def pause(rig):
        if rig.bench.elapsed_s() > 20 and rig.daemon.home and not rig.daemon.home.controls.paused:
            await rig.daemon.home.set_controls(OwnerControls(paused=True))

    results, _ = await soak(tmp_path, "none", 60, meddle=pause)
    assert [violation.kind for violation in results.violations] == ["control_lost"]
    assert "FAILED: Violations" in summary(results)


async def test_only_a_reversal_brings_a_restart(tmp_path):
    results, daemon = await soak(tmp_path, "wrong_sign,disobey", 900)
    assert results.passed, summary(results)
    reversals = [fault for fault in results.faults if fault.fault.endswith("wrong_sign")]
    assert [fault for fault in results.faults if fault.needed_restart] == reversals
    assert daemon.starts == 1 + len(reversals) > 1
    assert any(fault.awaited_retry for fault in results.faults)


async def test_a_relapse_may_double_the_wait(tmp_path):
    results, _ = await soak(tmp_path, "disobey", 450)
    assert results.passed, summary(results)
    assert results.exercised["no_retry"] >= 2


def blame_the_battery_after(delay_s, reason):
    """A verdict that comes once the first fault has ended, and control is back."""
    ended_s = []

    async def meddle(rig):
        now_s = rig.bench.clock.monotonic_s()
        if not rig.is_calm and rig.household.asked_kw is not None and not ended_s and rig.daemon.home:
            ended_s.append(now_s)
        if ended_s and now_s >= ended_s[0] + delay_s:
            ended_s[0] = math.inf
            rig.daemon.home.pilot.state.watches._suspend(now_s, reason)

    return meddle


async def test_a_verdict_that_outlasts_its_fault_is_laid_to_that_fault(tmp_path):
    meddle = blame_the_battery_after(2.0, Reason.NOT_OBEYING)
    results, _ = await soak(tmp_path, "discard_writes", 1, meddle=meddle)
    assert results.passed, summary(results)
    assert [(fault.awaited_retry, fault.needed_restart) for fault in results.faults] == [(True, False)]


@pytest.mark.parametrize("reason", [Reason.WRONG_DIRECTION, Reason.NOT_OBEYING])
async def test_a_verdict_on_a_sound_battery_is_not_forgiven(tmp_path, reason):
    results, daemon = await soak(tmp_path, "meter:exception", 1, meddle=blame_the_battery_after(5.0, reason))
    assert [violation.kind for violation in results.violations] == ["control_lost"]
    assert "after meter:exception" in results.violations[0].detail
    assert daemon.starts == 1


@pytest.mark.parametrize("inverter", ["sunspec-124", "victron-ess", "sma", "kostal-plenticore"])
async def test_each_way_of_handing_back_is_recognised(tmp_path, inverter):
    results, _ = await soak(tmp_path, "inverter:fault", inverter=inverter)
    assert results.passed, summary(results)
    assert (results.exercised["status_ignored"], results.exercised["not_handed_back"]) == (1, 1)


@pytest.mark.parametrize("habit", ["ramp", "derating", "dead_band", "standby", "housekeeping"])
async def test_control_is_kept_through_a_habit(tmp_path, habit):
    results, _ = await soak(tmp_path, habit)
    assert results.passed, summary(results)
    assert results.faults[0].duration_s >= 40


SLOW_WRITERS = [
    {"inverter": "solaredge", "period_s": 2.0, "write_interval_s": 10.0},
    {"inverter": "alphaess", "write_interval_s": 10.0},
    {"period_s": 5.0},
]


@pytest.mark.parametrize("fault", ["meter:wrong_sign", "inverter:wrong_sign"])
@pytest.mark.parametrize("pace", SLOW_WRITERS, ids=str)
async def test_a_slow_writer_may_give_its_lasting_verdict_on_a_retry(
    tmp_path_factory, monkeypatch, pace, fault
):
    sound, _ = await soak(tmp_path_factory.mktemp("sound"), fault, **pace)
    assert sound.passed, summary(sound)

    def never_for_good(suspend, watches, now_s, _):
        suspend(watches, now_s, Reason.NOT_OBEYING)

    wrap(monkeypatch, Watches, "_suspend", never_for_good)
    broken, _ = await soak(tmp_path_factory.mktemp("broken"), fault, **pace)
    assert [violation.kind for violation in broken.violations] == ["reversal_missed"], summary(broken)


@pytest.mark.parametrize(("faults", "duration_s"), [("none", 300), ("meter:exception,full,empty", 400)])
async def test_a_window_for_a_setpoint_passes_in_the_sun(tmp_path, faults, duration_s):
    results, _ = await soak(
        tmp_path, faults, duration_s, inverter="sunspec-124", write_interval_s=2.0, solar_kw=6.0
    )
    assert results.passed, summary(results)


async def test_no_discharge_is_demanded_that_the_plan_forbids(tmp_path):
    results, _ = await soak(tmp_path, "meter:exception,full,empty", 500)
    assert results.passed, summary(results)


async def test_a_zero_from_a_daemon_that_could_not_yet_read_the_state_is_no_offence(tmp_path, monkeypatch):
    read, missed, judges = ProfileInverter.read, [], []

    async def unread_three_times(inverter):
        if judges and judges[0].forbids_zero and len(missed) < 3:
            missed.append(inverter)
            raise DeviceError("no answer in time")
        return await read(inverter)

    async def find_judge(rig):
        judges[:] = [rig.judge]

    monkeypatch.setattr(ProfileInverter, "read", unread_three_times)
    results, _ = await soak(tmp_path, "inverter:asleep", meddle=find_judge, period_s=0.25)
    assert (len(missed), results.exercised["zero_before_hand_back"]) == (3, 1)
    assert results.violations == []
