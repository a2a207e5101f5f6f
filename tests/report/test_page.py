import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import mslib
from mslib.report import page, sections
from mslib.results.result import as_stored
from mslib.simulate.lcms import Study

OF_A_MASTERMAP = {
    *("ion_currents", "feature_map", "warps", "mass_errors", "similarity", "link_q"),
    *("intensities", "missing_values", "cvs", "completeness", "pca", "cohort"),
}


def test_a_sound_study_has_every_plot_and_no_concern(filled, page_of):
    report = page_of(filled)
    assert report.plots == OF_A_MASTERMAP == set(filled.plots)
    assert "No run failed or stands out" in report.text
    assert "no signal" in report.texts  # a reason for gaps, in the legend
    width = re.search(r"Peak width at half height([\d.]+) sdetect.peak_width", report.text)
    assert float(width[1]) == pytest.approx(Study.peak_width, rel=0.2)
    assert "link.max_q0.01" in report.text


def test_the_page_needs_nothing_outside_itself(faulty, page_of):
    report = page_of(faulty)
    assert len(set(report.ids)) == len(report.ids)
    links = [value for _, it in report.elements for key, value in it.items() if key in ("href", "src", "xlink:href")]
    links += re.findall(r"url\((.*?)\)", report.html)
    assert links
    assert all(link.startswith("data:image/png") or link[1:] in report.ids for link in links)
    assert "default-src 'none'" in report.html[:400]


def test_names_stay_text(faulty, page_of, hostile):
    for report in page_of(faulty), page_of(faulty._repr_html_()):
        assert not {"img", "script"} & {tag for tag, _ in report.elements}
    assert hostile in page_of(faulty).texts


def test_findings_come_first_and_name_each_fault(faulty, page_of):
    findings = page_of(faulty).text.partition("Needs a look")[2].partition("Estimated from the data")[0]
    assert findings.startswith("broken (left out): ")
    assert all(f"{run}: " in findings for run in ("sparse", "weak", "late", "offset", "short"))
    assert "sparse: " in page_of(faulty._repr_html_()).text


def test_a_plot_that_fails_costs_only_itself(no_jvm, raw_study, tmp_path, monkeypatch):
    def broken(*_):
        raise ZeroDivisionError("<no>")

    monkeypatch.setattr("mslib.report.plots.components.principal_components", broken)
    result = mslib.lcms(no_jvm, sorted((raw_study / "runs").iterdir())[:3], tmp_path)
    html = (tmp_path / "report.html").read_text("utf-8")
    assert "lacks the plot &#x27;pca&#x27; (ZeroDivisionError: &lt;no&gt;)" in html
    assert 'id="plot-warps"' in html
    assert any("lacks the plot 'pca'" in line for line in result.manifest["warnings"])
    assert len(result.to_pandas("consensus"))


@pytest.mark.parametrize("sizes", [(50,), (0,), (0, 0), (1, 1), (50, 0)], ids=str)
def test_one_run_or_hardly_any_features(no_jvm, tmp_path, page_of, sizes):
    paths = [tmp_path / f"run{run}.csv" for run in range(len(sizes))]
    for run, size in enumerate(sizes):
        Study(peptides=100).feature_list(run).drop(columns="ion").head(size).to_csv(paths[run], index=False)
    report = page_of(mslib.lcms(no_jvm, paths, tmp_path / "out"))
    assert ("feature_map" in report.plots) == any(sizes)
    assert ("no features" in report.text) == (0 in sizes)
    assert not re.search(r"\bnan\b", report.text, re.IGNORECASE)


def test_pda_and_screen(no_jvm, raw_study, tmp_path, page_of):
    runs = sorted((raw_study / "runs").iterdir())
    shared = OF_A_MASTERMAP - {"link_q", "ion_currents"}
    assert page_of(mslib.pda(no_jvm, runs[:3], tmp_path / "pda")).plots >= shared | {"time_shifts"}
    report = page_of(mslib.screen(no_jvm, runs[:1], tmp_path / "screen"))
    assert "mqi_mixture" in report.plots
    assert "mathdefault" not in report.text


def test_merge_and_the_analyses(no_jvm, faulty, filled, tmp_path, page_of):
    assert page_of(mslib.merge(no_jvm, [faulty, filled], tmp_path / "merged")).plots == OF_A_MASTERMAP
    shutil.copytree(filled.path, tmp_path / "copy")
    mslib.profile(no_jvm, tmp_path / "copy")
    report = page_of(mslib.classify(no_jvm, tmp_path / "copy", by="group"))
    assert report.plots >= OF_A_MASTERMAP | {"clusters", "ranking"}
    assert "lcms, then profile, then classify" in report.text


def test_maldi(no_jvm, real_data, tmp_path, page_of):
    samples = real_data("maldi/fiedler16_samples.csv")
    report = page_of(mslib.maldi(no_jvm, real_data("maldi/fiedler16"), tmp_path, samples=samples))
    assert report.plots >= {"spectra", "mz_warps", "pca", "cohort"}
    assert set(pd.read_csv(samples)["group"]) <= set(report.texts)  # the legend of the PCA


def test_failures_are_appended_to_the_list_and_not_remembered(filled, monkeypatch, page_of):
    stored, failures = as_stored(filled), ["an earlier warning"]
    with monkeypatch.context() as patch:
        patch.setattr("mslib.report.plots.components.principal_components", lambda _: 1 / 0)
        assert "an earlier warning" not in page.render(stored, failures)
    assert len(failures) == 2
    assert "lacks the plot 'pca'" in failures[1]
    page_of(page.render(stored, failures))
    assert len(failures) == 2


def test_every_section_is_listed():
    declaring = [it for it in Path(sections.__file__).parent.rglob("*.py") if "\nSECTION = " in it.read_text("utf-8")]
    assert len(set(sections.SECTIONS)) == len(declaring)


def test_the_report_neither_takes_nor_changes_the_users_settings(filled):
    usual = page.render(as_stored(filled), [])
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black", "svg.image_inline": False}):
        before = dict.copy(matplotlib.rcParams)
        assert page.render(as_stored(filled), []) == usual
        assert dict.copy(matplotlib.rcParams) == before


def test_plots_have_names_of_their_own_and_the_manual_gives_them():
    names = [plot.name for section in sections.SECTIONS for plot in section.plots]
    assert len(set(names)) == len(names)
    manual = (Path(__file__).resolve().parents[2] / "docs" / "report.md").read_text("utf-8")
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_warming_up_loads_neither_spark_nor_pyplot_nor_numba():
    script = "import sys; from mslib.report.page import warm_up; warm_up(); print(*sys.modules)"
    loaded = set(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split())
    assert "mslib.report.plots.maldi" in loaded
    assert not loaded & {"pyspark", "matplotlib.pyplot", "numba"}
