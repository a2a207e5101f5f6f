"""What the DataFrame functions promise besides the jobs' numbers: names, schemas, laziness and clear errors."""

import numpy as np
import pyspark
import pytest
from pyteomics import mzml

import mslib
from mslib import frames
from mslib.frames.files import find_spectrum_files, spectrum_rows
from mslib.io.maldi.discover import find_sources, list_spots
from mslib.simulate.lcms import write_study

needs_spark_4 = pytest.mark.skipif(pyspark.__version__ < "4.1", reason="pushdown into Python needs Spark 4.1")
TAKE_A_FRAME = [frames.link_features, frames.cluster_peaks, frames.screen_chromatograms, frames.process_spectra]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    write_study(str(folder := tmp_path_factory.mktemp("study")), runs=2, peptides=100, seconds=100)
    return folder / "runs"


def test_spectra_are_those_that_pyteomics_reads(spark, runs):
    rows = frames.read_spectra(spark, runs).where("run = 'run02'").orderBy("scan").collect()
    with mzml.MzML(str(runs / "run02.mzML")) as reader:
        expected = list(reader)
    assert [row.scan for row in rows] == list(range(len(expected)))
    for row, spectrum in zip(rows, expected):
        np.testing.assert_array_equal([row.mz, row.intensity], [spectrum["m/z array"], spectrum["intensity array"]])


@pytest.mark.parametrize("name", ["maldi/species96.tar.gz", "maldi/amr_text", "formats/bruker_flex", "formats/imzml"])
def test_maldi_spectra_have_the_names_that_the_job_gives(real_data, tmp_path, name):
    spots = list_spots(find_sources([path := str(real_data(name))], []), str(tmp_path), [])
    found = []
    for file in find_spectrum_files([path]):
        try:
            found += [run for rows in spectrum_rows(file) for run in rows["run"].to_pylist()]
        except mslib.InputError:
            found += [it.run for it in spots if it.path == file.path]
    assert sorted(found) == sorted(it.run for it in spots)


@pytest.mark.parametrize("function", [*TAKE_A_FRAME, lambda rows: frames.detect_features(None, rows)])
def test_a_missing_column_is_named_before_any_task_runs(spark, function):
    mz = "array(1.0)" if function is frames.process_spectra else "1.0"
    rows = spark.range(1).selectExpr("string(raise_error('a task ran')) AS run", f"{mz} AS mz", "2.0 AS rt")
    with pytest.raises(mslib.UsageError, match="has no column 'intensity'; its columns are run, mz, rt"):
        function(rows)


@pytest.mark.parametrize("function", TAKE_A_FRAME)
def test_a_path_in_the_place_of_a_frame_is_a_usage_error(function):
    with pytest.raises(mslib.UsageError, match="have to be a Spark DataFrame, not a str"):
        function("runs")


def test_detection_is_lazy_and_a_bad_file_is_named_without_a_traceback(spark, tmp_path):
    (tmp_path / "cut.mzML").write_text("<mzML><run>")
    features = frames.detect_features(spark, tmp_path)
    assert features.schema["rt"].metadata["comment"] == "Retention time of the apex [s]"
    with pytest.raises(mslib.InputError, match=r"cut\.mzML: "):
        frames.link_features(features)


def test_no_rows_give_no_rows_and_a_warning(spark, runs, caplog):
    peaks = frames.read_peaks(spark, runs).limit(0)
    assert frames.link_features(peaks).count() == frames.cluster_peaks(peaks).count() == 0
    assert "no features to link" in caplog.text and "no centroids to cluster" in caplog.text


def test_linking_needs_no_cache(spark, monkeypatch):
    rows = [
        (run, 400.0 + 3 * ion, 60.0 + 7 * ion + shift, 1e4 + ion) for shift, run in enumerate("ab") for ion in range(80)
    ]
    features = spark.createDataFrame(rows, "Run string, MZ double, rt double, intensity double")
    for method in ("persist", "unpersist"):  # as on serverless compute
        monkeypatch.setattr(type(features), method, lambda *_: 1 / 0)
    linked = frames.link_features(features).toPandas()
    assert linked.groupby("feature_id")["mz_observed"].agg(list).tolist() == [[400.0 + 3 * it] * 2 for it in range(80)]


def test_processing_keeps_other_columns_and_takes_empty_spectra(spark):
    mz = np.linspace(1000, 2000, 500)
    intensity = 5 + 100 * np.exp(-(((mz - mz[200]) / 8) ** 2))
    rows = [("x", mz.tolist(), intensity.tolist()), ("y", [], []), ("z", None, None)]
    spectra = spark.createDataFrame(rows, "`plate.well` string, mz array<double>, intensity array<double>")
    settings = {"smooth.method": "none", "baseline.half_window": 30}
    found = {row["plate.well"]: row.peak_mz for row in frames.process_spectra(spectra, settings=settings).collect()}
    assert found == {"x": [mz[200]], "y": [], "z": []}


def test_peak_lists_lose_no_peak_to_a_common_range(spark, no_jvm, tmp_path):
    lists = {
        "a": ([900.4, 1105.6, 2000.9], [5.0, 9.0, 2.0]),
        "b": ([1105.6, 2000.9, 3033.5], [8.0, 3.0, 1.0]),
        "c": ([900.4, 3033.5], [1.0, 4.0]),
        "empty": ([], []),
    }
    rows = [(run, *arrays) for run, arrays in lists.items()]
    spectra = spark.createDataFrame(rows, "run string, mz array<double>, intensity array<double>")
    done = frames.process_spectra(spectra).toPandas()
    assert {it.run: (list(it.peak_mz), list(it.peak_intensity)) for it in done.itertuples()} == lists
    result = mslib.maldi(no_jvm, done, tmp_path / "out")
    np.testing.assert_allclose(result.to_pandas("consensus")["mz"], [900.4, 1105.6, 2000.9, 3033.5])


@needs_spark_4
def test_the_data_source_has_a_partition_for_each_file(spark, runs, monkeypatch):
    monkeypatch.chdir(runs.parent)
    mslib.register(spark)
    spectra = spark.read.format("mslib").load("runs")
    assert spectra.selectExpr("run", "spark_partition_id()").distinct().sort("run").collect() == [
        ("run01", 0),
        ("run02", 1),
    ]
    assert spectra.exceptAll(frames.read_spectra(spark, runs)).count() == 0


@needs_spark_4
def test_options_and_pushed_filters_spare_the_files_of_other_runs(spark, runs, tmp_path):
    (tmp_path / "broken.mzML").write_text("<mzML><run>")
    mslib.register(spark)
    spark.conf.set("spark.sql.python.filterPushdown.enabled", "true")
    paths, wanted = [str(runs), str(tmp_path)], "run = 'run01' AND rt <= 50 AND mz >= 600"
    rows = frames.read_peaks(spark, runs).toPandas()
    count = ((rows["run"] == "run01") & (rows["rt"] <= 50) & (rows["mz"] >= 600)).sum()
    assert spark.read.load(paths, "mslib", rows="peaks", runs="run01,x", rt_max=50, mz_min=600).count() == count > 0
    assert spark.read.load(paths, "mslib", rows="peaks", pushdown=True).where(wanted).count() == count
    unasked = spark.read.load(str(runs), "mslib", rows="peaks")
    assert [unasked.where(wanted).count(), unasked.count()] == [count, len(rows)]  # no filter stays behind
