"""Whole soaks, a few seconds long. They assert nothing about speed."""

import asyncio
import json
import sys

from hil_controller.cli import main
from hil_controller.lab.soak.options import SoakOptions
from hil_controller.lab.soak.presentation import summary
from hil_controller.lab.soak.runner import run_soak

# Both laws pass through zero by themselves, so only a reckless one puts the guard to the test.
RECKLESS_LAW = """
import itertools
from hil_controller.safety.guard import Guard
from hil_controller.lab.soak.launcher import main

wishes_kw, decide = itertools.cycle([1.0, 1.0, 1.0, -1.0, -1.0, -1.0]), Guard.decide
Guard.decide = lambda guard, situation, _: decide(guard, situation, next(wishes_kw))
"""
NO_ZERO_RULE = "Guard._must_wait_at_zero = lambda *_: False"


def test_killed_while_charging_and_restarted_into_a_load_it_goes_through_zero(tmp_path, capsys):
    words = "soak --duration 6 --period 0.2 --broker amqtt --faults kill_while_charging"
    status = main([*words.split(), "--page-clients", "2", "--out", str(tmp_path)])
    results = json.loads((tmp_path / "soak.json").read_text())
    assert results["violations"] == []
    assert results["faults"][0]["recovery_s"] is not None
    assert results["faults"][0]["journal_lost_s"] is not None
    assert results["all_ticks"]["latency_ms"]["p50"] > 0
    assert results["page_updates"] > 0
    verdict = "PASSED" if status == 0 else "FAILED: Slowest recovery"  # the second only on a starved machine
    assert verdict in capsys.readouterr().out
    assert verdict in (tmp_path / "soak.html").read_text()


async def test_without_the_guards_zero_rule_the_soak_fails(tmp_path):
    async def soak(name, change):
        command = (sys.executable, "-c", f"{RECKLESS_LAW}{change}\nmain()")
        options = SoakOptions(folder=tmp_path / name, duration_s=4, period_s=0.15, daemon_command=command)
        return (await run_soak(options, asyncio.Event(), print))[0]

    guarded, unguarded = await asyncio.gather(soak("guarded", ""), soak("unguarded", NO_ZERO_RULE))
    assert guarded.passed, summary(guarded)
    assert not unguarded.passed
    assert {violation.kind for violation in unguarded.violations} == {"direct_reversal"}
    assert "FAILED: Violations" in summary(unguarded)


def test_a_folder_of_other_files_is_left_alone(tmp_path, capsys):
    (tmp_path / "home-0").mkdir()
    (tmp_path / "home-0" / "home.toml").write_text("mine")
    assert main(["soak", "--out", str(tmp_path)]) == 2
    assert "holds files that no soak wrote" in capsys.readouterr().err
    assert (tmp_path / "home-0" / "home.toml").read_text() == "mine"


def test_an_unknown_fault_and_an_endless_run_are_refused(tmp_path, capsys):
    assert main(["soak", "--faults", "meter,gremlins", "--out", str(tmp_path)]) == 2
    assert "'gremlins' is not known" in capsys.readouterr().err
    assert main(["soak", "--duration", "1e6", "--period", "0.01", "--out", str(tmp_path)]) == 2
    assert "20,000,000 ticks" in capsys.readouterr().err
