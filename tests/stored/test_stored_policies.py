"""Plans with a policy, and a history with solar. The readings in them are a simulator's."""

import csv
import shutil
from pathlib import Path

import pytest

from hil_controller.cli import main
from hil_controller.common.store import StateStore
from hil_controller.home.config import load_home_config
from hil_controller.home.schedule.scheduler import Scheduler
from hil_controller.home.schedule.state import ScheduleState
from hil_controller.web.outcome import Outcome
from tests.support.rig import open_rig, write_config


def restore(name, folder, clock, wall_s):
    shutil.copytree(Path(__file__).with_name(name), folder / "state")
    clock.wall_offset_s = wall_s - clock.now_s
    return load_home_config(write_config(folder, schedule=None))


@pytest.mark.parametrize(
    ("name", "wall_s", "level_kw"),
    [
        ("version-1", 1_797_564_820, 0.39204),
        ("version-1-with-a-ladder", 1_797_555_620, 0.0),
        ("version-1-with-thresholds", 1_797_555_620, 0.0),
    ],
)
def test_a_stored_plan_is_followed(tmp_path, clock, name, wall_s, level_kw):
    config = restore(name, tmp_path, clock, wall_s)
    scheduler = Scheduler(config, StateStore(config.state_directory), clock)
    aim, source = scheduler.aim(wall_s, 0.4, 3.2)
    assert (aim.level_kw, source, len(scheduler.half_hours(wall_s)[1])) == (level_kw, "plan", 48)


def test_solar_in_a_history_and_the_ticks_of_a_policy_are_read(tmp_path, clock):
    config = restore("version-1-with-a-ladder", tmp_path, clock, 1_797_555_620)
    history = ScheduleState(config, StateStore(config.state_directory), clock.wall_s()).history
    assert (len(history.half_hours), max(history.solar_kw.values())) == (48, 1.046)
    main(["replay", "--config", str(tmp_path / "home.toml"), "--csv", str(tmp_path / "ticks.csv")])
    assert len(list(csv.DictReader((tmp_path / "ticks.csv").read_text().splitlines()))) == 12


@pytest.mark.parametrize(
    ("name", "wall_s", "bill"),
    [("version-1", 1_797_564_820, None), ("version-1-with-a-ladder", 1_797_555_620, 0.0)],
)
async def test_costs_stored_without_own_mode_are_not_compared_with_it(tmp_path, name, wall_s, bill):
    async with open_rig(tmp_path) as rig:
        restore(name, tmp_path, rig.clock, wall_s)
        (tmp_path / "state" / "found-settings.json").unlink(missing_ok=True)
        home = await rig.start(tariff={"import_price": 0.2})
        assert (await Outcome(home).document())["cost"]["bill_in_own_mode"] == bill
