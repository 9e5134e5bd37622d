"""The command, with real processes. Nothing here asserts a speed."""

import json

from hil_controller.cli import main


def test_killed_while_charging_and_restarted_into_a_load_it_goes_through_zero(tmp_path, capsys):
    words = "soak --duration 1 --period 0.5 --broker amqtt --faults kill_while_charging"
    status = main([*words.split(), "--page-clients", "2", "--out", str(tmp_path)])
    results = json.loads((tmp_path / "soak.json").read_text())
    assert results["violations"] == []
    assert results["faults"][0]["recovery_s"] is not None
    assert results["faults"][0]["journal_lost_s"] is not None
    assert results["all_ticks"]["latency_ms"]["p50"] > 0
    assert results["page_updates"] > 0
    assert (results["exercised"]["not_handed_back"], results["exercised"]["no_retry"]) == (1, 0)
    verdict = "PASSED" if status == 0 else "FAILED: Slowest recovery"  # the second only on a starved machine
    for report in capsys.readouterr().out, (tmp_path / "soak.html").read_text():
        assert verdict in report
        assert "This run says nothing of: " in report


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
