"""MS2 spectra from the files to the exports. Each made spectrum has one fragment, whose m/z names it."""

import csv
import gzip
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from pyteomics import mgf, mzml

import mslib
from mslib.errors import UsageError
from mslib.io.raw import mzml as reader
from mslib.io.raw.record import Precursor
from mslib.io.raw.runs import read_records
from mslib.pipelines.molecules import ms2_spool
from mslib.pipelines.molecules.ms2_assign import assign
from mslib.pipelines.placement import DRIVER_LIMITS
from tests.io.raw import raw_files as raw

pytestmark = pytest.mark.usefixtures("no_report")
PRESET = {"preset": "small-molecule"}
MZ = 150.0123 + 11.1037 * np.arange(24)
RT = 12.0 + (7 * np.arange(24)) % 36


def ms2(time, precursor, fragment, height=100.0, *, width=1.0, level=2, terms=raw.NEGATIVE, **options):
    offsets = raw.cv("MS:1000828", "lower", width / 2) + raw.cv("MS:1000829", "upper", width / 2)
    stated = (
        f"<precursorList><precursor><isolationWindow>{raw.cv('MS:1000827', 'target', precursor)}{offsets}"
        f"</isolationWindow><activation>{raw.cv('MS:1000045', 'collision energy', -35)}</activation></precursor>"
        "</precursorList>"
    )
    arrays = np.atleast_1d(fragment), np.atleast_1d(height)
    text = raw.spectrum(time, *arrays, level=level, terms=terms, id=f"made={time}", **options)
    return text.replace("<binaryDataArrayList", stated + "<binaryDataArrayList")


def of(compound, fragment, height=100.0, **options):
    return ms2(RT[compound] + 0.1, MZ[compound], fragment, height, **options)


def write_run(path, *spectra, weak=None, neighbour=None):
    """The `weak` compound is in nine scans only. The `neighbour` of one lies 0.3 above it."""
    rng, scans = np.random.default_rng(list(path.name.encode())), []
    for time in np.arange(0, 60, 0.5):
        height = 1e6 * np.exp(-0.5 * ((time - RT) / 1.5) ** 2) * rng.normal(1, 0.02, len(MZ))
        mz = MZ * rng.normal(1, 1e-6, len(MZ))
        if weak is not None:
            height[weak] *= abs(time - RT[weak]) < 2.1
        if neighbour is not None:
            mz, height = np.append(mz, mz[neighbour] + 0.3), np.append(height, 3 * height[neighbour])
        seen = np.array([it for it in np.argsort(mz) if height[it] > 1e3], int)
        scans.append(raw.spectrum(time, mz[seen], height[seen], terms=raw.NEGATIVE))
    path.parent.mkdir(exist_ok=True)
    path.write_text(raw.mzml(*scans, *spectra))
    return path


def kept(result, table="ms2_spectra"):
    """{compound: (run, fragment)}, through the m/z of each spectrum's row."""
    mz = result.to_pandas("consensus").set_index("feature_id")["mz"]
    rows = result.to_pandas(table).itertuples()
    return {int(np.argmin(abs(MZ - mz[it.feature_id]))): (it.run, round(it.mz[0], 2)) for it in rows}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, profile = tmp_path_factory.mktemp("runs"), np.arange(-8, 9)
    write_run(
        folder / "a.mzML",
        *(of(1, 51, 100), of(1, 52, 300), of(2, 53, 100), of(3, 54, 200)),
        of(4, [55, MZ[4]], [10, 1e6]),  # what is left of the precursor is no fragment
        ms2(RT[5], round(MZ[5], 1), 56),
        of(6, 57 + 0.002 * profile, 100 * np.exp(-0.5 * (profile / 2) ** 2)),
        *(of(7, 58, level=3), of(8, 58, width=25), of(9, 58, terms=raw.POSITIVE), ms2(RT[10] + 15, MZ[10], 58)),
        *(of(11, 58, length=5), of(11, 58, unit="furlong"), of(11, 58, terms=raw.cv("MS:1001581", "FAIMS", "x"))),
        neighbour=3,
    )
    write_run(folder / "b.mzML", of(2, 61, 500), of(3, 62, 100), of(4, 63, 20), of(12, 64), weak=12)
    write_run(folder / "c.mzML", of(2, 71, 900), of(13, 72))
    return folder


@pytest.fixture(scope="module")
def two(no_jvm, no_report, runs, tmp_path_factory):
    return mslib.lcms(no_jvm, [runs / "a.mzML", runs / "b.mzML"], tmp_path_factory.mktemp("two"), **PRESET)


OF_TWO = {12: ("b", 64), 1: ("a", 52), 2: ("b", 61), 3: ("b", 62), 4: ("b", 63), 5: ("a", 56), 6: ("a", 57)}
OF_THREE = OF_TWO | {2: ("c", 71), 13: ("c", 72)}


def test_each_row_keeps_its_strongest_clean_spectrum(two):
    assert kept(two) == OF_TWO
    reserves = two.to_pandas("ms2_reserves")
    assert [it[0] for it in reserves["mz"]] == [53, 54, 55]
    assert reserves["purity"].tolist() == pytest.approx([1, 0.25, 1])
    assert {len(it) for it in two.to_pandas("ms2_spectra")["mz"]} == {1}


def test_spectra_of_no_use_are_counted_and_the_run_stays(two):
    status, message = two.to_pandas("runs").loc[0, ["status", "message"]]
    assert status == "ok"
    assert all(it in message for it in (f"{ms2_spool.BROKEN}: 3", f"{ms2_spool.WIDE}: 1", f"{ms2_spool.DEEPER}: 1"))


def test_a_filled_value_has_its_spectrum_and_blocks_change_nothing(no_jvm, runs, tmp_path, monkeypatch):
    monkeypatch.setattr("mslib.pipelines.molecules.ms2_table._ROWS_IN_A_FILE", 2)
    monkeypatch.setattr("mslib.pipelines.molecules.ms2_assign.ROWS_IN_A_GROUP", 2)
    for number in range(4):
        write_run(tmp_path / "more" / f"d{number}.mzML")
    settings = {"link.block_features": 100, "detect.min_scans": 12}
    result = mslib.lcms(no_jvm, [runs, tmp_path / "more"], tmp_path / "r", fill=True, settings=settings, **PRESET)
    assert len(list((tmp_path / "r" / "consensus").iterdir())) > 1
    assert kept(result) == OF_THREE
    values = result.to_pandas("mastermap").merge(result.to_pandas("ms2_spectra")[["feature_id", "run"]])
    assert values["mz"][values["filled"]].tolist() == pytest.approx([MZ[12]], abs=1e-3)


def test_adding_and_removing_need_no_cache(no_jvm, runs, two, tmp_path):
    out = shutil.copytree(two.path, tmp_path / "r", ignore=shutil.ignore_patterns("_work"))
    assert kept(mslib.lcms(no_jvm, runs, out, add=True, **PRESET)) == OF_THREE
    shutil.rmtree(out / "_work")
    result = mslib.lcms(no_jvm, None, out, remove=["b", "c"])
    assert kept(result) == {compound: ("a", 51 + compound) for compound in range(1, 7)}
    assert "ms2_reserves" not in result.tables and list(result.manifest["ms2"]) == ["a"]


def test_damaged_reserves_cost_neither_the_ids_nor_the_best_spectra(no_jvm, runs, tmp_path):
    before = mslib.lcms(no_jvm, [runs / "a.mzML", runs / "b.mzML"], tmp_path, add=True, **PRESET).to_pandas("consensus")
    (tmp_path / "ms2_reserves/part-000000.parquet").write_bytes(b"")
    result = mslib.lcms(no_jvm, runs / "c.mzML", tmp_path, add=True)
    assert result.to_pandas("consensus")["feature_id"].tolist() == before["feature_id"].tolist()
    assert kept(result) == OF_THREE and kept(result, "ms2_reserves") == {2: ("b", 61)}
    assert "lost their spare MS2 spectra" in " ".join(result.manifest["warnings"])


def test_the_executors_choose_the_same(spark, runs, two, tmp_path, monkeypatch):
    monkeypatch.setitem(DRIVER_LIMITS, "files of MS2 spectra and values read", 0)
    assert kept(mslib.lcms(spark, runs, shutil.copytree(two.path, tmp_path / "r"), add=True, **PRESET)) == OF_THREE


def test_a_row_that_runs_out_of_reserves_says_so(no_jvm, tmp_path):
    for number in range(4):
        write_run(tmp_path / "runs" / f"r{number}.mzML", of(2, 50, 1 + number))
    mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "r", **PRESET)
    result = mslib.lcms(no_jvm, None, tmp_path / "r", remove=["r1", "r2", "r3"])
    assert "ms2_spectra" not in result.tables and "1 feature lost" in " ".join(result.manifest["warnings"])


def test_merging_follows_the_new_ids_and_names(no_jvm, runs, two, tmp_path):
    other = mslib.lcms(no_jvm, shutil.copy(runs / "c.mzML", tmp_path / "b.mzML"), tmp_path / "other", **PRESET)
    merged = mslib.merge(no_jvm, [two, other], tmp_path / "merged")
    assert {key: it[1] for key, it in kept(merged).items()} == {key: it[1] for key, it in OF_THREE.items()}
    assert kept(merged)[2][0] == "other/b" and merged.manifest["parameters"]["ms2.enabled"]


def test_without_the_setting_nothing_is_read_and_such_a_result_grows(no_jvm, runs, tmp_path, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(reader.Document, "in_full", lambda *_: pytest.fail("an MS2 spectrum was parsed"))
        result = mslib.lcms(no_jvm, runs / "a.mzML", tmp_path / "r", settings={"ms2.enabled": False}, **PRESET)
    with pytest.raises(UsageError, match=r"--set ms2\.enabled=true"):
        mslib.export(None, result, tmp_path / "x.mgf", format="mgf")
    manifest = result.manifest  # as a release without the section wrote it
    manifest["parameters"] = {key: it for key, it in manifest["parameters"].items() if not key.startswith("ms2.")}
    (tmp_path / "r" / "manifest.json").write_text(json.dumps(manifest))
    grown = mslib.lcms(no_jvm, [runs / "a.mzML", runs / "c.mzML"], tmp_path / "r", add=True, **PRESET)
    assert kept(grown) == {2: ("c", 71), 13: ("c", 72)}
    assert "read from 1 run, which joined without ms2.enabled: a." in " ".join(grown.manifest["warnings"])
    mslib.export(None, grown, tmp_path / "x.mgf", format="mgf")
    assert "No MS2 spectra were read from 1 run" in caplog.text


def test_runs_without_spectra_are_named_as_the_cause(no_jvm, tmp_path):
    result = mslib.lcms(no_jvm, write_run(tmp_path / "a.mzML"), tmp_path / "r", **PRESET)
    with pytest.raises(UsageError, match="its runs have none"):
        mslib.export(None, result, tmp_path / "x.csv", format="gnps-csv")


def test_the_two_exports_agree_and_names_stay_text(two, tmp_path):
    out = shutil.copytree(two.path, tmp_path / "r")
    rows = pd.read_parquet(part := next((out / "consensus").iterdir()))
    rows = rows.assign(name="x\nEND IONS", ion_group=7, adduct="[M-2H]2-", neutral_mass=300.5)
    rows.to_parquet(part)
    entries = list(mgf.read(mslib.export(None, out, tmp_path / "x.mgf", format="mgf"), use_index=False))
    with open(mslib.export(None, out, tmp_path / "x.csv", format="gnps-csv")) as stream:
        table = list(csv.DictReader(stream))
    ids = [it["row ID"] for it in table]
    assert ids == [it["params"]["scans"] for it in entries] == [it["params"]["feature_id"] for it in entries]
    assert [float(it["row m/z"]) for it in table] == pytest.approx(MZ[sorted(OF_TWO)], abs=1e-3)
    assert [float(it["row retention time"]) for it in table] == pytest.approx(RT[sorted(OF_TWO)] / 60, abs=0.01)
    first, keys = table[0], entries[0]["params"]
    assert list(first)[-2:] == ["a.mzML Peak area", "b.mzML Peak area"]
    values = two.to_pandas("mastermap").query(f"feature_id == {ids[0]}")["intensity_normalized"]
    assert list(map(float, list(first.values())[-2:])) == pytest.approx(values.tolist())
    assert (first["best ion"], first["annotation network number"]) == ("[M-2H]2-", "7")
    assert (keys["charge"], keys["ionmode"], keys["name"]) == ([-2], "negative", "x END IONS")
    assert keys["collision_energy"] == "35" and keys["rtinseconds"] == pytest.approx(RT[1], abs=0.5)
    assert (entries[0]["m/z array"].tolist(), entries[0]["intensity array"].tolist()) == ([52], [300])


@pytest.mark.parametrize(
    ("spectrum", "expected"),
    [
        ({"ion_mz": 300.0, "rt": 19.5}, (0, 0)),
        ({"ion_mz": 300.0, "rt": 20.5}, (1, 0)),  # of two isomers, the one that elutes
        ({"ion_mz": 300.0, "rt": 9.5}, (0, 0)),
        ({"ion_mz": 300.0, "rt": 8.0}, None),
        ({"ion_mz": 300.0, "faims_cv": -60.0}, (2, 0)),
        ({"ion_mz": 301.0034}, None),  # a small molecule's 13C peak alone
        ({"ion_mz": 301.0034, "low": 299.0}, (0, 1)),
        ({"ion_mz": 900.5017}, (3, 1)),
        ({"ion_mz": 900.5017, "precursor_charge": 3}, None),
        ({"ion_mz": 901.0034}, (4, 0)),  # a feature of its own lies on that isotope
    ],
)
def test_which_feature_a_spectrum_belongs_to(spectrum, expected):
    columns = ["mz", "charge", "rt_start", "rt_end", "faims_cv"]
    rows = [(300, 1, 10, 20, -40), (300, 1, 20, 30, -40), (300, 1, 10, 20, -60), (900, 2, 10, 20, -40)]
    features = pd.DataFrame([*rows, (901.004, 1, 10, 20, -40)], columns=columns).assign(rt=15.0, polarity=1)
    usual = {"rt": 15.0, "tolerance": 0.003, "polarity": 1, "faims_cv": -40.0, "precursor_charge": 0}
    found = assign(pd.DataFrame([usual | {"low": spectrum["ion_mz"] - 0.5} | spectrum]), features, margin=1.0)
    assert next(found[["feature", "isotope"]].itertuples(index=False, name=None), None) == expected


def test_mzxml_states_its_precursor(tmp_path):
    stated = '<precursorMz precursorCharge="2" windowWideness="1.5">445.34</precursorMz><peaks'
    (path := tmp_path / "a.mzXML").write_text(
        raw.mzxml(raw.scan(level=2, more='collisionEnergy="27"').replace("<peaks", stated))
    )
    assert next(read_records(str(path))).in_full()[1] == [Precursor(445.34, 2, 445.34, 1.5, 27.0)]


def test_real_spectra_are_those_that_pyteomics_reads(no_jvm, real_data, tmp_path):
    result = mslib.lcms(no_jvm, real_data("small_molecules/qe_dda/runs"), tmp_path / "r", **PRESET)
    truth = {}
    for run, path in result.to_pandas("runs")[["run", "path"]].to_numpy():
        with gzip.open(path) as stream:
            truth |= {(run, it["id"]): it for it in mzml.MzML(stream, use_index=False)}
    entries = list(mgf.read(mslib.export(None, result, tmp_path / "x.mgf", format="mgf"), use_index=False))
    assert len(entries) >= 90
    for entry in entries:
        own = truth[entry["params"]["source_run"], entry["params"]["source_scan"]]
        ion = own["precursorList"]["precursor"][0]["selectedIonList"]["selectedIon"][0]
        assert entry["params"]["pepmass"][0] == pytest.approx(ion["selected ion m/z"], rel=5e-6)
        for name in ("m/z array", "intensity array"):
            np.testing.assert_allclose(entry[name], own[name], rtol=1e-6)
