"""A config on the disk, which is only ever replaced whole, by one that loads, with the old one kept."""

import codecs
import itertools
import os
import re
from collections.abc import Callable
from pathlib import Path

from hil_controller.common.errors import InputError, RunError
from hil_controller.common.settings import convert_settings, read_toml
from hil_controller.home.commissioning.account import as_owner_of
from hil_controller.home.config import HomeConfig, load_home_config
from hil_controller.home.schedule.scheduler import check_schedule_files
from hil_controller.home.setup.tables import SAMPLE, with_stand_ins
from hil_controller.home.setup.toml_edit import Tables, edited, merged

_HEADER = (
    "# Begun by hems setup, which keeps whatever you add. docs/reference/configuration.md lists every key.\n"
)


class ConfigFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.copy: Path | None = None  # of what this run found
        self._target = Path(os.path.realpath(path))
        self._written: bytes | None = None

    def read(self) -> Tables:
        """Refuses now what would otherwise be refused after the last question."""
        if not os.path.isdir(self._target.parent):  # noqa: PTH112, since Path raises where it may not look
            raise InputError(f"{self.path}: its folder does not exist")
        if not os.access(self._target.parent, os.W_OK | os.X_OK):
            raise InputError(f"{self.path}: you may not write there; run this with sudo")
        try:
            tables = self._tables()
            convert_settings(with_stand_ins(tables), HomeConfig, self.path)
        except InputError as error:
            raise InputError(f"{error}\nMend that, or move the file away. Nothing was changed.") from None
        if "FILL IN: the device does not say" in self._text():  # the probe's guesses are no answers
            return {name: table for name, table in tables.items() if name != "battery"}
        return tables

    def change(self, changes: Tables, before_replacing: Callable[[], object] = lambda: None) -> bool:
        """Applied to the file as it is now, in case it was edited meanwhile. False if it says so already."""
        tables = self._tables()
        if tables == SAMPLE or not self._text().strip():
            text = edited(_HEADER, merged(tables, changes))
        else:
            text = edited(re.sub(r" *# FILL IN: the device does not say.*", "", self._text()), changes)
        if self._target.exists() and text == self._text():
            return False
        try:
            self._check(text)
            before_replacing()
            self._keep_copy()
            self._put(self._target, text.encode())
        except OSError as error:
            raise RunError(f"{self.path} cannot be written, and is as it was: {error.strerror}") from None
        self._written = text.encode()
        return True

    def _tables(self) -> Tables:
        tables = read_toml(self.path) if self._target.exists() else {}
        for name, table in tables.items():
            if not isinstance(table, dict):
                raise InputError(f"{self.path}: {name}: expected a table")
        return tables

    def _text(self) -> str:
        raw = self._target.read_bytes() if self._target.exists() else b""
        is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return re.sub(r"\r\n?", "\n", raw.decode("utf-16" if is_wide else "utf-8-sig"))

    def _check(self, text: str) -> None:
        """Beside the config, since its paths are relative to it."""
        trial = self.path.with_name(f"{self.path.name}.trial")
        try:
            self._put(trial, text.encode())
            # As the daemon's user, so that a file which is closed to it shows now.
            with as_owner_of(load_home_config(trial).state_directory):
                check_schedule_files(load_home_config(trial))
        except InputError as error:
            cause = str(error).removeprefix(f"{trial}: ")
            raise InputError(
                f"{self.path} is left as it was, since the new one would not load: {cause}"
            ) from None
        finally:
            trial.unlink(missing_ok=True)

    def _keep_copy(self) -> None:
        raw = self._target.read_bytes() if self._target.exists() else b""
        if not raw or raw == self._written:
            return
        for number in itertools.count(1):
            self.copy = self.path.with_name(f"{self.path.name}.before-setup-{number}")
            if not os.path.lexists(self.copy):
                self._put(self.copy, raw)
                return

    def _put(self, path: Path, raw: bytes) -> None:
        """It has the config's owner and mode before it has its name, so no power cut locks the daemon out."""
        draft = path.with_name(f"{path.name}.new")
        draft.unlink(missing_ok=True)
        try:
            with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                self._give_rights(file.fileno())
                file.write(raw)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def _give_rights(self, descriptor: int) -> None:
        state = self.path.with_name("state")
        if self._target.exists():
            old = self._target.stat()
            os.fchown(descriptor, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
            os.fchmod(descriptor, old.st_mode & 0o777)
        elif os.geteuid() == 0 and state.exists():
            os.fchown(descriptor, -1, state.stat().st_gid)
            os.fchmod(descriptor, 0o640)
