"""The guest's disks, each made once from the one before and cached under a hash of its makings."""

import fcntl
import functools
import hashlib
import os
import shutil
import subprocess
import tomllib
from pathlib import Path

from tests.pi.guest import Guest

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hil-controller/pi"
RELEASED = "e86b5b7"
INSTALL = "/src/deploy/install.sh"

_PACKAGES = {
    "qemu-system-aarch64": "qemu-system-arm",
    "qemu-img": "qemu-utils",
    "mmdebstrap": "mmdebstrap",
    "mke2fs": "e2fsprogs",
    "cpio": "cpio",
    "depmod": "kmod",
    "python3.11": "python3.11",
}
_SOURCES = "pyproject.toml configs deploy/install.sh deploy/systemd hil_controller device_drivers sim_devices"
# The package's build reads these, but a change in them is no reason to make the disks again.
_PROSE = "README.md LICENSE"

# Beside these, `unpacking` is in the middle of pip's work, and `finished` is 5 s after "Installed.".
INSTALL_MOMENTS = {
    "config": "[[ -e /etc/hems/home.toml.new ]]",
    "link": "[[ -L /opt/hems/current ]]",
    "unit": "[[ -e /etc/systemd/system/hems-home.service ]]",
}
UPGRADE_MOMENTS = {
    "stopped": "[[ -e /var/lib/hems/before-upgrade.new/journal.sqlite3 ]]",
    "switched": "[[ /opt/hems/current -ef $release ]]",
    "started": "[[ $BASH_COMMAND == 'trap - EXIT' ]]",
}

# An emulator misses deadlines at 1 s, and its planner is slow.
_RELEASED_CONFIG = """
[meter]
profile = "sunspec"
transport = "serial"
serial_port = "/dev/ttyUSB1"
[inverter]
profile = "sunspec-704"
transport = "serial"
serial_port = "/dev/ttyUSB0"
[battery]
capacity_kwh = 6.4
max_power_kw = 3.3
[control]
period_s = 3
[planner]
time_limit_s = 400
"""

_begun = set()  # so that each later step does not spend the same minutes on the same failure


def boot(disk):
    return Guest(image(), disk)


def copy_checkout(guest, archive=None):
    (guest.share / "checkout.tar").write_bytes(archive or _checkout())
    guest.run("rm -rf /src; mkdir /src; tar -xf /share/checkout.tar -C /src; sync")


def wait_for_control(guest):
    """Until the service's present run has logged it. Each look takes time from the guest's only core."""
    guest.run("""
        for _ in {1..100}; do
            run=$(systemctl show -P InvocationID hems-home)
            if journalctl -q _SYSTEMD_INVOCATION_ID="$run" | grep '"controlling the'; then exit; fi
            sleep 6
        done
        journalctl -b -u 'hems-*'; false""")


@functools.cache
def image():
    if missing := [package for command, package in _PACKAGES.items() if not shutil.which(command)]:
        raise RuntimeError(f"the guest needs: apt-get install --no-install-recommends {' '.join(missing)}")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    requirements = project["project"]["dependencies"] + project["build-system"]["requires"]

    def make(folder):
        if os.geteuid():
            raise RuntimeError("only root can build the guest's disk, whose files are root's")
        subprocess.run([HERE / "build-image.sh", folder, *requirements], check=True)

    scripts = [(HERE / name).read_bytes() for name in ("build-image.sh", "add_bytecode.py")]
    return _cached("image", [requirements, scripts], make)


def released():
    """`finished` is the released installer's work, and `running` is that release in control of a home."""

    def make(folder):
        with boot(image() / "disk.img") as guest:
            copy_checkout(guest, subprocess.check_output(["git", "archive", RELEASED], cwd=ROOT))
            _install(guest, folder, {})
            (guest.share / "home.toml").write_text(_RELEASED_CONFIG)
            guest.run("cat /share/home.toml >/etc/hems/home.toml; systemctl enable --now hems-home")
            wait_for_control(guest)
            guest.run("timeout 400 sh -c 'until [ -s /var/lib/hems/plan.json ]; do sleep 2; done'")
            guest.run("systemctl stop hems-home; sync")
            guest.save_disk(folder / "running")

    return _cached("released", [image().name, RELEASED, _RELEASED_CONFIG], make)


def install():
    """A disk for each moment of a first install of this checkout."""

    def make(folder):
        with boot(image() / "disk.img") as guest:
            copy_checkout(guest)
            _install(guest, folder, INSTALL_MOMENTS)

    return _cached("checkout-install", [image().name, _sources(), INSTALL_MOMENTS], make)


def upgrade():
    """A disk for each moment of an upgrade from the running release to this checkout."""

    def make(folder):
        with boot(released() / "running") as guest:
            copy_checkout(guest)
            wait_for_control(guest)
            _install(guest, folder, UPGRADE_MOMENTS)
            wait_for_control(guest)

    return _cached("checkout-upgrade", [released().name, _sources(), UPGRADE_MOMENTS], make)


def _install(guest, folder, moments):
    shutil.copy(HERE / "moments.sh", guest.share)
    (guest.share / "moments").write_text("".join(f"{name} {test}\n" for name, test in moments.items()))
    script = f". /share/moments.sh; install_with_moments {INSTALL}"
    output = guest.run(script, on_moment=lambda name: guest.save_disk(folder / name))
    assert "Installed." in output
    assert all((folder / name).exists() for name in moments), "the installer never reached a moment"


@functools.cache
def _sources():
    return _tar(_SOURCES)


@functools.cache
def _checkout():
    return _tar(f"{_SOURCES} {_PROSE}")


def _tar(paths):
    """Of the working tree. Its bytes change only with the content."""
    options = "--sort=name --mtime=2024-01-01 --owner=0 --group=0 --exclude=__pycache__"
    return subprocess.check_output(["tar", "-c", *options.split(), *paths.split()], cwd=ROOT)


def _cached(name, makings, make):
    folder = CACHE / f"{name}-{hashlib.sha256(repr(makings).encode()).hexdigest()[:12]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "complete").exists():
            assert name not in _begun, f"making the disks of {name} has failed in an earlier step"
            _begun.add(name)
            for outdated in CACHE.glob(f"{name}-*"):
                shutil.rmtree(outdated)
            folder.mkdir()
            make(folder)
            (folder / "complete").touch()
    return folder
