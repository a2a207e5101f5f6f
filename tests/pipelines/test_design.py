"""The design as jobs, exports and plots use it, and `--subset`."""

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.errors import UsageError
from mslib.params.mastermap import NormalizeParams
from mslib.pipelines.intensity_matrix import design_of
from mslib.results.result import as_stored
from mslib.steps.batch_design import read_design
from mslib.steps.findings import Findings
from tests.io.maldi.maldi_files import write_imzml
from tests.pipelines.made_results import make_result
from tests.pipelines.studies import small_study, write_lists

pytestmark = pytest.mark.usefixtures("no_report")
NAN = np.nan


def msstats(tmp_path, values, sheet):
    ions = pd.DataFrame({"mz": 500.0, "charge": 2, "rt": 60.0 * np.arange(len(values))})
    ions = ions.assign(sequence="PEK", peptidoform="PEK", protein="P")
    result = make_result(tmp_path / "out", ions, np.array(values), pd.DataFrame(sheet), parts=1)
    return result, pd.read_csv(mslib.export(None, result, tmp_path / "out.csv", format="msstats"), dtype=str)


def test_fractions_in_exports(tmp_path):
    """One ion, which is one feature in fraction 2 and another in fraction 5."""
    sheet = {"run": list("abcdef"), "sample": list("sssstt"), "fraction": list("252525"), "group": "x"}
    result, table = msstats(tmp_path, [[10, NAN, 30, NAN, NAN, NAN], [NAN, 20, 99, 40, NAN, 60]], sheet)
    assert list(table)[6:] == ["Condition", "BioReplicate", "Run", "Fraction", "TechReplicate", "Intensity"]
    assert sorted(map(" ".join, table.to_numpy()[:, 7:])) == [
        "s a 2 1 10.0", "s b 5 1 20.0", "s c 2 2 30.0", "s d 5 2 40.0", "t f 5 1 60.0",
    ]  # fmt: skip
    oms = pytest.importorskip("pyopenms")
    path = mslib.export(None, result, tmp_path / "out.consensusXML", format="consensusxml")
    oms.ConsensusXMLFile().load(path, loaded := oms.ConsensusMap())
    files = oms.ExperimentalDesign.fromConsensusMap(loaded).getMSFileSection()
    assert sorted((it.fraction_group, it.fraction) for it in files) == [(g, f) for g in (1, 2, 3) for f in (1, 2)]


def test_small_intensities_are_lifted_over_the_floor_of_msstats(tmp_path):
    _, table = msstats(tmp_path, [[0.002, 0.5, 0]], {"run": list("abc"), "sample": list("abc")})
    np.testing.assert_allclose(table["Intensity"].astype(float), [2, 500, NAN])


@pytest.mark.parametrize(
    ("labels", "is_centred"),
    [
        ({"condition": list("xyxyxyxyxyxy")}, True),
        ({"condition": list("xxxxxxyyyyyy")}, False),
        ({"factor value[a]": list("xyxyxyxyxyxy"), "factor value[b]": list("ppppppqqqqqq")}, False),
        ({"fraction": list("121212121212")}, True),
        ({"fraction": list("111111222222")}, False),
    ],
)
def test_batches_are_not_centred_where_that_removes_a_factor(labels, is_centred):
    sheet = pd.DataFrame({"run": list("abcdefghijkl"), "batch": list("111111222222"), **labels})
    design = read_design(Findings(), sheet, np.ones(12, bool), NormalizeParams())
    assert design.is_corrected.tolist() == [is_centred] * 12


def runs_of(result):
    return result.to_pandas("runs")["run"].tolist()


def test_subset_in_a_cohort_that_grows(no_jvm, tmp_path):
    study, out = small_study(runs=4, peptides=60), tmp_path / "out"
    write_lists(tmp_path / "runs", study)
    a, b, c, _ = map(study.name, range(4))

    def lcms(*described, **options):
        (tmp_path / "sheet.csv").write_text("run,condition\n" + "".join(f"{run},x\n" for run in described))
        return mslib.lcms(no_jvm, tmp_path / "runs", out, samples=tmp_path / "sheet.csv", subset=True, **options)

    result = lcms(a, b, "planned")
    assert runs_of(result) == [a, b] and not result.manifest["left_out"]
    assert result.manifest["summary"][-1].endswith("It describes 2 runs: 2 samples, 1 condition.")
    assert runs_of(lcms("planned", add=True)) == [a, b]
    assert runs_of(lcms(c, "planned", add=True)) == [a, b, c]
    assert design_of(as_stored(out), str(tmp_path / "sheet.csv"), subset=True)["run"].tolist() == [c]
    with pytest.raises(UsageError, match="needs --samples"):
        mslib.lcms(no_jvm, tmp_path / "runs", out, subset=True)


def test_subset_of_the_spectra_in_one_file(no_jvm, tmp_path):
    mz = np.linspace(1000, 2000, 2000)
    peaks = sum(100 * np.exp(-0.5 * ((mz - centre) / 2) ** 2) for centre in range(1100, 2000, 100))
    noise = np.random.default_rng(0).uniform(1, 2, (3, len(mz)))
    write_imzml(tmp_path / "image.imzML", {(x + 1, 1): (mz, peaks + noise[x]) for x in range(3)})
    first, second, third = runs_of(mslib.maldi(no_jvm, tmp_path / "image.imzML", tmp_path / "all"))

    def maldi(*described, add):
        sheet = pd.DataFrame({"run": described})
        return mslib.maldi(no_jvm, tmp_path / "image.imzML", tmp_path / "out", samples=sheet, subset=True, add=add)

    assert runs_of(maldi(first, second, "planned", add=False)) == [first, second]
    assert runs_of(maldi(first, add=True)) == [first, second]
    result = maldi(third, add=True)
    assert runs_of(result) == [first, second, third]
    table = pd.read_csv(mslib.export(None, result, tmp_path / "out.csv", format="msstats"))
    assert result.to_pandas("peaks")["intensity"].max() < 1 < table["Intensity"].min()


def test_the_report_colours_by_condition_and_marks_controls():
    from mslib.report.plots.components import _default_grouping

    labels = {"operator": list("ppqqq"), "factor value[a]": [*"xxyy", None], "type": [None] * 4 + ["QC"]}
    by, sheet = _default_grouping(pd.DataFrame({"sample": list("abcde"), **labels}))
    assert sheet[by].tolist() == ["x", "x", "y", "y", "QC"]
