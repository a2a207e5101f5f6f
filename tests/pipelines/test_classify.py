import json
import shutil
import tarfile

import numpy as np
import pandas as pd
import pytest

from mslib import classify, maldi
from mslib.errors import MslibError, UsageError
from tests.io.maldi.maldi_files import write_text
from tests.manual_inputs import linear_spectrum
from tests.pipelines.made_results import make_result


def cohort(out, groups, *, replicates=2, seed=0, effect=3.0, drift=0.0, scale=1.0):
    """Features 0 to 4 rise from group to group; each sample has a signature of its own that its replicates share."""
    fixed, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    features = pd.DataFrame({"mz": fixed.uniform(400, 900, 120), "charge": 2, "rt": fixed.uniform(0, 900, 120) + drift})
    logs = fixed.uniform(10, 20, (120, 1)) + rng.normal(0, 0.5, (120, len(groups)))
    logs[:5] += effect * np.array([ord((group or "b")[0]) - ord("a") for group in groups])
    values = scale * 2 ** (logs.repeat(replicates, axis=1) + rng.normal(0, 0.05, (120, len(groups) * replicates)))
    values[5:][rng.random(values[5:].shape) < 0.05] = np.nan
    sheet = pd.DataFrame({"sample": [f"s{it:02}" for it in range(len(groups))], "group": groups})
    sheet = sheet.loc[sheet.index.repeat(replicates)].reset_index(drop=True)
    return make_result(out, features, values, sheet.assign(run=[f"r{it:02}" for it in sheet.index]))


@pytest.fixture(autouse=True)
def no_report(request, monkeypatch):
    if "report" not in request.node.name:
        monkeypatch.setattr("mslib.report.page.render", lambda *_: "")
    monkeypatch.setattr("mslib.pipelines.classify.stages._REPEATS", 2)


def test_ranks_validates_and_predicts_the_unlabelled_with_a_report(tmp_path):
    result = classify(None, cohort(tmp_path, ["a$<i>"] * 6 + ["b"] * 6 + ["c"] * 6 + [None]), by="group")
    ranking, predictions = result.to_pandas("ranking"), result.to_pandas("predictions")
    assert set(ranking["feature_id"][:5]) == set(range(5))
    assert set(ranking["highest_in"][:5]) == {"c"}
    assert result.to_pandas("performance")[["n_samples", "accuracy"]].to_numpy().tolist() == [[6, 1]] * 3
    assert predictions.iloc[-1][["sample", "predicted", "cross_validated"]].tolist() == ["s18", "b", False]
    assert "mastermap" in result.tables
    page = (tmp_path / "report.html").read_text()
    assert "a$<i>" not in page
    assert result.manifest["analyses"]["classify"]["warnings"] == []  # which would name a plot that failed
    for plot in ("ranking", "dendrogram", "confusion", "roc"):
        assert f'id="plot-{plot}"' in page
    cells = [text.get_text() for text in result.plot("confusion").axes[0].texts]
    assert [cell for cell in cells if cell.strip("0.")] == ["6"] * 3


def test_replicates_do_not_leak_between_folds(tmp_path):
    result = cohort(tmp_path / "r", list("ab" * 20), replicates=4, effect=0)
    sheet = result.to_pandas("samples")
    sheet[["run", "group"]].to_csv(tmp_path / "no_replicates.csv", index=False)
    found = classify(None, result, samples=tmp_path / "no_replicates.csv", settings={"repeats": 2})
    assert len(found.to_pandas("predictions")) == 40
    assert found.to_pandas("performance")["accuracy"][0] < 0.7


def test_chosen_classes_on_spark_as_without(tmp_path, spark, no_jvm, leave_nothing_to_the_driver):
    source = cohort(tmp_path / "r", list("abc" * 4))
    first, second = (
        classify(session, source, tmp_path / name, settings={"classes": "a, c"})
        for name, session in (("local", no_jvm), ("spark", spark))
    )
    assert first.to_pandas("performance")["label"].tolist() == ["a", "c"]
    assert second.manifest["spark_jobs"] == 1
    pd.testing.assert_frame_equal(first.to_pandas("ranking"), second.to_pandas("ranking"))


def test_a_saved_model_classifies_another_result(tmp_path):
    trained = classify(None, cohort(tmp_path / "old", list("ab" * 8)))
    new = classify(None, cohort(tmp_path / "new", list("bbab"), seed=5, drift=40, scale=30), model=trained)
    assert new.to_pandas("predictions")["predicted"].tolist() == list("bbab")
    assert new.to_pandas("performance")["accuracy"].tolist() == [1, 1]


def test_a_saved_model_keeps_polarities_apart(tmp_path):
    """Each feature has a twin of the other polarity that changes the other way, and lies nearer in the new result."""
    rng, groups = np.random.default_rng(0), list("ab" * 6)
    places = pd.DataFrame({"mz": np.linspace(400, 900, 40), "charge": 1, "rt": rng.uniform(0, 900, 40)})
    runs = [f"r{it:02}" for it in range(12)]
    sheet = pd.DataFrame({"run": runs, "sample": runs, "group": groups})

    def result(name, lag):
        features = pd.concat([places.assign(polarity=1), places.assign(polarity=-1)], ignore_index=True)
        features["rt"] += lag * features["polarity"]
        logs = 15 + rng.normal(0, 0.2, (80, 12)) + np.outer(features["polarity"], np.tile([-1, 1], 6))
        return make_result(tmp_path / name, features, 2**logs, sheet)

    new = classify(None, result("new", -1), model=classify(None, result("old", 1)))
    assert new.to_pandas("predictions")["predicted"].tolist() == groups


def test_a_folder_of_its_own_has_the_labels_that_were_used(tmp_path):
    source = cohort(tmp_path / "r", list("aabb"), replicates=1)
    (tmp_path / "sheet.csv").write_text("run,dose\nr00,low\nr01,high\nr02,low\nr03,high\n")
    apart = classify(None, source, tmp_path / "out", by="dose", samples=tmp_path / "sheet.csv")
    assert apart.to_pandas("samples")["dose"].tolist() == ["low", "high", "low", "high"]
    assert "dose" not in source.to_pandas("samples")


@pytest.mark.parametrize(("part", "array"), [("discriminant", "variance"), ("spread", "usual")])
def test_a_damaged_model_is_refused(tmp_path, part, array):
    trained = classify(None, cohort(tmp_path / "old", list("ab" * 3)))
    content = json.loads((tmp_path / "old/model.json").read_text())
    content[part][array].pop()
    (tmp_path / "old/model.json").write_text(json.dumps(content))
    with pytest.raises(UsageError, match=r"model\.json is damaged"):
        classify(None, trained, tmp_path / "out", model=trained)


def test_one_sample_a_class_compares_the_runs(tmp_path):
    result = classify(None, cohort(tmp_path, list("ab"), replicates=3), by="sample")
    assert result.to_pandas("predictions")["predicted"].tolist() == ["s00"] * 3 + ["s01"] * 3
    assert "repeatability" in result.manifest["analyses"]["classify"]["warnings"][0]


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        ("aabb", {"by": "grup"}, "no label 'grup'.*group"),
        ("aabb", {"settings": {"classes": "a,z"}}, "no sample has 'z'"),
        ("aabb", {"settings": {"fold_by": "site"}}, "fold_by: there is no label 'site'"),
        ("aabb", {"settings": {"fold_by": "group"}}, "all samples of 'a', 'b' share one 'group'"),
        ("aaab", {}, "two classes of two samples.*a: 3, b: 1"),
    ],
)
def test_mistakes_are_explained(tmp_path, groups, options, message):
    with pytest.raises(MslibError, match=message):
        classify(None, cohort(tmp_path, list(groups)), **options)


def test_replicates_must_share_a_class(tmp_path):
    result = cohort(tmp_path / "r", list("aabb"))
    result.to_pandas("samples").assign(group=list("abaabbbb")).to_csv(tmp_path / "sheet.csv", index=False)
    with pytest.raises(UsageError, match="sample 's00' differ in 'group'"):
        classify(None, result, samples=tmp_path / "sheet.csv")


def test_a_saved_model_and_its_reference_peaks_classify_new_spectra(real_data, no_jvm, tmp_path):
    with tarfile.open(real_data("maldi/species96.tar.gz")) as archive:
        archive.extractall(tmp_path / "all", filter="data")
    rows = {"old": [], "new": []}
    for species in sorted((tmp_path / "all").iterdir()):
        for part, spot in zip(["old", "old", "old", "new"], sorted(species.iterdir())):
            shutil.copytree(spot / "1/1SLin", tmp_path / part / species.name / spot.name)
            rows[part].append((f"{species.name}/{spot.name}", species.name))
    pd.DataFrame(rows["old"], columns=["run", "species"]).to_csv(tmp_path / "sheet.csv", index=False)
    (tmp_path / "new/empty.csv").write_text("mz,intensity\n")
    trained = maldi(no_jvm, tmp_path / "old", tmp_path / "trained", samples=tmp_path / "sheet.csv")
    model = classify(no_jvm, trained, tmp_path / "model")
    result = classify(no_jvm, tmp_path / "new", tmp_path / "out", model=model)
    assert result.to_pandas("predictions")["predicted"].tolist() == [species for _, species in rows["new"]]
    assert "empty.csv" in result.manifest["analyses"]["classify"]["left_out"][0]["path"]


def test_an_unknown_class_and_an_empty_spot_get_no_match(no_jvm, tmp_path):
    trained = [number for number in range(12) if number % 3 < 2]
    for number in trained:
        write_text(tmp_path / f"old/p{number}.csv", *linear_spectrum(number))
    pd.DataFrame({"run": [f"p{it}" for it in trained], "group": list("ab" * 4)}).to_csv(
        tmp_path / "old.csv", index=False
    )
    mz, _ = linear_spectrum(0)
    write_text(tmp_path / "new/known.csv", *linear_spectrum(12))
    write_text(tmp_path / "new/unknown.csv", *linear_spectrum(14))
    for number in range(5):
        write_text(tmp_path / f"new/empty{number}.csv", mz, np.random.default_rng(number).poisson(2e6 / mz))
    maldi(no_jvm, tmp_path / "old", tmp_path / "model", samples=tmp_path / "old.csv")
    classify(no_jvm, tmp_path / "model")
    result = classify(no_jvm, tmp_path / "new", tmp_path / "out", model=tmp_path / "model")
    rows = result.to_pandas("predictions").set_index("sample")
    assert rows["predicted"].dropna().to_dict() == {"known": "a"}
    assert rows["nearest"].notna().all()
    assert rows["probability"].count() == 1
    assert "signal-to-noise" in rows.at["empty0", "reason"]
    assert rows.at["unknown", "reason"].startswith("it is")
    status = result.to_pandas("runs").set_index("run")["status"]  # the sound spectrum is the odd one of its batch
    assert status[["known", "empty0"]].tolist() == ["ok", "flagged"]


def test_refusals_count_as_wrong_and_can_be_turned_off(tmp_path):
    trained = classify(None, cohort(tmp_path / "old", list("ab" * 8)))
    new = cohort(tmp_path / "new", ["a", "a", "b", "b", "d"], seed=5)
    new.to_pandas("samples").replace("d", "b").to_csv(sheet := tmp_path / "sheet.csv", index=False)
    result = classify(None, new, tmp_path / "out", model=trained, samples=sheet)
    performance = result.to_pandas("performance")
    assert performance[["n_samples", "n_no_match", "accuracy", "auroc"]].to_numpy().tolist() == [
        [2, 0, 0.8, 1],
        [3, 1, 0.8, 1],
    ]
    assert result.to_pandas("confusion")["n_samples"].tolist() == [2, 0, 0, 0, 2, 1]
    assert result.plot("confusion").axes[0].get_xticklabels()[-1].get_text() == "(no match)"
    named = classify(None, new, model=trained, settings={"no_match_rate": 0})
    assert named.to_pandas("predictions")["predicted"].tolist() == list("aabbb")
    with pytest.raises(UsageError, match="only no_match_rate"):
        classify(None, new, model=trained, settings={"folds": 3})


def test_a_patient_s_samples_stay_in_one_fold(tmp_path):
    """The classes do not differ, but each patient's four samples are alike."""
    result = cohort(tmp_path / "r", list("ab" * 8), replicates=4, effect=0)
    sheet = result.to_pandas("samples")
    sheet = sheet.assign(Patient_ID=sheet["sample"], sample="x" + sheet["run"])
    sheet.to_csv(path := tmp_path / "sheet.csv", index=False)
    settings = {"folds": 4, "features": 120}
    kept, leaky = (
        classify(None, result, tmp_path / name, by="group", samples=path, settings={"fold_by": name, **settings})
        for name in ("auto", "none")
    )
    assert kept.to_pandas("predictions").groupby(sheet["Patient_ID"])["fold"].nunique().max() == 1
    assert kept.to_pandas("performance")["accuracy"][0] < 0.6 < 0.75 < leaky.to_pandas("performance")["accuracy"][0]


def test_a_class_of_one_subject_is_divided_with_a_warning(tmp_path):
    result = cohort(tmp_path / "r", list("aaaabbbb"), replicates=1)
    result.to_pandas("samples").assign(subject=list("ppppqqrr")).to_csv(tmp_path / "sheet.csv", index=False)
    result = classify(None, result, by="group", samples=tmp_path / "sheet.csv")
    assert result.to_pandas("predictions")["fold"].value_counts().tolist() == [2, 2, 1, 1, 1, 1]
    assert "All samples of 'a' share one" in result.manifest["analyses"]["classify"]["warnings"][0]


def test_samples_without_labels_are_clustered_and_the_leaves_named(tmp_path):
    result = classify(None, cohort(tmp_path, list("a" * 40 + "c" * 20), replicates=1), by="none")
    assert result.to_pandas("sample_clusters")["cluster"].tolist() == [1] * 40 + [2] * 20
    assert "model.json" not in result.manifest["files"]
    names = [it.get_text() for it in result.plot("dendrogram").axes[0].get_yticklabels()]
    assert names == result.to_pandas("dendrogram")["sample"].dropna().tolist()


def test_the_clusters_of_species96_are_its_species(real_data, no_jvm, tmp_path):
    rows = classify(no_jvm, maldi(no_jvm, real_data("maldi/species96.tar.gz"), tmp_path)).to_pandas("sample_clusters")
    assert rows["cluster"].tolist() == rows["sample"].str[7].astype(int).tolist()
