"""How times are spelt, how long a row stands, and looking values up by the wall clock."""

import argparse

import numpy as np
import pytest

from hil_controller.cli.file_options import add_file_options, file_options
from hil_controller.common.errors import InputError
from hil_controller.files import FileOptions
from tests.support.files import read_text, seconds_text, unix

ZURICH = "Europe/Zurich"
SPELLINGS = [
    ("time", "2024-03-14T18:{}:00+01:00"),
    ("time", "2024-03-14T17:{}:00.000Z"),
    ("time", "2024-03-14 17:{}:00 UTC"),
    ("time (UTC)", "2024-03-14 17:{}"),
    ("time", "2024-03-14 18:{}"),
    ("time", "2024/3/14 18:{}"),
    ("time", "20240314T18{}00"),
    ("time", "2024031418{}"),
    ("time", "14.03.2024 18:{}"),
    ("time", "14.3.24 18:{}:00"),
    ("time", "14/03/2024 18:{}"),
    ("time", "3/14/2024 6:{} PM"),
    ("time", "14-Mar-2024 18:{}"),
    ("time", '"Thu, 14 Mar 2024 12:{}:00 -0500"'),
    ("time", '"March 14th, 2024 6:{} p.m."'),
    ("MTU", "14.03.2024 18:{} - 14.03.2024 19:00"),
    ("date,time", "14.03.2024,18:{}"),
]


@pytest.mark.parametrize(("heading", "spelling"), SPELLINGS)
def test_spellings_of_one_moment(tmp_path, heading, spelling):
    text = f"{heading},kW\n{spelling.format('00')},1\n{spelling.format('30')},2\n"
    starts_s = read_text(tmp_path, text, timezone=ZURICH).starts_s
    assert starts_s.tolist() == [unix("2024-03-14T17:00Z"), unix("2024-03-14T17:30Z")]


@pytest.mark.parametrize(
    "counts",
    [(1710435600 * scale, 1710437400 * scale) for scale in (1, 10**3, 10**6, 10**9)]
    + [(45365.75, 45365.7708333)],
)
def test_unix_and_spreadsheet_times(tmp_path, counts):
    series = read_text(tmp_path, "timestamp,kW\n{},1\n{},2\n".format(*counts), timezone=ZURICH)
    assert series.starts_s == pytest.approx([1710435600, 1710437400], abs=1e-3)


@pytest.mark.parametrize(
    ("heading", "first", "rows"),
    [("hour", 0, 24), ("hour", 1, 24), ("slot", 1, 48), ("time", 0, 24), ("", 0, 96)],
)
def test_numbered_rows_make_one_day(tmp_path, heading, first, rows):
    lines = [f"{heading},kW", *(f"{first + row},{row}" for row in range(rows))]
    text = "\n".join(line if heading else line.partition(",")[2] for line in lines)
    assert read_text(tmp_path, text, "schedule").at(unix("2024-06-01T12:01Z")) == rows / 2


def test_one_later_date_settles_the_order_of_all(tmp_path):
    series = read_text(tmp_path, "time,kW\n03/12/2024 23:00,1\n03/13/2024 00:00,2\n")
    assert series.starts_s[0] == unix("2024-03-12T23:00Z")


@pytest.mark.parametrize("bad", ["2024-02-30 00:00", "2024-02-28 25:00", "9999-01-01 00:00", "00:30"])
def test_an_impossible_time_is_refused(tmp_path, bad):
    with pytest.raises(InputError, match="line 3"):
        read_text(tmp_path, f"time,kW\n2024-02-28 00:00,1\n{bad},2\n2024-02-29 00:00,1\n")


@pytest.mark.parametrize("newest_first", [False, True])
def test_the_repeated_hour_of_autumn(tmp_path, newest_first):
    rows = [f"2024-10-27 {hour:02}:00,{row / 100}" for row, hour in enumerate([0, 1, 2, *range(2, 24)])]
    text = "\n".join(["time,price", *(rows[::-1] if newest_first else rows)])
    series = read_text(tmp_path, text, "price", timezone=ZURICH)
    edges_s = unix("2024-10-27T00:00+02:00") + 3600 * np.arange(27)
    assert series.means(edges_s) == pytest.approx([*np.arange(25) / 100, np.nan], nan_ok=True)


def test_the_missing_hour_of_spring(tmp_path):
    rows = "time,price\n2024-03-31 01:00,0.1\n{}2024-03-31 03:00,0.3\n"
    assert np.diff(read_text(tmp_path, rows.format(""), "price", timezone=ZURICH).starts_s) == [3600]
    with pytest.raises(InputError, match=r"line 3: .*does not exist in Europe/Zurich.*--timezone"):
        read_text(tmp_path, rows.format("2024-03-31 02:00,0.2\n"), "price", timezone=ZURICH)


def test_a_day_repeats_by_the_local_clock(tmp_path):
    series = read_text(tmp_path, "time,kW\n07:00,2\n22:00,1\n", "schedule", timezone=ZURICH)
    moments = (
        "2024-01-10T06:59+01:00",
        "2024-01-10T07:00+01:00",
        "2024-07-10T07:00+02:00",
        "2024-07-10T23:00+02:00",
    )
    assert [series.at(unix(moment)) for moment in moments] == [1, 2, 2, 1]
    long_day = [unix("2024-10-27T00:00+02:00"), unix("2024-10-28T00:00+01:00")]
    assert series.means(long_day) == pytest.approx([(15 * 2 + 10) / 25])


def test_means_agree_with_dense_samples(tmp_path):
    text = "time,kW\n00:20,1\n02:10,-3\n02:40,unknown\n02:45,5\n23:00,2\n"
    series = read_text(tmp_path, text, "schedule", timezone=ZURICH)
    for start in ("2024-03-30T20:07Z", "2024-10-26T20:07Z"):
        seconds = unix(start) + np.arange(12 * 2400)
        expected = np.nanmean(series.sample(seconds).reshape(12, -1), axis=1)
        assert series.means(unix(start) + 2400 * np.arange(13)) == pytest.approx(expected)


def test_missing_rows_are_unknown_and_never_zero(tmp_path):
    series = read_text(tmp_path, seconds_text([500] * 10 + [None] * 5 + [700] * 5))
    assert [series.at(second) for second in (9.9, 10, 14, 15, 19.9, 20)] == [0.5, None, None, 0.7, 0.7, None]
    assert series.means([0, 9, 14, 20]) == pytest.approx([0.5, np.nan, 0.7], nan_ok=True)
    assert read_text(tmp_path, seconds_text([500] * 10 + [None] * 5 + [700]), hold_s=3).at(11) == 0.5


def test_home_assistant_states_stand_until_they_change(tmp_path):
    text = """entity_id,state,last_changed
sensor.house_power,400,2024-03-14T00:00:00.000Z
sensor.house_power,unavailable,2024-03-14T05:00:00.000Z
sensor.house_power,800,2024-03-14T05:10:00.000Z
sensor.house_power,600,2024-03-14T06:00:00.000Z
sensor.door,on,2024-03-14T00:00:00.000Z
"""
    series = read_text(tmp_path, text, entity="sensor.house_power")
    moments = ("13T23:59", "14T04:59", "14T05:05", "14T05:59")
    assert [series.at(unix(f"2024-03-{moment}Z")) for moment in moments] == [None, 0.4, None, 0.8]
    assert "read as W" in series.notes[0]


def test_prices_may_change_resolution_but_a_missing_one_stays_missing(tmp_path):
    minutes = [0, 60, 120, *(minute for minute in range(180, 600, 15) if minute != 300)]
    text = "time,price\n" + "".join(f"{1_700_000_000 + 60 * minute},{-minute / 1000}\n" for minute in minutes)
    series = read_text(tmp_path, text, "price")
    found = [series.at(1_700_000_000 + 60 * minute) for minute in (119, 179, 305, 599, 600)]
    assert found == [-0.06, -0.12, None, -0.585, None]


def test_a_column_of_ends_is_used(tmp_path):
    series = read_text(tmp_path, "from,to,price\n07:00,12:00,0.3\n22:00,07:00,0.1\n", "price")
    assert [series.at(3600 * hour) for hour in (3, 8, 13, 23)] == [0.1, 0.3, None, 0.1]
    series = read_text(tmp_path, "interval end,kWh\n00:30,1\n01:00,2\n")
    assert series.at(60) == 2


def test_a_dated_schedule_ends(tmp_path):
    series = read_text(tmp_path, "time,kW\n2024-03-14 00:00,1\n2024-03-14 00:30,2\n", "schedule")
    assert [series.at(unix(f"2024-03-14T{clock}Z")) for clock in ("00:59", "01:00")] == [2, None]


def test_flags_give_the_same_options_as_a_config():
    parser = argparse.ArgumentParser()
    add_file_options(parser, "loads", "load")
    assert file_options(parser.parse_args([]), "loads") == FileOptions()
    arguments = parser.parse_args(["--loads-unit", "kw", "--loads-date-order", "mdy", "--loads-step-s", "2"])
    assert file_options(arguments, "loads") == FileOptions(unit="kW", date_order="mdy", step_s=2)
