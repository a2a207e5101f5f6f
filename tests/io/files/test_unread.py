import zipfile

import pytest

import mslib
from mslib.errors import InputError, UsageError
from mslib.io.features.discover import find_raw_runs, find_runs
from mslib.io.maldi import spots
from mslib.io.maldi.discover import find_sources, list_spots
from mslib.steps.read_run import read_run

# The files of one run, and a word of its advice.
KINDS = {
    "x.RAW": "ThermoRawFileParser",
    "x.raw/_FUNC001.DAT x.raw/_HEADER.TXT x.raw/_INLET.txt": "Waters .raw",
    "x.d/analysis.baf x.d/fid x.d/m.m/a.csv": "Bruker BAF",
    "x.d/analysis.tdf x.d/analysis.tdf_bin": "--combineIonMobilitySpectra",
    "x.d/analysis.tsf": "timsconvert",
    "x.d/Analysis.yep": "CompassXport",
    "x.d/AcqData/MSScan.bin x.d/results.csv": "MassHunter",
    "x.D/DATA.MS": "AIA",
    "x.d/unknown": "copied whole",
    "x.wiff x.wiff2 x.wiff.scan": "Sciex WIFF",
    "x.t2d": "Data Explorer",
    "x.lcd": "LabSolutions",
    "x.qgd": "GCMSsolution",
    "x.uep": "UNIFI",
    "x.mz5": "msconvert",
    "x.mzPeak": "mzpeak-convert",
    "x.mzpeak/spectra_data.parquet": "mzpeak-convert",
    "x/mzpeak_index.json x/spectra_peaks.parquet": "mzpeak-convert",
    "x.mzdata.xml": "FileConverter",
    "x.mzDB": "own file",
    "x.d.7z": "unpack",
    "x.mzML.bz2": "unpack",
}
FEATURES = "400.1234,10.5,2,100\n401.1234,11.5,2,100\n"  # so that a file could pass for an input


def make(root, files):
    for name in files.split():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("<mzData/>" if name.endswith(".xml") else FEATURES)
    return str(root)


def found(find, *patterns):
    return [it.path.rpartition("/")[2] for it in find(list(map(str, patterns)))]


@pytest.mark.parametrize("find", [find_runs, find_raw_runs, lambda patterns: find_sources(patterns, [])])
@pytest.mark.parametrize("files", KINDS)
def test_each_format_gets_one_line_of_advice_until_it_is_converted(tmp_path, caplog, files, find):
    make(tmp_path / "day", files)
    with pytest.raises(UsageError, match=KINDS[files]):
        found(find, tmp_path)
    make(tmp_path, "a.mzML")
    for pattern in (tmp_path, tmp_path / "**/*"):
        caplog.clear()
        assert found(find, pattern) == ["a.mzML"]
        (line,) = caplog.messages
        assert "Passed over x in" in line and "1 run is missing" in line and KINDS[files] in line
    make(tmp_path, "day/x.mzML")
    for patterns in ([tmp_path / "day"], list((tmp_path / "day").iterdir())):  # as a shell names them
        caplog.clear()
        assert found(find, *patterns) == ["x.mzML"]
        (line,) = caplog.messages
        assert "Used the converted files" in line


@pytest.mark.parametrize("name", [it for it in KINDS if "/" not in it and " " not in it])
def test_a_named_file_fails_with_its_advice(tmp_path, name):
    path = f"{make(tmp_path, name)}/{name}"
    assert found(find_runs, path) == [name] and KINDS[name] in mslib.inspect(path)[0]["error"]
    for read in (read_run, lambda path: spots.read_spot(spots.Spot("", path, path, spots.format_of(path)))):
        with pytest.raises(InputError, match=KINDS[name]):
            read(path)


def test_many_files_give_a_line_for_each_format(tmp_path, caplog):
    make(tmp_path, "a.mzML " + " ".join(f"{n}.raw w{n}.d/analysis.tdf" for n in range(50)))
    assert found(find_runs, tmp_path / "a.mzML", tmp_path / "*.raw", *tmp_path.glob("*.d")) == ["a.mzML"]
    assert len(caplog.messages) == 2 and all("50 runs are missing" in it for it in caplog.messages)


@pytest.mark.parametrize(
    ("files", "missing"),
    [
        ("raw/x.raw mzml/X.mzML", None),
        ("x.wiff x-Sample1.mzML", None),
        ("x.d/analysis.baf x.d/analysis.mzML", None),
        ("study.raw/x.mzML study.raw/y.csv", None),
        ("day1/x.raw day2/x.raw day2/x.mzML", "day1"),
    ],
)
def test_which_runs_count_as_converted(tmp_path, caplog, files, missing):
    assert len(found(find_runs, make(tmp_path, files))) == files.count(".mzML") + files.count(".csv")
    assert (f"Passed over x in {tmp_path}/{missing}," in caplog.text) if missing else "Passed over" not in caplog.text


def test_the_tables_of_mzpeak_are_not_ours_even_by_a_glob(tmp_path):
    make(tmp_path, "x/mzpeak_index.json x/spectra_peaks.parquet")
    for pattern in ("x/*.parquet", "x/spectra_peaks.parquet"):
        with pytest.raises(UsageError, match="mzPeak"):
            found(find_runs, tmp_path / pattern)


def test_mzmlb_beside_its_mzml_is_not_a_second_run(tmp_path, caplog):
    assert [it.run for it in find_runs([make(tmp_path, "x.mzML x.mzMLb y.mzMLb")])] == ["x", "y"]
    assert "in place of x.mzMLb" in caplog.text


def test_the_members_of_an_archive_are_mentioned(tmp_path, caplog):
    with zipfile.ZipFile(path := tmp_path / "plate.zip", "w") as archive:
        archive.writestr("a.txt", "1000 1\n1001 2\n")
        archive.writestr("b.t2d", "")
    assert len(list_spots(find_sources([str(path)], []), str(tmp_path / "scratch"), [])) == 1
    assert f"Passed over b in {path}," in caplog.text
