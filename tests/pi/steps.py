"""The Pi guide on emulated 64-bit ARM under systemd, with power cuts. `make test-pi` runs it."""

import json

import pytest

from tests.pi import disks
from tests.pi.disks import INSTALL, wait_for_control
from tests.pi.guest import GuestError

pytestmark = pytest.mark.timeout(5400)

# Steps that share disks run in the same process, so that neither of two waits for the other.
on_a_new_machine = pytest.mark.xdist_group("new")
on_the_released_one = pytest.mark.xdist_group("released")

API = "http://127.0.0.1:8080/api/v1"
CHECK = "sudo -u hems hems check --config /etc/hems/home.toml | grep 'a valid config'"
CURRENT = "readlink /opt/hems/current"


def check_installed(guest):
    """The config may be the sample, whose devices are not there. The service must get ready all the same."""
    guest.run(f"""
        {CHECK}
        systemctl start hems-home
        test "$(systemctl show -P NRestarts hems-home)" = 0""")


def check_controls_and_records(guest):
    """Returns the journal's format and its number of runs. Leaves the service stopped."""
    wait_for_control(guest)
    guest.run("""
        run=$(systemctl show -P InvocationID hems-home)
        systemctl stop hems-home
        journalctl -q _SYSTEMD_INVOCATION_ID="$run" -o cat >/tmp/log
        grep 'battery handed back' /tmp/log
        if grep -E 'set aside|cannot be written|Traceback' /tmp/log; then false; fi""")
    return journal(guest)


def journal(guest):
    answer = guest.run("""sudo -u hems python3 - <<'END'
import sqlite3
database = sqlite3.connect("/var/lib/hems/journal.sqlite3")
queries = "PRAGMA integrity_check", "PRAGMA user_version", "SELECT count(DISTINCT run) FROM batches"
print(*(database.execute(query).fetchone()[0] for query in queries))
END""")
    health, version, runs = answer.split()
    assert health == "ok"
    return int(version), int(runs)


@on_a_new_machine
@pytest.mark.parametrize("moment", ["unpacking", *disks.INSTALL_MOMENTS, "finished"])
def test_cut_install(moment):
    with disks.boot(disks.install() / moment) as guest:
        guest.run("""
            for file in /etc/hems/home.toml /etc/systemd/system/hems-*.service; do
                test ! -e $file || test -s $file
            done
            if test -L /opt/hems/current; then /opt/hems/current/bin/hems --version | grep hems; fi""")
        is_whole = moment in ("unit", "finished")  # the unit is the last file to get its name
        if is_whole:
            check_installed(guest)
        assert ("Up to date." if is_whole else "Installed.") in guest.run(INSTALL)
        check_installed(guest)


@pytest.fixture(scope="module")
def home():
    """A machine that has followed the guide as far as a running service, with settings for a slow one."""
    with disks.boot(disks.install() / "finished") as guest:
        guest.run(r"""
            sed -i 's/^\[control\]/[planner]\ntime_limit_s = 400\n&\nperiod_s = 3/' /etc/hems/home.toml
            sudo hems setup /dev/ttyUSB0 --meter /dev/ttyUSB1 --capacity-kwh 6.4 --max-power-kw 3.3 \
                --tariff flat --import-price 0.3 --export-price 0.08 --currency CHF \
                --timezone Europe/Zurich --yes""")
        wait_for_control(guest)
        yield guest


@on_a_new_machine
def test_setup(home):
    assert "Warning" not in home.run("sudo -u hems hems check --config /etc/hems/home.toml")
    home.run(f"""
        for _ in {{1..100}}; do
            if busybox wget -qO- {API}/plan | grep -o '"source":"plan"'; then exit; fi
            sleep 4
        done
        false""")
    assert home.run("find /var/lib/hems/ -not -user hems") == ""


def api(guest, route, body=None):
    options = f"--header 'Content-Type: application/json' --post-data '{json.dumps(body)}'" if body else ""
    return json.loads(guest.run(f"busybox wget -qO- {options} {API}/{route}"))


def log_of_signalling(guest, name):
    log = guest.run(f"""
        run=$(systemctl show -P InvocationID hems-home)
        since=$(date +@%s)
        kill -{name} $(systemctl show -P MainPID hems-home)
        for _ in {{1..90}}; do [ $(systemctl show -P InvocationID hems-home) = $run ] || break; sleep 2; done
        journalctl -u hems-home --since $since -o cat""")
    wait_for_control(guest)
    return log


@on_a_new_machine
def test_crash(home):
    assert "The battery is handed back" in log_of_signalling(home, "KILL")


@on_a_new_machine
def test_watchdog(home):
    log = log_of_signalling(home, "STOP")
    assert "Watchdog timeout" in log and "The battery is handed back" in log


@on_a_new_machine
def test_power_cut(home):
    assert api(home, "controls", {"privacy_weight": 7})["stored"]
    home.cut_power_and_boot()
    wait_for_control(home)
    home.run("journalctl -b -u hems-home | grep 'the previous run did not hand the battery back'")
    assert api(home, "state")["controls"]["privacy_weight"] == 7


@on_a_new_machine
def test_changing_things(home):
    """The table in docs/owner/living.md. With no terminal, `--yes` stands for the owner's consent."""
    for change in ("--export-price 0.07", "--ask-again", "/dev/ttyUSB0", "--commission-again"):
        said = home.run(f"sudo hems setup {change} --yes")
        assert "The home is running, and starts with this machine" in said
        assert ("These devices have passed" in said) == (change != "--commission-again")
    wait_for_control(home)
    home.run("grep 'export_price = 0.07' /etc/hems/home.toml")


@on_a_new_machine
def test_when_something_is_wrong(home):
    """The commands in docs/owner/trouble.md."""
    # On a quick host, the steps before this one leave only a few ticks in the journal.
    for _ in range(100):
        if api(home, "state")["timing"]["ticks"] >= 20:
            break
        home.run("sleep 6")
    rows = home.run("""
        sudo systemctl stop hems-home
        journalctl -u hems-home | grep 'battery handed back'
        sudo -u hems hems release --config /etc/hems/home.toml
        sudo -u hems hems replay --config /etc/hems/home.toml --last 1h --csv /tmp/ticks.csv
        cd /root; USER=root
        sudo mv /tmp/ticks.csv . && sudo chown "$USER" ticks.csv
        hems probe /dev/ttyUSB0 --dump report.json
        test -s report.json
        grep -c following ticks.csv""").splitlines()[-1]
    assert int(rows) > 10
    home.run("systemctl start hems-home")
    wait_for_control(home)


@on_a_new_machine
def test_removal_after_a_typo_in_the_config(home):
    home.run(f"""
        echo 'no such key' >>/etc/hems/home.toml
        if systemctl restart hems-home; then false; fi
        {INSTALL} --uninstall
        test -s /etc/hems/home.toml -a -s /var/lib/hems/journal.sqlite3
        {INSTALL} --uninstall --purge""")
    left = "find /etc /opt /usr/local /var/lib -name 'hems*'; grep hems /etc/passwd /etc/group || true"
    assert home.run(left) == ""
    account = home.stop_simulator()
    assert "not under external control" in account and "Violations: 0" in account


@on_the_released_one
@pytest.mark.parametrize("moment", ["unpacking", *disks.UPGRADE_MOMENTS, "finished"])
def test_cut_upgrade(moment):
    with disks.boot(disks.upgrade() / moment) as guest:
        wait_for_control(guest)
        is_new = "-" in guest.run(CURRENT)  # the released installer's names have none
        assert is_new == (moment == "finished")
        assert ("Up to date." if is_new else "Installed.") in guest.run(INSTALL)
        assert "-" in guest.run(CURRENT)
        # Every run that was stopped in order is in the journal: the first, the one that the upgrade
        # stopped, the one after the cut, and the one that the repair started.
        version, runs = check_controls_and_records(guest)
        assert version > 1 and runs >= (3 if moment in ("unpacking", "finished") else 4)


@pytest.fixture(scope="module")
def before_the_switch():
    """The released code is in control, and this checkout is built beside it."""
    with disks.boot(disks.upgrade() / "stopped") as guest:
        yield guest


@on_the_released_one
@pytest.mark.parametrize(
    ("module", "fault"),
    [("serving", "serve = None"), ("home/daemon", "Home.tick = None")],
    ids=["at_start", "on_the_first_tick"],
)
def test_rollback(before_the_switch, module, fault):
    guest = before_the_switch
    guest.run("systemctl start hems-home")
    wait_for_control(guest)
    old = guest.run(CURRENT)
    # Gives the release that a checkout with this fault would have built, without pip's minutes.
    since = guest.run(f"""
        date +@%s
        cd /opt/hems/releases/*-*
        package=$(echo ./lib/*/site-packages/hil_controller)
        for file in serving.py home/daemon.py; do cp /src/hil_controller/$file $package/$file; done
        echo '{fault}' >>$package/{module}.py
        grep -v -e $package/ checksums >/tmp/checksums
        find $package -name '*.py' -exec b2sum {{}} + | cat /tmp/checksums - >checksums""")
    with pytest.raises(GuestError, match="The old release is back"):
        guest.run(INSTALL)
    guest.run(f"journalctl -u hems-home --since {since} | grep \"'NoneType' object is not callable\"")
    assert guest.run(CURRENT) == old
    version, runs = check_controls_and_records(guest)
    assert version == 1 and runs >= 4


@on_a_new_machine
def test_the_released_installer_fails_the_last_cut_and_this_one_repairs_it():
    with disks.boot(disks.released() / "finished") as guest:
        with pytest.raises(GuestError):
            check_installed(guest)
        assert guest.run("find /opt/hems/current/bin/hems /etc/systemd/system/hems-home.service -empty")
        assert "Up to date." in guest.run(INSTALL)
        disks.copy_checkout(guest)
        assert "Installed." in guest.run(INSTALL)
        check_installed(guest)
