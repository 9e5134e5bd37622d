"""What setup needs of the machine: the installed unit, and the time zone."""

import os
import subprocess
from collections.abc import Callable
from pathlib import Path

from hil_controller.common.errors import RunError

UNIT = "hems-home"
INSTALLED_CONFIG = Path("/etc/hems/home.toml")
UNIT_FILE = Path(f"/etc/systemd/system/{UNIT}.service")


def has_unit() -> bool:
    return UNIT_FILE.exists()


def system_zone() -> str | None:
    return os.path.realpath("/etc/localtime").partition("/zoneinfo/")[2] or None


class Unit:
    """The home's systemd unit. It is enabled only while its config is one that may be run."""

    def __init__(self) -> None:
        self._is_to_resume = self._was_withdrawn = False

    def is_running(self) -> bool:
        return _systemctl("is-active", check=False) not in ("inactive", "failed", "unknown", "")

    def pause(self) -> None:
        self._is_to_resume = True
        _systemctl("stop")

    def withdraw(self) -> Callable[[], None]:
        """So that no reboot runs devices which have not passed. Returns what undoes it."""
        before = self._is_to_resume, self._was_withdrawn
        was_enabled = _systemctl("is-enabled", check=False) == "enabled"

        def undo() -> None:
            if was_enabled:
                _systemctl("enable")
                os.sync()
            self._is_to_resume, self._was_withdrawn = before

        self._was_withdrawn |= self._is_to_resume or was_enabled
        self._is_to_resume = False
        _systemctl("disable")
        os.sync()
        return undo

    def start(self) -> None:
        self._is_to_resume = self._was_withdrawn = False
        _systemctl("enable")
        os.sync()
        _systemctl("restart")

    def leave(self) -> str | None:
        """Where setup ends early. Returns what the owner should know."""
        if self._is_to_resume:
            _systemctl("start")
            return f"{UNIT} is running again."
        return (
            f"{UNIT} stays off, also after a reboot, until setup is finished."
            if self._was_withdrawn
            else None
        )


def _systemctl(verb: str, *, check: bool = True) -> str:
    try:
        done = subprocess.run(
            ["systemctl", verb, UNIT], stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
        )
    except OSError as error:
        raise RunError(f"systemctl cannot be run: {error.strerror}") from None
    if check and done.returncode:
        raise RunError(f"systemctl {verb} {UNIT} failed: {done.stderr.strip()}\nSee: journalctl -u {UNIT}")
    return done.stdout.strip()
