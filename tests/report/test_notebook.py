import html
import io
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import mslib
from mslib.errors import MslibError, UsageError
from mslib.io.raw.runs import read_scans
from mslib.results.plot_feature import _telling_runs


def titles(figure):
    return dict(axes.get_title("left").split("\n") for axes in figure.axes)


def test_jupyter_shows_a_summary_and_a_figure(filled):
    formatter = pytest.importorskip("IPython.core.formatters").DisplayFormatter()
    summary = formatter.format(filled)[0]["text/html"]
    assert all(
        text in summary
        for text in (html.escape(filled.manifest["summary"][-1]), "<code>gaps</code>", "<code>pca</code>")
    )
    for figure in filled.plot("pca"), filled.plot_feature(0, "run01"):
        assert "image/png" in formatter.format(figure)[0]
        assert np.asarray(Image.open(io.BytesIO(figure._repr_png_()[0])).convert("L")).min() < 50


def test_options_choose_runs_and_colours(faulty):
    def legend(figure):
        return [text.get_text() for text in figure.axes[-1].get_legend().get_texts()]

    assert legend(faulty.plot("warps", runs=["late", "weak"])) == ["late", "weak"]
    assert legend(faulty.plot("pca", by="type")) == ["QC", "blank", "sample"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("warp", {}, "did you mean 'warps'"),
        ("warps", {"run": "late"}, "no option 'run'; did you mean 'runs'"),
        ("warps", {"runs": ["lat"]}, "did you mean 'late'"),
        ("warps", {"runs": []}, "runs is empty"),
        ("pca", {"by": "grup"}, "did you mean 'group'"),
        ("ion_currents", {}, "nothing to show"),
    ],
)
def test_a_wrong_request_says_what_is_right(faulty, name, options, message):
    with pytest.raises(UsageError, match=message):
        faulty.plot(name, **options)


def test_the_shaded_area_is_the_true_amount(filled, raw_study):
    consensus, truth = filled.to_pandas("consensus"), pd.read_parquet(raw_study / "truth.parquet")
    feature = consensus[consensus["n_runs"] == 6].nlargest(1, "intensity").iloc[0]
    ion = truth["ion"][(truth["mz"] - feature["mz"]).abs().idxmin()]
    areas = truth[truth["ion"] == ion].set_index("run")["area"]
    figure = filled.plot_feature(feature["feature_id"])
    assert list(titles(figure)) == list(areas.index)
    for axes, area in zip(figure.axes, areas):
        x, y = axes.collections[0].get_paths()[0].vertices.T
        assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(area, rel=0.15)
        rt, intensity = axes.lines[0].get_data()
        assert rt[intensity.argmax()] == pytest.approx(feature["rt"], abs=4)


def test_filled_and_missing_runs_are_marked(filled):
    values, gaps = filled.to_pandas("mastermap"), filled.to_pandas("gaps")
    value, gap = values[values["filled"]].iloc[0], gaps.iloc[0]
    assert titles(filled.plot_feature(value["feature_id"], value["run"]))[value["run"]].startswith("filled: ")
    assert titles(filled.plot_feature(gap["feature_id"], [gap["run"]])) == {gap["run"]: f"missing: {gap['reason']}"}


def test_of_many_runs_twelve_of_every_kind_are_drawn():
    paths = pd.Series("", [f"{run:03d}" for run in range(100)])
    values = pd.DataFrame({"intensity": range(90), "filled": np.arange(90) < 5}, paths.index[:90])
    chosen = np.array(_telling_runs(values, paths), int)
    assert np.histogram(chosen, [0, 5, 90, 100])[0].tolist() == [3, 6, 3]
    assert {5, 89} <= set(chosen)
    assert _telling_runs(values[:1], paths[:12]) == list(paths.index[:12])


def test_raw_files_that_are_gone_or_never_were(no_jvm, raw_study, faulty, tmp_path):
    runs = [shutil.copy(path, tmp_path) for path in sorted((raw_study / "runs").iterdir())[:2]]
    result = mslib.lcms(no_jvm, runs, tmp_path / "out")
    shutil.move(runs[0], tmp_path / "elsewhere")
    gone, present = result.plot_feature(0).axes
    assert [text.get_text() for text in gone.texts] == ["the file is no longer there"]
    assert len(present.lines[0].get_xdata())
    with pytest.raises(MslibError, match=r"run01\.mzML: the file is no longer there"):
        result.plot_feature(0, "run01")
    with pytest.raises(MslibError, match="a feature list has no spectra"):
        faulty.plot_feature(0)


@pytest.mark.parametrize(("feature_id", "message"), [(10**9, "no feature"), (1.5, "whole"), ("PEPTIDE", "whole")])
def test_an_unknown_feature(filled, feature_id, message):
    with pytest.raises(UsageError, match=message):
        filled.plot_feature(feature_id)


def test_every_scan_counts_though_each_states_a_range_of_its_own(no_jvm, real_data, tmp_path):
    path = next(real_data("lcms/rams_qexactive").glob("LB12HL_AB*"))
    result = mslib.lcms(no_jvm, path, tmp_path, preset="small-molecule")
    feature = result.to_pandas("consensus").nlargest(1, "intensity")["feature_id"].item()
    (axes,) = result.plot_feature(feature).axes
    start, end = axes.get_xlim()
    assert axes.lines[0].get_xdata() == pytest.approx([it.rt for it in read_scans(str(path)) if start <= it.rt <= end])
