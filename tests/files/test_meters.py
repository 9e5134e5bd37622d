"""Files in the manner of meters' exports: counters, and net load in several columns or registers."""

import datetime as dt
from itertools import accumulate

import numpy as np
import pytest

from hil_controller.common.errors import InputError
from tests.support.files import read_text, unix

FIRST = dt.datetime(2025, 5, 20, tzinfo=dt.UTC)
NET_KW = [0.8, 0.4, 1.2, 0.6, -2.0, -0.4, -1.6, 0.2]
BOUGHT = [max(kw, 0) for kw in NET_KW]
SOLD = [max(-kw, 0) for kw in NET_KW]
NIGHT, DAY = BOUGHT[:2] + [0] * 6, [0, 0, *BOUGHT[2:]]
NAN = np.nan


def at(hour):
    return f"{FIRST + dt.timedelta(hours=hour):%Y-%m-%dT%H:%MZ}"


def table(header, *columns):
    rows = (",".join(map(str, (at(hour), *row))) for hour, row in enumerate(zip(*columns, strict=True)))
    return "\n".join([f"time,{header}", *rows])


def history(**entities):
    rows = (f"sensor.{name},{state},{at(h)}" for name, states in entities.items() for h, state in states)
    return "\n".join(["entity_id,state,last_changed", *rows])


def counter(hourly_kwh, start=0.0):
    return [round(kwh, 3) for kwh in accumulate(hourly_kwh, initial=start)]


def changes(readings):
    return [(hour, kwh) for hour, kwh in enumerate(readings) if hour == 0 or kwh != readings[hour - 1]]


def assert_hours(series, expected_kw):
    found = series.means(FIRST.timestamp() + 3600 * np.arange(len(expected_kw) + 1))
    assert found == pytest.approx(expected_kw, nan_ok=True, abs=1e-9)


def fluvius(header, names, nothing):
    rows = [header]
    for hour, amounts in enumerate(zip(BOUGHT, SOLD, strict=True)):
        for name, kwh in zip(names[:2], amounts, strict=True):
            volume, status = (f"{kwh:.3f}".replace(".", ","), "OK") if kwh else ("", nothing)
            span = f"20-05-2025;{hour:02}:00:00;20-05-2025;{hour + 1:02}:00:00"
            rows.append(f'{span};="541400000000000001";{name} {names[2 + (hour > 1)]};{volume};kWh;{status}')
    return "\n".join(rows)


def registers(header, row):
    flows = (("Import", BOUGHT), ("Export", SOLD))
    return "\n".join([header, *(row(h, name, kw[h]) for h in reversed(range(8)) for name, kw in flows)])


COUNTERS = [counter(NIGHT, 4100), counter(DAY, 5200), counter([0] * 8), counter(SOLD, 3)]
METERS = {
    "four counters": table(
        "Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W", *COUNTERS, range(900, 909)
    ),
    "a total beside its tariffs": table(
        "importKwh,importT1Kwh,importT2Kwh,exportKwh", counter(BOUGHT, 9300), *COUNTERS[:2], COUNTERS[3]
    ),
    "new counters": table("Import K Wh,Export kilowatt-hours", counter(BOUGHT), counter(SOLD)),
    "watt-hours": table("Energy (watt hours)", [1000 * kw for kw in NET_KW]),
    "obis": table("1-0:1.8.1 (kWh),1-0:1.8.2 (kWh),1-0:2.8.1 (kWh),1-0:2.8.2 (kWh)", *COUNTERS),
    "returned": table(
        "Electricity 1 (Dutch Users: Low Tariff),Electricity 2 (Dutch Users: Normal Tariff),"
        "Electricity 1 Returned (Dutch Users: Low Tariff),"
        "Electricity 2 Returned (Dutch Users: Normal Tariff)",
        *COUNTERS,
    ),
    "one counter that runs back": table(
        "kWh", counter([0.8, 0.4, 1.2, 0.6, -2, -0.4, -1.6, 0.2, -1, -1], 7000)
    ),
    "dutch": table("levering_normaal_kwh,levering_laag_kwh,teruglevering_kwh", DAY, NIGHT, SOLD),
    "grid words": table("Energy from grid (kWh),Energy to grid (kWh),Import cost", BOUGHT, SOLD, BOUGHT),
    "blanks in turn": table("import_kw,export_kw", [kw or "" for kw in BOUGHT], [kw or "" for kw in SOLD]),
    "load less two roofs": table("load_kw,pv1_kw,pv2_kw", [kw + 3 for kw in NET_KW], [1] * 8, [2] * 8),
    "consumption from the grid": table("Consumption kWh,Export kWh,Solar kWh", BOUGHT, SOLD, [2.5] * 8),
    "fluvius in dutch": fluvius(
        "Van datum;Van tijdstip;Tot datum;Tot tijdstip;EAN;Register;Volume;Eenheid;Validatiestatus",
        ("Afname", "Injectie", "Nacht", "Dag"),
        "Geen verbruik",
    ),
    "fluvius in english": fluvius(
        "From (date);From (time);Until (date);Until (time);EAN code;Register;Volume;Unit;Validation status",
        ("Offtake", "Injection", "Night", "Day"),
        "No consumption",
    ),
    "fluvius in french": fluvius(
        "Du (date);De (heure);Au (date);À (heure);Code EAN;Registre;Volume;Unité;Statut de validation",
        ("Prélèvement", "Injection", "Nuit", "Jour"),
        "Pas de consommation",
    ),
    "esb": registers(
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        lambda h, name, kw: f"10000000007,31000007,{kw},Active {name} Interval (kW),20-05-2025 {h + 1:02}:00",
    ),
    "one direction a row": table(
        "direction,kWh", ["import" if kw > 0 else "export" for kw in NET_KW], np.abs(NET_KW)
    ),
    "history of counters": history(
        grid_import_energy=changes(counter(BOUGHT, 6100)), grid_export_energy=changes(counter(SOLD, 950))
    ),
    "history of powers": history(
        house_load=changes([1000 * kw + 2500 for kw in NET_KW] + [0]), solar_power=[(0, 2500)]
    ),
    "statistics": registers(
        "statistic_id,unit,start,state,sum",
        lambda h, name, kw: (
            f"sensor.{name},kWh,{at(h)},{counter(BOUGHT if name == 'Import' else SOLD, 700)[h + 1]},1"
        ),
    )
    + "".join(f"\nsensor.{name},kWh,{at(-1)},700,0" for name in ("Import", "Export")),
    "energy dashboard": "\n".join(
        ",".join(map(str, row))
        for row in (
            ["entity_id", "type", "unit", *map(at, range(8))],
            ["sensor.a", "grid_consumption", "kWh", *NIGHT],
            ["sensor.b", "grid_consumption", "kWh", *DAY],
            ["sensor.c", "grid_consumption_cost", "EUR", *DAY],
            ["sensor.d", "grid_return", "kWh", *SOLD],
        )
    ),
    "nem12": "100,NEM12,202505220100,MDP,RETAILER\n"
    + "".join(
        f"200,4000000007,B1E1Q1,1,{suffix},N1,7,{unit},30,\n300,20250520,"
        + ",".join(str(kw / 2) for kw in np.repeat([0.1] * 10 + hours + [0.1] * 6, 2))
        + ",A,,,20250521010000,\n"
        for suffix, unit, hours in (("B1", "kWh", SOLD), ("E1", "KWH", BOUGHT), ("Q1", "kVArh", DAY))
    )
    + "900\n",
    "datahub": "Mittauspisteen tunnus;Tuotteen tyyppi;Resoluutio;Yksikkötyyppi;Alkuaika;Määrä;Laatu\n"
    + "".join(f"643000000000000007;8716867000030;PT1H;kWh;{at(h)};{kw};OK\n" for h, kw in enumerate(NET_KW)),
    "enedis": "Identifiant PRM;Date de debut;Unite\n10000000000007;20/05/2025;W\nHorodate;Valeur\n"
    + "".join(f"{at(h + 1)};{round(1000 * kw)}\n" for h, kw in enumerate(NET_KW)),
}


@pytest.mark.parametrize("text", METERS.values(), ids=METERS)
def test_an_export_gives_the_net_load_and_says_how(tmp_path, text):
    series = read_text(tmp_path, text)
    assert_hours(series, NET_KW)
    assert series.notes or "Alkuaika" in text or "watt hours" in text


def test_a_named_column_is_read_alone(tmp_path):
    assert_hours(read_text(tmp_path, METERS["four counters"], column="Import T2 kWh"), DAY)


def test_a_column_that_is_left_out_is_named(tmp_path):
    series = read_text(tmp_path, table("Consumption (kWh),Zurück (kWh)", BOUGHT, SOLD))
    assert "left out 'Zurück (kWh)'" in series.notes[-1]


def test_a_blank_column_of_a_flow_is_named(tmp_path):
    assert "left out 'solar_kw'" in read_text(tmp_path, table("load_kw,solar_kw", BOUGHT, [""] * 8)).notes[0]


def test_french_ends_may_come_before_the_starts(tmp_path):
    text = "\n".join(";".join(line.split(";")[::-1]) for line in METERS["fluvius in french"].splitlines())
    assert_hours(read_text(tmp_path, text), NET_KW)


def test_a_young_counter_is_told_from_a_few_rows(tmp_path):
    assert_hours(read_text(tmp_path, table("kWh", counter([0.3] * 3, 12))), [0.3] * 3)


def test_a_daily_counter_that_seldom_rises(tmp_path):
    day_kw = [0] * 11 + [0.2, 0.3, 0.2] + [0] * 9
    assert_hours(read_text(tmp_path, table("kWh", counter(day_kw) * 5)), [*day_kw, NAN] * 4)


def test_a_missing_register_is_unknown(tmp_path):
    text = METERS["esb"].replace(
        "10000000007,31000007,0.4,Active Export Interval (kW),20-05-2025 06:00\n", ""
    )
    series = read_text(tmp_path, text)
    assert_hours(series, [*NET_KW[:5], NAN, *NET_KW[6:]])
    assert any("unknown" in note for note in series.notes)


def test_registers_through_the_hour_that_autumn_repeats(tmp_path):
    rows = (
        f"26-10-2025;{hour:02}:00:00;{name};{kwh};kWh\n"
        for row, hour in enumerate((1, 2, 2, 3))
        for name, kwh in (("Afname Nacht", (3, 1, 4, 2)[row]), ("Injectie Nacht", 1))
    )
    text = "Van datum;Van tijdstip;Register;Volume;Eenheid\n" + "".join(rows)
    series = read_text(tmp_path, text, timezone="Europe/Brussels")
    assert series.means(unix("2025-10-25T23:00Z") + 3600 * np.arange(5)).tolist() == [2, 0, 3, 1]


@pytest.mark.parametrize(
    ("faults", "unknown", "note"),
    [
        ({4: 5297.1}, [], "stray readings passed over: 1"),
        ({4: 0}, [], "stray readings passed over: 1"),
        (dict.fromkeys((3, 4), 0), [], "stray readings passed over: 2"),
        ({4: 5309}, [], "stray readings passed over: 1"),
        ({4: 99_999_999}, [], "stray readings passed over: 1"),
        ({4: "unavailable"}, [], "spread evenly: 1"),
        ({3: "unavailable", 4: 0}, [], "spread evenly: 1"),
        (dict.fromkeys(range(3, 8), "unavailable"), range(2, 8), "long gaps left unknown: 1"),
        (dict.fromkeys(range(3, 8), 0), range(2, 8), "long gaps left unknown: 1"),
        ({hour: 0.7 * (hour - 6) + 0.1 for hour in range(6, 13)}, [5], "resets or jumps left unknown: 1"),
        ({0: 0}, [0], "resets or jumps left unknown: 1"),
        ({12: 0}, [11], "resets or jumps left unknown: 1"),
    ],
)
@pytest.mark.parametrize("unit", [None, "kWh"])
def test_a_counter_with_faults(tmp_path, faults, unknown, note, unit):
    readings = dict(enumerate(counter([0.7] * 12, 5300))) | faults
    series = read_text(tmp_path, history(meter=readings.items()), unit=unit)
    assert_hours(series, [NAN if hour in unknown else 0.7 for hour in range(12)])
    assert any(note in each for each in series.notes)


def test_a_counter_that_starts_again_each_day(tmp_path):
    series = read_text(tmp_path, table("today_kwh", counter([0.3] * 23) * 3))
    assert_hours(series, ([0.3] * 23 + [NAN]) * 2)


def test_a_counter_in_watt_hours_is_not_taken_for_watts(tmp_path):
    assert_hours(read_text(tmp_path, table("value", counter([450] * 4, 8_000_000))), [0.45] * 4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("value", counter([40] * 12, 9000)), "whether in Wh or kWh"),
        (table("energy", [300, 120, 410, 250]), "in Wh or kWh"),
        (table("kWh", [300, 120, 410, 250]), "too large for a household"),
        (table("value,unit", [300, 0.3], ["W", "kW"]), "different units"),
        (table("import_kwh,export", BOUGHT, SOLD), "no unit for 'export'"),
        (table("load_kw,pv_kw,solar_kw", BOUGHT, SOLD, SOLD), "several columns of solar"),
    ],
)
def test_what_size_cannot_settle_is_asked(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path, text)


def test_a_few_rising_rows_are_noted_and_an_option_settles_them(tmp_path):
    text = table("kWh", [0.5, 1, 2, 2.5])
    assert "if a counter" in read_text(tmp_path, text).notes[0]
    assert_hours(read_text(tmp_path, text, energy="per_row"), [0.5, 1, 2, 2.5])
    assert_hours(read_text(tmp_path, text, energy="counter"), [0.5, 1, 0.5])


def test_null_readings_of_nem12_are_unknown(tmp_path):
    text = METERS["nem12"].replace("200,4000000007,B1E1Q1,1,Q1", "400,21,22,N,,\n200,4000000007,B1E1Q1,1,Q1")
    assert_hours(read_text(tmp_path, text), [NAN, *NET_KW[1:]])


def test_energy_that_mostly_rises_is_no_counter_if_most_readings_would_be_strays(tmp_path):
    rows_kwh = [round(0.1 + 0.0025 * (row % 7), 4) for row in range(96)]
    rows = (f"{at(row / 4)},{kwh}" for row, kwh in enumerate(rows_kwh))
    series = read_text(tmp_path, "\n".join(["time,Consumption (kWh)", *rows]), "load")
    assert series.values == pytest.approx(4 * np.array(rows_kwh))
