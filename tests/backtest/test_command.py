import csv
import datetime as dt
import json
import re

import numpy as np
import pytest

from hil_controller.cli import main
from tests.support.homes import SUN_KW, USE_KW

CONFIG = """
[battery]
capacity_kwh = 6.4
max_power_kw = 3.3
[planner]
timezone = "Europe/Zurich"
[tariff]
import_price = 0.15
export_price = 0.08
currency = "<b>"
periods = [{ start = "07:00", end = "22:00", import_price = 0.30 }]
"""
FIRST = dt.datetime.fromisoformat("2026-03-20T00:00+01:00")


@pytest.fixture
def pictures():
    """A test that asks for this has the report's figures rendered, which takes longer than a day's run."""


@pytest.fixture(autouse=True)
def _no_pictures_unless_asked(request, monkeypatch):
    if "pictures" not in request.fixturenames:
        monkeypatch.setattr(
            "matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", lambda *_, **__: None
        )


def rows(days=13):
    """Across the night on which the clocks go forward, and into another month."""
    for index in range(48 * days):
        time = (FIRST + dt.timedelta(minutes=30 * index)).astimezone(dt.UTC)
        sun = (1.0, 0.1, 0.4)[index // 48 % 3]
        yield (
            f"{time:%Y-%m-%dT%H:%MZ}",
            round(1000 * USE_KW[index % 48]),
            round(1000 * sun * SUN_KW[index % 48]),
        )


def write(folder, lines=None, config=CONFIG, header="time,load_w,solar_w"):
    (folder / "home.toml").write_text(config)
    body = (",".join(map(str, row)) for row in (rows() if lines is None else lines))
    (folder / "data.csv").write_text("\n".join([header, *body]))


def backtest(folder, *flags, data="data.csv"):
    paths = [
        "--config",
        folder / "home.toml",
        "--out",
        folder / "out",
        *["--data", folder / (data or "")] * bool(data),
    ]
    return main(["backtest", *map(str, paths), *flags])


def results(folder):
    with (folder / "out" / "trace.csv").open() as file:
        table = list(csv.DictReader(file))
    trace = {key: np.array([float(row[key] or "nan") for row in table]) for key in table[0] if key != "time"}
    return json.loads((folder / "out" / "metrics.json").read_text()), trace, [row["time"] for row in table]


def test_the_trace_obeys_the_battery_and_adds_up_to_the_costs(tmp_path, capsys, pictures):
    write(tmp_path)
    assert backtest(tmp_path, "--start", "2026-03-29", "--days", "4") == 0
    metrics, trace, times = results(tmp_path)
    assert (times[0], times[24], len(times)) == (
        "2026-03-29T00:00:00+01:00",
        "2026-03-29T03:00:00+02:00",
        12 * 95,
    )
    battery_kw, grid_kw = trace["battery_kw"], trace["grid_kw"]
    assert grid_kw == pytest.approx(trace["load_kw"] - trace["solar_kw"] + battery_kw, abs=1e-5)
    start_kwh = 6.4 * (0.05 + 0.98) / 2
    stored_kwh = np.minimum(0.96 * battery_kw, battery_kw / 0.96).cumsum() / 12
    assert trace["energy_kwh"] == pytest.approx(start_kwh + stored_kwh, abs=1e-3)
    assert 0.32 <= trace["energy_kwh"].min() <= trace["energy_kwh"].max() <= 6.272
    prices = np.array([0.3 if 7 <= int(time[11:13]) < 22 else 0.15 for time in times])
    paid = (np.where(grid_kw > 0, prices, 0.08) @ grid_kw + 0.02 * (-battery_kw).clip(0).sum()) / 12
    cost = metrics["cost"]
    assert cost["ours"] == pytest.approx(paid - prices.mean() / 2 * stored_kwh[-1], abs=1e-3)
    assert cost["foresight"] < cost["ours"] - cost["privacy"] < cost["own_mode"] < cost["no_battery"]
    assert cost["privacy"] > 0 < cost["mask_and_lag"]
    assert [month["month"] for month in metrics["months"]] == ["2026-03", "2026-04"]
    assert sum(month["cost"]["ours"] for month in metrics["months"]) == pytest.approx(cost["ours"], abs=1e-4)

    printed, page = capsys.readouterr(), (tmp_path / "out" / "report.html").read_text()
    loss = cost["ours"] + cost["mask_and_lag"] - cost["own_mode"]
    assert f"{abs(loss):.2f} <b> {'more' if loss > 0 else 'less'} than the inverter's own mode" in printed.out
    assert "Day 4 of 4" in printed.err
    assert all(words in page for words in ("Own mode", "Foresight", "2026-04", "A typical week", "&lt;b&gt;"))
    assert "<b>" not in page and "synthetic" not in page
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "home.toml", "out"]
    assert {path.stat().st_mode & 0o077 for path in (tmp_path / "out").iterdir()} == {0}


def test_the_price_of_privacy_is_the_difference_from_weight_zero(tmp_path):
    write(tmp_path)
    costs = []
    for weight in ("5", "0"):
        backtest(tmp_path, "--start", "2026-03-30", "--days", "1", "--privacy-weight", weight)
        costs.append(results(tmp_path)[0]["cost"])
    private, frank = (cost["ours"] + cost["mask_and_lag"] for cost in costs)
    assert (costs[0]["privacy"], costs[1]["privacy"]) == pytest.approx((private - frank, 0), abs=1e-4)


def test_with_no_data_the_year_is_synthetic_and_says_so(tmp_path, capsys):
    write(tmp_path)
    assert backtest(tmp_path, "--start", "2025-06-01", "--days", "1", data=None) == 0
    assert "synthetic" in capsys.readouterr().out
    assert "synthetic" in (tmp_path / "out" / "report.html").read_text()
    assert results(tmp_path)[1]["solar_kw"].max() > 0.3


def test_a_gap_is_left_out_of_every_cost_and_named(tmp_path, capsys, pictures):
    write(tmp_path, [row for index, row in enumerate(rows(2)) if not 30 <= index < 42])
    assert backtest(tmp_path, "--privacy-weight", "0") == 0
    metrics, trace, _ = results(tmp_path)
    assert "6 hours have no readings" in capsys.readouterr().out
    assert metrics["days"] == 1.75
    assert np.flatnonzero(np.isnan(trace["grid_kw"])).tolist() == list(range(180, 252))
    assert np.ptp(trace["energy_kwh"][179:252]) == 0


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,net_w", lambda time, use, sun: (time, use - sun)),
        ("time,grid_w,pv_w", lambda time, use, sun: (time, use - sun, sun)),
        ("Time,Solar (kW),Consumption (kW)", lambda time, use, sun: (time, -sun / 1000, use / 1000)),
        (
            "time,import_kwh,export_kwh",
            lambda time, use, sun: (time, max(use - sun, 0) / 2000, max(sun - use, 0) / 2000),
        ),
        (
            "Zeit,Netzeinspeisung (W),Netzbezug (W)",
            lambda time, use, sun: (time, min(use - sun, 0), max(use - sun, 0)),
        ),
        (
            "time,Produced (W),Consumed (W),Exported (W),Imported (W)",
            lambda time, use, sun: (time, sun, use, 7, 7),
        ),
        ("time,load_w,solar_w", lambda time, use, sun: (time, use, sun or "")),
        ("time,load_wh,production_wh", lambda time, use, sun: (time, use / 2, sun / 2)),
    ],
)
def test_other_layouts_give_the_same_meter(tmp_path, header, row):
    write(tmp_path, [row(*each) for each in rows(1)], header=header)
    assert backtest(tmp_path, "--privacy-weight", "0") == 0
    trace = results(tmp_path)[1]
    assert (trace["load_kw"] - trace["solar_kw"])[::6] == pytest.approx(
        [(use - sun) / 1000 for _, use, sun in rows(1)]
    )


@pytest.mark.parametrize(
    ("written", "flags", "cause"),
    [
        ({"lines": [("00:00", 300, 0), ("12:00", 300, 900)]}, [], "have no dates"),
        ({"lines": [(f"2026-03-{day:02}", 300, 200) for day in range(1, 20)]}, [], "24 hours apart"),
        ({"lines": [*rows(1), ("2062-03-21T00:00Z", 1, 1)]}, [], "stray date"),
        (
            {"header": "time,solar_w", "lines": [row[::2] for row in rows(1)]},
            [],
            "none of the household's load",
        ),
        (
            {"header": "time,load_w,pv_w,solar_w", "lines": [(*row, 5) for row in rows(1)]},
            [],
            "several columns of solar",
        ),
        ({}, ["--start", "2027-01-01"], "runs from 2026-03-20 to 2026-04-02"),
        ({"config": "[tariff]\nimport_price = 0.3"}, [], "'battery' is required"),
        ({"config": CONFIG + 'import_file = "prices.csv"'}, [], "prices.csv: has no price in the days"),
    ],
)
def test_what_cannot_be_run_is_refused_with_its_cause(tmp_path, capsys, written, flags, cause):
    write(tmp_path, **written)
    (tmp_path / "prices.csv").write_text("time,price_per_kwh\n2024-01-01T00:00Z,0.2\n2024-01-01T01:00Z,0.3")
    assert backtest(tmp_path, *flags) == 2
    assert re.search(cause, capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


def test_solar_that_is_missing_by_day_is_unknown_and_named(tmp_path, capsys):
    write(
        tmp_path, [(time, use, "" if index == 24 else sun) for index, (time, use, sun) in enumerate(rows(2))]
    )
    assert backtest(tmp_path, "--privacy-weight", "0", "--days", "1") == 0
    assert "'solar_w' is unknown in 1 rows by day" in capsys.readouterr().out
    assert np.flatnonzero(np.isnan(results(tmp_path)[1]["grid_kw"])).tolist() == list(range(144, 150))


def test_exports_beyond_the_limit_earn_nothing_and_are_counted(tmp_path, capsys):
    write(tmp_path, config=CONFIG + "[grid]\nmax_export_kw = 0")
    assert backtest(tmp_path, "--start", "2026-03-26", "--days", "1", "--privacy-weight", "0") == 0
    metrics, trace, _ = results(tmp_path)
    bought_kw = (trace["load_kw"] - trace["solar_kw"]).clip(0)
    assert metrics["cost"]["no_battery"] == pytest.approx(bought_kw @ trace["import_price"] / 12, abs=1e-4)
    assert metrics["cost"]["foresight"] <= metrics["cost"]["own_mode"]
    curtailed_kwh = -trace["own_mode_grid_kw"].clip(None, 0).sum() / 12
    assert f"against {curtailed_kwh:.1f} kWh in own mode" in capsys.readouterr().out


def test_it_never_overwrites_its_data(tmp_path, capsys):
    write(tmp_path)
    (tmp_path / "out").mkdir()
    before = (tmp_path / "data.csv").rename(tmp_path / "out" / "trace.csv").read_text()
    assert backtest(tmp_path, data="out/trace.csv") == 2
    assert "would overwrite" in capsys.readouterr().err
    assert (tmp_path / "out" / "trace.csv").read_text() == before


def test_it_counts_what_was_hidden_as_the_page_does_and_attacks_the_meter(tmp_path, capsys):
    pytest.importorskip("sklearn", reason="needs the lab extra")
    dice = np.random.default_rng(0)
    write(tmp_path, [(time, round(use * dice.gamma(4, 0.25)), sun) for time, use, sun in rows(9)])
    assert backtest(tmp_path, "--privacy-weight", "0") == 0
    metrics, trace, _ = results(tmp_path)
    privacy = metrics["privacy"]
    own_kw = np.abs(trace["own_mode_grid_kw"]).reshape(-1, 6).mean(axis=1)[:-1]
    assert privacy["hidden_in_own_mode_fraction"] == pytest.approx(np.mean(own_kw <= 0.03))
    assert privacy["interval_s"] == 1800  # half-hourly rows say nothing of each quarter
    assert privacy["shown"]["cost"] > 0
    assert privacy["revealed"]["no_battery"]["stronger"] > 0.7 > privacy["revealed"]["ours"]["stronger"]
    assert "From readings every 30 minutes, our strongest attack" in capsys.readouterr().out


def test_a_net_load_with_no_solar_column_is_not_attacked(tmp_path, capsys):
    pytest.importorskip("sklearn", reason="needs the lab extra")
    write(tmp_path, [(time, use - sun) for time, use, sun in rows(9)], header="time,power_w")
    assert backtest(tmp_path, "--privacy-weight", "0") == 0
    assert "No attack was run: it needs the solar power" in capsys.readouterr().out


def test_without_the_lab_extra_it_says_why_there_is_no_attack(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("hil_controller.lab.attacks.learning.is_installed", lambda: False)
    write(tmp_path, rows(1))
    assert backtest(tmp_path, "--privacy-weight", "0") == 0
    assert "No attack was run: it needs the lab extra" in capsys.readouterr().out
