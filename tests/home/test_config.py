from pathlib import Path

import pytest

from hil_controller.cli import main
from hil_controller.common.errors import InputError
from hil_controller.home.config import load_home_config
from tests.support.rig import write_config

EXAMPLES = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))
AGGREGATOR = {"host": "127.0.0.1", "group": "feeder-1"}


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_example_configs_are_valid(path):
    assert main(["check", "--config", str(path)]) == 0


def test_defaults_and_paths_follow_the_file(tmp_path):
    config = load_home_config(write_config(tmp_path, control=None))
    assert (config.period_s, config.deadline_s, config.control.algorithm) == (1.0, 0.5, "compensated")
    assert config.state_directory == tmp_path / "state"
    assert (
        load_home_config(write_config(tmp_path, storage={"directory": "a"})).state_directory == tmp_path / "a"
    )


def test_check_leaves_nothing_behind(tmp_path):
    path = write_config(tmp_path, schedule=None)
    assert main(["check", "--config", str(path)]) == 0
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"battery": None}, "'battery' is required"),
        ({"battery": {"capacity_kw": 5}}, "battery: unknown key 'capacity_kw'; did you mean 'capacity_kwh'?"),
        ({"battery": {"max_power_kw": "3,3"}}, "battery.max_power_kw: expected a number, got text"),
        ({"battery": {"max_power_kw": 3300}}, "battery.max_power_kw: expected a number <= 1000"),
        ({"battery": {"min_soc_fraction": 0.99}}, "min_soc_fraction must be below"),
        ({"control": {"algorithm": "best"}}, "control.algorithm: must be one of 'compensated', 'paper'"),
        ({"control": {"deadline_s": 2}}, "control.deadline_s: must not exceed the period"),
        ({"control": {"period_s": 20}}, "a third of the inverter's revert time"),
        ({"planner": {"backup_reserve_fraction": 0.99}}, "planner.backup_reserve_fraction: must be below"),
        ({"meter": {"profile": "sunspek"}}, "meter.profile"),
        ({"aggregator": AGGREGATOR}, "public_key"),
        ({"schedule": {"fixed_kw": None, "file": "absent.csv"}}, "absent.csv"),
    ],
)
def test_a_bad_config_is_refused_with_place_and_cause(tmp_path, capsys, tables, words):
    assert main(["check", "--config", str(write_config(tmp_path, **tables))]) == 2
    message = capsys.readouterr().err
    assert words in message
    assert str(tmp_path) in message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_config_saved_by_another_editor_reads_the_same(tmp_path, encoding, newline):
    path = write_config(tmp_path)
    clean = load_home_config(path)
    path.write_text("# Küche\n" + path.read_text(), encoding=encoding, newline=newline)
    assert load_home_config(path) == clean


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        ("\n# Küche".encode("cp1252"), "line 2: not UTF-8"),
        (b"[battery]\ncapacity_kwh = 6,4", "line 2"),
        (b"[battery]\ncapacity_kwh = nan", "battery.capacity_kwh: must be a finite number"),
        (b"#" * 2**21, "limit of 1 MiB"),
    ],
    ids=["code page", "decimal comma", "nan", "huge"],
)
def test_an_unreadable_config_names_the_cause(tmp_path, capsys, raw, words):
    (tmp_path / "home.toml").write_bytes(raw)
    assert main(["run", "--config", str(tmp_path / "home.toml")]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "is_hinted"), [("capacity_kwh = 9,6  # mine", True), ("capacity_kwh = ", False)]
)
def test_a_decimal_comma_is_named(tmp_path, line, is_hinted):
    (tmp_path / "home.toml").write_text(f"[battery]\nsizes = [1,2]\n{line}\n")
    with pytest.raises(InputError, match="line 3") as refusal:
        load_home_config(tmp_path / "home.toml")
    assert ("write 9,6 as 9.6" in str(refusal.value)) == is_hinted
