"""Journals from before and after solar was recorded. The readings in them are a simulator's."""

import contextlib
import shutil
import sqlite3
from pathlib import Path

import pytest

from hil_controller.home.config import load_home_config
from hil_controller.home.journal.database import FILE_NAME, JournalDatabase
from hil_controller.home.journal.replay import replay
from hil_controller.home.site import open_site
from hil_controller.web.home_assistant.totals import Totals
from tests.support.rig import open_rig, write_config

STORED = Path(__file__).parent


def ticks_in(folder):
    with contextlib.closing(JournalDatabase(folder / "state" / FILE_NAME, writable=False)) as database:
        return list(replay(database.batches()))


@pytest.mark.parametrize("name", sorted(path.parent.name for path in STORED.glob(f"version-1*/{FILE_NAME}")))
async def test_a_version_1_journal_is_replayed_as_it_is_and_then_continued(tmp_path, name):
    (tmp_path / "state").mkdir()
    path = Path(shutil.copy(STORED / name / FILE_NAME, tmp_path / "state"))
    old = ticks_in(tmp_path)
    assert old and all(tick.decision and tick.record.snapshot.solar_kw is None for tick in old)
    assert path.read_bytes() == (STORED / name / FILE_NAME).read_bytes()

    async with open_rig(tmp_path, solar_kw=lambda _: 2.0) as rig:
        rig.clock.wall_offset_s = old[-1].record.snapshot.wall_s + 3600
        home = await rig.start()
        await rig.tick(56)
        points = await home.history(rig.clock.wall_s() - 7200, rig.clock.wall_s(), 720)
    assert (points[0].solar_kw, points[-1].solar_kw) == (None, 2.0)
    assert points[0].grid_kw is not None
    assert [tick.record for tick in ticks_in(tmp_path)] == [tick.record for tick in old] + rig.records
    with contextlib.closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (2,)


async def test_totals_from_before_solar_have_none(tmp_path):
    shutil.copytree(STORED / "version-1", tmp_path / "state")
    async with open_rig(tmp_path) as rig:
        assert (await Totals.load(await rig.start())).stored.solar_kwh is None


async def test_version_2_is_taken_up(tmp_path, clock):
    shutil.copytree(STORED / "version-2", tmp_path / "state")
    ticks = ticks_in(tmp_path)
    assert [tick.decision and tick.record.snapshot.solar_kw for tick in ticks] == [2.0] * 20
    async with open_site(load_home_config(write_config(tmp_path, inverter={"port": 25020})), clock) as site:
        assert (site.inverter.traits.setpoint_means, site.record.facts.curtails) == ("battery", False)
        assert site.record.warning(site.inverter.traits) is None
    async with open_rig(tmp_path) as rig:
        assert (await Totals.load(await rig.start())).stored.solar_kwh == pytest.approx(2 * 19 / 3600)


async def test_a_finding_of_curtailment_is_taken_up_with_the_checkpoints_that_led_to_it(tmp_path, clock):
    shutil.copytree(STORED / "version-2-with-curtailment", tmp_path / "state")
    ticks = ticks_in(tmp_path)
    assert len(ticks) == 30 and all(tick.decision for tick in ticks)
    assert {"checking_solar", "curtailing"} <= {tick.record.reason for tick in ticks}
    assert ticks[-1].pilot.state.curtailment.curtails
    async with open_site(load_home_config(write_config(tmp_path, inverter={"port": 25020})), clock) as site:
        assert site.record.facts.curtails


def test_a_version_1_journal_gives_its_history_to_a_reader_that_may_not_migrate_it(tmp_path):
    path = Path(shutil.copy(STORED / "version-1" / FILE_NAME, tmp_path))
    with contextlib.closing(JournalDatabase(path, writable=False)) as database:
        first_s, last_s = database.span_wall_s()
        points = database.history(first_s, last_s + 1, 10)
    assert points and all(point.grid_kw is not None and point.solar_kw is None for point in points)
