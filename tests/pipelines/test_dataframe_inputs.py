"""Jobs on DataFrames and on the tables that are written from them. The expected tables are those of the same files."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import mslib
from mslib.frames.files import find_spectrum_files, peak_rows, spectrum_rows
from mslib.simulate.lcms import write_study
from mslib.spark.in_process import InProcessEngine
from tests.io.maldi.maldi_files import write_text
from tests.manual_inputs import linear_spectrum
from tests.pipelines.studies import COLUMNS, small_study, write_lists


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("mslib.report.page.render", lambda *_, **__: "")


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    write_study(str(folder := tmp_path_factory.mktemp("study")), runs=3, peptides=120, seconds=150)
    return folder / "runs"


@pytest.fixture
def features(tmp_path):
    write_lists(tmp_path / "lists", small_study(runs=3, peptides=200))
    files = sorted((tmp_path / "lists").iterdir())
    return pd.concat(pd.read_csv(it, float_precision="round_trip").assign(run=it.stem) for it in files)


def shuffled(rows, seed=0):
    return rows.sample(frac=1, random_state=seed)


def rows_of(read, folder):
    return shuffled(
        pa.concat_tables(it for file in find_spectrum_files([str(folder)]) for it in read(file)).to_pandas()
    )


def assert_same(result, expected, table):
    assert len(expected.to_pandas(table)) > 20
    pd.testing.assert_frame_equal(result.to_pandas(table), expected.to_pandas(table), check_exact=True)


def test_features_and_a_sheet(no_jvm, features, tmp_path):
    sheet = pd.DataFrame({"order": [3, None, 1], "group": list("xyx")}, pd.Index(features["run"].unique(), name="run"))
    result = mslib.lcms(no_jvm, shuffled(features), tmp_path / "rows", samples=sheet)
    assert_same(result, mslib.lcms(no_jvm, tmp_path / "lists", tmp_path / "files"), "mastermap")
    assert result.to_pandas("samples")["order"].tolist() == ["3", None, "1"]


def test_the_same_rows_are_no_change_and_other_rows_are(no_jvm, features, tmp_path):
    first = mslib.lcms(no_jvm, features, out := tmp_path / "result")
    assert mslib.lcms(no_jvm, shuffled(features), out).manifest == first.manifest
    with pytest.raises(mslib.UsageError, match="Use --add"):
        mslib.lcms(no_jvm, features[1:], out)
    assert len(mslib.lcms(no_jvm, features[1:], out, overwrite=True).to_pandas("mastermap")) == len(features) - 1
    assert len(list((out / "_work/inputs").iterdir())) == 3


def test_adding_passes_over_known_runs_and_replaces_changed_ones(no_jvm, features, tmp_path):
    mslib.lcms(no_jvm, features[features["run"] != "run03"], out := tmp_path / "result")
    assert len(mslib.lcms(no_jvm, features, out, add=True).to_pandas("mastermap")) == len(features)
    result = mslib.lcms(no_jvm, features[1:], out, add=True)
    assert sorted(result.to_pandas("mastermap")["intensity"]) == sorted(features["intensity"][1:])
    assert result.to_pandas("updates").query("change == 'replaced'")["run"].tolist() == ["run01"]


def test_identifications_find_the_runs_of_a_dataframe(no_jvm, features, tmp_path):
    ion = {"run": "run02", "mz": 464.73474, "rt": 100.0, "charge": 2, "intensity": 1e6}
    match = {"peptide": "PEPTIDEK", "proteins": "P1", "filename": "run02.mzML", "scannr": "scan=1", "spectrum_q": 0}
    pd.DataFrame([match | {"charge": 2, "rt": 100 / 60}]).to_csv(ids := tmp_path / "a.sage.tsv", sep="\t", index=False)
    result = mslib.lcms(no_jvm, pd.concat([features, pd.DataFrame([ion])]), tmp_path / "result", ids=ids)
    assert result.to_pandas("identifications")["run"].tolist() == ["run02"]


@pytest.mark.parametrize("read", [spectrum_rows, peak_rows])
def test_raw_rows(no_jvm, runs, tmp_path, read):
    rows = rows_of(read, runs)
    rows.to_parquet(tmp_path / "rows.parquet", index=False)
    for job, table in {"lcms": "mastermap", "pda": "mastermap", "screen": "chromatograms"}.items():
        options = {"fill": True} if job == "lcms" else {}
        expected = getattr(mslib, job)(no_jvm, runs, tmp_path / job, **options)
        for number, inputs in enumerate([rows, tmp_path / "rows.parquet"]):
            assert_same(getattr(mslib, job)(no_jvm, inputs, tmp_path / f"{job}{number}", **options), expected, table)
    assert len(mslib.open_result(None, tmp_path / "lcms0").plot_feature(0).axes[0].lines) > 0
    assert mslib.inspect(tmp_path / "rows.parquet")[0]["ms1_spectra"] == sum(
        it["ms1_spectra"] for it in mslib.inspect(runs)
    )


def test_bare_centroids_are_detected_and_not_linked_one_by_one(no_jvm, runs, tmp_path):
    result = mslib.lcms(no_jvm, rows_of(peak_rows, runs)[["run", "rt", "mz", "intensity"]], tmp_path / "rows")
    expected = mslib.lcms(no_jvm, runs, tmp_path / "files")
    assert len(result.to_pandas("mastermap")) == pytest.approx(len(expected.to_pandas("mastermap")), rel=0.02)
    assert "taken for centroids" in result.to_pandas("runs")["message"][0]


@pytest.mark.parametrize("has_arrays", [True, False])
def test_maldi_spectra(no_jvm, tmp_path, has_arrays):
    for number in range(4):
        write_text(tmp_path / f"spectra/{number}.csv", *linear_spectrum(number))
    rows = rows_of(spectrum_rows, tmp_path / "spectra")[["run", "mz", "intensity"]]
    rows = rows if has_arrays else shuffled(rows.explode(["mz", "intensity"]).astype({"mz": float, "intensity": float}))
    rows.to_parquet(tmp_path / "rows.parquet", index=False)
    expected = mslib.maldi(no_jvm, tmp_path / "spectra", tmp_path / "files")
    assert_same(mslib.maldi(no_jvm, rows, tmp_path / "rows"), expected, "peaks")
    assert_same(mslib.maldi(no_jvm, tmp_path / "rows.parquet", tmp_path / "stored"), expected, "peaks")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda it: it.drop(columns=["rt", "run"]), "has no column 'run' or 'rt'; its columns are mz, charge"),
        (lambda it: it.astype({"mz": str}), "the column 'mz' .* has to hold numbers, not text"),
        (lambda it: it.assign(MZ=1.0), "2 columns named 'mz'"),
        (lambda it: it.assign(run=it["run"].where(it["mz"] > 500)), "the column 'run' is null or empty"),
        (lambda it: it[:0], "has no rows"),
        (lambda it: [it], "a path or a list of paths is needed here, not a DataFrame"),
    ],
)
def test_mistakes_are_named(no_jvm, features, tmp_path, change, message):
    with pytest.raises(mslib.UsageError, match=message):
        mslib.lcms(no_jvm, change(features), tmp_path / "result")


def test_a_run_with_an_impossible_value_is_left_out(no_jvm, features, tmp_path):
    features.loc[features["run"] == "run02", "mz"] = np.nan
    runs = mslib.lcms(no_jvm, features, tmp_path / "result").to_pandas("runs")
    assert runs["status"].tolist() == ["ok", "failed", "ok"] and "mz" in runs["message"][1]


def test_spark_frames_and_what_spark_writes(spark, no_jvm, features, tmp_path):
    frame = spark.createDataFrame(features[["run", *COLUMNS]]).repartition(2)
    frame.write.csv(str(tmp_path / "csv"), header=True)
    frame.write.partitionBy("run").parquet(str(tmp_path / "parquet"))
    sheet = frame.select("run").distinct().selectExpr("run", "upper(run) AS sample")
    expected = mslib.lcms(no_jvm, tmp_path / "lists", tmp_path / "files")
    for number, inputs in enumerate([frame, tmp_path / "csv", tmp_path / "parquet"]):
        result = mslib.lcms(InProcessEngine(spark), inputs, tmp_path / f"result{number}", samples=sheet)
        assert_same(result, expected, "mastermap")
        assert result.to_pandas("samples")["sample"].tolist() == ["RUN01", "RUN02", "RUN03"]
