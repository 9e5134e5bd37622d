"""From an address to one inverter and one meter. The caller supplies the probe."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from device_drivers.probe import Findings, FoundInverter, FoundMeter
from hil_controller.common.errors import InputError, RunError
from hil_controller.home.setup import answers
from hil_controller.home.setup.dialogue import Dialogue, Question
from hil_controller.home.setup.tables import device_changes, device_table, is_at, where
from hil_controller.home.setup.toml_edit import Table, Tables

# Takes a host, the probe's options and whether to look for meters only. Gives findings for each port.
Look = Callable[[str, Table, bool], list[Findings]]
Found = TypeVar("Found", FoundInverter, FoundMeter)

LINE_OPTIONS = ("port", "unit", "transport", "baud", "parity", "stop_bits")
METER = Question("meter", "The grid meter's address, as HOST, HOST:PORT or a serial port", answers.address)

_METER_UNIT = Question(
    "meter_unit",
    "Its Modbus unit",
    lambda text: None if text == "usual" else answers.whole_number(0, 255)(text),
)
_METER_BAUD = Question("meter_baud", "Its baud rate", answers.whole_number(300, 1_000_000))
_NOTHING_FOUND = (
    "Check the address, that Modbus is enabled on the inverter, and that no other controller is connected "
    "to it.\ndocs/reference/devices.md says what each make needs. Nothing was changed."
)
NO_WATCHDOG = (
    "If this program or its computer died, the battery would keep charging or discharging at its last "
    "setpoint,\nuntil the inverter's own limits stopped it."
)


def names_a_meter(dialogue: Dialogue) -> bool:
    names = ("meter", *(f"meter_{option}" for option in LINE_OPTIONS))
    return any(dialogue.flags.get(name) is not None for name in names)


def find_devices(
    dialogue: Dialogue, look: Look, host: str, port: int | None, old: Tables
) -> tuple[Tables, FoundInverter]:
    """The changes to [meter] and [inverter]."""
    dialogue.say(f"Looking at {host}. This only reads.")
    findings = _look_for_inverter(dialogue, look, host, port, old.get("inverter", {}))
    inverters = [one.inverter for one in findings if one.inverter]
    if not inverters:
        causes = [
            f"only a meter ({_named(one.meter)}); give the inverter's address, and this with --meter"
            if one.meter
            else one.failure
            for one in findings
        ]
        raise RunError("\n  ".join(["no battery inverter was found:", *causes]) + f"\n{_NOTHING_FOUND}")
    inverter = _choose(dialogue, inverters, "inverter", "--port")
    _show(dialogue, "Inverter", inverter)
    beside = [one.meter for one in findings if one.meter and one.inverter in (None, inverter)]
    changes = {"meter": {}, "inverter": device_changes(old.get("inverter", {}), inverter.settings)}
    if not names_a_meter(dialogue) and _keeps_meter(dialogue, old, host):
        dialogue.say(f"Meter     {old['meter'].get('profile')} at {where(old['meter'])}, as before")
    else:
        meter = _find_meter(dialogue, look, inverter, beside)
        _show(dialogue, "Meter", meter)
        changes["meter"] = device_changes(old.get("meter", {}), meter.settings)
    is_accepted = (old.get("inverter", {}) | changes["inverter"]).get("accept_no_watchdog")
    if _lacks_watchdog(inverter) and not is_accepted:
        dialogue.say(f"This inverter has no watchdog.\n{NO_WATCHDOG}")
        if not dialogue.agrees("accept_no_watchdog", "Control it all the same?"):
            raise RunError("an inverter with no watchdog was not accepted. Nothing was changed.")
        changes["inverter"]["accept_no_watchdog"] = True
    return changes, inverter


def _look_for_inverter(
    dialogue: Dialogue, look: Look, host: str, port: int | None, old: Table
) -> list[Findings]:
    """In the usual places first, since it may be another device, and then on the line that it had."""
    stated = {name: dialogue.flags.get(name) for name in LINE_OPTIONS}
    stated["port"] = stated["port"] or port
    findings = look(host, stated, False)
    as_before = {name: old.get(name) if value is None else value for name, value in stated.items()}
    may_help = as_before != stated and ("serial_port" in old) == host.startswith("/")
    if may_help and not any(one.inverter for one in findings):
        again = look(host, as_before, False)
        return again if any(one.inverter for one in again) else findings
    return findings


def _keeps_meter(dialogue: Dialogue, old: Tables, host: str) -> bool:
    """A meter on a line of its own is the owner's choice, which the inverter's own does not overrule."""
    meter, inverter = old.get("meter", {}), old.get("inverter", {})
    its_host = str(meter.get("serial_port") or meter.get("host", ".invalid"))
    has_moved_too = is_at(inverter, its_host) and not is_at(inverter, host)
    if its_host.endswith(".invalid") or where(meter) == where(inverter) or has_moved_too:
        return False
    return not dialogue.would_like(f"Your meter is at {where(meter)}. Look for another?", default=False)


def _find_meter(
    dialogue: Dialogue, look: Look, inverter: FoundInverter, beside: list[FoundMeter]
) -> FoundMeter:
    own = device_table(inverter.settings)
    own_host = own.get("serial_port") or own["host"]

    def look_at(host: str, port: int | None, options: Table) -> list[Findings]:
        shared = {name: own.get(name) for name in LINE_OPTIONS if name != "unit" and is_at(own, host)}
        stated = {name: value for name, value in options.items() if value is not None}
        return look(host, shared | stated | ({"port": port} if port else {}), True)

    options: dict[str, Any] = {name: dialogue.flags.get(f"meter_{name}") for name in LINE_OPTIONS}
    if (address := dialogue.given(METER)) or options["port"] or options["unit"] is not None:
        host, port = address or (own_host, None)
        findings = look_at(host, port, options)
    elif live := [meter for meter in beside if meter.reading.grid_kw is not None]:
        return _choose(dialogue, live, "meter", "--meter-port")
    else:
        findings = [Findings(failure="The inverter shows none that gives a reading. One is needed.")]
    while not (meters := [one.meter for one in findings if one.meter]):
        causes = "\n  ".join(one.failure for one in findings).replace("--", "--meter-")
        if not dialogue.has_terminal:
            raise RunError(f"no grid meter was found; give its address with --meter:\n  {causes}")
        dialogue.say(f"No grid meter was found.\n  {causes}")
        host, port = dialogue.ask_person(METER)
        if host.startswith("/") and host != own_host:
            options["baud"] = dialogue.ask_person(_METER_BAUD, options["baud"] or 9600)
        options["unit"] = dialogue.ask_person(_METER_UNIT, "usual")
        try:
            findings = look_at(host, port, options | {"port": None})
        except InputError as error:
            findings = [Findings(failure=str(error))]
    return _choose(dialogue, meters, "meter", "--meter-port")


def _choose(dialogue: Dialogue, candidates: Sequence[Found], kind: str, flag: str) -> Found:
    if len(candidates) == 1:
        return candidates[0]
    listing = "\n".join(f"  {number}  {_named(one)}" for number, one in enumerate(candidates, 1))
    if not dialogue.has_terminal:
        raise InputError(f"more than one {kind} answers, so choose with {flag}:\n{listing}")
    dialogue.say(f"More than one {kind} answers:\n{listing}")
    number: int = dialogue.ask_person(Question("", "Which one", answers.whole_number(1, len(candidates))), 1)
    return candidates[number - 1]


def _lacks_watchdog(inverter: FoundInverter) -> bool:
    return inverter.traits.watchdog_s is None or any(map(_is_about_watchdog, inverter.obstacles))


def _is_about_watchdog(obstacle: str) -> bool:
    return "accept_no_watchdog" in obstacle


def _named(found: FoundInverter | FoundMeter) -> str:
    # A device names itself, and must not be able to steer the terminal.
    name = "".join(filter(str.isprintable, found.description))
    return f"{where(device_table(found.settings))} unit {found.settings.unit}: {name}"


def _show(dialogue: Dialogue, kind: str, found: FoundInverter | FoundMeter) -> None:
    dialogue.say(f"{kind:<10}{_named(found)}")
    for obstacle in found.obstacles:
        if not _is_about_watchdog(obstacle):
            dialogue.say(f"  Warning: {obstacle}")
