"""Small molecules whose isotopes averagine does not predict, from detection to the rows of a result."""

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.chromatogram.detect.features import detect_features
from mslib.params.detect import DetectParams
from mslib.simulate.lcms import write_run
from tests.chromatogram.molecule_runs import ANALYSERS, Ion, library, record

SMALL_MOLECULE = DetectParams(envelope="optional", max_charge=2)


def assert_one_feature_each(ions, analyser, area_error=0.1):
    ions = sorted(ions, key=lambda it: it.lines()[0][0])
    found, _ = detect_features(record(ions, analyser), SMALL_MOLECULE)
    assert found.mz.to_list() == pytest.approx([it.lines()[0][0] for it in ions], rel=1e-5)
    assert found.charge.to_list() == [it.charge for it in ions]
    assert found.intensity.to_list() == pytest.approx([it.area for it in ions], rel=area_error)


@pytest.mark.parametrize("height", [3e4, 1e7])
@pytest.mark.parametrize("analyser", ANALYSERS)
def test_all_isotopes_belong_to_one_feature_at_the_monoisotopic_mz(analyser, height):
    assert_one_feature_each(library(height).values(), analyser)


@pytest.mark.parametrize("analyser", ANALYSERS)
def test_another_compound_that_elutes_two_daltons_up_stays_a_feature(analyser):
    pairs = [
        ("C18H33O2", "C18H35O2", 0.0),  # one double bond fewer
        ("C42H81NO8P", "C42H83NO8P", 0.0),
        ("C5H12NO2S", "C5H12NO2S", 3 * 1.006277),  # deuterated standards
        ("C9H12NO3", "C9H12NO3", 2 * 1.006277),
        ("C8H15ClN5", "C8H15ClN5", 5 * 1.006277),
        ("C4H10N3O2", "C4H10N3O2", 2 * 1.003355),  # 13C2
    ]
    ions = [
        ion
        for k, (first, second, label) in enumerate(pairs)
        for ion in (Ion(first, 30.0 * (k + 1)), Ion(second, 30.0 * (k + 1), 6e5, label=label))
    ]
    assert_one_feature_each(ions, analyser, area_error=0.15)


def test_standards_with_nitrogen_15_stay_features_on_an_orbitrap():
    labels = {"C6H10N3O2": 0.997035, "C5H11N2O3": 2 * 0.997035, "C5H10NO2": 1.003355 + 0.997035}
    ions = [
        Ion(formula, 50.0 * (k + 1), height, label=shift)
        for k, (formula, label) in enumerate(labels.items())
        for height, shift in ((1e6, 0.0), (4e5, label))
    ]
    assert_one_feature_each(ions, "orbitrap")


def test_a_compound_at_the_mass_of_chlorine_37_that_elutes_a_little_later_stays_a_feature():
    ions = [Ion("C15H22NO2", 100.0), Ion("C15H22NO2", 102.5, 4e5, label=1.99705), *library(1e5).values()]
    found, _ = detect_features(record(ions, "orbitrap"), SMALL_MOLECULE)
    assert found.rt[found.mz.between(248.1, 250.2) & found.rt.between(95, 105)].to_list() == pytest.approx(
        [100, 102.5], abs=0.3
    )


def test_a_filled_value_is_on_the_scale_of_the_detected_ones(no_jvm, tmp_path):
    ions = library(3e5)
    faint = ions["bromoxynil"]._replace(height=4e3)
    for run in range(4):
        write_run(str(tmp_path / f"r{run}.mzML"), record(ions.values(), "orbitrap", run))
    write_run(str(tmp_path / "r4.mzML"), record((ions | {"bromoxynil": faint}).values(), "orbitrap", 4))
    out, settings = tmp_path / "out", {"detect.min_height": 2e4}
    runs = sorted(map(str, tmp_path.glob("*.mzML")))
    mslib.lcms(no_jvm, runs, out, preset="small-molecule", fill=True, settings=settings)
    values = pd.read_parquet(out / "mastermap")
    assert values.feature_id.nunique() == len(ions)
    (filled,) = values[values.filled].itertuples()
    assert filled.intensity == pytest.approx(faint.area, rel=0.25)


def write_lists(folder, charges, odd_charges):
    """Runs of 200 ions. The odd charges are those of the 6 weakest ions, in each run."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    mz, rt, level = rng.uniform(100, 900, 200), rng.uniform(30, 900, 200), np.geomspace(1e4, 1e7, 200)
    for run, odd in enumerate(odd_charges):
        errors = rng.normal(size=(3, 200))
        columns = {"mz": mz * (1 + 1e-6 * errors[0]), "rt": rt + errors[1], "intensity": level * (1 + 0.1 * errors[2])}
        frame = pd.DataFrame(columns).assign(charge=np.r_[[odd] * 6, np.resize(charges, 194)])
        frame.to_csv(folder / f"r{run}.csv", index=False)
    return sorted(map(str, folder.iterdir()))


@pytest.mark.parametrize("how", ["fresh", "add", "merge"])
def test_a_small_molecule_with_different_charges_in_different_runs_is_one_row(no_jvm, tmp_path, how):
    runs, out = write_lists(tmp_path / "runs", [1, 1, 1, 0, 1, 1, 1, 1, 2], [1, 1, 0, 2, 2, 2]), tmp_path / "out"
    if how == "merge":
        mslib.lcms(no_jvm, runs[:3], tmp_path / "a")
        mslib.lcms(no_jvm, runs[3:], tmp_path / "b")
        mslib.merge(no_jvm, [tmp_path / "a", tmp_path / "b"], out)
    else:
        mslib.lcms(no_jvm, runs[: 3 if how == "add" else 6], out)
    if how == "add":
        mslib.lcms(no_jvm, runs[3:], out, add=True)
    rows = pd.read_parquet(out / "consensus")
    assert rows.n_runs.to_list() == [6] * 200
    assert (rows.charge == 2).sum() == 6 + 194 // 9


def test_peptides_of_different_charge_stay_apart(no_jvm, tmp_path):
    mslib.lcms(no_jvm, write_lists(tmp_path / "runs", [2, 2, 3, 1], [2, 2, 2, 3, 3, 3]), tmp_path / "out")
    assert sorted(pd.read_parquet(tmp_path / "out" / "consensus").n_runs) == [3] * 12 + [6] * 194
