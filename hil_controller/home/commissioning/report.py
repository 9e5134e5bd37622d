"""What commissioning found, and the settings that follow from it."""

from hil_controller.home.commissioning.analysis import Sense
from hil_controller.home.commissioning.procedure import Outcome, passed
from hil_controller.home.commissioning.signs import has_wrong_sign, sign_changes
from hil_controller.home.commissioning.sunlight import MEANINGS, NO_READING, NOT_FOLLOWING, Sunlight
from hil_controller.home.config import HomeConfig

__all__ = ["advice", "findings_text", "lags", "passed", "report"]

_SENSES: dict[Sense, str] = {
    "right": "moves with the setpoint",
    "reversed": "moves AGAINST the setpoint",
    "still": "does NOT move",
    "unclear": "gave no clear answer",
}
_REVERTS = {
    True: "works: the inverter dropped the setpoint by itself",
    False: "FAILED: the setpoint outlived it",
    None: "not tested",
}
_UNCLEAR = "The load moved too much, or the inverter is slow. Try a larger --step-kw or a longer --hold-s."
_STILL = "The inverter takes setpoints but does not report following them. Is external control enabled?"
_IN_THE_SUN = "\nIn the sun, a reversed setpoint can look like this too: try again after dark."


def report(outcome: Outcome, config: HomeConfig) -> str:
    return f"{findings_text(outcome)}\n\n{advice(outcome, config)}"


def findings_text(outcome: Outcome) -> str:
    findings = outcome.findings
    lines = [
        f"Directions tried   {' and '.join(outcome.directions)}",
        f"Battery reading    {_SENSES[findings.battery]}",
        f"Meter reading      {_SENSES[findings.meter]}",
    ]
    if findings.delay_s is not None and findings.response_s is not None:
        lines.append(f"Inverter delay     {findings.delay_s:.1f} s to 10 % of a step")
        lines.append(f"Inverter response  {findings.response_s:.1f} s to 63 %")
    if findings.meter_lag_s is not None:
        lines.append(f"Meter lag          {findings.meter_lag_s:+z.1f} s after the inverter's reading")
    lines += [f"Revert timer       {_REVERTS[outcome.reverted]}", *_sunlight(outcome.sun)]
    return "\n".join(lines)


def _sunlight(sun: Sunlight) -> list[str]:
    meaning = MEANINGS[sun.setpoint_means] if sun.setpoint_means else f"could not tell: {sun.meaning_cause}"
    curtails = {
        True: "is HELD BACK under control, so the daemon will control the battery only at night",
        False: "goes on under control",
        None: f"could not tell: {sun.curtailing_cause}",
    }[sun.curtails]
    lines = [f"Setpoint means     {meaning}", f"Solar power        {curtails}"]
    if not sun.curtails and None in (sun.setpoint_means, sun.curtails) and sun.curtailing_cause != NO_READING:
        lines += [
            "",
            "If it has panels, commission it again in steady sun, with the battery half full.",
        ]
    return lines


def lags(outcome: Outcome) -> dict[str, float]:
    """As keys of [control]. One that was not measured is left to the daemon's estimate."""
    found = {
        "meter_lag_s": (outcome.findings.meter_lag_s, -10.0, 10.0),
        "response_s": (outcome.findings.response_s, 0.0, 30.0),
    }
    return {
        key: max(low_s, min(high_s, round(lag_s, 1))) + 0.0
        for key, (lag_s, low_s, high_s) in found.items()
        if lag_s is not None
    }


def _cure(outcome: Outcome, config: HomeConfig, followed: bool) -> str:
    return "\n".join(
        f"[{table}]" + "".join(f"\n{key} = {str(value).lower()}" for key, value in keys.items())
        for table, keys in sign_changes(outcome.findings, config, followed=followed).items()
    )


def advice(outcome: Outcome, config: HomeConfig) -> str:
    findings = outcome.findings
    if has_wrong_sign(findings):
        # Two cures always fit. The one with a single wrong sign is likelier.
        followed = "right" in (findings.battery, findings.meter)
        return (
            "Do not run the daemon yet. Set this, and commission again:\n\n"
            f"{_cure(outcome, config, followed)}\n\n"
            f"But if the inverter's own display shows that it {'discharged' if followed else 'charged'} "
            "when asked to charge,\n"
            f"set instead: {' '.join(_cure(outcome, config, not followed).splitlines())}"
        )
    in_the_sun = _IN_THE_SUN * (outcome.sun.meaning_cause == NOT_FOLLOWING)
    if "unclear" in (findings.battery, findings.meter):
        return _UNCLEAR + in_the_sun
    if findings.battery == "still":
        return _STILL + in_the_sun
    if findings.meter == "still":
        return "The meter does not see the battery. It must sit at the grid connection, and not be frozen."
    if outcome.reverted is False:
        return (
            "If the daemon died, this battery would keep its last setpoint.\n"
            "Check the inverter's time-out setting.\n"
            "(The test also fails if the inverter's own mode happened to choose the same power: try again.)"
        )
    keys = "".join(f"\n{key} = {lag_s}" for key, lag_s in lags(outcome).items())
    return f"Passed. The daemon can learn these; set them to have them from the start:\n\n[control]{keys}"
