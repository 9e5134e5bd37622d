"""The ECO data set as it is distributed, and our synthetic files in its format."""

import gzip
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from hil_controller.cli import main
from hil_controller.common.errors import InputError
from hil_controller.lab.loads import open_loads
from sim_devices.loads import LoadError, format_synthetic_eco, parse_eco_mat, synthetic_load_kw
from tests.support.files import eco_text

DAYS = {"2012-06-02.csv": eco_text([200, 210]), "2012-06-01.csv": eco_text([-1, 90, -1, -1, 120.5])}
STRAYS = {".DS_Store": "\0\0", "._2012-06-01.csv": "\0", "2012-06-25 15.50.57.csv": "1\n", "notes.csv": "Hi"}


def put(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


def put_zip(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(f"01/{name}", text)
    return path


@pytest.mark.parametrize("layout", ["zip", "folder of zips", "unpacked", "flattened", "zipped and unpacked"])
def test_every_layout_gives_the_same_days(tmp_path, layout):
    path = tmp_path
    if "zip" in layout:
        archive = put_zip(tmp_path / "01_sm_csv.zip", DAYS | STRAYS)
        path = archive if layout == "zip" else tmp_path
    if "unpacked" in layout:
        put(tmp_path / "01_sm_csv" / "01", DAYS | STRAYS)
        put(tmp_path / "01_plugs_csv" / "01" / "01", {"2012-06-01.csv": "4.3\n"})
    if layout == "flattened":
        put(tmp_path, DAYS | STRAYS)
    loads = open_loads(path)
    assert len(loads) == 2
    assert not loads.synthetic
    assert loads.day(0).load_kw[:6].tolist() == [0.09, 0.09, 0.09, 0.09, 0.1205, 0.1205]
    assert np.flatnonzero(loads.day(0).known).tolist() == [1, 4]
    assert loads.day(1).load_kw[0] == 0.2
    assert "strays" in loads.notes[0]


def test_the_same_date_in_two_houses_is_two_days(tmp_path):
    for house in ("01", "02"):
        put(tmp_path / f"{house}_sm_csv" / house, DAYS)
    assert len(open_loads(tmp_path)) == 4


@pytest.mark.parametrize("compressed", [False, True])
def test_the_matlab_edition(tmp_path, compressed):
    fields = {"powerallphases": np.array([[90.0], [-1], [120]]), "voltagel1": np.full((3, 1), 241.6)}
    savemat(tmp_path / "2012-08-31.mat", {"Appliance010020120831": fields}, do_compression=compressed)
    day = open_loads(tmp_path).day(0)
    assert day.load_kw[:3].tolist() == [0.09, 0.09, 0.12]
    assert day.known[:3].tolist() == [True, False, True]


def test_a_matlab_file_may_not_unpack_beyond_the_limit(tmp_path):
    savemat(tmp_path / "a.mat", {"a": {"powerallphases": np.zeros(200_000)}}, do_compression=True)
    with pytest.raises(LoadError, match="unpacks to more"):
        parse_eco_mat((tmp_path / "a.mat").read_bytes(), 1 << 20)


def test_a_day_that_went_through_a_spreadsheet(tmp_path):
    text = "My house\r\n" + eco_text([1090.5, -1, 80]).replace(",", ";").replace(".", ",").replace(
        "\n", ";\r\n"
    )
    (tmp_path / "day.csv").write_text(text, encoding="utf-16")
    assert open_loads(tmp_path).day(0).load_kw[:3].tolist() == [1.0905, 1.0905, 0.08]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("2012-06-01.csv", eco_text([-1, -1]), "no reading in the whole day"),
        ("2012-06-01.csv", eco_text(["about 9", 1, 2]), "line 1: 'about 9' is not a number"),
        ("2012-06-01.csv", "1\n" * 86_401, "86,401 rows"),
        ("2012-06-01.csv", eco_text(range(200)), "first column only rises"),
        ("2012-06-01.mat", "not a MATLAB file" * 20, "not a MATLAB file"),
        ("01_sm_csv.zip", "PK\x03\x04", "not a zip archive"),
        ("notes.pdf", "", "holds no day files"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_input_is_named(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        open_loads(put(tmp_path, {name: text}))


def test_a_real_plug_file(shared):
    path = shared / "data" / "eco-plug" / "2012-10-27.csv.gz"
    watts = np.array(gzip.decompress(path.read_bytes()).split(), dtype=float)
    day = open_loads(path).day(0)
    assert (day.known == (watts != -1)).all()
    assert (day.load_kw[day.known] == watts[day.known] / 1000).all()


def test_generated_files_stay_labelled_synthetic_after_renaming(tmp_path, capsys):
    command = ["generate", "--out", str(tmp_path), "--homes", "1", "--seed", "3", "--solar-kw", "4"]
    assert main(command) == 0
    assert main(command) == 2
    assert "already there" in capsys.readouterr().err
    (written,) = tmp_path.rglob("*.csv")
    loads = open_loads(written.rename(tmp_path / "2012-06-01.csv"))
    assert loads.synthetic
    assert loads.label.startswith("synthetic")
    assert loads.day(0).known.all()
    assert np.abs(loads.day(0).load_kw - synthetic_load_kw(3, 0, solar_kw=4)).max() <= 0.00015


def test_a_mixed_folder_says_so(tmp_path):
    put(tmp_path, DAYS)
    (tmp_path / "2012-06-03.csv").write_bytes(format_synthetic_eco(np.array([0.3, -0.001])))
    loads = open_loads(tmp_path)
    assert loads.draw(None, 0, 2, seed=0).label.startswith("partly synthetic")
    assert loads.day(2).known[1], "an export of one watt must not read as a gap"


@pytest.mark.parametrize("zipped", [False, True])
def test_days_with_no_reading_are_left_out_and_named(tmp_path, zipped):
    def place(name, files):
        return put_zip(tmp_path / f"{name}.zip", files) if zipped else put(tmp_path / name, files)

    blanks = {"2012-05-30.csv": eco_text([-1] * 50), "2012-05-31.csv": ""}
    loads = open_loads(place("some", DAYS | blanks | {"2012-06-03.csv": eco_text([-1, -1.5, -10])}))
    draw = loads.draw(None, 1, 1, seed=0)
    assert draw.load_kw[:, 0].tolist() == [0.09, 0.21, -0.0015]
    assert all(f"{name} (no reading)" in draw.notes[0] for name in blanks)
    with pytest.raises(InputError, match=r"05-30\.csv: has no reading"):
        open_loads(place("none", blanks))
