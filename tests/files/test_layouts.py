"""A file as people save it reads like the clean one, or the message names the cause."""

import gzip
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil_controller.common.errors import InputError
from hil_controller.files import FileOptions, read_series
from tests.support.files import read_text

CLEAN = "second,power_w\n0,375.2\n1,1373.9\n2,-412\n"
ROWS = CLEAN.partition("\n")[2]
SAME = {
    "clean": CLEAN,
    "no last newline": CLEAN[:-1],
    "gzip": gzip.compress(CLEAN.encode()),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "legacy code page": f"Zähler Küche\n{CLEAN}".encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons with points": CLEAN.replace(",", ";"),
    "quoted decimal commas": 'second,power_w\n0,"375,2"\n1,"1.373,9"\n2,-412\n',
    "thousands commas": 'second,power_w\n0,375.2\n1,"1,373.9"\n2,(412)\n',
    "thousands spaces": "second;power_w\n0;375,2\n1;1\u202f373,9\n2;\u2212412\n",
    "thousands apostrophes": "second;power_w\n0;375.2\n1;1'373.9\n2;412-\n",
    "exponents": "second,power_w\n0,3.752E2\n1,+1.3739e+03\n2,-412.\n",
    "units in the cells": "second,power\n0,375.2 W\n1,1373.9 W\n2,-412 W\n",
    "kilowatts": "Second,Power (kW)\n0,.3752\n1,1.3739\n2,-0.412\n",
    "camel case": f"timeSeconds,activePowerW\n{ROWS}",
    "units row": f"time,power\ns,W\n{ROWS}",
    "half a units row": f"second,power\n,W\n{ROWS}",
    "title": f"My meter, kitchen\n\n{CLEAN}",
    "title block with numbers": f"Meter,4711\nFrom,2024-01-01\n,\n{CLEAN}",
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "comments": f"# made by a logger\n{CLEAN}# end\n",
    "commented header": f"# {CLEAN}",
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "repeated header": CLEAN.replace("\n2,", "\nsecond,power_w\n2,"),
    "footer": f"{CLEAN}Total,1337.1\n(3 rows)\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "columns swapped": "power_w,second\n375.2,0\n1373.9,1\n-412,2\n",
    "more columns": ",second,volts,power_w,note\n0,0,230,375.2,a\n1,1,231,1373.9,\n2,2,229,-412,c\n",
    "newest first": "second,power_w\n2,-412\n1,1373.9\n0,375.2\n",
    "a row twice": f"{CLEAN}2,-412\n",
    "no header": ROWS,
    "clock times": "time,W\n00:00:00,375.2\n0:00:01,1373.9\n12:00:02 AM,-412\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_reads_like_the_clean_file(tmp_path, content):
    series = read_text(tmp_path, content)
    assert series.starts_s.tolist() == [0, 1, 2]
    assert series.values == pytest.approx([0.3752, 1.3739, -0.412])


REFUSED = {
    "empty": ("", "is empty"),
    "header only": ("second,power_w\n", "no rows"),
    "text for a number": (CLEAN + "3,about 4\n4,1\n", "line 5: 'about 4' is not a number"),
    "text in the middle": ("second,power_w\n0,1\nfoo,bar\n2,1\n3,1\n", "line 3: 'bar' is not a number"),
    "infinity": (CLEAN + "3,inf\n", "line 5: 'inf' is not a number"),
    "overflow": (CLEAN + "3,1e999\n", "line 5: '1e999' is too large"),
    "absurd": (CLEAN + "3,1e300\n", "line 5: the value is beyond"),
    "negative time": (CLEAN + "-3,1\n", "line 5: '-3' is not a plausible time"),
    "no time": (CLEAN + ",1\n", "line 5: has no time"),
    "bare decimal commas": ("second,power_w\n0,375,2\n1,373,9\n", "line 2: .*decimal commas"),
    "mixed marks": ("second;power_w\n0;375,2\n1;373.9\n", "line 3: '373.9' is not a number with ','"),
    "mixed units": ("second,power\n0,375 W\n1,1.2 kW\n", "line 3: .*another unit"),
    "all unknown": ("second,power_w\n0,unknown\n1,\n", "no known value"),
    "two meters": (CLEAN + "0,1\n1,2\n2,3\n", "line 5: has the same time as line 2"),
    "spreadsheet": (b"PK\x03\x04rest", "spreadsheet; save it as CSV"),
    "json": ('[{"t": 0, "w": 1}]', "JSON"),
    "binary": (b"second,power_w\n0,1\n\0\x01\x02", "line 3: holds binary data"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-9], "cut-off gzip"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_names_file_place_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        read_text(tmp_path, content)


HISTORY = """entity_id,state,last_changed
sensor.power,500,2024-03-14T10:00:00.000Z
sensor.other,7,2024-03-14T10:00:00.000Z
"""
AMBIGUOUS = [
    ("load", "second,power\n0,1.5\n1,2\n", "--unit to W, kW", {"unit": "kW"}, 1.5),
    (
        "load",
        "second,power_kw\n0,375\n1,400\n",
        "too large for a household; set --unit",
        {"unit": "W"},
        0.375,
    ),
    ("schedule", "time,power\n00:00,1500\n", "W or kW; set --unit", {"unit": "W"}, 1.5),
    ("price", "time,price\n00:00,28.5\n", "--unit to per_kWh, cents", {"unit": "cents_per_kWh"}, 0.285),
    ("signal", "second,signal\n0,50\n", "--unit to percent", {"unit": "percent"}, 0.5),
    ("load", "second;W\n0;1.234\n1;375\n", "'1.234' .* --decimal", {"decimal": "comma"}, 1.234),
    ("load", 'second,W\n0,"1,234"\n1,375\n', "'1,234' .* --decimal", {"decimal": "point"}, 1.234),
    ("load", "time,W\n01/02/2024 00:00,5\n", "month first; set --date-order", {"date_order": "dmy"}, 0.005),
    (
        "load",
        "second,l1_w,l2_w\n0,1,2\n1,1,2\n",
        "--column to one of 'l1_w', 'l2_w'",
        {"column": "L2_W"},
        0.002,
    ),
    ("load", "0,1000,2000\n1,1000,2000\n", "--column to one of '2', '3'", {"column": 3}, 2),
    ("load", HISTORY, "--entity to one of 'sensor.power', 'sensor.other'", {"entity": "sensor.power"}, 0.5),
    ("load", "power_w\n375,2\n380,1\n", "--step-s", {"step_s": 10}, 0.3752),
]


@pytest.mark.parametrize(("kind", "content", "message", "options", "first"), AMBIGUOUS)
def test_an_ambiguity_names_the_option_that_settles_it(tmp_path, kind, content, message, options, first):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, content, kind)
    assert read_text(tmp_path, content, kind, **options).values[0] == pytest.approx(first)


def test_a_config_is_told_its_own_key(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("time,price\n01/02/2024 00:00,0.3\n")
    with pytest.raises(InputError, match=r"set tariff\.format\.date_order to dmy or mdy"):
        read_series(path, "price", option_prefix="tariff.format.")


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        ("price", "0.25"),
        ("price_eur_per_kwh", "0.25"),
        ("Price [EUR/MWh]", "250"),
        ("Preis (ct/kWh)", "25"),
        ("Unit rate (p/kWh)", "25"),
        ("price", "€0.25"),
    ],
)
def test_prices_are_per_kwh(tmp_path, heading, value):
    assert read_text(tmp_path, f"time,{heading}\n00:00,{value}\n", "price").values.tolist() == [0.25]


def test_a_currency_may_stand_in_a_row_of_units(tmp_path):
    assert read_text(tmp_path, "time,price\n,€\n00:00,0.25\n", "price").values.tolist() == [0.25]


def test_energy_in_each_interval_becomes_power(tmp_path):
    series = read_text(tmp_path, "time,Consumption (kWh)\n00:00,0.5\n00:30,0.25\n01:00,1\n")
    assert series.values.tolist() == [1, 0.5, 2]


def test_an_energy_counter_becomes_power_and_its_reset_is_unknown(tmp_path):
    readings = [1000 + 50 * row for row in range(30)] + [0, 50]
    series = read_text(tmp_path, "minute,Wh\n" + "".join(f"{row},{wh}\n" for row, wh in enumerate(readings)))
    assert series.values[:29] == pytest.approx([3] * 29)
    assert np.isnan(series.values[29])
    assert "counter" in series.notes[0]


def test_size_limits_hold_packed_and_unpacked(tmp_path):
    with pytest.raises(InputError, match="unpacks to more than the limit of 8 MiB"):
        read_text(tmp_path, gzip.compress(b"0" * (9 << 20), 1), "price")
    os.truncate(tmp_path / "data.csv", 65 << 20)
    with pytest.raises(InputError, match="larger than the limit of 64 MiB"):
        read_series(tmp_path / "data.csv", "load")
    with pytest.raises(InputError, match="2,000,000 rows"):
        read_text(tmp_path, "1\n" * 2_000_001)


def test_what_is_not_a_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in (("pipe", "not a regular file"), (".", "folder"), ("absent", "No such file")):
        with pytest.raises(InputError, match=cause):
            read_series(tmp_path / name, "load")


def test_an_unknown_time_zone_is_refused():
    for name in ("Mars/Olympus", "../etc", "Europe", ""):
        with pytest.raises(InputError, match="Europe/Zurich"):
            FileOptions(timezone=name)


PIECES = [
    *"0 1 24 375.2 1,5 -1 1e9 1700000000 2024-03-31 02:30 01/02/2024 Z +01:00 time end W kWh price".split(),  # noqa: SIM905
    *("import", "export", "solar"),
    *("entity_id", "unknown", "hour", '"', "#", " ", ";", "\t", ",", ",", ",", "\n", "\n", "\n", "\n"),
]


@pytest.mark.filterwarnings("error", "default::ResourceWarning")  # an earlier test may have left that
@settings(max_examples=200)
@given(
    st.lists(st.sampled_from(PIECES), max_size=30), st.sampled_from(["load", "price", "schedule", "signal"])
)
def test_any_text_gives_a_series_or_a_message(tmp_path_factory, pieces, kind):
    try:
        series = read_text(tmp_path_factory.getbasetemp(), "".join(pieces), kind, timezone="Europe/Zurich")
    except InputError:
        return
    assert (series.ends_s > series.starts_s).all()
    assert (series.starts_s[1:] >= series.ends_s[:-1]).all()
    assert not np.isinf(series.means([1.7e9, 1.7e9 + 1800])).any()
