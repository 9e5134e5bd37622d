"""From a reading that moved against the setpoint to the keys that cure it. No I/O."""

from collections.abc import Iterable
from itertools import compress

from hil_controller.home.commissioning.analysis import Findings
from hil_controller.home.config import HomeConfig

_SIGNS = (("inverter", "invert_setpoint"), ("inverter", "invert_reading"), ("meter", "invert_reading"))


def has_wrong_sign(findings: Findings) -> bool:
    senses = {findings.battery, findings.meter}
    return "reversed" in senses and senses <= {"right", "reversed"}


def sign_changes(findings: Findings, config: HomeConfig, *, followed: bool) -> dict[str, dict[str, bool]]:
    """Flipping all three signs gives the same readings, so it takes whether the battery really `followed`."""
    truthful = "right" if followed else "reversed"
    are_wrong = (not followed, findings.battery != truthful, findings.meter != truthful)
    return _turned(config, compress(_SIGNS, are_wrong))


def turned_signs(before: HomeConfig, after: HomeConfig) -> dict[str, dict[str, bool]]:
    return _turned(before, (sign for sign in _SIGNS if _is_set(before, *sign) != _is_set(after, *sign)))


def _turned(config: HomeConfig, signs: Iterable[tuple[str, str]]) -> dict[str, dict[str, bool]]:
    changes: dict[str, dict[str, bool]] = {}
    for table, key in signs:
        changes.setdefault(table, {})[key] = not _is_set(config, table, key)
    return changes


def _is_set(config: HomeConfig, table: str, key: str) -> bool:
    return bool(getattr(getattr(config, table), key))
