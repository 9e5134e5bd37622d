"""The installer, always into a scratch prefix. `make test-pi` has it meet systemd and a real file system."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# Stands in for python3, and so for venv and pip. The release's version is the text of its pyproject.toml.
PYTHON = """#!/bin/sh
[ "$1 $2" = "-m venv" ] || exit 0
mkdir -p "$3/bin"
printf '#!/bin/sh\\necho "$*" >"$0.arguments"\\nexit "${PIP_STATUS:-0}"\\n' > "$3/bin/python"
sed "s/VERSION/$(cat "${0%/*}/../pyproject.toml")/" "${0%/*}/hems" > "$3/bin/hems"
echo code > "$3/library"
chmod +x "$3"/bin/*
"""
HEMS = """#!/bin/sh
case $1 in
    --version) echo hems VERSION ;;
    check) [ VERSION != unrunnable ] && ! grep -q typo "$3" && echo a valid config ;;
    run) echo usage: ;;
    serve) echo VERSION | tee -a "$2/journal.sqlite3" > "$2/found-settings.json"
        [ VERSION != bad ] || { echo bad > "$2/journal.sqlite3-wal"; exit 1; } ;;
esac
"""
UNIT = "etc/systemd/system/hems-home.service"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the installer is for Linux")


class Machine:
    def __init__(self, checkout, prefix):
        self.checkout, self.prefix = checkout, prefix
        self.current, self.config = prefix / "opt/hems/current", prefix / "etc/hems/home.toml"
        self.state, self.service = prefix / "var/lib/hems", prefix / "run/hems-home"
        self.service.parent.mkdir(parents=True, exist_ok=True)

    def run(self, *arguments, installer=None, **environment):
        installer = installer or self.checkout / "deploy/install.sh"
        command = ["bash", ROOT / "tests/deploy/stand_ins.sh", installer, "--prefix", self.prefix, *arguments]
        environment |= {"PATH": f"{self.checkout / 'bin'}:{os.environ['PATH']}"}
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    def install(self, version, *arguments, **environment):
        (self.checkout / "pyproject.toml").write_text(version)
        (self.checkout / "deploy/systemd/hems-home.service").write_text(version)
        return self.run(*arguments, **environment)

    def cuts_of_installing(self, version):
        """Each is the machine after a power cut and a boot."""
        (cuts := self.prefix.with_name("cuts")).mkdir()
        self.install(version, CUTS=str(cuts))
        machines = [
            Machine(self.checkout, path) for path in sorted(cuts.iterdir(), key=lambda x: int(x.name))
        ]
        assert len(machines) >= 10
        for machine in machines:
            if (trial := machine.prefix / "opt/hems/trial").exists():
                assert machine.run("--at-boot", installer=trial / "install.sh").returncode == 0
        return machines

    def version(self):
        """Of a release that is whole, with its own unit."""
        answer = subprocess.check_output([self.prefix / "usr/local/bin/hems", "--version"], text=True)
        assert (self.current / "library").read_text() == "code\n"
        assert answer == f"hems {(self.prefix / UNIT).read_text()}\n"
        return answer.split()[1]

    def journal(self):
        return [word for path in self.state.glob("journal.sqlite3*") for word in path.read_text().split()]

    def files(self, folder="."):
        paths = (self.prefix / folder).rglob("*")
        return sorted(
            str(path.relative_to(self.prefix)) for path in paths if path.is_symlink() or path.is_file()
        )


def new_machine(folder):
    checkout = folder / "check out"
    for name in ("deploy", "configs"):
        shutil.copytree(ROOT / name, checkout / name)
    for name in ("hil_controller", "device_drivers", "sim_devices", "bin"):
        (checkout / name).mkdir()
    (checkout / "bin/hems").write_text(HEMS)
    (checkout / "bin/python3").write_text(PYTHON)
    (checkout / "bin/python3").chmod(0o755)
    return Machine(checkout, folder / "pre fix")


@pytest.fixture
def machine(tmp_path):
    return new_machine(tmp_path)


@pytest.fixture(scope="module")
def first_installation(tmp_path_factory):
    machine = new_machine(tmp_path_factory.mktemp("installed"))
    assert "Installed." in machine.install("1").stdout
    return machine.prefix


@pytest.fixture
def running_home(machine, first_installation):
    """Puts release 1 to work on `machine`. The installer's links are relative, so a copy is whole."""
    shutil.copytree(first_installation, machine.prefix, symlinks=True, dirs_exist_ok=True)
    machine.config.write_text("mine")
    (machine.state / "journal.sqlite3").write_text("history\n")
    machine.service.write_text("active")


def test_install_upgrade_and_uninstall_keep_what_is_the_owners(machine):
    assert "hems setup" in machine.install("1").stdout.splitlines()[-1]
    machine.config.write_text("mine")
    (machine.prefix / "etc/hems/state/journal").write_text("mine")
    first, before = machine.current.resolve(), machine.files()
    assert "Up to date." in machine.install("1").stdout and machine.files() == before

    assert "could not be installed" in machine.install("2", PIP_STATUS="1").stderr
    machine.config.write_text("typo")
    assert "refuses that config" in machine.install("2").stderr
    assert machine.version() == "1"
    machine.config.write_text("mine")
    assert machine.install("2").returncode == 0 and machine.version() == "2" and first.exists()
    assert machine.install("3").returncode == 0 and not first.exists()
    assert not machine.service.exists()

    assert machine.run("--purge").returncode == 2
    assert machine.run("--uninstall").returncode == 0
    assert machine.files() == ["etc/hems/home.toml", "etc/hems/state", "var/lib/hems/journal"]
    assert machine.config.read_text() == "mine"
    assert machine.run("--uninstall", "--purge").returncode == 0
    assert machine.files() == []

    assert machine.install("3", "--aggregator").returncode == machine.install("4").returncode == 0
    assert "etc/systemd/system/hems-aggregator.service" in machine.files() and UNIT not in machine.files()
    assert "Installed." in machine.install("4", "--home").stdout and UNIT in machine.files()


def test_a_machine_with_an_aggregator_gets_the_openadr_extra_and_keeps_it(machine):
    def has_the_extra():
        return (machine.current / "bin/python.arguments").read_text().endswith("check out[openadr]\n")

    assert machine.install("1").returncode == 0 and not has_the_extra()
    assert machine.install("1", "--aggregator").returncode == 0 and has_the_extra()
    assert machine.install("2").returncode == 0 and has_the_extra()


def test_a_first_install_runs_the_program(machine):
    result = machine.install("unrunnable")
    assert result.returncode == 1 and "does not run" in result.stderr
    assert machine.files("etc") == machine.files("usr") == []


@pytest.mark.usefixtures("running_home")
def test_a_release_that_does_not_start_is_rolled_back_with_the_state_that_it_migrated(machine):
    result = machine.install("bad")
    assert result.returncode == 1 and "old release is back" in result.stderr
    assert (machine.version(), machine.journal()) == ("1", ["history", "1"])
    assert machine.service.read_text() == "active\n"
    assert [path.read_text() for path in machine.state.glob("rolled-back-*/*3")] == ["history\nbad\n"]

    assert "Installed." in machine.install("2").stdout
    assert (machine.version(), machine.journal()) == ("2", ["history", "1", "2"])
    assert not any(path.is_dir() for path in machine.state.iterdir())


def test_a_cut_at_any_moment_of_a_first_install_leaves_nothing_half_made(machine):
    cuts = machine.cuts_of_installing("1")
    assert cuts[-1].version() == "1"
    for cut in cuts:
        if (cut.prefix / UNIT).exists():
            assert cut.version() == "1"
        assert not cut.config.exists() or cut.config.read_text()
    for cut in cuts[::2]:
        assert cut.install("1").returncode == 0
        assert cut.version() == "1" and cut.files("etc") == machine.files("etc")
        assert cut.config.read_text() == machine.config.read_text()


@pytest.mark.parametrize(("new", "kept"), [("2", "2"), ("bad", "1")])
@pytest.mark.usefixtures("running_home")
def test_a_cut_at_any_moment_of_an_upgrade_or_its_roll_back_leaves_a_working_release(machine, new, kept):
    cuts = machine.cuts_of_installing(new)
    assert cuts[-1].version() == kept
    for cut in cuts:
        assert cut.version() in ("1", kept) and cut.config.read_text() == "mine"
        assert cut.journal() in (["history"], ["history", cut.version()]), cut.prefix
    for cut in cuts[::3]:
        assert cut.install("2").returncode == 0 and cut.version() == "2"
        assert cut.files("etc") == machine.files("etc") and not list(cut.state.glob("before-upgrade*"))


@pytest.mark.usefixtures("running_home")
def test_a_roll_back_keeps_the_record_of_what_was_done_to_the_inverter(machine):
    (machine.state / "found-settings.json").write_text("stale")
    machine.install("bad")
    assert not list(machine.state.glob("rolled-back-*/found-settings.json"))


@pytest.mark.usefixtures("running_home")
def test_a_sound_release_is_not_built_again(machine):
    assert "Up to date." in machine.install("1").stdout


@pytest.mark.parametrize("emptied", ["library", "bin/hems", "checksums", "systemd/hems-home.service"])
@pytest.mark.usefixtures("running_home")
def test_a_damaged_release_is_built_again(machine, emptied):
    (machine.current / emptied).write_text("")
    assert "Installed." in machine.install("1").stdout
    assert machine.version() == "1" and machine.journal() == ["history", "1"]


def test_the_empty_files_that_the_released_installer_can_leave_are_repaired(machine):
    machine.install("1")
    (machine.current / "checksums").rename(machine.current / "complete")
    release = machine.current.resolve()
    release.rename(release.with_name(release.name[:12]))
    machine.current.unlink()
    machine.current.symlink_to(f"releases/{release.name[:12]}")
    for name in machine.files():
        if not (machine.prefix / name).is_symlink():
            (machine.prefix / name).write_text("")
    assert "Installed." in machine.install("1").stdout
    assert machine.version() == "1" and "[inverter]" in machine.config.read_text()
    (machine.prefix / UNIT).write_text("")
    assert "Repaired." in machine.install("1").stdout and machine.version() == "1"


@pytest.mark.parametrize(
    ("status", "found", "alarm"),
    [(2, "{}", False), (2, '{"sma":{}}', True), (1, "{}", True), (None, '{"sma":{}}', True)],
    ids=["a typo", "a typo after a crash", "a failed stop", "a debt from before a boot"],
)
@pytest.mark.usefixtures("running_home")
def test_uninstall_warns_only_if_the_battery_may_still_be_held(machine, status, found, alarm):
    (machine.state / "found-settings.json").write_text(f'{{"version":1,"value":{found}}}')
    machine.service.write_text("failed" if status else "inactive")
    machine.service.with_suffix(".status").write_text(str(status))
    result = machine.run("--uninstall")
    assert (result.returncode, "hems release" in result.stderr, machine.current.exists()) == (alarm,) * 3


@pytest.mark.skipif(
    not os.environ.get("HEMS_TEST_INSTALL"), reason="downloads packages: set HEMS_TEST_INSTALL=1"
)
@pytest.mark.timeout(900)
def test_a_real_installation_checks_its_configs_and_runs_the_demo(tmp_path):
    for role in ([], ["--aggregator"]):
        subprocess.run([ROOT / "deploy/install.sh", "--prefix", tmp_path, *role], check=True)
    for arguments in (
        "check --config etc/hems/home.toml",
        "aggregator --config etc/hems-aggregator/aggregator.toml --print-key",
        "demo --homes 2 --duration 3 --openadr",
    ):
        subprocess.run([tmp_path / "usr/local/bin/hems", *arguments.split()], cwd=tmp_path, check=True)
    assert (tmp_path / "var/lib/hems-aggregator/signing-key.pem").exists()
