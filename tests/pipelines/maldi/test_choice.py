"""`mslib maldi` chooses its steps from the kind of the spectra."""

import json

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.errors import UsageError
from mslib.pipelines.maldi import choice
from tests.io.maldi.maldi_files import write_imzml, write_text
from tests.spectrum.profiles import LIPIDS, PEPTIDES, flight_axis, linear, profile, reflector, without_zeros

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def run(no_jvm, tmp_path):
    def job(spectra=(), out="out", folder="spectra", **options):
        for name, spectrum in dict(spectra).items():
            write_text(tmp_path / folder / f"{name}.csv", *spectrum)
        return mslib.maldi(no_jvm, tmp_path / folder, tmp_path / out, **options)

    return job


def short(seed=0, **options):
    return profile(flight_axis(1090, 1310, 0.04), PEPTIDES[1:3], seed=seed, **options)


def distances(result, ions):
    return np.abs(result.to_pandas("consensus")["mz"].to_numpy()[:, None] - ions).min(axis=0)


def messages(result):
    return result.to_pandas("runs").set_index("run")["message"].fillna("")


def test_the_same_command_changes_nothing_and_another_gets_the_right_advice(run):
    first = run({"a": short()})
    assert first.manifest["parameters"]["peaks.method"] == "bayes"
    assert first.manifest["estimated"]["spectra.kind"] == "reflector"
    assert "reflector profiles" in first.manifest["summary"][0]
    assert run().manifest == run(settings={"spectra.kind": "reflector"}).manifest == first.manifest
    for settings in ({"peaks.method": "local-maximum"}, {"smooth.half_window": 20}):
        with pytest.raises(UsageError, match="differs in its parameters"):
            run(settings=settings)
    with pytest.raises(UsageError, match="Use --add"):
        run({"b": short(1)})
    assert len(run(add=True, settings={"spectra.kind": "auto"}).to_pandas("runs")) == 2


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"settings": {"peaks.snr": 7}}, {"peaks.method": "local-maximum", "peaks.snr": 7, "transform.method": "none"}),
        ({"settings": {"transform.method": "sqrt"}}, {"peaks.method": "local-maximum", "transform.method": "sqrt"}),
        ({"settings": {"bin.tolerance": "2000ppm"}}, {"peaks.method": "bayes", "bin.tolerance": "2000ppm"}),
        ({"preset": "maldiquant-2016"}, {"transform.method": "sqrt", "smooth.half_window": 20, "peaks.snr": 2}),
    ],
)
def test_a_setting_wins(run, options, expected):
    assert run({"a": short()}, **options).manifest["parameters"].items() >= expected.items()


@pytest.mark.parametrize(
    ("mz", "ions", "power", "why"),
    [
        (flight_axis(850, 1900, 0.2), PEPTIDES, 4000, "too far apart"),
        (flight_axis(1290, 1308, 0.03), PEPTIDES[2:3], 12_000, "too short"),
        (flight_axis(690, 790, 0.002), [700.35, 700.39, 760.38], 120_000, "too narrow"),
        (flight_axis(450, 900, 0.02), LIPIDS, 12_000, "not those of peptides"),
        (flight_axis(100, 450, 0.01), [180.06, 195.09, 304.15], 8000, "not those of peptides"),
    ],
)
def test_what_the_model_does_not_suit_gets_local_maxima(run, mz, ions, power, why):
    result = run({seed: profile(mz, ions, power, seed=seed) for seed in range(2)})
    assert why in result.manifest["summary"][0]
    assert (distances(result, ions) < np.array(ions) / power / 2).all()
    assert len(result.to_pandas("consensus")) <= 6 * len(ions)


def test_a_large_image_gets_local_maxima(no_jvm, tmp_path, monkeypatch):
    monkeypatch.setattr(choice, "_MOST_PIXELS", 2)
    write_imzml(tmp_path / "slide.imzML", {(x, 1): short(x) for x in (1, 2, 3)})
    result = mslib.maldi(no_jvm, tmp_path / "slide.imzML", tmp_path / "out")
    assert "too many pixels" in result.manifest["summary"][0]
    assert distances(result, PEPTIDES[1:3]).max() < 0.05


def test_spectra_of_another_kind_are_flagged_and_fail_no_job(run, tmp_path):
    other = linear(step=1)
    built = run({"a": short(), "b": short(1), "c": other}, add=True)
    added, measured = run({"d": linear(1, step=1)}, add=True), run({"e": other}, "new", "e", reference=tmp_path / "out")
    for result in (built, added, measured):
        assert not result.manifest["left_out"]
        assert any("it is a linear profile, but" in it for it in result.manifest["warnings"])
    assert "local maxima" in messages(added)["d"]
    assert added.to_pandas("peaks")["sample"].nunique() == 4


@pytest.mark.parametrize("make", [short, linear])
def test_dropped_zeros_change_nothing(run, make):
    spectra = {seed: make(seed, background=0.3) for seed in range(2)}
    whole = run(spectra, "whole", "with")
    result = run({seed: without_zeros(*it, flanks=seed) for seed, it in spectra.items()})
    assert result.to_pandas("runs")["status"].tolist() == whole.to_pandas("runs")["status"].tolist()
    assert result.manifest["warnings"] == whole.manifest["warnings"]
    tall = whole.to_pandas("peaks").nlargest(8, "intensity")
    found = result.to_pandas("peaks").nlargest(8, "intensity")
    np.testing.assert_allclose(found[["mz", "intensity"]], tall[["mz", "intensity"]], rtol=0.01)


def test_dropped_zeros_at_the_ends_do_not_narrow_the_range(run):
    mz = flight_axis(850, 1900, 0.04)
    spectra = {
        name: without_zeros(*profile(mz, ions, background=0)) for name, ions in enumerate([PEPTIDES, PEPTIDES[1:]])
    }
    assert distances(run(spectra, settings={"peaks.method": "local-maximum"}), PEPTIDES).max() < 0.05


def test_a_result_of_an_earlier_version_keeps_its_processing(run, tmp_path):
    spectrum = without_zeros(*short(background=0.3))
    before = run({"a": spectrum}, add=True, preset="maldiquant-2016").to_pandas("peaks")
    manifest = json.loads((path := tmp_path / "out/manifest.json").read_text())
    for part in ("parameters", "estimated"):
        manifest[part] = {key: it for key, it in manifest[part].items() if not key.startswith("spectra.")}
    path.write_text(json.dumps(manifest))
    assert run(add=True).manifest == manifest
    with pytest.raises(UsageError, match=r"made with spectra\.kind=linear"):
        run(add=True, settings={"spectra.kind": "reflector"})
    measured = run(out="new", reference=tmp_path / "out").to_pandas("peaks")
    np.testing.assert_allclose(measured["intensity"], before["intensity"])
    assert run({"b": short(1)}, add=True).manifest["parameters"]["transform.method"] == "sqrt"


def test_one_spectrum_keeps_its_isotopes_apart():
    done = mslib.process_spectrum(*reflector())
    expected = (PEPTIDES[:, None] + 1.003 * np.arange(3)).ravel()
    assert np.abs(done.mz[done.peaks][:, None] - expected).min(axis=0).max() < 0.05
    assert len(done.peaks) <= 6 * len(PEPTIDES)


def test_the_markers_of_parchment(no_jvm, real_data, tmp_path):
    folder = real_data("maldi/zooms_parchment")
    result = mslib.maldi(no_jvm, folder / "spectra", tmp_path, samples=folder / "samples.csv")
    assert (distances(result, pd.read_csv(folder / "cattle_markers.csv")["mz"].to_numpy()) < 0.1).sum() >= 10
    assert len(result.to_pandas("consensus")) < 900
