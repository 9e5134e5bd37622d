"""What commissioning found, and the settings that follow from it."""

from hil_controller.home.commissioning.analysis import Sense
from hil_controller.home.commissioning.procedure import Outcome
from hil_controller.home.commissioning.sunlight import MEANINGS, NO_READING, Sunlight
from hil_controller.home.config import HomeConfig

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


def passed(outcome: Outcome) -> bool:
    return outcome.findings.battery == outcome.findings.meter == "right" and outcome.reverted is not False


def report(outcome: Outcome, config: HomeConfig) -> str:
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
        lines.append(f"Meter lag          {findings.meter_lag_s:+.1f} s after the inverter's reading")
    lines += [f"Revert timer       {_REVERTS[outcome.reverted]}", *_sunlight(outcome.sun)]
    return "\n".join([*lines, "", _advice(outcome, config)])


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


def _advice(outcome: Outcome, config: HomeConfig) -> str:
    findings = outcome.findings
    setpoint = f"invert_setpoint = {str(not config.inverter.invert_setpoint).lower()}"
    battery = f"invert_reading = {str(not config.inverter.invert_reading).lower()}"
    meter = f"invert_reading = {str(not config.meter.invert_reading).lower()}"
    # Flipping all three signs gives the same readings, so two cures always fit. The likelier comes first,
    # with what the inverter would really have done when asked to charge.
    cures = {
        ("reversed", "reversed"): (
            f"[inverter]\n{setpoint}",
            "charged",
            f"[inverter] {battery}, [meter] {meter}",
        ),
        ("reversed", "right"): (
            f"[inverter]\n{battery}",
            "discharged",
            f"[inverter] {setpoint}, [meter] {meter}",
        ),
        ("right", "reversed"): (f"[meter]\n{meter}", "discharged", f"[inverter] {setpoint} and {battery}"),
    }
    if cure := cures.get((findings.battery, findings.meter)):
        return (
            f"Do not run the daemon yet. Set this, and commission again:\n\n{cure[0]}\n\n"
            f"But if the inverter's own display shows that it {cure[1]} when asked to charge,\n"
            f"set instead: {cure[2]}"
        )
    if "unclear" in (findings.battery, findings.meter):
        return (
            "The load moved too much, or the inverter is slow. Try a larger --step-kw or a longer --hold-s."
        )
    if findings.battery == "still":
        return "The inverter takes setpoints but does not report following them. Is external control enabled?"
    if findings.meter == "still":
        return "The meter does not see the battery. It must sit at the grid connection, and not be frozen."
    if outcome.reverted is False:
        return (
            "If the daemon died, this battery would keep its last setpoint.\n"
            "Check the inverter's time-out setting.\n"
            "(The test also fails if the inverter's own mode happened to choose the same power: try again.)"
        )
    meter_lag_s = max(-10.0, min(10.0, round(findings.meter_lag_s or 0.0, 1) + 0.0))
    return (
        "Passed. The daemon can learn these; set them to have them from the start:\n\n"
        f"[control]\nmeter_lag_s = {meter_lag_s:.1f}\n"
        f"response_s = {min(30.0, findings.response_s or 0.0):.1f}"
    )
