import asyncio
import contextlib
import csv
import random
import shutil
import sqlite3
import stat
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import pytest_asyncio
from msgspec import structs

from hil_controller.cli import main
from hil_controller.home.config import StorageSettings
from hil_controller.home.journal.database import FILE_NAME, JournalDatabase
from hil_controller.home.journal.format import Batch
from hil_controller.home.journal.recorder import Recorder
from hil_controller.home.journal.replay import replay
from sim_devices import Fault
from tests.support.rig import open_rig, write_config

PRIVATE = {"control": {"privacy_weight": 5.0}}


async def live_a_little(rig, ticks_a_load=15):
    for load_kw in (0.3, 2.5, 0.9, -1.0):
        rig.load_kw = load_kw
        await rig.tick(ticks_a_load)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def original(tmp_path_factory):
    """Two runs with a mask, a fault and a crash between them."""
    async with open_rig(tmp_path_factory.mktemp("original")) as rig:
        await rig.start(**PRIVATE)
        rig.devices.inject(Fault("drop", "inverter", start_s=20, duration_s=5))
        await live_a_little(rig)
        await rig.crash()
        await rig.start(**PRIVATE)
        await live_a_little(rig)
    return rig


@pytest.fixture
def recorded(original, tmp_path):
    """A copy, which the test may damage."""
    shutil.copytree(original.folder, tmp_path, dirs_exist_ok=True)
    return SimpleNamespace(folder=tmp_path, config_path=tmp_path / "home.toml", records=original.records)


def journal(folder, writable=False):
    return contextlib.closing(JournalDatabase(folder / "state" / FILE_NAME, writable=writable))


def stored(folder):
    with journal(folder) as database:
        return ticks_in(database)


def ticks_in(database):
    return [record for batch in database.batches() for record in batch.records]


def test_every_tick_is_stored_whole_and_for_the_owner_only(original):
    assert stored(original.folder) == original.records
    state = original.folder / "state"
    assert {stat.S_IMODE(path.stat().st_mode) & 0o077 for path in (state, *state.iterdir())} == {0}


def test_replay_reproduces_every_setpoint_and_exports_them(recorded, capsys):
    export = recorded.folder / "ticks.csv"
    assert main(["replay", "--config", str(recorded.config_path), "--csv", str(export)]) == 0
    assert "120 of 120 ticks exactly" in capsys.readouterr().out
    rows = list(csv.DictReader(export.read_text().splitlines()))
    expected = ["" if record.setpoint_kw is None else repr(record.setpoint_kw) for record in recorded.records]
    assert [row["replayed_setpoint_kw"] for row in rows] == expected


def test_a_stretch_far_from_its_checkpoint_is_reproduced(recorded, capsys):
    assert main(["replay", "--config", str(recorded.config_path), "--last", "9s"]) == 0
    assert "10 of 10 ticks exactly" in capsys.readouterr().out


def test_replay_fails_on_a_record_that_the_controller_would_not_have_made(recorded, capsys):
    with journal(recorded.folder, writable=True) as database:
        batch = next(database.batches())
        records = [*batch.records[:5], structs.replace(batch.records[5], setpoint_kw=3.21)]
        database.append(Batch(1, 0, batch.checkpoint, records))
    assert main(["replay", "--config", str(recorded.config_path)]) == 1
    assert "differs from the record" in capsys.readouterr().err


def test_replay_shows_what_another_config_would_have_done(recorded):
    other = write_config(recorded.folder, name="other.toml", schedule={"fixed_kw": 2.0})
    export = recorded.folder / "ticks.csv"
    arguments = ["--config", str(recorded.config_path), "--with-config", str(other), "--csv", str(export)]
    assert main(["replay", *arguments]) == 0
    last = list(csv.DictReader(export.read_text().splitlines()))[-1]
    assert float(last["what_if_grid_kw"]) == pytest.approx(2.0, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--start", "2031-01-01"], "no tick in that stretch"),
        (["--journal", "home.toml"], "not a database"),
        (["--journal", "absent"], "no journal here"),
        (["--csv", "state/journal.sqlite3"], "would overwrite"),
        (["--csv", "absent/out.csv"], "cannot be written"),
    ],
)
def test_replay_names_the_cause_of_bad_input(recorded, capsys, monkeypatch, arguments, cause):
    monkeypatch.chdir(recorded.folder)
    assert main(["replay", "--config", "home.toml", *arguments]) == 2
    assert cause in capsys.readouterr().err


async def test_a_checkpoint_holds_all_that_a_tick_inherits(tmp_path, monkeypatch):
    monkeypatch.setattr("hil_controller.home.journal.recorder.CHECKPOINT_TICKS", 1)
    async with open_rig(tmp_path, meter_lag_s=2) as rig:
        await rig.start(**PRIVATE)
        await live_a_little(rig, 45)
    with journal(tmp_path) as database:
        batches = list(database.batches())
    assert [batch.checkpoint is not None for batch in batches] == [True] * 4
    assert all(tick.matches for tick in replay(batches))


async def test_the_privacy_window_survives_a_crash(tmp_path):
    async with open_rig(tmp_path) as rig:
        fresh = (await rig.start(**PRIVATE)).pilot.law.state()
        await live_a_little(rig)
        rig.home.pilot.law.interrupt()
        before = rig.home.pilot.law.state()
        await rig.crash()
        after = (await rig.start(**PRIVATE)).pilot.law.state()
    assert all(np.array_equal(before[name], after[name]) for name in before)
    assert not all(np.array_equal(fresh[name], after[name]) for name in fresh)


@pytest.mark.parametrize("damage", ["garbage", "truncated", "another program's"])
async def test_a_damaged_journal_is_set_aside_and_control_goes_on(recorded, damage):
    path = recorded.folder / "state" / FILE_NAME
    if damage == "another program's":
        with contextlib.closing(sqlite3.connect(path)) as connection:
            connection.execute("ALTER TABLE batches RENAME TO recipes")
    else:
        path.write_bytes(b"not a database " * 100 if damage == "garbage" else path.read_bytes()[:3000])
    damaged = path.read_bytes()
    async with open_rig(recorded.folder) as rig:
        await rig.start()
        assert (await rig.tick(5)).setpoint_kw > 0
    assert path.with_name(f"{FILE_NAME}.damaged-1").read_bytes() == damaged
    assert stored(rig.folder) == rig.records


async def test_a_journal_from_a_later_release_is_left_alone(recorded):
    path = recorded.folder / "state" / FILE_NAME
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 99")
    before = path.read_bytes()
    async with open_rig(recorded.folder) as rig:
        await rig.start()
        assert (await rig.tick(5)).setpoint_kw > 0
        assert "format version is 99" in rig.home.health().storage_problem
    assert path.read_bytes() == before


async def test_ticks_wait_out_a_full_disk(tmp_path, monkeypatch):
    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    async with open_rig(tmp_path) as rig:
        await rig.start()
        with monkeypatch.context() as patch:
            patch.setattr(JournalDatabase, "append", full)
            await rig.tick(60)
            await rig.home.history(0, 1, 1)  # queues behind the write
            assert (await rig.tick()).acknowledged
            assert "disk is full" in rig.home.health().storage_problem
        await rig.home.history(0, 1, 1)
        await rig.tick(6)
        await rig.home.history(0, 1, 1)
        await rig.tick()
        assert rig.home.health().storage_problem is None
    assert stored(tmp_path) == rig.records


async def test_the_journal_can_be_read_beside_a_running_daemon(tmp_path):
    async with open_rig(tmp_path) as rig:
        await rig.start()
        await rig.tick(60)
        command = (sys.executable, "-m", "hil_controller", "replay", "--config", rig.config_path)
        reader = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
        while reader.returncode is None:
            await rig.tick()
            await asyncio.sleep(0.02)
        assert (reader.returncode, b"ticks exactly" in await reader.stdout.read()) == (0, True)
        await rig.tick(60)
    assert stored(tmp_path) == rig.records


def test_retention_drops_whole_checkpoints_by_age_and_by_size(recorded):
    with journal(recorded.folder, writable=True) as database:
        database.prune(recorded.records[50].snapshot.wall_s, max_bytes=10**9)
        assert ticks_in(database) == recorded.records
        database.prune(recorded.records[70].snapshot.wall_s, max_bytes=10**9)
        assert ticks_in(database) == recorded.records[60:]
        first = next(database.batches())
        for run in range(40):
            database.append(Batch(run, 0, first.checkpoint, first.records))
        database.prune(0, max_bytes=30_000)
        kept = list(database.batches())
    assert 1 < len(kept) < 20
    assert kept[-1].run == 39


def test_history_gives_means_and_leaves_unknowns_out(recorded):
    start_s = recorded.records[0].snapshot.wall_s
    with journal(recorded.folder) as database:
        points = database.history(start_s, start_s + 120, max_points=2)
    assert [point.wall_s for point in points] == [start_s, start_s + 60]
    assert points[1].load_kw == pytest.approx(np.mean([0.3, 2.5, 0.9, -1.0]), abs=0.05)


async def test_no_flipped_bit_in_the_schema_escapes_the_recorder(recorded):
    sound, draw = (recorded.folder / "state" / FILE_NAME).read_bytes(), random.Random(1)
    schema = range(sound.index(b"CREATE TABLE"), sound.index(b"CREATE TABLE") + 300)
    set_aside = 0
    for attempt in range(25):
        folder, damaged = recorded.folder / str(attempt), bytearray(sound)
        folder.mkdir()
        damaged[draw.choice(schema)] ^= 0x80
        (folder / FILE_NAME).write_bytes(damaged)
        recorder = Recorder(folder, StorageSettings())
        await recorder.last_batches()
        await recorder.close()
        set_aside += (folder / f"{FILE_NAME}.damaged-1").exists()
    assert set_aside > 0
