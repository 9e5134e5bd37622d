"""`hems setup`: from an address to a running home."""

import argparse
import asyncio
import contextlib
import os
import shlex
import signal
import sys
from functools import partial
from pathlib import Path

from msgspec import structs

from device_drivers import check_devices
from hil_controller.cli import commission, main, probe
from hil_controller.cli.arguments import bounded
from hil_controller.common.clock import Clock
from hil_controller.common.errors import InputError, RunError
from hil_controller.common.logs import configure_logging
from hil_controller.home.commissioning.account import as_owner_of
from hil_controller.home.commissioning.procedure import NotBegunError, Outcome, facts_of
from hil_controller.home.commissioning.record import Facts, fingerprint, signs
from hil_controller.home.commissioning.report import lags, passed
from hil_controller.home.commissioning.signs import turned_signs
from hil_controller.home.config import HomeConfig, load_home_config
from hil_controller.home.setup import answers, finding, interview, proving, system, tables
from hil_controller.home.setup.config_file import ConfigFile
from hil_controller.home.setup.dialogue import Dialogue, Question
from hil_controller.home.setup.toml_edit import Tables, merged
from hil_controller.home.setup.watching import watch
from hil_controller.home.site import open_site

_ADDRESS = Question("address", "The inverter's address, or its serial port", answers.address)
_QUESTIONS = (*interview.QUESTIONS, finding.METER, proving.DISPLAY)
_CANNOT_MASK = (
    "This inverter takes no setpoint every second, so it cannot mask your household: the meter will show "
    "appliances as they switch. The privacy weight still costs money, and the page can set it to 0."
)

say = partial(print, flush=True)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "address", nargs="?", metavar="ADDRESS", help="the inverter's HOST, HOST:PORT or serial port"
    )
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help=f"default: {system.INSTALLED_CONFIG} once installed, else home.toml",
    )
    group = parser.add_argument_group("answers, each asked for if it is needed and missing")
    for question in _QUESTIONS:
        choices = ": flat, day-night, energy-charts, entsoe or octopus-agile" * (question.name == "tariff")
        group.add_argument(question.flag, metavar="X", help=question.text + choices)
    for flag, text in (
        ("--yes", "Stop a running home, and move the battery for the test, without asking"),
        ("--accept-no-watchdog", "Go on though the battery would keep its setpoint after a crash"),
    ):
        group.add_argument(flag, action="store_true", help=text)
    group.add_argument(
        "--start",
        action=argparse.BooleanOptionalAction,
        help="Run the home at the end (default: through systemd if installed, else ask)",
    )
    parser.add_argument(
        "--ask-again", action="store_true", help="probe and ask also for what the config already holds"
    )
    parser.add_argument("--commission-again", action="store_true", help="though these devices have passed")
    parser.add_argument(
        "--watch-s",
        type=bounded(float, 0, 3600),
        default=5.0,
        metavar="S",
        help="of live values (default: 5)",
    )
    commission.add_step_arguments(parser)
    probe.add_line_arguments(parser)
    probe.add_meter_line_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    configure_logging("warning")
    has_terminal = sys.stdin is not None and sys.stdin.isatty()
    dialogue = Dialogue(vars(arguments), say, input if has_terminal else None)
    for question in _QUESTIONS:
        dialogue.given(question)
    # A dropped terminal ends it as Ctrl-C does, so that a home which was stopped for it runs again.
    with contextlib.ExitStack() as afterwards:
        for number in (signal.SIGHUP, signal.SIGTERM):
            if signal.getsignal(number) is signal.SIG_DFL:
                afterwards.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        return _Setup(arguments, dialogue).run()


class _Setup:
    def __init__(self, arguments: argparse.Namespace, dialogue: Dialogue) -> None:
        self._arguments, self._dialogue = arguments, dialogue
        self._path = arguments.config or (system.INSTALLED_CONFIG if system.has_unit() else Path("home.toml"))
        is_installed = os.path.realpath(self._path) == os.path.realpath(system.INSTALLED_CONFIG)
        self._unit = system.Unit() if is_installed and system.has_unit() else None
        self._file = ConfigFile(self._path)
        self._has_tested = False

    def run(self) -> int:
        old = tables.owners_own(self._file.read())
        try:
            self._make_way()
            self._write_config(old)
            config = self._watch()
            self._commission(config)
            say("\n5/5  Starting")
            with as_owner_of(config.state_directory):
                if status := main(["check", f"--config={self._path}"]):
                    return status
            if self._unit and self._arguments.start is not False:
                return self._start_unit(self._unit, config)
        except KeyboardInterrupt:
            say()
            raise RunError("interrupted. Run it again to go on.") from None
        finally:
            if self._unit and (note := self._unit.leave()):
                say(note)
        return self._start_here(config)

    def _make_way(self) -> None:
        """Before the probe, since many inverters take one client only."""
        if self._unit and self._unit.is_running():
            if not self._dialogue.agrees(
                "yes", "The home is running. Stop it while you set up?", default=True
            ):
                raise RunError("the home goes on running. Nothing was changed.")
            say("Stopping the home, which hands the battery back.")
            self._unit.pause()
        with contextlib.suppress(InputError):  # no daemon runs on a config that does not load
            config = load_home_config(self._path, devices_only=True)
            with as_owner_of(config.state_directory):
                if asyncio.run(_owes_hand_back(config)):
                    say(f"An earlier run still holds the battery. To free it now: {self._command('release')}")

    def _write_config(self, old: Tables) -> None:
        say("1/5  Devices")
        changes: Tables = {}
        host, port = self._address(old)
        inverter = None
        if self._knows_devices(old, host, port):
            for name in ("inverter", "meter"):
                say(f"{name.title():<10}{old[name].get('profile')} at {tables.where(old[name])}, as before")
        else:
            look = partial(probe.look, timeout_s=self._arguments.timeout)
            changes, inverter = finding.find_devices(self._dialogue, look, host, port, old)
        if self._arguments.accept_no_watchdog:
            changes.setdefault("inverter", {})["accept_no_watchdog"] = True
        say("\n2/5  Your home")
        try:
            for name, keys in interview.interview(self._dialogue, old, inverter, system.system_zone()):
                changes[name] = keys
        except KeyboardInterrupt:
            # An owner who breaks off expects a config that was in use to stay as it is.
            if "battery" in changes and "inverter" not in old:
                self._store(changes)
            raise
        config = self._store(changes)
        say(f"\n{interview.summary(merged(old, changes))}")
        if check_devices(config.meter, config.inverter).min_write_interval_s:
            say(_CANNOT_MASK)
        say(f"This is in {self._path}. To change it, run setup with --ask-again.")
        if self._file.copy:
            say(f"The config from before is kept as {self._file.copy}.")

    def _address(self, old: Tables) -> tuple[str, int | None]:
        known = old.get("inverter", {})
        if self._arguments.address is None and known:
            return str(known.get("serial_port") or known.get("host")), known.get("port")
        if self._arguments.address is None and not self._dialogue.has_terminal:
            raise InputError("give the inverter's address: hems setup ADDRESS")
        try:
            address: tuple[str, int | None] = self._dialogue.ask(_ADDRESS)
        except InputError as error:
            raise InputError(str(error).replace(_ADDRESS.flag, "ADDRESS")) from None
        return address

    def _knows_devices(self, old: Tables, host: str, port: int | None) -> bool:
        """Then they are not probed, which also keeps a profile of the owner's own."""
        if self._arguments.ask_again or finding.names_a_meter(self._dialogue) or "inverter" not in old:
            return False
        try:
            config = load_home_config(self._path, devices_only=True)
        except InputError:
            return False
        stated = {name: self._dialogue.flags[name] for name in finding.LINE_OPTIONS}
        stated["timeout_s"] = self._arguments.timeout
        return (
            tables.is_at(old["inverter"], host, port)
            and all(value in (None, getattr(config.inverter, name)) for name, value in stated.items())
            and not any(str(device.host).endswith(".invalid") for device in (config.meter, config.inverter))
        )

    def _store(self, changes: Tables) -> HomeConfig:
        before = self._file.read()
        after = merged(before, changes)
        moves_devices = any(before.get(name) != after.get(name) for name in ("meter", "inverter"))
        self._file.change(changes, self._unit.withdraw if self._unit and moves_devices else lambda: None)
        return load_home_config(self._path)

    def _watch(self) -> HomeConfig:
        say("\n3/5  Live values. Compare them with the inverter's display or app.")
        # As the daemon's user, so that a serial port which is closed to it shows now.
        with as_owner_of(load_home_config(self._path).state_directory):
            config = load_home_config(self._path)
            try:
                asyncio.run(watch(config, Clock(), self._arguments.watch_s, say))
            except RunError as error:
                raise RunError(f"{error}\nIf the device has changed, run setup with --ask-again.") from None
        return config

    def _commission(self, config: HomeConfig) -> None:
        say("\n4/5  Commissioning")
        record = commission.on_record(config)
        if record.has_passed(config) and not self._arguments.commission_again:
            say("These devices have passed. To test them again, run setup with --commission-again.")
            return
        step_kw = min(self._arguments.step_kw, config.battery.max_power_kw)
        say(commission.announcement(config, step_kw, self._arguments.hold_s))
        if not self._dialogue.agrees("yes", "Move the battery now?"):
            raise RunError("the battery was not moved. Your answers are stored: run it again to go on.")
        try:
            proved, outcome = proving.prove(
                self._dialogue,
                config,
                step_kw,
                partial(self._test, config),
                is_disputed=record.is_disputed(config),
                dispute=lambda wrong: commission.record(config, Facts(disputed_with=signs(wrong))),
            )
        except RunError as error:
            raise RunError(f"{error}\nYour answers are stored: run it again to go on.") from None
        self._store({**turned_signs(config, proved), "control": lags(outcome)})
        passed_with = fingerprint(proved) if passed(outcome) else ""
        commission.record(
            proved, structs.replace(facts_of(outcome), passed_with=passed_with, disputed_with="")
        )
        say("Passed. What was found is stored." if passed(outcome) else "What was found is stored.")

    def _test(self, stored: HomeConfig, tried: HomeConfig, step_kw: float) -> Outcome:
        is_first, self._has_tested = not self._has_tested, True
        # Beforehand, since the test runs as the daemon's user, who may not change the unit.
        put_back = self._unit.withdraw() if self._unit else lambda: None
        try:
            to_store = partial(proving.facts_before_the_answer, has_turned=tried != stored)
            return commission.carry_out(tried, step_kw, self._arguments.hold_s, to_store=to_store)
        except NotBegunError as error:
            put_back()
            what_follows = ", so what is on record stands" if is_first else ""
            raise RunError(f"{error}\nThe test did not begin{what_follows}.") from None

    def _start_unit(self, unit: system.Unit, config: HomeConfig) -> int:
        unit.start()
        say(f"\nThe home is running, and starts with this machine. Its log: journalctl -u {system.UNIT} -f")
        _say_where_the_page_is(config)
        return 0

    def _start_here(self, config: HomeConfig) -> int:
        start = self._arguments.start
        command = f"sudo systemctl enable --now {system.UNIT}" if self._unit else self._command("run")
        say(f"\nSet up. This runs the home: {command}")
        if start is None and not self._arguments.yes:
            start = self._dialogue.would_like("Run it now, in this terminal?")
        _say_where_the_page_is(config)
        if not start:
            return 0
        say("Ctrl-C stops it, and hands the battery back.")
        with as_owner_of(config.state_directory):
            return main(["run", f"--config={self._path}"])

    def _command(self, name: str) -> str:
        return f"{'sudo -u hems ' if self._unit else ''}hems {name} --config {shlex.quote(str(self._path))}"


async def _owes_hand_back(config: HomeConfig) -> bool:
    """Raises RunError if a daemon has the state directory. Touches no device."""
    async with open_site(config, Clock(), read_only=True) as site:
        return site.actuator.owes_hand_back


def _say_where_the_page_is(config: HomeConfig) -> None:
    if config.web.enabled:
        host, port = config.web.address
        say(f"While it runs, its page is at http://{config.web.listen}/")
        if host == "127.0.0.1" and os.environ.get("SUDO_USER"):
            user, machine = os.environ["SUDO_USER"], os.uname().nodename
            say(f"From another machine, first run: ssh -L {port}:127.0.0.1:{port} {user}@{machine}")
