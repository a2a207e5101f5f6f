import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from mslib.report.estimates import estimates
from mslib.report.figure import compact, fixed_figure, shorten
from mslib.report.plots.components import principal_components
from mslib.report.plots.quantities import cvs_of
from mslib.report.plots.similarity import lay_out
from mslib.report.run_checks import measures_of, outliers, stands_out
from mslib.report.sample import quantiles, sample_of
from mslib.report.svg import as_svg
from mslib.results.result import as_stored


def test_each_fault_is_found_in_its_run_and_in_no_other(faulty):
    stored = as_stored(faulty)
    found, runs = {run: "; ".join(why) for run, why in outliers(stored).items()}, measures_of(stored)
    expected = {"sparse": "few features", "weak": "weaker", "late": "later", "offset": "offset of +", "short": "after"}
    assert set(found) == set(expected)
    assert all(words in found[run] for run, words in expected.items())
    usual = runs.median()
    assert runs.at["late", "drift"] - usual["drift"] == pytest.approx(100, abs=10)
    assert runs.at["offset", "offset"] - usual["offset"] == pytest.approx(25, abs=5)
    assert 2 ** runs.at["weak", "loading"] == pytest.approx(0.1, rel=0.5)


def test_a_run_stands_out_only_if_far_and_rare():
    assert stands_out(pd.Series([0, 0.1, -0.1, 0, 3]), 1).to_dict() == {4: 3}
    assert stands_out(pd.Series([0, 0.01, -0.01, 0, 0.5]), 1).empty
    assert stands_out(pd.Series([-3, -1.5, 0, 1.5, 3]), 1).empty


def test_counts_and_cvs_are_those_of_the_tables(filled, faulty):
    values, counts = filled.to_pandas("mastermap"), sample_of(as_stored(filled)).counts
    assert counts["filled"].to_dict() == values.groupby("run")["filled"].sum().to_dict()
    assert set(counts.sum(axis=1)) == {values["feature_id"].nunique()}

    values = faulty.to_pandas("mastermap").merge(faulty.to_pandas("samples"))
    values = values[(values.groupby("feature_id")["run"].transform("size") >= 8) & (values["type"] != "blank")]
    replicates, found = values.groupby(["feature_id", "sample"])["intensity_normalized"], cvs_of(as_stored(faulty))
    assert np.sort(found["replicates"][1]) == pytest.approx(np.sort((replicates.std() / replicates.mean()).dropna()))
    assert len(found["QC runs"][1]) == faulty.to_pandas("consensus")["qc_cv"].count()


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-9, 9) | st.just(np.nan)), st.integers(0, 1)
)
def test_quantiles_are_numpys(matrix, axis):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = np.nanquantile(matrix, [0.25, 0.5, 1], axis)
    np.testing.assert_allclose(quantiles(matrix, [0.25, 0.5, 1], axis), expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(40, 7), (7, 40)])
def test_principal_components_are_those_of_the_svd(shape):
    levels = np.random.default_rng(0).normal(size=shape)
    _, sizes, directions = np.linalg.svd(levels - levels.mean(axis=1, keepdims=True), full_matrices=False)
    scores, shares = principal_components(levels)
    assert np.abs(scores) == pytest.approx(np.abs(directions[:2].T * sizes[:2]))
    assert shares == pytest.approx(sizes[:2] ** 2 / np.sum(sizes**2))


def test_the_tree_keeps_joined_runs_together():
    nodes = {"run": ["a", "b", "c", None, None], "left": [None] * 3 + [0, 3], "right": [None] * 3 + [2, 1]}
    runs, (heights, places) = lay_out(pd.DataFrame(nodes | {"similarity": [None] * 3 + [0.9, 0.6]}))
    assert list(runs) == ["a", "c", "b"]
    np.testing.assert_allclose(heights, [0, 0.1, 0.1, 0, np.nan, 0.1, 0.4, 0.4, 0, np.nan])
    np.testing.assert_allclose(places, [0, 0, 1, 1, np.nan, 0.5, 0.5, 2, 2, np.nan])


def test_short_names_keep_what_tells_them_apart():
    assert shorten(["ko15", "ko16"]) == ["ko15", "ko16"]
    assert shorten([f"20261220_QE_plasma_{n}_top10" for n in ("A11", "A12")]) == ["…A11…", "…A12…"]
    assert shorten(["abcdefghijklmnop", "z"], 8) == ["abc…mnop", "z"]
    assert [compact(value) for value in (0, 0.01, 999, 1500, -2e7)] == ["0", "0.01", "999", "1.5k", "−20M"]


def test_what_the_user_set_is_not_called_an_estimate():
    record = {
        "estimated": {"link": {"mz_tolerance": "5ppm", "rt_tolerance": 12.345, "rt_scatter": None}, "new": 1234.5},
        "parameters": {"link.mz_tolerance": "5ppm", "link.rt_tolerance": "auto"},
    }
    expected = [["Retention-time tolerance for linking features", "12.3 s", "link.rt_tolerance"], ["new", "1,234", ""]]
    assert estimates(record).to_numpy().tolist() == expected


def test_many_dots_become_one_path_with_each_in_its_place():
    figure, axes = fixed_figure(width=2, height=1, left=0, right=0, top=0, bottom=0)
    x = np.arange(200.0)
    axes.plot(x, np.where(x == 7, np.nan, 1), "o", markeredgewidth=0)
    axes.set(xlim=(0, 288), ylim=(0, 4))  # 144 by 72 points
    (path,) = re.findall(r'<path d="([^"]*)"[^>]*stroke-linecap: round', as_svg(figure, "dots"))
    strokes = np.array(re.findall(r"[\d.]+", path), float).reshape(-1, 4)
    np.testing.assert_allclose(strokes, [[it / 2, 54, it / 2, 54] for it in x if it != 7])
