"""`hems setup` against simulated devices over sockets, on a clock that never waits."""

import asyncio
import contextlib
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
import tomllib
from pathlib import Path

import pytest

from hil_controller.cli import main
from hil_controller.common.store import StateStore
from hil_controller.home.commissioning.record import InverterRecord
from hil_controller.home.config import load_home_config
from hil_controller.home.setup import system
from hil_controller.home.site import _locked
from sim_devices import BatterySpec, Fault, SimulatedHome
from tests.support.clock import HurryingClock

SAMPLE = Path(__file__).parents[2] / "configs/home.toml"
BATTERY = ("--capacity-kwh", "6,4", "--max-power-kw", "3.3")
ANSWERS = (*BATTERY, "--import-price", "0,30", "--timezone", "berlin")
# Time-outs are real, so a long deadline keeps a busy machine from looking like a silent device.
PATIENT = "[control]\ndeadline_s = 1.0\n"
SYSTEMCTL = """#!/bin/sh
cd "$(dirname "$0")"
case $1 in
    is-active) [ -e active ] && echo active || echo inactive ;;
    is-enabled) [ -e enabled ] && echo enabled || echo disabled ;;
    start | restart) touch active ;;
    stop) rm -f active ;;
    enable) touch enabled ;;
    disable) rm -f enabled ;;
esac
"""


class Owner:
    """Runs the command on the main thread, where signals arrive, and the devices on another."""

    def __init__(self, folder, monkeypatch, capsys, stack):
        self.folder, self.path, self.clock = folder, folder / "home.toml", HurryingClock()
        self._monkeypatch, self._capsys, self._stack = monkeypatch, capsys, stack
        self._loop = asyncio.new_event_loop()
        thread = threading.Thread(target=self._loop.run_forever)
        thread.start()
        stack.callback(self._loop.close)
        stack.callback(thread.join)
        stack.callback(self._loop.call_soon_threadsafe, self._loop.stop)
        self.path.write_text(PATIENT)
        for command in ("setup", "commission"):
            monkeypatch.setattr(f"hil_controller.cli.{command}.Clock", lambda: self.clock)
        monkeypatch.setattr(os, "sync", lambda: None)

    def has(self, inverter="sma", **options):
        def wait(coroutine):
            return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

        devices = wait(SimulatedHome(inverter, monotonic=self.clock.monotonic_s, **options).__aenter__())
        self._stack.callback(lambda: wait(devices.__aexit__()))
        self.address = f"127.0.0.1:{devices.inverter_port}"
        return devices

    def installs(self):
        (self.folder / "systemctl").write_text(SYSTEMCTL)
        (self.folder / "systemctl").chmod(0o755)
        self._monkeypatch.setenv("PATH", str(self.folder), prepend=os.pathsep)
        self._monkeypatch.setattr(system, "UNIT_FILE", self.folder / "systemctl")
        self._monkeypatch.setattr(system, "INSTALLED_CONFIG", self.path)

    @property
    def unit(self):
        return {name for name in ("active", "enabled") if (self.folder / name).exists()}

    @property
    def config(self):
        return load_home_config(self.path)

    @property
    def stored(self):
        """The three signs, and whether they have passed: what a power cut would leave now."""
        config = self.config
        signs = config.meter.invert_reading, config.inverter.invert_reading, config.inverter.invert_setpoint
        return signs, InverterRecord(config, StateStore(config.state_directory)).has_passed(config)

    def runs(self, *words, types=None):
        """`types` are pairs of a question's words and its answer. Without them there is no terminal."""
        script = list(types or ())

        def answer(prompt):
            words, text = script.pop(0)
            assert words in prompt
            if words == "display":
                self.stored_at_the_last_question = self.stored
            if text is KeyboardInterrupt:
                raise text
            if text is signal.SIGHUP:
                signal.raise_signal(text)
            return text() if callable(text) else text

        self._monkeypatch.setattr(sys.stdin, "isatty", lambda: types is not None, raising=False)
        self._monkeypatch.setattr("builtins.input", answer)
        quick = ["--config", self.path, "--timeout", 20, "--hold-s", 5, "--watch-s", 1]
        status = main(["setup", *map(str, [*words, *quick])])
        self.read = "".join(self._capsys.readouterr())
        assert not script, self.read
        return status


@pytest.fixture
def owner(monkeypatch, capsys):
    with contextlib.ExitStack() as stack:
        # Not under tmp_path, which is closed to other users.
        yield Owner(Path(stack.enter_context(tempfile.TemporaryDirectory())), monkeypatch, capsys, stack)


def test_a_newcomer_gets_a_hybrid_running_and_copies_nothing(owner):
    devices = owner.has(solar_kw=lambda _: 2.0, setpoint_means="battery", meter_lag_s=1.0)
    owner.clock.advance(30)
    owner.installs()
    types = [
        ("capacity", "lots"),
        ("capacity", "6,4 kWh"),
        ("charge or discharge", "3300 W"),
        ("tariff", ""),
        ("pay for a kWh", "30"),
        ("in cents", ""),
        ("export", "0,08"),
        ("time zone", "zurich"),
        ("Move the battery", "y"),
        ("display show the battery charging", "yes"),
    ]
    assert owner.runs(owner.address, types=types) == 0, owner.read
    config = owner.config
    assert (config.battery.capacity_kwh, config.battery.max_power_kw) == (6.4, 3.3)
    assert (config.tariff.import_price, config.tariff.export_price) == (0.3, 0.08)
    assert config.planner.timezone == "Europe/Zurich"
    assert config.control.meter_lag_s == pytest.approx(1.0, abs=0.3) and config.control.response_s
    assert InverterRecord(config, StateStore(config.state_directory)).facts.setpoint_means == "battery"
    assert "1.50 kW charging      2.00 kW    0.50 kW" in owner.read
    assert (owner.unit, devices.battery.setpoint_kw) == ({"active", "enabled"}, None)
    assert devices.battery.violations == []

    # Under nohup the signal is ignored, and rightly stays so.
    hang_up = signal.SIGHUP if signal.getsignal(signal.SIGHUP) is signal.SIG_DFL else KeyboardInterrupt
    writes, text = devices.write_count, owner.path.read_text()
    assert owner.runs("--export-price", "7 ct") == 2 and "--yes" in owner.read
    assert owner.runs("--ask-again", types=[("Stop it", ""), ("capacity", hang_up)]) == 1
    assert (owner.path.read_text(), owner.unit) == (text, {"active", "enabled"})
    assert owner.runs("--export-price", "7 ct", "--yes") == 0
    assert owner.path.read_text() == text.replace("0.08", "0.07")
    assert (devices.write_count, owner.unit) == (writes, {"active", "enabled"})

    devices.inject(Fault("disobey"))
    assert owner.runs("--commission-again", "--yes") == 1
    assert owner.unit == set() and "stays off" in owner.read
    assert owner.runs() == 2 and "Move the battery" in owner.read


@pytest.mark.parametrize("inverter", ["sma", "foxess"])
def test_a_test_that_cannot_begin_keeps_the_pass_and_the_running_home(owner, inverter):
    devices = owner.has(inverter, solar_kw=lambda _: 2.0)
    owner.installs()
    assert owner.runs(owner.address, *ANSWERS, "--yes") == 0, owner.read
    devices.battery.soc_fraction = 1.0
    writes = devices.write_count
    assert owner.runs("--commission-again", "--yes") == 1
    assert "battery is full" in owner.read and "try again later" in owner.read, owner.read
    assert "did not take" not in owner.read and "stays off" not in owner.read
    assert (devices.write_count, owner.unit) == (writes, {"active", "enabled"})
    assert owner.runs("--yes") == 0 and "These devices have passed" in owner.read


def test_a_first_test_that_cannot_begin_starts_no_home(owner):
    owner.has("foxess", solar_kw=lambda _: 2.0, battery=BatterySpec(soc_fraction=1.0))
    owner.installs()
    (owner.folder / "enabled").touch()
    assert owner.runs(owner.address, *ANSWERS, "--yes") == 1
    assert "battery is full" in owner.read and owner.unit == set()


def test_with_no_terminal_it_names_every_missing_flag_and_the_sample_is_no_answer(owner):
    devices = owner.has()
    shutil.copy(SAMPLE, owner.path)
    assert owner.runs(owner.address) == 2
    assert all(flag in owner.read for flag in ("--capacity-kwh", "--max-power-kw", "--tariff", "--timezone"))
    assert owner.path.read_bytes() == SAMPLE.read_bytes()
    assert owner.runs(owner.address, *ANSWERS) == 2 and "--yes" in owner.read
    assert (owner.config.inverter.profile, devices.write_count) == ("sma", 0)
    assert (owner.folder / "home.toml.before-setup-1").read_bytes() == SAMPLE.read_bytes()


def test_a_failed_probe_changes_nothing(owner):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert owner.runs(f"127.0.0.1:{closed.getsockname()[1]}", *ANSWERS, "--yes") == 1
    assert "no battery inverter was found" in owner.read
    assert ([path.name for path in owner.folder.iterdir()], owner.path.read_text()) == (
        ["home.toml"],
        PATIENT,
    )


def test_a_meter_elsewhere_is_asked_for_and_then_kept(owner):
    devices = owner.has("sunspec-704", meter_transport="rtu-over-tcp")
    assert owner.runs(owner.address, *ANSWERS) == 1 and "--meter" in owner.read
    meter = [
        ("meter's address", "no host"),
        ("unit", ""),
        ("meter's address", f"127.0.0.1:{devices.meter_port}"),
    ]
    types = [*meter, ("unit", ""), ("export", ""), ("Move the battery", "")]
    assert owner.runs(owner.address, *ANSWERS, "--meter-transport", "rtu-over-tcp", types=types) == 1
    before = owner.config.meter
    assert (before.port, before.transport) == (devices.meter_port, "rtu-over-tcp")
    owner.has()
    assert owner.runs(owner.address, *BATTERY) == 2
    assert (owner.config.inverter.profile, owner.config.meter, devices.write_count) == ("sma", before, 0)


def test_of_two_inverters_the_owner_chooses(owner, monkeypatch):
    ports = owner.has().inverter_port, owner.has("sungrow-sh").inverter_port
    monkeypatch.setattr("hil_controller.cli.probe._USUAL_PORTS", ports)
    assert owner.runs("127.0.0.1", *ANSWERS) == 2 and "choose with --port" in owner.read
    owner.runs("127.0.0.1", *ANSWERS, types=[("Which", "2"), ("export", ""), ("Move", "n")])
    assert (owner.config.inverter.port, owner.config.meter.port) == (ports[1], ports[1])


@pytest.mark.parametrize(
    ("faults", "display", "flipped"),
    [
        ([Fault("wrong_sign", "meter")], "yes", (True, False, False)),
        ([Fault("wrong_sign", "inverter")], "no", (False, False, True)),
    ],
)
def test_a_reversed_sign_is_cured_by_what_the_display_showed_and_never_by_a_guess(
    owner, faults, display, flipped
):
    devices = owner.has("sunspec-704")
    for fault in faults:
        devices.inject(fault)
    words = (owner.address, "--meter-port", devices.meter_port, *ANSWERS, "--yes")
    if display == "no":
        assert owner.runs(*words) == 1 and "--display-agreed" in owner.read
    assert owner.runs(*words, "--display-agreed", display) == 0, owner.read
    assert owner.stored == (flipped, True)
    assert InverterRecord(owner.config, StateStore(owner.config.state_directory)).facts.reverts
    assert f"hems run --config {owner.path}" in owner.read


def all_reversed(devices):
    for fault in (Fault("wrong_sign", "meter"), Fault("wrong_sign", "inverter"), Fault("wrong_reading_sign")):
        devices.inject(fault)
    return devices


def test_three_reversed_signs_pass_the_test_but_not_the_owners_eye(owner):
    devices = all_reversed(owner.has("sunspec-704"))
    types = [("export", ""), ("Move", "y"), ("display", "no"), ("display", "yes"), ("Run it", "n")]
    assert owner.runs(owner.address, "--meter-port", devices.meter_port, *ANSWERS, types=types) == 0
    assert owner.stored == ((True, True, True), True)


@pytest.mark.parametrize(
    ("faults", "flags", "types"),
    [
        ([], [], [("Move", "y"), ("display", "no"), ("display", ""), ("Test again", "n")]),
        ([], [], [("Move", "y"), ("display", KeyboardInterrupt)]),
        # A wrong yes turns the meter, the one sign that was right.
        (
            ["wrong_sign", "wrong_reading_sign"],
            ["--yes"],
            [("display", "yes"), ("display", KeyboardInterrupt)],
        ),
    ],
)
def test_until_the_owner_has_answered_neither_a_pass_nor_a_turned_sign_is_stored(owner, faults, flags, types):
    devices = owner.has("sunspec-704")
    for fault in faults:
        devices.inject(Fault(fault, "inverter"))
    words = (owner.address, "--meter-port", devices.meter_port, *ANSWERS, "--export-price", 0, *flags)
    assert owner.runs(*words, types=types) == 1
    assert owner.stored == owner.stored_at_the_last_question == ((False, False, False), False)


@pytest.mark.parametrize("is_attended", [True, False])
def test_a_no_is_remembered_when_the_run_is_broken_off(owner, is_attended):
    devices = all_reversed(owner.has("sunspec-704"))
    types = [("export", ""), ("Move", "y"), ("display", "no"), ("display", KeyboardInterrupt)]
    assert owner.runs(owner.address, "--meter-port", devices.meter_port, *ANSWERS, types=types) == 1
    if is_attended:
        types = [("display", ""), ("Test again", "y"), ("display", "no"), ("display", "yes")]
        assert owner.runs("--yes", types=types) == 0
    else:
        # The first flag changes the inverter's settings, but no sign.
        assert owner.runs("--accept-no-watchdog", "--yes") == 1 and "--display-agreed" in owner.read
        assert owner.runs("--yes", "--display-agreed", "no") == 0
    assert owner.stored == ((True, True, True), True)


def test_no_other_command_gets_past_a_no(owner, capsys, monkeypatch):
    devices = all_reversed(owner.has())
    types = [("export", ""), ("Move", "y"), ("display", "no"), ("display", KeyboardInterrupt)]
    assert owner.runs(owner.address, *ANSWERS, types=types) == 1
    monkeypatch.setattr("hil_controller.home.daemon.Home.tick_until", lambda *_: asyncio.sleep(0))
    writes = devices.write_count
    for words, status in (("commission --hold-s=5 --yes", 1), ("check", 0), ("run", 2)):
        assert main([*words.split(), f"--config={owner.path}"]) == status
        said = "".join(capsys.readouterr())
        assert "the wrong way" in said and "Passed" not in said
    assert devices.write_count == writes and owner.stored == ((False, False, False), False)
    assert main(["run", "--watch-only", f"--config={owner.path}"]) == 0
    # At a terminal the flag may be left over from an earlier test.
    assert owner.runs("--display-agreed", "yes", types=[("Move", "y"), ("display", KeyboardInterrupt)]) == 1


def test_a_no_to_a_test_that_failed_holds_against_the_cure_that_it_rules_out(owner):
    devices = owner.has()
    for fault in ("wrong_sign", "wrong_reading_sign"):
        devices.inject(Fault(fault, "inverter"))
    types = [("export", ""), ("Move", "y"), ("display", "no"), ("display", KeyboardInterrupt)]
    assert owner.runs(owner.address, *ANSWERS, types=types) == 1
    owner.path.write_text(owner.path.read_text().replace("[meter]", "[meter]\ninvert_reading = true"))
    assert owner.runs("--yes") == 1 and "the wrong way" in owner.read


def test_what_the_sun_showed_outlasts_a_run_that_is_finished_in_the_dark(owner):
    sun_kw = [2.0]
    owner.has(solar_kw=lambda _: sun_kw[0], setpoint_means="battery")
    types = [("export", ""), ("Move", "y"), ("display", KeyboardInterrupt)]
    assert owner.runs(owner.address, *ANSWERS, types=types) == 1
    sun_kw[0] = 0.0
    assert owner.runs("--yes") == 0
    facts = InverterRecord(owner.config, StateStore(owner.config.state_directory)).facts
    assert (facts.setpoint_means, facts.curtails) == ("battery", False)


def test_a_no_by_flag_to_a_test_that_passed_starts_nothing_and_turns_nothing(owner):
    owner.has()
    owner.installs()
    for _ in range(2):
        assert owner.runs(owner.address, *ANSWERS, "--yes", "--display-agreed", "no") == 1
        assert (owner.stored, owner.unit) == (((False, False, False), False), set())


def test_a_test_does_not_begin_if_it_cannot_clear_the_pass(owner):
    devices = owner.has()
    assert owner.runs(owner.address, *ANSWERS, "--yes") == 0
    (owner.config.state_directory / "inverter-facts.json.new").mkdir()
    writes = devices.write_count
    assert owner.runs("--commission-again", "--yes") == 1 and "did not begin" in owner.read
    assert devices.write_count == writes


def test_a_watchdog_that_seems_to_work_under_wrong_signs_is_not_recorded_as_working(owner):
    all_reversed(owner.has(solar_kw=lambda _: 1.0, setpoint_means="ac", broken_revert_timer=True))
    types = [("export", ""), ("Move", "y"), ("display", "no"), ("all the same", "n"), ("Test again", "n")]
    assert owner.runs(owner.address, *ANSWERS, types=types) == 1
    assert InverterRecord(owner.config, StateStore(owner.config.state_directory)).facts.reverts is False


def test_nothing_is_learnt_from_a_test_under_signs_that_are_not_kept(owner):
    owner.has(solar_kw=lambda _: 1.0, setpoint_means="ac", broken_revert_timer=True)
    words = (owner.address, *ANSWERS, "--export-price", 0, "--accept-no-watchdog")
    assert owner.runs(*words, types=[("Move", "y"), ("display", "no"), ("display", KeyboardInterrupt)]) == 1
    assert InverterRecord(owner.config, StateStore(owner.config.state_directory)).facts.reverts is False


def test_a_pass_of_hems_commission_counts(owner):
    owner.has()
    assert owner.runs(owner.address, *ANSWERS) == 2
    assert main(["commission", f"--config={owner.path}", "--hold-s=5", "--yes"]) == 0
    assert owner.runs() == 0 and "These devices have passed" in owner.read


def test_a_no_outlasts_a_second_test_that_cannot_begin(owner):
    devices = owner.has(solar_kw=lambda _: 2.0)
    owner.installs()

    def no_while_the_battery_fills():
        devices.battery.soc_fraction = 1.0
        return "no"

    types = [("export", ""), ("Move", "y"), ("display", no_while_the_battery_fills)]
    assert owner.runs(owner.address, *ANSWERS, types=types) == 1 and "battery is full" in owner.read
    assert (owner.stored, owner.unit) == (((False, False, False), False), set())
    assert "on record stands" not in owner.read


@pytest.mark.parametrize(("inverter", "is_told"), [("solaredge", True), ("sma", False)])
def test_an_owner_is_told_if_their_inverter_cannot_mask(owner, inverter, is_told):
    owner.has(inverter)
    owner.runs(owner.address, *ANSWERS, "--accept-no-watchdog")
    assert "3/5" in owner.read
    assert ("cannot mask" in owner.read) == is_told


def test_a_watchdog_that_fails_needs_consent(owner):
    owner.has(broken_revert_timer=True)
    owner.installs()
    assert owner.runs(owner.address, *ANSWERS, "--yes") == 1
    assert "--accept-no-watchdog" in owner.read and owner.unit == set()
    assert owner.runs("--yes", "--accept-no-watchdog") == 0 and "active" in owner.unit


def test_after_ctrl_c_it_goes_on(owner, monkeypatch):
    devices = owner.has()
    assert owner.runs(owner.address, *BATTERY, types=[("tariff", KeyboardInterrupt)]) == 1
    sleep = owner.clock.sleep

    async def interrupt_a_step(duration_s):
        if devices.battery.history and devices.battery.history[-1].setpoint_kw:
            monkeypatch.setattr(owner.clock, "sleep", sleep)
            signal.raise_signal(signal.SIGINT)
            await asyncio.sleep(5)
        await sleep(duration_s)

    monkeypatch.setattr(owner.clock, "sleep", interrupt_a_step)
    types = [("tariff", "flat"), ("pay", "0.3"), ("export", ""), ("time zone", "UTC"), ("Move", "y")]
    assert owner.runs(types=types) == 1
    assert "the battery is handed back" in owner.read and devices.battery.setpoint_kw is None
    assert owner.runs(types=[("Move", "y"), ("display", ""), ("Run it now", "n")]) == 0


def test_a_daemon_that_runs_by_hand_is_not_disturbed(owner):
    owner.has()
    owner.runs(owner.address, *ANSWERS)
    text = owner.path.read_text()
    with _locked(owner.config.state_directory):
        assert owner.runs("--import-price", "0.5", "--yes") == 1
    assert "already running" in owner.read and owner.path.read_text() == text


@pytest.mark.parametrize("text", ["[battery\n", "[contrl]\n", "battery = 1\n", "[feeder]\n"])
def test_a_config_that_cannot_be_kept_is_left_alone(owner, text):
    owner.path.write_text(text)
    assert owner.runs("127.0.0.1:1", *ANSWERS) == 2
    assert "move the file away" in owner.read and owner.path.read_text() == text


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to be two users")
def test_under_sudo_the_config_stays_roots_and_the_state_the_daemons(owner):
    owner.has()
    owner.installs()
    user, state = 65534, owner.folder / "state"
    owner.folder.chmod(0o755)
    state.mkdir(mode=0o700)
    (state / "left-by-root").touch()
    (state / "link").symlink_to(owner.path)
    os.chown(state, user, user)
    os.chown(owner.path, 0, user)
    owner.path.chmod(0o640)
    assert owner.runs(owner.address, *ANSWERS, "--yes") == 0, owner.read
    for path in (owner.path, owner.folder / "home.toml.before-setup-1"):
        assert (path.stat().st_uid, path.stat().st_gid, path.stat().st_mode & 0o777) == (0, user, 0o640)
    assert (state / "inverter-facts.json").exists()
    assert {path.lstat().st_uid for path in state.iterdir()} == {user}
    assert os.geteuid() == 0 and tomllib.loads(owner.path.read_text())["control"]["response_s"]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("[battery]\ncapacity_kw = 9", "did you mean 'capacity_kwh'"),
        ('[battery]\ncapacity_kwh = "9,6"', "battery.capacity_kwh: expected a number"),
        ("[inverter]\ninvert_setpiont = true", "did you mean 'invert_setpoint'"),
        ('[meter]\ninvert_reading = "yes"', "meter.invert_reading: expected true or false"),
    ],
)
def test_a_typo_is_named_before_any_question(owner, table, cause):
    owner.installs()
    (owner.folder / "active").touch()
    owner.path.write_text(table)
    assert owner.runs(types=[]) == 2
    assert cause in owner.read and owner.unit == {"active"}
