"""From a reading that moved against the setpoint to the keys that cure it. No I/O."""

from hil_controller.home.commissioning.analysis import Findings
from hil_controller.home.config import HomeConfig


def has_wrong_sign(findings: Findings) -> bool:
    senses = {findings.battery, findings.meter}
    return "reversed" in senses and senses <= {"right", "reversed"}


def sign_changes(findings: Findings, config: HomeConfig, *, followed: bool) -> dict[str, dict[str, bool]]:
    """Flipping all three signs gives the same readings, so it takes whether the battery really `followed`."""
    truthful = "right" if followed else "reversed"
    changes: dict[str, dict[str, bool]] = {}
    for table, key, is_wrong in (
        ("inverter", "invert_setpoint", not followed),
        ("inverter", "invert_reading", findings.battery != truthful),
        ("meter", "invert_reading", findings.meter != truthful),
    ):
        if is_wrong:
            changes.setdefault(table, {})[key] = not getattr(getattr(config, table), key)
    return changes


def signs_of(config: HomeConfig) -> dict[str, dict[str, bool]]:
    inverter = config.inverter
    return {
        "inverter": {"invert_setpoint": inverter.invert_setpoint, "invert_reading": inverter.invert_reading},
        "meter": {"invert_reading": config.meter.invert_reading},
    }
