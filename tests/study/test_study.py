"""Judging trends, resuming, and the command from end to end."""

import copy
import json
import math
import os
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from hil_controller.cli import main, study
from hil_controller.common.errors import RunError
from hil_controller.lab.study import jobs, joint
from hil_controller.lab.study.published import PUBLISHED, REFERENCE
from hil_controller.lab.study.trends import judge

pytestmark = pytest.mark.skipif(bool(joint.missing_solvers()), reason="needs the lab extra")


def test_the_papers_own_figures_show_every_trend():
    assert {finding.verdict for finding in judge([PUBLISHED])} == {"reproduced"}


def test_a_trend_must_hold_in_every_draw():
    contrary, level, unknown = (copy.deepcopy(PUBLISHED) for _ in range(3))
    contrary["N = 25"]["NRMSE"] = 3.0
    level["N = 25"]["NRMSE"] = PUBLISHED["N = 15"]["NRMSE"] * 0.999
    unknown["N = 25"]["NRMSE"] = None

    def verdict(*draws):
        return next(
            each.verdict for each in judge(list(draws)) if each.trend.claim == "More homes track better"
        )

    assert verdict(PUBLISHED, contrary) == "mixed"
    assert verdict(contrary) == verdict(level) == "not reproduced"
    assert verdict(unknown) == "not measured"


def test_the_published_figures_are_those_in_the_paper(shared):
    rows = [line.replace("$e$^\\text{-4}", "e-4") for line in (shared / "paper.tex").read_text().splitlines()]
    printed = [tuple(map(float, re.findall(r"&[^&$]*\$([\d.e-]+)(?:\\%)?\$", row))) for row in rows]
    for row, figures in PUBLISHED.items():
        values = tuple(figures.values())
        for part in (values[:3], values[3:]) if len(values) == 7 else (values,):
            assert part in printed, row


def run(folder, work, workers=1):
    reports = []
    results = jobs.run_jobs(work, float, folder, workers, lambda *report: reports.append(report))
    return results, reports[-1][1]


def test_finished_jobs_survive_a_failure_and_are_reused(tmp_path):
    with pytest.raises(ValueError, match="domain"):
        run(tmp_path, {"a": partial(math.sqrt, 4), "b": partial(math.sqrt, -1)})
    assert run(tmp_path, {"a": partial(math.sqrt, 4), "b": partial(math.sqrt, 9)}) == ({"a": 2, "b": 3}, 1)
    for path in tmp_path.iterdir():
        path.write_text("{cut")
    assert run(tmp_path, {"a": partial(math.sqrt, 4)}) == ({"a": 2}, 0)


def test_other_inputs_or_other_code_reuse_nothing(tmp_path, monkeypatch):
    values = np.zeros(100_000)
    assert run(tmp_path, {"a": partial(math.fsum, values)}) == ({"a": 0}, 0)
    assert run(tmp_path, {"a": partial(math.fsum, values.copy())}) == ({"a": 0}, 1)
    values[50_000] = 1
    assert run(tmp_path, {"a": partial(math.fsum, values)}) == ({"a": 1}, 0)
    monkeypatch.setattr(jobs, "_code_digest", lambda: b"another release")
    assert run(tmp_path, {"a": partial(math.fsum, values)}) == ({"a": 1}, 0)


def test_workers_give_the_same_results_and_a_dead_one_is_reported(tmp_path):
    assert run(tmp_path, {n: partial(math.sqrt, n * n) for n in range(4)}, workers=2)[0] == {
        n: n for n in range(4)
    }
    with pytest.raises(RunError, match="worker died"):
        run(tmp_path, {n: partial(os._exit, n) for n in (1, 2)}, workers=2)


def test_missing_solvers_name_the_extra(monkeypatch, capsys):
    monkeypatch.setattr(joint, "SOLVERS", ("osqp", "no_such_solver"))
    assert main(["study"]) == 2
    assert re.search(r"need no_such_solver: .*\[lab\]", capsys.readouterr().err)


def test_a_tiny_study_fills_every_table_and_resumes(tmp_path, monkeypatch, capsys):
    tiny = replace(
        study.QUICK, start_s=18 * 3600 + 60, duration_s=120, fleet_sizes=(4,), weights=(0,), contest_days=0
    )
    monkeypatch.setattr(study, "QUICK", tiny)
    command = ["study", "--quick", "--workers", "1", "--out", str(tmp_path)]
    assert main(command) == 0
    first = (tmp_path / "results.json").read_text()
    results, html = json.loads(first), (tmp_path / "report.html").read_text()
    assert results["loads"].startswith("synthetic")
    assert "On synthetic loads" in html
    assert all(f"<td>{row}</td>" in html for row in PUBLISHED)
    nrmse = {row: figures.get("NRMSE") for row, figures in results["means"].items()}
    assert nrmse["Centralised, relaxed"] < nrmse[REFERENCE] < nrmse["sigma1 = 3"]
    assert len(results["fleets"]) == 6

    capsys.readouterr()
    monkeypatch.setattr(study.page.Report, "write", lambda *_: None)
    assert main(command) == 0
    assert re.search(r"Runs: (\d+) of \1 \(\1 from an earlier run\)", capsys.readouterr().err)
    assert (tmp_path / "results.json").read_text() == first
