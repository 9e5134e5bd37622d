import csv
import re
import time

import pytest

from hil_controller.cli import main
from hil_controller.files import read_series
from tests.support.rig import write_config


def cost(label, text):
    return float(re.search(rf"{label}.* (-?\d+\.\d\d)", text)[1])


def test_the_minimal_config_gets_a_plan_and_the_state_is_left_alone(tmp_path, capsys):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "history.json").write_text("damaged")
    assert main(["plan", "--config", str(write_config(tmp_path, schedule=None, control=None))]) == 0
    text = capsys.readouterr().out
    assert len(re.findall(r"\w +\d\.\d\d +0\.50 ", text)) == 48
    assert cost("no battery", text) == pytest.approx(3.56, abs=0.05)
    assert cost("Expected cost", text) - cost("privacy adds", text) == pytest.approx(
        cost("own mode", text), abs=0.02
    )
    assert "(weight 5)" in text
    assert "no history yet" in text
    assert [path.name for path in (tmp_path / "state").iterdir()] == ["history.json"]


def test_it_writes_a_plot_and_a_csv_that_serves_as_a_schedule(tmp_path, capsys):
    config = write_config(tmp_path, tariff={"currency": "$^$"})
    config.write_text(config.read_text() + '[[tariff.periods]]\nend = "12:00"\nimport_price = 0.1\n')
    outputs = ["--csv", str(tmp_path / "plan.csv"), "--plot", str(tmp_path / "plan.svg")]
    assert main(["plan", "--config", str(config), "--soc-percent", "40", *outputs]) == 0
    text = capsys.readouterr().out
    assert cost("Expected cost", text) < cost("no battery", text) - 0.3
    assert "starts at 40 %" in text
    assert "will not follow this plan" in text
    rows = list(csv.DictReader((tmp_path / "plan.csv").read_text().splitlines()))
    schedule = read_series(tmp_path / "plan.csv", "schedule")
    assert schedule.values.tolist() == [float(row["schedule_kw"]) for row in rows]
    assert "planned grid load" in (tmp_path / "plan.svg").read_text()


def test_an_unknown_plot_format_is_refused(tmp_path, capsys):
    assert main(["plan", "--config", str(write_config(tmp_path)), "--plot", "plan.doc"]) == 2
    assert "must end in .png" in capsys.readouterr().err


@pytest.mark.parametrize("target", ["prices.csv", "seed.csv", None])
def test_the_csv_never_replaces_an_input(tmp_path, capsys, target):
    (tmp_path / "prices.csv").write_text("time,price_per_kwh\n00:00,0.1\n12:00,0.2\n")
    (tmp_path / "seed.csv").write_text("time,power_w\n00:00,400\n12:00,500\n")
    config = write_config(
        tmp_path, tariff={"import_file": "prices.csv"}, planner={"history_file": "seed.csv"}
    )
    path = tmp_path / target if target else config
    before = path.read_text()
    assert main(["plan", "--config", str(config), "--csv", str(path)]) == 2
    assert "would overwrite" in capsys.readouterr().err
    assert path.read_text() == before


def test_it_says_what_it_assumed_and_which_limit_it_cannot_keep(tmp_path, capsys, monkeypatch):
    midnight_s = 1_704_240_000
    monkeypatch.setattr(time, "time", lambda: midnight_s + 10 * 3600.0)
    for name, header, value in (("prices", "time,price_per_kwh", 0.2), ("seed", "time,power", 2000)):
        rows = [f"{midnight_s + hour * 3600},{value}" for hour in range(24)]
        (tmp_path / f"{name}.csv").write_text("\n".join([header, *rows]))
    config = write_config(
        tmp_path,
        tariff={"import_file": "prices.csv"},
        planner={"history_file": "seed.csv"},
        grid={"max_import_kw": 1.0},
    )
    assert main(["plan", "--config", str(config), "--soc-percent", "0", "--privacy-weight", "0"]) == 0
    text = capsys.readouterr().out
    assert re.search(r"seed\.csv: .*\bW\b", text)
    assert "prices.csv: has no price for 20 of the coming half-hours" in text
    assert "grid.max_import_kw in 48 of the half-hours, by up to 1.00 kW" in text
    assert "max_export_kw" not in text
