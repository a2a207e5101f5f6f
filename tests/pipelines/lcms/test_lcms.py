from unittest import mock

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.simulate.lcms import write_study
from tests.pipelines.studies import (
    link_precision_and_recall,
    median_cv,
    rows_as_sets,
    small_study,
    with_ions,
    write_lists,
)

pytestmark = pytest.mark.usefixtures("no_report")


def run_lists(engine, tmp_path, study, change=None, **options):
    written = write_lists(tmp_path / "runs", study, change=change)
    result = mslib.lcms(engine, tmp_path / "runs", tmp_path / "out", **options)
    return result, with_ions(result, written)


def statuses(result):
    return result.to_pandas("runs").set_index("run")["status"].to_dict()


@pytest.fixture(scope="module")
def plain(no_jvm, tmp_path_factory):
    return run_lists(no_jvm, tmp_path_factory.mktemp("plain"), small_study(changed=0))


def test_lists_are_linked_warped_and_normalised(plain):
    _, joined = plain
    assert min(link_precision_and_recall(joined)) > 0.995
    by_ion = joined.groupby("ion")
    assert by_ion["rt"].std().median() > 3
    assert by_ion["rt_aligned"].std().median() < 0.9  # each peptide strays by 0.8 s
    assert (by_ion["mz"].std() / by_ion["mz"].mean()).median() < 0.9e-6  # and by 0.8 ppm
    assert median_cv(joined, "intensity") > 0.15
    assert median_cv(joined) < 0.045  # and by 4%


@pytest.mark.parametrize(("most_runs", "on_driver"), [(300, True), (2, False)])
def test_many_runs_are_linked_on_the_executors_however_few_their_features(
    no_jvm, plain, tmp_path, monkeypatch, most_runs, on_driver
):
    monkeypatch.setattr("mslib.pipelines.mastermap.link._MOST_RUNS_ON_THE_DRIVER", most_runs)
    with mock.patch.object(no_jvm, "by_block", wraps=no_jvm.by_block) as by_block:
        _, joined = run_lists(no_jvm, tmp_path, small_study(changed=0))
    assert [it.kwargs["on_driver"] for it in by_block.call_args_list if it.args[0] == "Linking"] == [on_driver]
    pd.testing.assert_frame_equal(joined, plain[1])


def test_tables_and_matrix_agree(plain):
    result, joined = plain
    consensus = result.to_pandas("consensus").set_index("feature_id")
    assert consensus.index.tolist() == list(range(len(consensus)))
    assert consensus["n_runs"].tolist() == joined.groupby("feature_id").size().tolist()
    matrix = pd.read_csv(f"{result.path}/matrix.tsv", sep="\t", index_col=0)
    expected = joined.pivot(index="feature_id", columns="run", values="intensity_normalized")
    assert matrix.columns.tolist() == ["mz", "charge", "rt", *expected.columns]
    np.testing.assert_allclose(matrix[expected.columns], expected, rtol=1e-12)
    assert len(result.to_pandas("similarity")) == 15
    assert result.to_pandas("tree")["n_runs"].iloc[-1] == 6
    for run, knots in result.to_pandas("warps").groupby("run"):
        values = joined[joined["run"] == run]
        np.testing.assert_allclose(np.interp(values["rt"], knots["rt"], knots["rt_aligned"]), values["rt_aligned"])


def ion_trap(features, run):
    rng = np.random.default_rng(run)
    wrong = rng.random(len(features)) < 0.4
    return features.assign(
        mz=features["mz"] + rng.normal(0.1 * run, 0.15, len(features)),
        charge=np.where(wrong, rng.integers(0, 4, len(features)), features["charge"]),
    )


def longer_gradient(features, run):
    return features.assign(rt=features["rt"] * (1.5 if run % 2 else 1) + 400 * (run % 3))


def rounded(features, run):
    return features.assign(mz=features["mz"].round(2), rt=features["rt"].round(), charge=0)


@pytest.mark.parametrize(
    ("options", "change"),
    [
        ({"drift": 60, "seconds": 3000}, ion_trap),
        ({}, longer_gradient),
        ({}, rounded),
        ({"ppm": 20, "jitter": 5}, None),
    ],
)
def test_other_instruments_need_no_tuning(no_jvm, tmp_path, options, change):
    result, joined = run_lists(no_jvm, tmp_path, small_study(**options), change)
    assert min(link_precision_and_recall(joined)) > 0.97
    assert set(statuses(result).values()) == {"ok"}


def test_a_real_change_in_intensity_stays_linked(no_jvm, tmp_path):
    def knock_out(features, run):
        return features.assign(intensity=features["intensity"] / np.where((features["ion"] < 30) & (run < 3), 100, 1))

    _, joined = run_lists(no_jvm, tmp_path, small_study(), knock_out)
    assert link_precision_and_recall(joined[joined["ion"] < 30])[1] > 0.95


def test_link_q_bounds_the_share_of_wrong_links(no_jvm, tmp_path):
    def crowd(features, run):
        rng = np.random.default_rng(run)
        return ion_trap(features, run).assign(intensity=features["intensity"] * rng.lognormal(0, 0.4, len(features)))

    study = small_study(peptides=4000, absent=0.3, jitter=1.5)
    _, joined = run_lists(no_jvm, tmp_path, study, crowd, settings={"link.max_q": 1})
    majority = joined.groupby("feature_id")["ion"].transform(lambda ions: ions.mode().iloc[0])
    for limit in (0.01, 0.05):
        kept = joined["link_q"] <= limit
        assert kept.mean() > 0.2
        assert (joined["ion"] != majority)[kept].mean() <= 1.5 * limit


def test_links_above_the_limit_are_cut_and_no_feature_is_lost(no_jvm, tmp_path):
    study = small_study(peptides=3000, absent=0.3, jitter=2)
    result, joined = run_lists(no_jvm, tmp_path, study, ion_trap, settings={"link.max_q": 0.001})
    assert result.manifest["estimated"]["link"]["links_cut"] > 0
    assert joined["link_q"].max() <= 0.001
    assert (joined["link_q"].isna() == (joined.groupby("feature_id")["run"].transform("size") == 1)).all()
    assert joined["feature_id"].nunique() == joined["feature_id"].max() + 1


def test_a_batch_that_elutes_differently_does_not_split_rows(no_jvm, tmp_path):
    def other_column(features, run):
        own = np.random.default_rng(0).normal(0, 4, 5000)[features["ion"]]
        return features.assign(rt=features["rt"] + own * (run >= 6))

    _, joined = run_lists(no_jvm, tmp_path, small_study(runs=12), other_column)
    assert min(link_precision_and_recall(joined)) > 0.99


def test_blocks_make_the_same_rows_as_one_block(no_jvm, tmp_path):
    whole, _ = run_lists(no_jvm, tmp_path, small_study(), ion_trap)
    parted = mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "parted", settings={"link.block_features": 200})
    assert len(list((tmp_path / "parted" / "mastermap").iterdir())) > 15
    assert len(rows_as_sets(whole) ^ rows_as_sets(parted)) <= 4
    assert len(parted.to_pandas("mastermap")) == len(whole.to_pandas("mastermap"))


def test_many_runs_are_aligned_without_comparing_every_pair(no_jvm, tmp_path):
    result, joined = run_lists(no_jvm, tmp_path, small_study(runs=40, peptides=150), settings={"align.all_pairs": 4})
    assert len(result.to_pandas("similarity")) <= 2 * 40
    tree = result.to_pandas("tree")
    assert sorted([*tree["left"].dropna(), *tree["right"].dropna()]) == list(range(78))
    assert min(link_precision_and_recall(joined)) > 0.995


def test_unrelated_empty_and_sparse_runs_are_flagged_and_bend_no_other(no_jvm, tmp_path, plain):
    study = small_study(changed=0)
    write_lists(tmp_path / "runs", study)
    write_lists(tmp_path / "runs", small_study(seed=9, runs=2), prefix="other")
    write_lists(tmp_path / "runs", study, [0], lambda it, _: it.iloc[::25].assign(rt=it["rt"] + 40), prefix="sparse")
    (tmp_path / "runs" / "void.csv").write_text("mz,rt,charge,intensity\n")
    result = mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out")
    flagged = {run for run, status in statuses(result).items() if status == "flagged"}
    assert flagged == {"otherrun01", "otherrun02", "sparserun01", "void"}
    warps = result.to_pandas("warps")
    alone = plain[0].to_pandas("warps")
    pd.testing.assert_frame_equal(warps[warps["run"].isin(alone["run"])].reset_index(drop=True), alone, atol=1e-6)
    mastermap = result.to_pandas("mastermap")
    assert mastermap["run"].str.startswith("other").groupby(mastermap["feature_id"]).nunique().max() == 1
    assert mastermap.loc[mastermap["run"] == "sparserun01", "link_q"].notna().mean() > 0.9
    assert "void" in pd.read_csv(tmp_path / "out" / "matrix.tsv", sep="\t")


def test_every_run_that_is_not_normalised_is_flagged(no_jvm, tmp_path):
    result, _ = run_lists(no_jvm, tmp_path, small_study(runs=4), lambda it, run: it[it["ion"] < 60] if run > 1 else it)
    assert list(statuses(result).values()) == ["ok", "ok", "flagged", "flagged"]


def test_polarities_are_never_linked(no_jvm, tmp_path):
    def both(features, run):
        negative = features.assign(
            charge=-features["charge"], intensity=features["intensity"] * 1.01, ion=-1 - features["ion"]
        )
        return pd.concat([features, negative])

    _, joined = run_lists(no_jvm, tmp_path, small_study(runs=3, absent=0.3), both)
    assert (joined["ion"] < 0).groupby(joined["feature_id"]).nunique().max() == 1


def write_rows(folder, **runs):
    folder.mkdir()
    for name, rows in runs.items():
        pd.DataFrame(rows, columns=["mz", "rt", "charge", "intensity"]).to_csv(folder / f"{name}.csv", index=False)
    return folder


def test_a_handful_of_features(no_jvm, tmp_path):
    runs = write_rows(
        tmp_path / "runs",
        a=[(400.0, 100, 2, 10), (500.0, 200, 2, 20), (600.0, 300, 3, 30), (700.0, 400, 1, 40)],
        b=[(400.001, 104, 2, 20), (500.001, 205, 2, 40), (600.001, 303, 3, 60), (700.0, 900, 1, 80)],
    )
    mslib.lcms(no_jvm, runs, tmp_path / "out")
    matrix = pd.read_csv(tmp_path / "out" / "matrix.tsv", sep="\t")
    assert matrix[["a", "b"]].notna().sum(axis=1).tolist() == [2, 2, 2, 1, 1]
    np.testing.assert_allclose(matrix["a"][:3], matrix["b"][:3])


@pytest.mark.parametrize(
    ("runs", "features"),
    [
        ({"a": [(400.0, 100, 2, 10)]}, 1),
        ({"a": [], "b": []}, 0),
        ({"a": [(400.0, 100, 2, 10)], "b": [(400.0, 100, 2, 10)]}, 1),
        ({"a": [(400.0, 100, 2, 10), (500.0, 200, 2, 10)], "b": [(400.0, 100, 2, 10), (500.0, 200, 3, 10)]}, 3),
        ({"a": [(400.0, 100, 2, 10)] * 2, "b": [(400.0, 100, 3, 10)]}, 3),
    ],
)
def test_degenerate_studies(no_jvm, tmp_path, runs, features):
    result = mslib.lcms(no_jvm, write_rows(tmp_path / "runs", **runs), tmp_path / "out")
    matrix = pd.read_csv(tmp_path / "out" / "matrix.tsv", sep="\t")
    assert len(matrix) == len(result.to_pandas("consensus")) == features
    assert list(matrix.columns[4:]) == list(runs)


def test_copies_of_one_run_link_completely(no_jvm, tmp_path):
    study = small_study()
    _, joined = run_lists(no_jvm, tmp_path, study, lambda *_: study.feature_list(0))
    assert link_precision_and_recall(joined) == (1, 1)


def test_the_published_windows(no_jvm, tmp_path):
    result, joined = run_lists(no_jvm, tmp_path, small_study(), preset="superhirn-2007")
    assert result.manifest["estimated"]["link"]["mz_tolerance"] == "0.01Da"
    assert (joined["mz"] == joined["mz_observed"]).all()
    assert min(link_precision_and_recall(joined)) > 0.95


def test_the_published_method_knows_only_its_windows_and_the_distance(no_jvm, tmp_path):
    """Beside 200 anchors, each case is a feature of run a and its candidates in run b: (m/z, time, intensity)."""
    rng = np.random.default_rng(0)
    anchors = np.c_[rng.uniform(600, 900, 200), rng.uniform(0, 900, 200), rng.lognormal(12, 1, 200)].tolist()
    cases = {
        (400, 300, 1e5): [(400.0099, 329, 1e5)],  # at the corner of both windows, far outside the anchors' scatter
        (420, 300, 1e5): [(420.0101, 300, 1e5)],
        (440, 300, 1e5): [(440, 331, 1e5)],
        (460, 300, 1e5): [(460, 301, 1e2), (460, 298.5, 1e5)],  # the nearer, however unlike its intensity
    }
    (tmp_path / "runs").mkdir()
    for name, own in {"a": list(cases), "b": [it for candidates in cases.values() for it in candidates]}.items():
        rows = pd.DataFrame(anchors + own, columns=["mz", "rt", "intensity"]).assign(charge=2)
        rows.to_csv(tmp_path / f"runs/{name}.csv", index=False)

    def linked(preset):
        values = mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / str(preset), preset=preset).to_pandas("mastermap")
        return values.query("run == 'b' and mz < 500 and link_q >= 0")["rt"].tolist()

    assert linked("superhirn-2007") == [329, 301]
    assert 329 not in linked(None)


def test_a_given_tolerance_holds(no_jvm, tmp_path):
    _, joined = run_lists(no_jvm, tmp_path, small_study(runs=2), settings={"link.rt_tolerance": 1})
    assert 0.5 < joined.groupby("feature_id")["rt_aligned"].agg(np.ptp).max() <= 1


def test_a_warning_about_the_inputs_reaches_the_manifest_or_else_the_log(no_jvm, tmp_path, caplog):
    write_lists(tmp_path / "runs", small_study(runs=2))
    (tmp_path / "runs/third.raw").write_bytes(b"vendor")
    (warning,) = mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out").manifest["warnings"]
    assert warning.startswith("Passed over third in ") and "Passed over" not in caplog.text
    mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out")  # nothing has changed, so no job runs
    assert caplog.text.count("Passed over third") == 1


def test_an_unreadable_file_is_named_and_the_rest_go_on(no_jvm, tmp_path):
    write_lists(tmp_path / "runs", small_study(runs=2))
    (tmp_path / "runs" / "broken.mzML").write_text("<mzML><run><spectrumList><spectrum ")
    result = mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out")
    assert statuses(result) == {"broken": "failed", "run01": "ok", "run02": "ok"}
    assert result.manifest["left_out"][0]["path"].endswith("broken.mzML")
    assert pd.read_csv(tmp_path / "out" / "matrix.tsv", sep="\t")["broken"].isna().all()
    with pytest.raises(mslib.MslibError, match=r"broken\.mzML"):
        mslib.lcms(no_jvm, tmp_path / "runs" / "broken.mzML", tmp_path / "none")


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    return folder, write_study(str(folder), runs=4, peptides=400, seconds=300, absent=0.2)


def true_ions(mastermap, truth):
    pairs = mastermap.reset_index().merge(truth, on=["run", "charge"], suffixes=("", "_true"))
    near = ((pairs["mz"] / pairs["mz_true"] - 1).abs() < 1e-5) & ((pairs["rt"] - pairs["rt_true"]).abs() < 6)
    return pairs[near].drop_duplicates("index").set_index("index")


def test_raw_runs_on_spark(spark, no_jvm, raw, tmp_path):
    folder, truth = raw
    settings = {"link.block_features": 500}
    result = mslib.lcms(
        spark, folder / "runs", tmp_path / "a", fill=True, settings=settings | {"link.driver_features": 0}
    )
    mastermap = result.to_pandas("mastermap")
    found = true_ions(mastermap, truth)
    assert len(found) > 0.95 * len(mastermap)
    assert len(found) > 0.85 * len(truth)
    assert min(link_precision_and_recall(found)) > 0.98
    assert result.mastermap.where("link_q is not null").count() == mastermap["link_q"].notna().sum()
    reversed_inputs = sorted((folder / "runs").iterdir(), reverse=True)
    in_process = mslib.lcms(no_jvm, reversed_inputs, tmp_path / "b", fill=True, settings=settings)
    for table in result.tables:
        pd.testing.assert_frame_equal(result.to_pandas(table), in_process.to_pandas(table), check_exact=True)


def test_fill_finds_what_detection_was_kept_from(no_jvm, raw, tmp_path):
    folder, truth = raw
    (tmp_path / "broken.mzML").write_text("<mzML>")
    whole = mslib.lcms(no_jvm, folder / "runs", tmp_path / "whole").to_pandas("mastermap")
    settings = {"detect.min_height": (whole["intensity"] / whole["fwhm"]).quantile(0.2)}
    result = mslib.lcms(
        no_jvm, [folder / "runs", tmp_path / "broken.mzML"], tmp_path / "out", fill=True, settings=settings
    )
    mastermap, gaps = result.to_pandas("mastermap"), result.to_pandas("gaps")
    filled = true_ions(mastermap[mastermap["filled"]], truth)
    assert len(filled) > max(30, 0.93 * mastermap["filled"].sum())
    detected = true_ions(mastermap[~mastermap["filled"]], truth)
    assert (filled["intensity"] / filled["area"]).median() == pytest.approx(
        (detected["intensity"] / detected["area"]).quantile(0.25), rel=0.15
    )
    cells = pd.concat([mastermap, gaps])
    assert len(cells) == len(cells.drop_duplicates(["feature_id", "run"])) == 5 * mastermap["feature_id"].nunique()
    assert ((gaps["reason"] == "run failed") == (gaps["run"] == "broken")).all()


def test_bsa(no_jvm, real_data, tmp_path):
    from benchmarks.bsa import score

    result = mslib.lcms(no_jvm, real_data("lcms/bsa"), tmp_path / "out")
    figures = score(result.to_pandas("mastermap"), real_data("lcms/bsa_ids"))
    assert figures["ions found"] >= 83
    assert figures["pairs in one row"] >= 39
    assert figures["features"] <= 9000
