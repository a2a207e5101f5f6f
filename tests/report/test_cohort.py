"""Cohorts with planted faults, made up table by table."""

import numpy as np
import pandas as pd
import pytest

from mslib.report import page, trends
from mslib.report.plots.cohort import latest_updates
from mslib.report.sample import sheet_of
from mslib.report.sections import draw
from mslib.results import store

MANIFEST = {
    "job": "lcms",
    "mslib_version": "0",
    "finished": "2027-01-01T00:00",
    "analyses": {},
    "estimated": {},
    "parameters": {},
    "options": {},
    "stage_seconds": {},
    "summary": [],
    "warnings": [],
    "left_out": [],
}


def history(*nights):
    """The table `updates`, from a mapping of change to runs for each night."""
    rows = [
        (number, f"2027-01-{number + 1:02d}T03:15:00+00:00", run, change, f"/data/{run}", None)
        for number, night in enumerate(nights)
        for change, runs in night.items()
        for run in runs
    ]
    return pd.DataFrame(rows, columns=["update", "time", "run", "change", "path", "digest"])


def sound(count, new=0, seed=0, **labels):
    """Each run's truth and its row of the sheet; and the updates, if some runs are new."""
    rng, names = np.random.default_rng(seed), [f"r{run + 1}" for run in range(count)]
    truth = {"features": rng.integers(48, 55, count), "ppm": rng.normal(0, 1, count), "drift": rng.normal(0, 5, count)}
    runs = pd.DataFrame({"run": names, **truth, "loading": rng.lognormal(0, 0.15, count), "noise": 0.05, **labels})
    return runs, history({"added": names[:-new]}, {"added": names[-new:]}) if new else None


def write_runs(draft, runs, updates):
    runs = runs.sort_values("run")
    draft.write("runs", runs[["run"]].assign(path="/data", status="ok", message=None))
    draft.write("samples", runs.filter(["run", "type", "batch", "order"]).astype(str).assign(sample=runs["run"]))
    if updates is not None:
        draft.write("updates", updates)


def made_lcms(folder, runs, updates=None):
    draft, rng = store.Draft(str(folder)), np.random.default_rng(0)
    write_runs(draft, runs, updates)
    rows = runs.loc[runs.index.repeat(runs["features"])]
    ids, level = rows.groupby("run").cumcount().to_numpy(), rng.lognormal(14, rows["noise"])
    rows = rows.assign(feature_id=ids, mz=400.0 + ids, charge=1, rt=10.0 * ids, rt_aligned=10.0 * ids, filled=False)
    draft.write("mastermap", rows.assign(intensity=level * rows["loading"], intensity_normalized=level))
    consensus = rows.groupby("feature_id", as_index=False).agg(
        mz=("mz", "min"), rt=("rt", "min"), n_runs=("mz", "size")
    )
    draft.write("consensus", consensus.assign(charge=1, intensity=1e6))
    warps = runs.assign(rt=600 + runs["drift"], rt_aligned=600.0, mz_shift=-runs["ppm"], mz_slope=0.0, scale=1.0)
    draft.write("warps", warps)
    pairs = {"run_a": runs["run"][1:], "run_b": runs["run"].iloc[0], "common": 9, "overlap": 1.0, "spearman": 0.8}
    draft.write("similarity", pd.DataFrame(pairs).assign(similarity=0.8))
    return draft.view(MANIFEST)


def made_maldi(folder, runs, updates=None):
    draft = store.Draft(str(folder))
    write_runs(draft, runs, updates)
    spectra = runs.assign(n_peaks=runs["features"], shift_ppm=-runs["ppm"], tic=1e7 * runs["loading"], residual_ppm=2.0)
    draft.write("spectra", spectra.assign(points=9, mz_min=1.0, mz_max=9.0, regular=True, snr_max=9.0, n_matched=9))
    draft.write(
        "consensus",
        pd.DataFrame({"feature_id": [0], "mz": 1e3, "charge": 1, "rt": 0.0, "n_runs": 1}).eval("intensity = 1.0"),
    )
    return draft.view(MANIFEST | {"job": "maldi"})


def panels(result):
    return {axes.get_ylabel(): axes for axes in draw(result, "cohort", {}).axes if axes.get_ylabel()}


def points(axes, *kinds):
    """By x."""
    lines = [it for it in axes.lines if it.get_label() in (kinds or ("sample", "QC", "blank", "newest"))]
    return pd.Series({x: y for line in lines for x, y in line.get_xydata()}, dtype=float).sort_index()


def test_the_panels_show_what_was_planted(tmp_path):
    runs, updates = sound(24, new=3, type=["QC", "", "", ""] * 6, batch=np.arange(24) // 12, order=np.arange(24) % 12)
    runs.loc[5, ["type", "loading"]] = "blank", 0.001
    shown = panels(made_lcms(tmp_path, runs, updates))
    assert list(shown) == ["Features", "Mass error (ppm)", "RT drift (s)", "Raw intensity", "QC CV (%)"]
    for axes, column in zip(shown.values(), ["features", "ppm", "drift"]):
        assert points(axes).to_numpy() == pytest.approx(runs[column])
    axes, loading = shown["Raw intensity"], runs["loading"] / runs["loading"].median()
    assert points(axes).drop(6).to_numpy() == pytest.approx(loading.drop(5), rel=0.05)
    assert points(axes, "blank").to_dict() == {6: axes.get_ylim()[0]} and axes.get_ylim()[0] > 0.25
    assert list(points(axes, "newest").index) == [22, 23, 24]
    assert list(points(axes, "QC").index) == [1, 5, 9, 13, 17, 21]
    assert list(points(axes, "batch border").index) == [12.5]
    assert shown["QC CV (%)"].get_xlabel() == "Run, in order of injection"


def test_the_qc_cv_is_that_of_the_last_five_qcs(tmp_path):
    runs, _ = sound(20, type=["", "pool"] * 10, order=range(20))
    runs.loc[10:, "noise"] = 0.3
    result = made_lcms(tmp_path, runs)
    axes, values = panels(result)["QC CV (%)"], result.read("mastermap")
    values = values[values.groupby("feature_id")["run"].transform("size") >= 10]  # the features that half share
    for name, column in [("as measured", "intensity"), ("normalised", "intensity_normalized")]:
        assert list(points(axes, name).index) == [10, 12, 14, 16, 18, 20]
        last = values[values["run"].isin(["r12", "r14", "r16", "r18", "r20"])].groupby("feature_id")[column]
        assert points(axes, name)[20] == pytest.approx(100 * (last.std() / last.mean())[last.size() > 2].median())
    assert points(axes, "normalised")[[10, 20]].to_numpy() == pytest.approx([5, 30], rel=0.2)


@pytest.mark.parametrize(
    ("labels", "nights", "expected", "axis"),
    [
        ({}, [], "1234", "name"),
        ({}, ["24", "3", "1"], "2431", "arrival, then of name"),
        ({"order": [10, 9, 2, 1]}, ["12", "34"], "4321", "injection"),
        ({"order": [1, 2, 1, 2], "batch": ["b10", "b10", "b9", "b9"]}, [], "3412", "injection"),
        ({"order": [2, 1, 2, 1], "batch": ["April", "April", "March", "March"]}, ["34", "12"], "4321", "injection"),
        ({"order": [3, 1, 4, 2], "batch": list("aabb")}, [], "2413", "injection"),
        (
            {"order": ["", "", 2, 1]},
            ["23", "4", "1"],
            "4321",
            "injection (2 without one in order of arrival, then of name)",
        ),
        ({"order": ["", 1, 2, 1], "batch": list("aabb")}, [], "2143", "injection (1 without one in order of name)"),
    ],
)
def test_the_order_of_the_runs(tmp_path, labels, nights, expected, axis):
    updates = history(*({"added": [f"r{run}" for run in night]} for night in nights)) if nights else None
    result = made_lcms(tmp_path, sound(4, **labels)[0], updates)
    assert list(sheet_of(result).index) == [f"r{run}" for run in expected]
    assert panels(result)["Raw intensity"].get_xlabel() == f"Run, in order of {axis}"


@pytest.mark.parametrize(
    ("nights", "expected"),
    [
        ([{"added": ["r1", "r2", "r3"]}], []),
        ([{"added": ["r1", "r2", "r3"]}, {"moved": ["r1"]}], []),
        ([{"added": ["r1", "r2"]}, {"added": ["r3"], "replaced": ["r1"]}, {"relabelled": ["r2"]}], [1, 3]),
        ([{"added": ["r1"]}, {"added": ["r2"]}, {"added": ["r3", "gone"]}, {"removed": ["gone"]}], [3]),
    ],
)
def test_the_newest_runs(tmp_path, nights, expected):
    shown = panels(made_lcms(tmp_path, sound(3)[0], history(*nights)))
    assert list(points(shown["Features"], "newest").index) == expected
    assert "QC CV (%)" not in shown


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("features", 25, "25 features against 5"),
        ("ppm", 8.0, "a mass error of +8.0 ppm against"),
        ("drift", -45.0, "a retention-time drift of -45 s against"),
        ("loading", 0.3, "times the raw intensity"),
        ("noise", 0.5, "a QC CV of"),
    ],
)
def test_each_fault_of_the_newest_runs_is_told_once(tmp_path, column, value, words):
    runs, updates = sound(90, new=12, type=["", "", "QC"] * 30)
    runs.loc[78:, column] = value
    (line,) = trends.concerns(made_lcms(tmp_path, runs, updates))
    assert line.startswith("The newest 12 runs stand apart from the earlier ones, with ")
    assert words in line and ";" not in line


def test_a_slow_decline_is_told_only_if_the_order_is_known(tmp_path):
    runs, _ = sound(100)
    runs["loading"] *= np.geomspace(1, 0.15, 100)
    assert trends.concerns(made_lcms(tmp_path / "names", runs)) == []
    (line,) = trends.concerns(made_lcms(tmp_path / "order", runs.assign(order=range(100))))
    assert line.startswith("The last 10 runs stand apart from the first 22 runs, with 0.2")


@pytest.mark.parametrize("count", [3, 8, 20, 200])
def test_a_sound_cohort_raises_no_alarm(tmp_path, count):
    for seed in range(3):
        runs, updates = sound(count, new=seed + 1 if count > 3 else 1, seed=seed, order=range(count))
        assert trends.concerns(made_lcms(tmp_path / str(seed), runs, updates)) == []


@pytest.mark.parametrize(("kind", "features"), [("blank", 5), ("QC", 25)])
def test_blanks_and_qcs_are_not_compared_with_samples(tmp_path, kind, features):
    runs, updates = sound(40, new=4, type=[kind, "", "", ""] * 9 + [kind] * 4)
    runs["features"] = np.where(runs["type"] == kind, features, 60)
    assert trends.concerns(made_lcms(tmp_path, runs, updates)) == []


@pytest.mark.parametrize(("before", "now"), [(30, 55), (6, 3)])
def test_more_peaks_or_a_few_less_raise_no_alarm(tmp_path, before, now):
    runs, updates = sound(20, new=4)
    runs["features"] = [before] * 16 + [now] * 4
    assert trends.concerns(made_maldi(tmp_path, runs, updates)) == []


def test_maldi_spectra(tmp_path):
    runs, updates = sound(30, new=4)
    runs.loc[26:, "ppm"] = 200.0
    result = made_maldi(tmp_path, runs, updates)
    shown = panels(result)
    assert list(shown) == ["Peaks", "Mass error (ppm)", "Total intensity"]
    for axes, truth in zip(shown.values(), [runs["features"], runs["ppm"], runs["loading"] / runs["loading"].median()]):
        assert points(axes).to_numpy() == pytest.approx(truth)
    (line,) = trends.concerns(result)
    assert line.startswith("The newest 4 spectra stand apart from the earlier ones, with a mass error of +200.0 ppm")
    assert latest_updates(result)["added"].tolist() == ["4", "26"]


def test_the_listing_has_the_latest_updates_first(tmp_path):
    runs, _ = sound(12)
    last = {"added": ["r12", "r11", "r10", "r9", "r8"], "removed": ["old"]}
    rows = latest_updates(made_lcms(tmp_path, runs, history({"added": ["r1"]}, *[{"moved": ["r1"]}] * 11, last)))
    assert rows["update"].tolist() == list(range(12, 2, -1))
    assert rows.fillna("").iloc[0].to_dict() == {
        "update": 12,
        "time (UTC)": "2027-01-13 03:15",
        "added": "5",
        "moved": "",
        "removed": "1",
        "runs": "added: r8, r9, r10, r11 and 1 more; removed: old",
    }
    assert latest_updates(made_lcms(tmp_path / "never", runs)) is None


@pytest.mark.parametrize("count", [20, 10_000])
def test_the_page_warns_first_and_stays_small_and_legible(tmp_path, page_of, in_browser, hostile, count):
    place = np.arange(count)
    runs, updates = sound(count, new=6, type=np.where(place % 4, "", "QC"), batch=place // 96, order=place % 96)
    runs.loc[count - 6 :, "features"] = 20
    runs, updates = (it.replace(f"r{count - 5}", hostile) for it in (runs, updates))
    report = page_of(page.render(made_lcms(tmp_path, runs, updates), []))
    assert report.text.partition("Needs a look")[2].startswith("The newest 6 runs stand apart")
    assert f"added: {hostile}" in report.text and "img" not in {tag for tag, _ in report.elements}
    assert len(report.html.partition('id="plot-cohort"')[2].partition("</figure>")[0]) < 700_000
    assert in_browser(report.html) == []
