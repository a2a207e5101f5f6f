"""The jobs on runs that go to a file and are worked through in slices, against the same runs in memory."""

import gzip

import pandas as pd
import pytest

import mslib
from mslib.chromatogram.peak_map import MOST_IN_MEMORY
from mslib.simulate.lcms import Study, write_run, write_study
from mslib.spark.in_process import InProcessEngine
from tests.chromatogram.spooling import small_limits

pytestmark = pytest.mark.usefixtures("no_report")


class WithCoresToSpare(InProcessEngine):
    def __init__(self):
        super().__init__()
        self.tasks = {}

    def local_cores(self):
        return 12

    def map(self, label, function, items, **options):
        self.tasks[label] = len(items)
        return super().map(label, function, items, **options)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    write_study(str(folder), runs=3, peptides=700, seconds=180, absent=0.1)
    return folder / "runs"


def assert_same(one, other, *tables, rtol=1e-9):
    for table in tables:
        assert len(one.to_pandas(table))
        pd.testing.assert_frame_equal(one.to_pandas(table), other.to_pandas(table), rtol=rtol)


@pytest.mark.parametrize(
    ("job", "options", "tables"),
    [
        ("lcms", {"fill": True}, ["mastermap", "gaps", "ion_currents"]),
        ("lcms", {"screen": True}, ["mastermap"]),
        ("pda", {}, ["mastermap", "warps"]),
        ("screen", {}, ["chromatograms", "spikes", "chromatogram_points", "screening"]),
    ],
)
def test_a_job_gives_the_same_tables_in_slices(no_jvm, runs, tmp_path, job, options, tables):
    whole = getattr(mslib, job)(no_jvm, runs, tmp_path / "whole", **options)
    with small_limits(20_000):
        assert_same(getattr(mslib, job)(no_jvm, runs, tmp_path / "sliced", **options), whole, *tables, rtol=1e-5)


def test_with_cores_to_spare_a_run_has_several_tasks_on_any_store(no_jvm, runs, tmp_path, anywhere):
    with small_limits(8_000):
        spread = mslib.lcms(engine := WithCoresToSpare(), runs, f"{anywhere}/spread")
    assert engine.tasks["Searching ranges of m/z"] == 12
    assert_same(spread, mslib.lcms(no_jvm, runs, tmp_path / "whole"), "mastermap", "ion_currents")


def test_the_ms2_spectra_of_a_real_run_pass_between_its_tasks(no_jvm, real_data, tmp_path):
    run = min(real_data("small_molecules/qe_dda/runs").iterdir())
    with small_limits(20_000):
        spread = mslib.lcms(engine := WithCoresToSpare(), run, tmp_path / "spread", preset="small-molecule")
    assert engine.tasks["Searching ranges of m/z"] > 1
    assert_same(
        spread, mslib.lcms(no_jvm, run, tmp_path / "whole", preset="small-molecule"), "mastermap", "ms2_spectra"
    )


def test_a_corrupt_spectrum_is_named_when_threads_decode_it(runs, tmp_path):
    text = (runs / "run01.mzML").read_bytes()
    at = text.index(b"<binary>", len(text) // 2) + 20
    (bad := tmp_path / "bad.mzML.gz").write_bytes(gzip.compress(text[:at] + b"*" + text[at + 1 :], 1))
    result = mslib.lcms(WithCoresToSpare(), [bad, runs / "run02.mzML"], tmp_path / "result").to_pandas("runs")
    assert result["status"].tolist() == ["failed", "ok"]
    assert "spectrum" in result["message"][0] and "base64 text is corrupt" in result["message"][0]


def test_two_executors_find_in_a_large_run_what_one_task_does(spark, no_jvm, tmp_path):
    peaks = Study(peptides=1000, noise=10_000).peak_map(0)
    assert peaks.size > MOST_IN_MEMORY
    write_run(str(run := tmp_path / "large.mzML"), peaks)
    spread = mslib.lcms(spark, run, tmp_path / "spread")
    assert spread.manifest["spark_jobs"] == 3
    assert_same(spread, mslib.lcms(no_jvm, run, tmp_path / "alone"), "mastermap")
