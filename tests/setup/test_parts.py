import errno
import os
import tomllib
from pathlib import Path

import pytest

from device_drivers import (
    InverterReading,
    InverterSettings,
    InverterStatus,
    InverterTraits,
    MeterReading,
    MeterSettings,
)
from device_drivers.probe import Findings, FoundInverter, FoundMeter
from hil_controller.common.errors import InputError, RunError
from hil_controller.common.settings import convert_settings
from hil_controller.home.commissioning.record import TEST_AGAIN
from hil_controller.home.setup import answers
from hil_controller.home.setup.config_file import ConfigFile
from hil_controller.home.setup.dialogue import Dialogue
from hil_controller.home.setup.finding import find_devices
from hil_controller.home.setup.interview import summary
from hil_controller.home.setup.tables import SAMPLE, device_changes
from hil_controller.home.setup.tariff import ask_tariff
from hil_controller.home.setup.toml_edit import edited, merged
from hil_controller.home.tick.explain import CAUSES, CURTAILS
from hil_controller.planning.settings import TariffSettings
from hil_controller.safety.commands import Reason

SAMPLE_TEXT = (Path(__file__).parents[2] / "configs/home.toml").read_text()
MINE = f'# mine\n{SAMPLE_TEXT}\n[web]\nlisten = "127.0.0.1:9"  # été\n'


def flags(**given):
    return Dialogue(given, lambda _: None, None)


@pytest.mark.parametrize(
    ("read", "texts", "value"),
    [
        (answers.price, ["0,30", ".3", "30 ct", "30p", "€0.30", "0,30 €/kWh", "0.30 EUR per kWh"], 0.3),
        (answers.capacity_kwh, ["9,6", "9.6kWh", "9600 Wh"], 9.6),
        (answers.tax_fraction, ["19", "19 %"], 0.19),
        (answers.hours, ["22-6", "22:00 to 06:00", "22.00-6.00"], ("22:00", "06:00")),
        (answers.timezone, ["new york", "america/new_york"], "America/New_York"),
        (answers.address, ["pv.local", "http://pv.local:80/login"], ("pv.local", None)),
        (answers.address, ["[::1]:502"], ("::1", 502)),
        (answers.address, ["fe80::1"], ("fe80::1", None)),
    ],
)
def test_answers_are_read_as_people_write_them(read, texts, value):
    assert [read(text) for text in texts] == [value] * len(texts)


@pytest.mark.parametrize(
    ("read", "texts"),
    [
        (answers.price, ["", "nan", "1e9", "1.000,5", "0.3 kW"]),
        (answers.power_kw, ["0", "-3", "5000", "5 kWh"]),
        (answers.tax_fraction, ["0.19", "100"]),
        (answers.hours, ["25-3", "3-3", "night"]),
        (answers.timezone, ["../../etc/passwd", "Europe"]),
        (answers.address, ["pv:0", "pv:modbus"]),
        (answers.plain, ["a\nb", "\x1b[A", "\udcff", "x" * 501]),
    ],
)
def test_what_could_be_misread_is_refused(read, texts):
    for text in texts:
        with pytest.raises(ValueError):
            read(text)


@pytest.mark.parametrize("text", ["GMT+1", "gmt-1", "UTC+2", "UTC + 01:00", "+1"])
def test_an_offset_is_no_time_zone(text):
    with pytest.raises(ValueError, match=r"offset.*Europe/Zurich"):
        answers.timezone(text)


@pytest.mark.parametrize("text", ["BST", "CEST", "WEST", "east", "Germany", "India", "Europe/Munich", "Bern"])
def test_no_time_zone_is_guessed(text):
    with pytest.raises(ValueError, match="is not known; give"):
        answers.timezone(text)


def test_a_slip_in_a_time_zone_gets_a_hint_and_a_full_name_stands():
    for text in ("Berln", "Europa/Berlin", "Europe/Berlinn"):
        with pytest.raises(ValueError, match="did you mean 'Europe/Berlin'"):
            answers.timezone(text)
    assert [answers.timezone(text) for text in ("Etc/GMT+1", "utc")] == ["Etc/GMT+1", "UTC"]


@pytest.mark.parametrize(
    "text", ["".join(map(chr, range(300))), '"\n[web]\nenabled = false # \\', "\U0001f50b\u2028"], ids=len
)
def test_text_stays_text(text):
    assert tomllib.loads(edited("", {"tariff": {"currency": text}})) == {"tariff": {"currency": text}}


def test_an_edit_touches_only_its_lines():
    text = '[a] # one\nx = """\n[b]\ny = 1\n"""\nz = [\n 1,\n]\n\n# two\n[[a.p]]\nq = 1\n[b]\ny = 2 # three'
    assert edited(text, {"a": {"z": 2, "p": None, "n": True}, "b": {"y": 2}, "c": {"k": "v"}}) == (
        '[a] # one\nx = """\n[b]\ny = 1\n"""\nz = 2\nn = true\n\n# two\n[b]\ny = 2 # three\n\n[c]\nk = "v"\n'
    )


@pytest.mark.parametrize(
    ("lines", "value", "after"),
    [
        ("x = 1   # mine # too", 2, "x = 2   # mine # too"),
        ('x = "a # b"', 2, "x = 2"),
        ('x = "a # b" # mine', 2, "x = 2 # mine"),
        ('x = """\n# text\n""" # mine', 2, "x = 2 # mine"),
        ("x = [\n 1, # mine\n]", 2, "# x = [\n#  1, # mine\n# ]\nx = 2"),
        ("x = 1 # mine", None, "# x = 1 # mine"),
        ("[[a.x]]\nq = 1 # mine", 2, "x = 2\n# q = 1 # mine"),
    ],
)
def test_an_owners_comment_outlives_its_value(lines, value, after):
    assert edited(f"[a]\n{lines}\n", {"a": {"x": value}}) == f"[a]\n{after}\n"


@pytest.mark.parametrize("text", ["a = { x = 1, y = 2 }", "a.x = 1\na.y = 2\n[b.c]\n'd e' = 2026-01-01"])
def test_other_spellings_of_a_table_keep_their_values(text):
    assert tomllib.loads(edited(text, {"a": {"x": 3}})) == merged(tomllib.loads(text), {"a": {"x": 3}})


def test_the_sample_is_known():
    assert tomllib.loads(SAMPLE_TEXT) == SAMPLE


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_keeps_its_words_its_link_and_a_copy(tmp_path, encoding):
    raw = MINE.replace("\n", "\r\n").encode(encoding)
    (tmp_path / "real.toml").write_bytes(raw)
    (path := tmp_path / "home.toml").symlink_to("real.toml")
    file = ConfigFile(path)
    with pytest.raises(InputError, match="left as it was"):
        file.change({"battery": {"capacity_kwh": -1}})
    for capacity_kwh in (7.5, 8.5):
        file.change({"battery": {"capacity_kwh": capacity_kwh}})
    assert path.is_symlink() and path.read_text() == MINE.replace("= 6.4", "= 8.5")
    assert (file.copy.read_bytes(), len(list(tmp_path.iterdir()))) == (raw, 3)


@pytest.mark.parametrize("failing", range(6))
def test_whichever_flush_fails_the_old_config_is_still_there(tmp_path, monkeypatch, failing):
    (path := tmp_path / "home.toml").write_text(MINE)
    flushes = iter(range(6))

    def flush(_):
        if next(flushes) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", flush)
    with pytest.raises(RunError, match="No space"):
        ConfigFile(path).change({"battery": {"capacity_kwh": 7.5}})
    assert path.read_text() in (MINE, MINE.replace("= 6.4", "= 7.5"))
    assert MINE in {path.read_text() for path in tmp_path.iterdir()}


NIGHT = {"import_price": 0.3, "periods": [{"start": "22:00", "end": "06:00", "import_price": 0.2}]}
PEAK = {"start": "17:00", "end": "20:00", "import_price": 0.5}
OWN_NIGHT = NIGHT["periods"][0] | {"export_price": 0.02, "days": ["weekdays"]}
MARKET = {"import_provider": "energy-charts", "bidding_zone": "NL", "import_surcharge": 0.1}


@pytest.mark.parametrize(
    ("old", "given", "new"),
    [
        (
            {},
            {"import_price": "0.3", "cheap_price": "0,2", "cheap_hours": "22-6"},
            NIGHT | {"export_price": 0},
        ),
        (NIGHT, {"import_price": "0.4"}, NIGHT | {"import_price": 0.4}),
        (NIGHT, {"cheap_price": "0.1"}, NIGHT | {"periods": [NIGHT["periods"][0] | {"import_price": 0.1}]}),
        (
            NIGHT | {"periods": [PEAK, OWN_NIGHT]},
            {"cheap_price": "0.1", "cheap_hours": "23-6"},
            NIGHT | {"periods": [PEAK, OWN_NIGHT | {"import_price": 0.1, "start": "23:00"}]},
        ),
        (
            NIGHT | {"periods": [PEAK]},
            {"cheap_price": "0.2", "cheap_hours": "22-6"},
            NIGHT | {"periods": [PEAK, *NIGHT["periods"]], "export_price": 0},
        ),
        (
            NIGHT | {"periods": [NIGHT["periods"][0] | {"import_price": 2}]},
            {"cheap_price": "0.2", "cheap_hours": "22-6"},
            NIGHT | {"export_price": 0},
        ),
        (NIGHT, {"tariff": "flat"}, {"import_price": 0.3, "export_price": 0}),
        (
            NIGHT | {"export_price": 0.08},
            {"bidding_zone": "nl", "import_surcharge": "10 ct", "vat_percent": "21"},
            MARKET | {"import_tax_fraction": 0.21, "export_price": 0.08},
        ),
        (MARKET, {"bidding_zone": "be"}, MARKET | {"bidding_zone": "BE"}),
        (MARKET, {"tariff": "flat", "import_price": "0.3"}, {"import_price": 0.3, "export_price": 0}),
        (
            MARKET,
            {"region": "c", "import_product": "agile-1"},
            {
                "import_provider": "octopus-agile",
                "region": "C",
                "import_product": "AGILE-1",
                "export_price": 0,
            },
        ),
    ],
)
def test_a_tariff_changes_as_far_as_it_is_told_to(old, given, new):
    assert merged({"tariff": old}, {"tariff": ask_tariff(flags(**given), old, again=False)})["tariff"] == new
    convert_settings(new, TariffSettings, Path("home.toml"))


@pytest.mark.parametrize(
    "old", [NIGHT, NIGHT | {"periods": [OWN_NIGHT, PEAK]}, MARKET | {"import_tax_fraction": 0.21}]
)
def test_enter_at_every_question_keeps_the_tariff(old):
    old = old | {"export_price": 0.08}
    dialogue = Dialogue({}, lambda _: None, lambda prompt: "yes" * ("Change it?" in prompt))
    assert merged({"tariff": old}, {"tariff": ask_tariff(dialogue, old, again=True)})["tariff"] == old


@pytest.mark.parametrize(
    ("tariff", "zone", "warning"),
    [
        (NIGHT | {"export_price": 0.57}, "Europe/Berlin", None),
        (NIGHT | {"periods": [PEAK]}, "Europe/Berlin", "cheaper"),
        (NIGHT | {"periods": [PEAK, OWN_NIGHT]}, "Europe/Berlin", None),
        (NIGHT | {"export_price": 2}, "Europe/Berlin", "export"),
        ({"import_price": 0.003}, "Europe/Berlin", "less than a cent"),
        (MARKET | {"export_price": 1.1, "exchange_rate": 11}, "Europe/Stockholm", None),
        (NIGHT, "GMT", "summer time"),
        (NIGHT, "EST", "summer time"),
    ],
)
def test_the_summary_points_out_an_unlikely_answer(tariff, zone, warning):
    lines = summary(SAMPLE | {"tariff": tariff, "planner": {"timezone": zone}}).splitlines()
    assert [warning in line for line in lines[3:]] == [True] * bool(warning)


SWEDEN = {"bidding_zone": "SE3", "vat_percent": "25"}


@pytest.mark.parametrize(
    ("old", "given", "cause"),
    [
        ({}, {"import_price": "30"}, "--import-price: 30 looks like cents"),
        ({}, {"import_price": "30", "currency": "EUR"}, "looks like cents"),
        (NIGHT, {"cheap_price": "20"}, "--cheap-price: 20 looks like cents"),
        ({}, SWEDEN | {"import_surcharge": "80 öre"}, "in crowns.*in euros.*--exchange-rate"),
        (MARKET, {"export_price": "0,6 kr"}, "--export-price: .*in crowns.*in euros"),
        (MARKET | {"exchange_rate": 11.2}, {"export_price": "€0.05"}, "in euros.*exchange rate"),
        (NIGHT | {"currency": "€"}, {"export_price": "8p"}, "in pounds.*in euros"),
        ({}, {"import_price": "0.3 EUR", "export_price": "60 øre"}, "in crowns.*in euros"),
    ],
)
def test_a_price_in_the_wrong_money_is_refused(old, given, cause):
    with pytest.raises(InputError, match=cause):
        ask_tariff(flags(**given), old, again=False)


@pytest.mark.parametrize(
    ("old", "given", "price"),
    [
        ({}, {"import_price": "3,5 kr", "export_price": "80 öre"}, 0.8),
        ({}, {"import_price": "30", "export_price": "8", "currency": "JPY"}, 8),
        ({}, SWEDEN | {"import_surcharge": "4", "export_price": "80 öre", "exchange_rate": "11"}, 0.8),
        ({"import_price": 30}, {"export_price": "8"}, 8),
        (MARKET, {"export_price": "8 ct"}, 0.08),
    ],
)
def test_a_price_whose_money_is_clear_stands(old, given, price):
    assert ask_tariff(flags(**given), old, again=False)["export_price"] == price


def test_a_person_is_asked_about_a_flag_in_cents_and_again_after_the_wrong_money():
    typed, said = iter(["yes", "0,6 kr", "5 ct"]), []
    dialogue = Dialogue(SWEDEN | {"import_surcharge": "8"}, said.append, lambda _: next(typed))
    table = ask_tariff(dialogue, {}, again=False)
    assert (table["import_surcharge"], table["export_price"]) == (0.08, 0.05) and "in crowns" in said[-1]


def test_signs_follow_a_device_to_a_new_address_but_not_to_another_make():
    old = {"profile": "sma", "host": "a", "port": 502, "invert_setpoint": True, "revert_s": 20}
    for profile, keeps_sign in (("sma", True), ("solis", False)):
        found = InverterSettings(profile, transport="serial", serial_port="/dev/ttyUSB0", baud=9600, unit=1)
        new = merged({"inverter": old}, {"inverter": device_changes(old, found)})["inverter"]
        assert ("invert_setpoint" in new, "host" in new, new["revert_s"]) == (keeps_sign, False, 20)


def test_a_serial_port_takes_the_place_of_the_samples_host(tmp_path):
    (path := tmp_path / "home.toml").write_text(SAMPLE_TEXT)
    found = InverterSettings("solis", transport="serial", serial_port="/dev/ttyUSB0", baud=9600, unit=1)
    ConfigFile(path).change({"inverter": device_changes({}, found)})
    assert tomllib.loads(path.read_text())["inverter"].keys().isdisjoint({"host", "port"})


def test_an_inverter_with_no_watchdog_needs_its_own_consent():
    reading = InverterReading(0.0, 0.5, InverterStatus.READY)
    found = Findings(
        FoundMeter(MeterSettings("sma", "pv"), "", MeterReading(0.0)),
        FoundInverter(InverterSettings("sma", "pv"), "", reading, InverterTraits(), None, []),
    )
    with pytest.raises(InputError, match="--accept-no-watchdog"):
        find_devices(flags(yes=True), lambda *_: [found], "pv", None, {})
    changes, _ = find_devices(flags(accept_no_watchdog=True), lambda *_: [found], "pv", None, {})
    assert changes["inverter"]["accept_no_watchdog"] is True


@pytest.mark.parametrize(
    ("line", "host"),
    [
        ({"transport": "rtu-over-tcp", "host": "pv", "port": 8899, "unit": 7}, "pv"),
        ({"transport": "rtu-over-tcp", "host": "before", "port": 8899, "unit": 7}, "pv"),
        ({"transport": "serial", "serial_port": "/dev/ttyUSB0", "baud": 19200, "unit": 7}, "/dev/ttyUSB0"),
    ],
)
def test_an_inverter_on_an_unusual_line_is_found_again_without_its_flags(line, host):
    reading = InverterReading(0.0, 0.5, InverterStatus.READY)
    found = Findings(
        FoundMeter(MeterSettings("solis", "pv"), "", MeterReading(0.0)),
        FoundInverter(InverterSettings("solis", "pv"), "", reading, InverterTraits(), None, []),
    )

    def look(_host, options, _meters_only):
        answers = all(options[name] == line[name] for name in options.keys() & line.keys())
        return [found if answers else Findings(failure="no reply")]

    _, inverter = find_devices(flags(accept_no_watchdog=True), look, host, None, {"inverter": line})
    assert inverter is found.inverter


@pytest.mark.parametrize("advice", [CAUSES[Reason.WRONG_DIRECTION], CURTAILS])
def test_advice_to_test_again_names_a_command_that_works_as_written(advice):
    assert TEST_AGAIN in advice
