"""`hems simulate`, judged from its files alone."""

import json

import numpy as np
import pytest

from hil_controller.cli import main

HEADER = "second,home,load_kw,setpoint_kw,battery_kw,grid_kw,energy_kwh,schedule_kw,target_kw"


@pytest.fixture
def inputs(tmp_path):
    """Three day files whose loads name their file, and a signal that names its second."""
    (tmp_path / "days").mkdir()
    seconds = np.arange(900, 1500)
    for day in range(3):
        rows = np.column_stack([seconds, 100 * (day + 1) + 2000 * (seconds // (31 + day) % 2)])
        np.savetxt(
            tmp_path / f"days/2024-01-0{day + 1}.csv", rows, "%d", ",", header="second,power_w", comments=""
        )
    rows = np.column_stack([seconds, (seconds - 1200) / 300])
    np.savetxt(tmp_path / "signal.csv", rows, "%g", ",", header="second,signal", comments="")
    return [
        "--loads",
        tmp_path / "days",
        "--signal",
        tmp_path / "signal.csv",
        "--start",
        1000,
        "--duration",
        300,
    ]


def simulate(out, *words):
    return main(["simulate", "--out", *map(str, (out, *words))])


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("hil_controller.lab.fleet.summary._plots", lambda *_: None)


def read_trace(out):
    header, *rows = (out / "trace.csv").read_text().splitlines()
    assert header == HEADER
    return np.loadtxt(rows, delimiter=",").reshape(-1, 3, 9).transpose(2, 0, 1)


@pytest.mark.parametrize(("algorithm", "plant"), [("compensated", "field"), ("paper", "ideal")])
def test_the_trace_obeys_physics_and_gives_the_metrics(tmp_path, inputs, no_plots, algorithm, plant):
    assert simulate(tmp_path, *inputs, "--algorithm", algorithm, "--plant", plant, "--hold", 5) == 0
    second, home, load, setpoint, battery, grid, energy, schedule, target = read_trace(tmp_path)
    assert second[:, 0].tolist() == list(range(300))
    assert home[0].tolist() == [0, 1, 2]
    assert load.min(axis=0).tolist() == [0.1, 0.2, 0.3]
    assert np.array_equal(load, load[::5].repeat(5, axis=0))
    assert schedule[0] == pytest.approx(load.mean(axis=0))
    signal = (1000 + np.arange(300) // 5 * 5 - 1200) / 300
    assert target[:, 0] == pytest.approx(schedule.sum(axis=1) + signal * 3 * 0.15, abs=1e-5)
    lagged = battery[:-1] + (1 - np.exp(-1)) * (setpoint[:-1] - battery[:-1])
    assert battery[1:] == pytest.approx(lagged if plant == "field" else setpoint[1:], abs=1e-6)
    assert grid == pytest.approx(load + battery, abs=1e-6)
    stored = np.where(battery > 0, battery * 0.96, battery / 0.96)
    assert energy == pytest.approx(3.2 + stored.cumsum(axis=0) / 3600, abs=1e-6)
    assert (setpoint[1:] * setpoint[:-1] >= 0).all()
    assert setpoint.min() < 0 < setpoint.max()
    error = (grid.sum(axis=1) - target[:, 0])[150:]
    nrmse = 100 * np.sqrt((error**2).mean()) / target[150:].mean()
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["controller"]["nrmse_percent"] == pytest.approx(nrmse, rel=1e-5)


def test_the_seed_decides_the_result(tmp_path, inputs, no_plots):
    def trace(seed):
        assert simulate(tmp_path, *inputs, "--plant", "rough", "--seed", seed, "--duration", 100) == 0
        return (tmp_path / "trace.csv").read_bytes()

    assert trace(1) == trace(1) != trace(2)


def test_with_no_files_it_runs_on_synthetic_loads_and_says_so(tmp_path, capsys):
    assert simulate(tmp_path, "--homes", 2, "--duration", 130, "--no-trace") == 0
    page = (tmp_path / "report.html").read_text()
    assert page.count('src="data:image/png') == 3
    assert "http" not in page.replace("http-equiv", "").split("base64")[0]
    assert "synthetic loads" in page
    assert "100%" in capsys.readouterr().err
    assert not (tmp_path / "trace.csv").exists()


def test_a_planned_schedule_runs(tmp_path, no_plots):
    assert simulate(tmp_path, "--homes", 3, "--duration", 60, "--schedule", "planned") == 0
    *_, schedule, target = read_trace(tmp_path)
    assert np.isfinite(schedule).all()
    assert np.abs(target[:, 0] - schedule.sum(axis=1)).max() <= 3 * 0.15


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--homes", 100_000, "--duration", 86_400], "over the limit"),
        (["--full-share", 0.6, "--empty-share", 0.6], "more than 1"),
        (["--loads", "no-such-folder"], "no-such-folder"),
        (["--duration", 5, "--out", __file__], "cannot be made a folder"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, capsys, words, cause):
    assert simulate(tmp_path, *words) == 2
    assert cause in capsys.readouterr().err


def test_a_planned_run_on_a_single_day_says_that_it_has_no_history(tmp_path, capsys):
    (tmp_path / "day.csv").write_text("time,power_w\n00:00,400\n12:00,900\n")
    inputs = ["--loads", str(tmp_path / "day.csv"), "--schedule", "planned"]
    assert main(["simulate", *inputs, "--duration", "10", "--out", str(tmp_path / "out")]) == 0
    assert "no other day to forecast from" in capsys.readouterr().out
