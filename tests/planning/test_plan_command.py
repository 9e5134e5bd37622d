import csv
import re

import pytest

from hil_controller.cli import main
from hil_controller.files import read_series
from tests.support.rig import write_config


def cost(label, text):
    return float(re.search(rf"{label}.* (-?\d+\.\d\d)", text)[1])


def test_the_minimal_config_gets_a_resting_plan_and_the_state_is_left_alone(tmp_path, capsys):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "history.json").write_text("damaged")
    assert main(["plan", "--config", str(write_config(tmp_path, schedule=None, control=None))]) == 0
    text = capsys.readouterr().out
    assert len(re.findall(r"0\.50 +0\.50 +\+0\.00", text)) == 48
    assert cost("Expected cost", text) == cost("no battery", text) == pytest.approx(3.56, abs=0.05)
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
