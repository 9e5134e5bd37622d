"""Days, draws of homes, the generator and the request."""

import gzip

import numpy as np
import pytest

from hil_controller.common.errors import InputError
from hil_controller.files import FileOptions
from hil_controller.lab.loads import open_loads, read_signal
from sim_devices.loads import synthetic_load_kw
from tests.support.files import seconds_text


@pytest.fixture
def folder(tmp_path):
    """Three stretches of 1,000 s from 10:00, in which every value tells its day and second."""
    for day, name in enumerate("abc"):
        (tmp_path / f"{name}.csv").write_text(seconds_text(range(1000 * day, 1000 * (day + 1)), 36_000))
    return tmp_path


def test_each_file_is_one_home_in_name_order(folder):
    draw = open_loads(folder).draw(None, 36_010, 2, seed=5)
    assert draw.load_kw.tolist() == [[0.01, 0.011], [1.01, 1.011], [2.01, 2.011]]
    assert draw.notes == ()


def test_a_draw_uses_every_day_before_it_repeats_one_shifted(folder):
    loads = open_loads(folder)
    draw = loads.draw(50, 36_000, 600, seed=1)
    assert draw.days[:3] == (0, 1, 2)
    assert draw.shifts_s[:3] == (0, 0, 0)
    assert len(np.unique(draw.load_kw, axis=0)) == 50
    for load_kw, day, shift_s in zip(draw.load_kw, draw.days, draw.shifts_s, strict=True):
        assert (np.round(load_kw * 1000) == 1000 * day + (np.arange(600) + shift_s) % 1000).all()
    assert (loads.draw(50, 36_000, 600, seed=1).load_kw == draw.load_kw).all()
    assert loads.draw(50, 36_000, 600, seed=2).shifts_s != draw.shifts_s
    assert len({loads.draw(2, 36_000, 1, seed).days for seed in range(20)}) == 3


def test_a_forecast_never_gets_its_own_day(folder):
    assert [day.name for day in open_loads(folder).other_days(1, 7)] == ["c.csv", "a.csv"]
    generated = open_loads(None)
    assert all((day.load_kw != generated.day(0).load_kw).any() for day in generated.other_days(0, 2))


def test_files_are_read_only_when_needed(folder):
    (folder / "d.csv").write_text("second,power\n0,1\n")
    loads = open_loads(folder)
    assert loads.day(2).load_kw[36_000] == 2
    with pytest.raises(InputError, match=r"d\.csv: .*--loads-unit"):
        loads.day(3)


def test_gaps_hold_the_last_reading_and_are_reported(tmp_path):
    (tmp_path / "day.csv").write_text(seconds_text([500] * 50 + [None] * 100 + [900] * 50))
    draw = open_loads(tmp_path / "day.csv").draw(None, 0, 200, seed=0)
    assert draw.load_kw[0].tolist() == [0.5] * 150 + [0.9] * 50
    assert "50.00%" in draw.notes[0]
    assert "day.csv (100 s)" in draw.notes[1]
    with pytest.raises(InputError, match="no reading from second 5000"):
        open_loads(tmp_path).draw(None, 5000, 200, seed=0)


def test_a_long_export_splits_at_local_midnights(tmp_path):
    rows = "".join(f"{1_710_457_200 + 3600 * hour},{hour}\n" for hour in range(51))  # from midnight in Zurich
    (tmp_path / "export.csv").write_text(f"time,kW\n{rows}")
    loads = open_loads(tmp_path / "export.csv", FileOptions(timezone="Europe/Zurich"))
    assert [loads.day(index).name[-11:-1] for index in range(len(loads))] == ["2024-03-15", "2024-03-16"]
    assert loads.day(1).load_kw[[0, 3599, 3600, -1]].tolist() == [24, 24, 25, 47]


def test_hourly_statistics_count_as_much_as_dense_states(tmp_path):
    minutes = [*range(0, 1440, 60), *range(1440, 2880)]
    rows = "".join(f"sensor.power,{500 + minute},{1_710_374_400 + 60 * minute}\n" for minute in minutes)
    (tmp_path / "history.csv").write_text(f"entity_id,state,last_changed\n{rows}")
    loads = open_loads(tmp_path / "history.csv", FileOptions(timezone="UTC"))
    assert [loads.day(index).load_kw[3660] for index in range(len(loads))] == [0.56, 2.001]


def test_a_day_keeps_the_clock_that_it_was_written_in(tmp_path):
    (tmp_path / "day.csv").write_text("time,kW\n2024-03-14T23:59:59-07:00,1\n2024-03-15T00:00:00-07:00,2\n")
    day = open_loads(tmp_path).day(0)
    assert np.flatnonzero(day.known).tolist() == [0, 86_399]
    assert day.load_kw[[0, -1]].tolist() == [2, 1]


def test_a_measured_day_equals_its_rows(shared):
    path = shared / "data" / "loads" / "smartstar-C-2012-06-12.csv.gz"
    with gzip.open(path) as file:
        seconds, watts = np.loadtxt(file, delimiter=",", skiprows=1).T
    day = open_loads(path).day(0)
    assert (np.flatnonzero(day.known) == seconds).all()
    assert (day.load_kw[day.known] == watts / 1000).all()


def test_too_large_a_draw_is_refused():
    with pytest.raises(InputError, match="limit"):
        open_loads(None).draw(100_000, 0, 86_400, seed=0)


def test_the_generator_is_seeded_and_the_same_in_any_stretch():
    two_days = np.concatenate([synthetic_load_kw(1, 2, day, solar_kw=3) for day in (0, 1)])
    assert (
        synthetic_load_kw(1, 2, start_s=50_000, duration_s=90_000, solar_kw=3) == two_days[50_000:140_000]
    ).all()
    assert (synthetic_load_kw(2, 2) != synthetic_load_kw(1, 2)).any()


def test_generated_homes_look_like_households():
    draw = open_loads(None).draw(None, 0, 86_400, seed=0)
    assert draw.label.startswith("synthetic")
    daily_kwh = draw.load_kw.mean(axis=1) * 24
    assert daily_kwh.min() > 3 and daily_kwh.max() < 25
    assert draw.load_kw.min() > 0
    assert (draw.load_kw.max(axis=1) > 1.6).all()
    assert draw.load_kw[:, 17 * 3600 : 21 * 3600].mean() > 2 * draw.load_kw[:, : 4 * 3600].mean()
    sunny = synthetic_load_kw(0, 0, solar_kw=5)
    assert sunny.min() < -0.5
    assert (sunny[:3600] == draw.load_kw[0, :3600]).all()


def test_the_generated_request_is_neutral_in_each_half_hour():
    values = read_signal(None, 0, 14_400, seed=4).values
    assert np.abs(values.reshape(-1, 1800).mean(axis=1)).max() < 0.001
    assert values.std() == pytest.approx(1 / 3, rel=0.02)
    assert np.abs(values).max() <= 1
    assert np.abs(np.diff(values)).max() < 0.1
    assert (read_signal(None, 1000, 2000, seed=4).values == values[1000:3000]).all()


def test_a_signal_is_held_to_one_hertz_and_must_cover_the_run(tmp_path):
    path = tmp_path / "signal.csv"
    path.write_text("second,signal\n" + "".join(f"{57_600 + 2 * row},{row / 10}\n" for row in range(10)))
    assert read_signal(path, 57_601, 4).values.tolist() == [0, 0.1, 0.1, 0.2]
    assert "5 of 25 seconds" in read_signal(path, 57_600, 25).notes[0]
    with pytest.raises(InputError, match="it covers 57600 to 57620"):
        read_signal(path, 36_000, 100)
