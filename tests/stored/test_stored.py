"""What an earlier release stored must open whole. The readings in it are a simulator's."""

import csv
import shutil
from pathlib import Path

import pytest

from hil_controller.cli import main
from hil_controller.common.store import StateStore
from hil_controller.home.config import load_home_config
from hil_controller.home.schedule_state import ScheduleState
from hil_controller.home.site import open_site
from hil_controller.web.home_assistant.totals import Totals
from hil_controller.web.outcome import Outcome
from tests.support.rig import open_rig, write_config

STORED_AT_WALL_S = 1_797_564_820


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(Path(__file__).with_name("version-1"), tmp_path / "state")
    yield tmp_path
    assert list((tmp_path / "state").glob("*.damaged-*")) == []


def test_every_tick_of_a_version_1_journal_is_exported(folder):
    # Not the exit status: a release that improves the law no longer reproduces old setpoints.
    main(["replay", "--config", str(write_config(folder)), "--csv", str(folder / "ticks.csv")])
    rows = list(csv.DictReader((folder / "ticks.csv").read_text().splitlines()))
    assert len(rows) == 38
    assert (rows[0]["action"], rows[0]["soc_fraction"], rows[-1]["privacy_weight"]) == (
        "take_control",
        "0.5",
        "7.0",
    )


def test_version_1_history_and_plan_are_read(folder):
    config = load_home_config(write_config(folder, schedule=None))
    state = ScheduleState(config, StateStore(config.state_directory), STORED_AT_WALL_S)
    assert list(state.history.half_hours) == [(1_797_561_000, 0.31, None), (1_797_562_800, -1.25, 0.4)]
    assert (len(state.plan.half_hours), state.plan.half_hours[0].grid_kw) == (48, 0.39204)


async def test_a_version_1_write_budget_is_resumed(folder, clock):
    clock.wall_offset_s = STORED_AT_WALL_S
    config = load_home_config(write_config(folder, inverter={"profile": "sunspec-124"}))
    async with open_site(config, clock) as site:
        assert site.inverter.budget_state()["changes_left"] == pytest.approx(117.19, abs=0.01)


async def test_a_daemon_takes_up_the_rest_of_version_1(folder):
    async with open_rig(folder, inverter="sunspec-124", leftover_revert_s=30) as rig:
        rig.clock.wall_offset_s = STORED_AT_WALL_S
        home = await rig.start()
        assert home.controls.privacy_weight == 7
        assert (await Totals.load(home)).stored.import_kwh == pytest.approx(0.003655, rel=1e-3)
        assert (await Outcome(home).document())["cost"]["charged_kwh"] == 0.0019
        await rig.stop()
        async with open_site(home.config, rig.clock) as site:
            assert (await site.inverter.read_settings())["RvrtTms"] == [0]


@pytest.fixture
def folder_with_doubts(tmp_path):
    shutil.copytree(Path(__file__).with_name("version-1-with-doubts"), tmp_path / "state")
    return tmp_path


def test_a_journal_with_a_check_and_a_learnt_limit_is_exported(folder_with_doubts):
    ticks = folder_with_doubts / "ticks.csv"
    main(["replay", "--config", str(write_config(folder_with_doubts)), "--csv", str(ticks)])
    reasons = [row["reason"] for row in csv.DictReader(ticks.read_text().splitlines())]
    assert (len(reasons), reasons[15], reasons[-1]) == (50, "checking_sign", "learnt_limit")


async def test_a_stored_write_in_doubt_is_taken_up(folder_with_doubts, clock):
    clock.advance(10)
    config = load_home_config(write_config(folder_with_doubts, inverter={"profile": "sma"}))
    async with open_site(config, clock) as site:
        assert [doubt.directions for doubt in site.inverter.stored_doubts()] == [(1,)]
