import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform
from scipy.stats import zscore

from mslib.errors import MslibError, UsageError
from mslib.io.export.mzml import write_mzml
from mslib.io.raw.runs import read_scans
from mslib.pipelines.pda.command import pda
from mslib.scans import Scan, Series
from mslib.simulate.pda import SPIKE_MZ, SPIKE_RT, SpikeIn

EXPERIMENT = SpikeIn(features=10_000, mz_range=(420, 448))  # the paper's density
SPIKED = [f"spiked{number:03d}" for number in range(6)]


@pytest.fixture(scope="module")
def lists(tmp_path_factory):
    EXPERIMENT.write(folder := tmp_path_factory.mktemp("lists"))
    return folder


@pytest.fixture(scope="module")
def whole(no_jvm, lists, tmp_path_factory):
    return pda(no_jvm, lists, tmp_path_factory.mktemp("whole"))


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """It takes longer than these small jobs. `whole` is made before this applies, and has one."""
    monkeypatch.setattr("mslib.report.page.render", lambda *_: "")


def runs_at(result, mz):
    """The runs of each peak that an isotope of the spike has given."""
    rows = result.to_pandas("mastermap")
    near = rows[((rows.mz - mz).abs() < 0.005) & ((rows.rt - SPIKE_RT).abs() < 60)]
    return [sorted(rows.run[rows.feature_id == feature]) for feature in near.feature_id.unique()]


def peaks_of(result):
    rows = result.to_pandas("mastermap")
    return set(rows.assign(cell=list(zip(rows.run, rows.intensity.round(3)))).groupby("feature_id").cell.agg(tuple))


def test_each_isotope_of_the_spike_is_one_peak_of_the_spiked_runs(whole):
    assert [runs_at(whole, mz) for mz in SPIKE_MZ] == [[SPIKED]] * 3 + [[]]


@pytest.mark.parametrize("isotope", range(3))
def test_also_when_a_border_runs_through_it(no_jvm, lists, tmp_path, isotope):
    result = pda(no_jvm, lists, tmp_path, settings={"blocks.width": SPIKE_MZ[isotope] / 40})
    blocks = result.to_pandas("pda_blocks")
    assert all((blocks[edge] - SPIKE_MZ[isotope]).abs().min() < 2e-4 for edge in ("mz_min", "mz_max"))
    assert [runs_at(result, mz) for mz in SPIKE_MZ[:3]] == [[SPIKED]] * 3


def test_narrow_blocks_on_spark_give_the_same_peaks(spark, lists, whole, tmp_path):
    result = pda(spark, lists, tmp_path, settings={"blocks.max_features": 10_000})
    assert len(result.to_pandas("pda_blocks")) == 12
    assert len(peaks_of(whole)) > 150
    assert len(peaks_of(result) & peaks_of(whole)) >= 0.99 * len(peaks_of(result) | peaks_of(whole))


def test_the_tables_agree_and_drift_is_taken_out(whole):
    rows, consensus = whole.to_pandas("mastermap"), whole.to_pandas("consensus")
    matrix = pd.read_csv(f"{whole.path}/matrix.tsv", sep="\t", index_col=0)
    assert consensus.feature_id.tolist() == list(range(len(consensus)))
    assert consensus.n_runs.tolist() == rows.groupby("feature_id").run.nunique().tolist()
    wide = rows.pivot(index="feature_id", columns="run", values="intensity_normalized")
    np.testing.assert_allclose(matrix[wide.columns], wide)
    spread = rows.groupby("feature_id")[["rt", "rt_aligned"]].std().median()
    assert spread.rt > 6 and spread.rt_aligned < 2.5
    assert consensus.time_shift.isna().tolist() == (consensus.n_runs == 1).tolist()
    assert all(whole.plot(name).axes for name in ("time_shifts", "blocks"))


def test_the_preset_is_the_published_method(no_jvm, lists, tmp_path):
    result = pda(no_jvm, lists, tmp_path, preset="pda-2007")
    rows, blocks = result.to_pandas("mastermap"), result.to_pandas("pda_blocks")
    assert (blocks.mz_min // 5).tolist() == (blocks.mz_max // 5).tolist() == list(range(84, 84 + len(blocks)))
    assert blocks.n_clusters.tolist() == (blocks.n_centroids / 10).round().tolist()
    assert rows.n_centroids.sum() == 12 * EXPERIMENT.features
    assert rows.rt.equals(rows.rt_aligned) and rows.intensity.equals(rows.intensity_normalized)


def test_the_preset_gives_the_peaks_of_the_published_steps_in_scipy(no_jvm, tmp_path):
    """One block: z-scores, the weighted distance, average linkage cut at a tenth, and connected centroids."""
    rng = np.random.default_rng(1)
    ion = rng.integers(0, 12, 300)
    mz, rt = rng.uniform(500.5, 500.7, 12)[ion], rng.uniform(100, 200, 12)[ion]
    points = pd.DataFrame({"mz": rng.normal(mz, 0.004), "rt": rng.normal(rt, 5), "run": rng.integers(0, 3, 300)})
    (tmp_path / "runs").mkdir()
    for run, own in points.groupby("run"):
        own[["mz", "rt"]].assign(intensity=1.0).to_csv(tmp_path / f"runs/{run}.csv", index=False)

    z, run = zscore(points[["mz", "rt"]].to_numpy(), ddof=1), points[["run"]].to_numpy()
    squares = 2 * pdist(z[:, :1]) ** 2 + 0.01 * pdist(z[:, 1:]) ** 2 + 0.1 * (pdist(run) == 0)
    cluster = fcluster(linkage(np.sqrt(squares), "average"), 30, "maxclust") - 1
    centres = points.groupby(cluster)[["mz", "rt"]].mean().to_numpy() / [0.01, 10]
    peak = connected_components(squareform(pdist(centres, "chebyshev") <= 1))[1][cluster]

    rows = pda(no_jvm, tmp_path / "runs", tmp_path / "out", preset="pda-2007").to_pandas("mastermap")
    found = rows.pivot(index="feature_id", columns="run", values="n_centroids").fillna(0)
    assert 5 < len(found) < 30
    assert sorted(found.to_numpy().tolist()) == sorted(pd.crosstab(peak, points["run"]).to_numpy().tolist())


def test_a_peak_that_crosses_several_blocks_is_joined(no_jvm, tmp_path):
    chain = pd.DataFrame({"mz": 500 + 0.008 * np.arange(60), "rt": 300.0, "intensity": 1.0})
    chain.to_csv(tmp_path / "chain.csv", index=False)
    settings = {"blocks.width": 0.1, "clustering.cluster_size": 1}
    result = pda(no_jvm, tmp_path / "chain.csv", tmp_path / "out", preset="pda-2007", settings=settings)
    assert len(result.to_pandas("pda_blocks")) == 5
    assert result.to_pandas("mastermap").n_centroids.tolist() == [60]


def test_lists_of_whole_peaks_are_linked_within_each_polarity(no_jvm, tmp_path):
    rng = np.random.default_rng(0)
    mz, rt, level = np.tile([rng.uniform(100, 900, 200), rng.uniform(60, 1800, 200), rng.lognormal(10, 1, 200)], 2)
    for run in range(3):
        noisy = {"mz": mz * rng.normal(1, 1e-6, 400), "rt": rt + 40 * run + rng.normal(0, 1, 400)}
        table = pd.DataFrame(noisy | {"intensity": level * 2**run, "charge": np.repeat([1, -1], 200)})
        table.to_csv(tmp_path / f"run{run}.csv", index=False)
    result = pda(no_jvm, tmp_path, tmp_path.with_name("whole-peaks"))
    consensus, rows = result.to_pandas("consensus"), result.to_pandas("mastermap")
    assert consensus.groupby(["polarity", "n_runs"]).size().to_dict() == {(-1, 3): 200, (1, 3): 200}
    assert sorted(rows.intensity[rows.run == "run1"]) == pytest.approx(sorted(2 * level))
    assert (rows.groupby("feature_id").intensity_normalized.std() / consensus.intensity).max() < 0.01


def write_raw(path, features):
    scans = list(features.groupby("rt"))
    with open(path, "wb") as stream:
        spectra = ((str(rt), scan.mz.to_numpy(), scan.intensity.to_numpy()) for rt, scan in scans)
        write_mzml(stream, spectra, len(scans), is_profile=False, times=[rt for rt, _ in scans])


def test_raw_runs_with_a_damaged_and_a_nearly_empty_one(no_jvm, tmp_path):
    (folder := tmp_path / "runs").mkdir()
    for number in (0, 1, 3):
        write_raw(folder / f"run{number}.mzML", EXPERIMENT.run(number).query("1100 < rt < 1600"))
    write_raw(folder / "blank.mzML", EXPERIMENT.run(2).head(1))
    (folder / "cut.mzML").write_bytes((folder / "run0.mzML").read_bytes()[:20_000])
    result = pda(no_jvm, folder, tmp_path / "out")
    assert result.to_pandas("runs").status.tolist() == ["flagged", "failed", "ok", "ok", "ok"]
    assert runs_at(result, SPIKE_MZ[0]) == [["run1", "run3"]]
    assert list(pd.read_csv(tmp_path / "out/matrix.tsv", sep="\t"))[-5:] == ["blank", "cut", "run0", "run1", "run3"]


def test_screening_takes_a_spike_out_of_a_peak(no_jvm, tmp_path):
    run = EXPERIMENT.run(1).query("1100 < rt < 1600")
    write_raw(tmp_path / "clean.mzML", run)
    flank = run[(run.mz - SPIKE_MZ[0]).abs() < 0.005].nlargest(3, "intensity").index[-1]
    write_raw(tmp_path / "spiky.mzML", run.assign(intensity=run.intensity + 1e6 * (run.index == flank)))

    def ratio(screen):
        rows = pda(no_jvm, tmp_path / "*.mzML", tmp_path / f"out{screen}", screen=screen).to_pandas("mastermap")
        areas = rows[(rows.mz - SPIKE_MZ[0]).abs() < 0.005].groupby("run").intensity.sum()
        return areas["spiky"] / areas["clean"]

    assert ratio(False) > 10
    assert ratio(True) == pytest.approx(1, rel=0.1)


def test_polarities_and_voltages_of_a_raw_run_stay_apart(no_jvm, tmp_path, monkeypatch):
    kinds = [Series(1, -45.0), Series(1, -60.0), Series(-1, -45.0)]
    heights = 1e4 * np.exp(-0.5 * ((np.arange(90) - 45) / 12) ** 2)
    scans = [Scan(float(rt), np.array([500.0]), heights[[rt]], kinds[rt % 3]) for rt in range(90)]
    monkeypatch.setattr("mslib.steps.read_run.read_scans", lambda *_, **__: iter(scans))
    for name in "ab":
        (tmp_path / f"{name}.mzML").touch()
    consensus = pda(no_jvm, tmp_path / "*.mzML", tmp_path / "out").to_pandas("consensus")
    assert sorted(zip(consensus.polarity, consensus.faims_cv, consensus.n_runs)) == [
        (-1, -45, 2),
        (1, -60, 2),
        (1, -45, 2),
    ]


@pytest.mark.parametrize("preset", [None, "pda-2007"])
def test_no_peaks_is_an_empty_result(no_jvm, tmp_path, preset):
    (tmp_path / "empty.csv").write_text("mz,rt,intensity\n")
    result = pda(no_jvm, tmp_path / "empty.csv", tmp_path / "out", preset=preset)
    assert result.to_pandas("mastermap").empty and result.to_pandas("consensus").empty
    assert result.to_pandas("runs").message.tolist() == ["no features were found"]


def test_a_list_of_another_kind_is_flagged(no_jvm, lists, whole, tmp_path):
    whole.to_pandas("consensus")[["mz", "rt", "intensity"]].to_csv(tmp_path / "apexes.csv", index=False)
    result = pda(no_jvm, [*sorted(lists.iterdir())[:2], tmp_path / "apexes.csv"], tmp_path / "out")
    assert "a row for each whole peak" in result.to_pandas("runs").message[0]


def test_a_rerun_reads_only_the_run_that_changed(no_jvm, lists, tmp_path):
    folder = shutil.copytree(lists, tmp_path / "lists", ignore=shutil.ignore_patterns("spiked*"))
    pda(no_jvm, folder, tmp_path / "out")
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "out/_work/cache").glob("*.json")}
    shutil.copy(lists / "spiked000.csv", folder / "control000.csv")
    result = pda(no_jvm, folder, tmp_path / "out", settings={"peaks.min_features": 6}, overwrite=True)
    assert sum(path.exists() and path.stat().st_mtime_ns == time for path, time in before.items()) == 5
    assert runs_at(result, SPIKE_MZ[0]) == [["control000"]]


def test_mistakes_are_named(no_jvm, lists, tmp_path):
    with pytest.raises(UsageError, match=r"needs clustering\.cut=count"):
        pda(no_jvm, lists, tmp_path / "out", settings={"clustering.scale": "zscores"})
    (tmp_path / "notes.csv").write_text("name,colour\na,b\n")
    with pytest.raises(MslibError, match=r"notes\.csv"):
        pda(no_jvm, tmp_path / "notes.csv", tmp_path / "out")


def test_blocks_change_no_peak_at_unit_resolution(no_jvm, real_data, tmp_path):
    for name in ("ko15", "ko16", "wt15", "wt16"):
        scans = read_scans(str(real_data(f"lcms/faahko/{name}.CDF")))
        rows = np.concatenate([np.c_[scan.mz, np.full(len(scan.mz), scan.rt), scan.intensity] for scan in scans])
        table = pd.DataFrame(rows, columns=["mz", "rt", "intensity"]).query("295 < mz < 315")
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    one, many = (
        peaks_of(pda(no_jvm, tmp_path / "*.csv", tmp_path / f"out{width}", settings={"blocks.width": width}))
        for width in (1000, 2.7)
    )
    assert len(one) > 100
    assert len(one & many) >= 0.99 * len(one | many)


def test_faahko(no_jvm, real_data, tmp_path):
    rows = pda(no_jvm, real_data("lcms/faahko"), tmp_path).to_pandas("mastermap")
    xcms = pd.read_csv(real_data("lcms/faahko_xcms_peaks.csv")).query("into >= into.median()")
    places = {run: (own.mz.to_numpy(), own.rt.to_numpy()) for run, own in rows.groupby("run")}
    found = [
        ((abs(places[it.run][0] - it.mz) <= 0.3) & (abs(places[it.run][1] - it.rt) <= 20)).any()
        for it in xcms.itertuples()
    ]
    assert np.mean(found) >= 0.9
    for mz, rt in [(300.2, 3390), (326.2, 3420)]:
        (feature,) = rows.feature_id[((rows.mz - mz).abs() <= 0.3) & ((rows.rt - rt).abs() <= 20)].unique()
        peak = rows[rows.feature_id == feature]
        means = peak.groupby(peak.run.str[:2]).intensity_normalized.mean()
        assert len(peak) == 12
        assert means["ko"] > 3 * means["wt"]
