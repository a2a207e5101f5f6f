"""Normalisation of studies in which most features change. The truth is each run's loading and each ion's change."""

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.align.rt.warp import Warp
from mslib.align.standards import Windows, candidates, locate, run_offsets
from mslib.errors import UsageError
from mslib.params.base import Tolerance
from mslib.params.lcms import LcmsParams
from mslib.params.resolve import resolve
from mslib.stats.unchanged import Level
from mslib.steps.findings import Findings
from mslib.steps.normalize.checks import check_conditions
from mslib.steps.normalize.relevel import _in_agreement

COUNT, PROTON = 500, 1.007276
LOADING = [1.0, 1.2, 0.8, 0.9, 1.1, 1.3]  # the odd runs are baits
SPIKES = ["PEPTIDEK", "ELVISLIVESK", "SAMPLER"]  # the first ions; their monoisotopic masses follow
MASSES = np.array([927.45493, 1228.72786, 802.40072])
BY_MZ = f"{MASSES[0] / 2 + PROTON:.4f}, {MASSES[1] / 2 + PROTON:.4f}@600"
_rng = np.random.default_rng(0)
IONS = pd.DataFrame(
    {
        "mz": [*(MASSES / 2 + PROTON), *_rng.uniform(300, 1200, COUNT - 3)],
        "rt": [300, 600, 900, *_rng.uniform(60, 1800, COUNT - 3)],
        "charge": 2,
        "intensity": _rng.lognormal(13, 1, COUNT),
    }
)
IS_SPIKE = np.arange(COUNT) < 3
ENRICHED = np.where((_rng.random(COUNT) < 0.6) & ~IS_SPIKE, 2 ** _rng.uniform(2, 5, COUNT), 1.0)
ALL_RISE = np.where(IS_SPIKE, 1.0, 4.0)


def write(folder, fold, runs=range(4), gain=1.0, lacking=()):
    folder.mkdir(exist_ok=True)
    for run in runs:
        rng = np.random.default_rng(run + 1)
        intensity = IONS["intensity"] * gain * LOADING[run] * fold ** (run % 2) * rng.lognormal(0, 0.03, COUNT)
        mz, rt = IONS["mz"] * rng.normal(1, 1e-6, COUNT), IONS["rt"] + rng.normal(3 * run, 1, COUNT)
        features = IONS.assign(mz=mz, rt=rt, intensity=intensity)
        features[~(IS_SPIKE & (run in lacking))].to_csv(folder / f"r{run}.csv", index=False)
    return folder


def sheet(runs=4, **columns):
    return pd.DataFrame({"run": [f"r{it}" for it in range(runs)], "group": ["beads", "bait"] * (runs // 2), **columns})


def lcms(engine, folder, anchors="", settings=None, out="out", **options):
    settings = {"normalize.anchors": anchors} | (settings or {})
    return mslib.lcms(engine, folder, folder.parent / out, settings=settings, **options)


def levels(result, chosen):
    """For each run, the median log2 of these ions' normalised intensity over their true amount in the controls."""
    values = result.to_pandas("mastermap")
    warps = {run: Warp.from_table(it) for run, it in result.to_pandas("warps").groupby("run")}
    for run, own in values.groupby("run"):
        assert np.allclose(own["intensity_normalized"], own["intensity"] * warps[run].scale(own["rt"]), rtol=1e-5)
    values = pd.merge_asof(values.sort_values("mz"), IONS.reset_index().sort_values("mz"), on="mz", direction="nearest")
    values = values[chosen[values["index"]]]
    return np.log2(values["intensity_normalized"] / values["intensity_y"]).groupby(values["run"]).median().to_numpy()


def said(result, text, where="warnings"):
    return any(text in it for it in result.manifest[where])


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Drawing it takes most of such a small job's time."""
    monkeypatch.setattr("mslib.report.page.render", lambda *_, **__: "")


def test_the_background_of_a_pull_down_is_level_though_no_landmark_is_of_it_and_stays_so(no_jvm, tmp_path):
    runs, options = write(tmp_path / "runs", ENRICHED), {"settings": {"align.landmarks": 160}, "add": True}
    result = lcms(no_jvm, runs, samples=sheet(), **options)
    before = levels(result, ENRICHED == 1)
    assert np.ptp(before) < 0.03
    assert before.mean() == pytest.approx(np.log2(LOADING[:4]).mean(), abs=0.03)
    assert said(result, "Most features differ", "summary")
    assert not said(result, "ormalisation")
    after = levels(lcms(no_jvm, write(runs, ENRICHED, [4, 5]), samples=sheet(6), **options), ENRICHED == 1)
    assert np.array_equal(after[:4], before)
    assert np.ptp(after) < 0.05


def test_two_like_modes_give_a_warning_without_a_sheet(no_jvm, tmp_path):
    result = lcms(no_jvm, write(tmp_path / "runs", np.where(ENRICHED > 1, 4.0, 1.0)))
    assert np.ptp(levels(result, ENRICHED == 1)) < 0.03
    assert said(result, "cannot settle")


def test_the_majority_can_be_asked_for_and_the_move_is_warned_of(no_jvm, tmp_path):
    result = lcms(
        no_jvm, write(tmp_path / "runs", ENRICHED), samples=sheet(), settings={"normalize.method": "majority"}
    )
    assert np.ptp(levels(result, ENRICHED == 1)) > 2
    assert said(result, "Normalisation raised 'beads'")


def test_features_anchor_a_study_in_which_all_else_changes_and_the_runs_that_are_added(no_jvm, tmp_path):
    runs = write(tmp_path / "runs", ALL_RISE)
    result = lcms(no_jvm, runs, BY_MZ + ",150.5", samples=sheet(), add=True)
    before = levels(result, ~IS_SPIKE)
    assert before - before[0] == pytest.approx([0, 2, 0, 2], abs=0.12)
    assert said(result, "anchored to 464.7347 (1 ion), 615.3712@600 (1 ion)", "summary")
    assert said(result, "matches 150.5 of normalize.anchors")
    assert not said(result, "Normalisation raised")
    result = mslib.lcms(no_jvm, write(runs, ALL_RISE, [4, 5], 3.0, [4]), tmp_path / "out", samples=sheet(6), add=True)
    after = levels(result, ~IS_SPIKE)
    assert np.array_equal(after[:4], before)
    assert after[5] == pytest.approx(before[1], abs=0.12)
    assert said(result, "No anchor was found in r4.")


def test_proteins_and_peptides_anchor_runs_in_which_they_were_not_identified(no_jvm, tmp_path):
    evidence = {
        "Sequence": SPIKES,
        "Modified sequence": [f"_{it}_" for it in SPIKES],
        "Proteins": ["sp|P1|ADH_YEAST", "CON__X;ENO_YEAST", "P3"],
        "m/z": IONS["mz"][:3],
        "Retention time": IONS["rt"][:3] / 60,
        "MS/MS scan number": [1, 2, 3],
    }
    constant = {"Raw file": "r0", "Charge": 2, "PEP": 1e-4, "Type": "MULTI-MSMS", "Score": 100, "Reverse": ""}
    pd.DataFrame(evidence | constant).to_csv(ids := tmp_path / "evidence.txt", sep="\t", index=False)
    result = lcms(no_jvm, write(tmp_path / "runs", ALL_RISE, range(2)), ["p1", "SAMPLER", "*_YEAST"], ids=ids)
    assert np.diff(levels(result, ~IS_SPIKE)) == pytest.approx(2, abs=0.12)
    assert said(result, "p1 (1 ion), SAMPLER (1 ion), *_YEAST (1 ion)", "summary")


def test_anchors_do_not_scale_one_fraction_to_another(no_jvm, tmp_path):
    runs = write(write(tmp_path / "runs", ALL_RISE, [0, 1]), ALL_RISE, [2, 3], gain=8.0)
    found = levels(lcms(no_jvm, runs, BY_MZ, samples=sheet(fraction=[1, 1, 2, 2], sample=list("abab"))), IS_SPIKE)
    assert found == pytest.approx(np.repeat(np.log2(LOADING[:4]).reshape(2, 2).mean(axis=1) + [0, 3], 2), abs=0.1)


@pytest.mark.parametrize(("anchors", "message"), [("150.5", "nothing that the runs share"), ("P1", "--ids")])
def test_anchors_that_cannot_be_used_stop_the_job(no_jvm, tmp_path, anchors, message):
    with pytest.raises(UsageError, match=message):
        lcms(no_jvm, write(tmp_path / "runs", ALL_RISE, range(2)), anchors)


@pytest.mark.parametrize(
    "settings",
    [*({"anchors": it} for it in ("445.1@", "-3", "P1@30", "445.1 446.2")), {"anchors": 1, "method": "none"}],
)
def test_wrong_anchors_are_refused_before_the_job(settings):
    with pytest.raises(UsageError, match=r"normalize\.anchors"):
        resolve(LcmsParams, settings={"normalize": settings})


def test_a_run_that_lacks_a_standard_does_not_take_its_isomer():
    standard = pd.DataFrame({"anchor": ["a"], "mz": 200.0, "rt": np.nan, "charge": 0})
    both, windows = (
        pd.DataFrame({"mz": 200.0, "rt": [100, 400], "intensity": [9, 1]}),
        Windows(Tolerance(5, "ppm"), 9, 9),
    )
    found = [candidates(it, Warp.identity(0, 500), standard, windows) for it in (both, both, both, both[1:], both[:0])]
    assert np.allclose(np.exp(locate(found, standard, windows)[1][:, 0]), [9, 9, 9, np.nan, np.nan], equal_nan=True)


def test_replicates_that_chose_between_two_modes_take_the_same():
    found = {
        at: (np.array([it]), Level(0, rival)) for at, (it, rival) in enumerate([(0, 1.4), (0.1, 1.4), (1.6, -1.4)])
    }
    agreed = _in_agreement(found, {0: 1.4, 1: 1.5, 2: 1.6})
    assert [it[0] for it, _ in agreed.values()] == pytest.approx([0, 0.1, 0.2])


def test_a_missing_or_wrong_standard_does_not_move_a_run():
    table = np.add.outer([-1.0, 0.0, 1.0, np.nan], [10, 20, 30, 40])
    table[0, 3], table[2, 0] = np.nan, 15
    assert np.allclose(run_offsets(table, np.full(4, np.nan))[0], [-1, 0, 1, np.nan], atol=0.01, equal_nan=True)


@pytest.mark.parametrize(
    ("factors", "columns", "warns"),
    [
        ([1, 3, 1.1, 2.8, 0.9, 3.2], {}, True),
        ([1, 1.3, 1, 1.3, 1, 1.3], {}, False),  # too small to matter
        ([0.5, 1, 1, 4, 2, 1.5], {}, False),  # within the scatter of the loading
        ([1, 3, 1, 3, 1, 3], {"fraction": [1, 2] * 3}, False),
        ([1, 3, 1, 3, 1, 3], {"type": ["", "blank"] * 3}, False),
    ],
)
def test_a_move_of_one_condition_is_warned_of(factors, columns, warns):
    runs = sheet(6, sample=list("abcdef"), **columns)
    check_conditions(findings := Findings(), runs, dict(zip(runs["run"], np.log(factors))), is_anchored=False)
    assert [it.split(".")[0] for it in findings.warnings] == ["Normalisation raised 'bait' 3"] * warns
