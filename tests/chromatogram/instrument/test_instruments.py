"""Detection on what real instruments and peak pickers deliver, against the simulator's truth."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from mslib.chromatogram.detect.features import detect_features
from mslib.chromatogram.instrument import dropouts, scan_layout
from mslib.chromatogram.instrument.mass_precision import estimate_mass_precision
from mslib.chromatogram.peak_map import build_peak_maps
from mslib.params.detect import DetectParams
from mslib.scans import PeakMap, Scan
from mslib.simulate import instruments
from mslib.simulate.instruments import ORBITRAP, TIME_OF_FLIGHT
from mslib.simulate.lcms import Study
from tests.chromatogram.drawn_runs import TIMES, as_peak_map, draw, envelope, match, peak

STUDY = Study(peptides=250, seconds=180.0, scan_interval=0.6)
PLAIN, TRUTH = STUDY.peak_map(0), STUDY.present(0)
FULL_SCAN = [(250.0, 2100.0)]


class Found(NamedTuple):
    features: pd.DataFrame
    estimates: dict
    notes: Counter

    def true_ones(self, ppm=10):
        """After a check of recall and precision: the features that are true ions, with their true `area`."""
        matches = match(self.features, TRUTH, ppm)
        assert matches.any(axis=0).mean() > 0.95
        assert matches.any(axis=0).sum() / len(self.features) > 0.97
        feature, ion = np.nonzero(matches)
        true = self.features.iloc[feature].assign(area=TRUTH["area"].to_numpy()[ion])
        assert (true["intensity"] / true["area"]).median() == pytest.approx(1, abs=0.07)
        return true


def detect(run, **params):
    scans = [Scan(rt, *run.scan(at)) for at, rt in enumerate(run.rt)] if isinstance(run, PeakMap) else run
    maps, frames = build_peak_maps(scans, notes := Counter()), []
    for peaks in maps:
        found, estimates = detect_features(peaks, DetectParams(**params))
        frames.append(found[scan_layout.is_best_measured(maps, peaks, found["mz"].to_numpy(), found["rt"].to_numpy())])
    return Found(pd.concat(frames), estimates, notes)


def test_a_sound_run_is_found_to_have_no_fault():
    found = detect(PLAIN)
    assert not found.true_ones()["saturated"].any()
    assert not found.notes
    assert np.isnan([found.estimates["mz_grid_ppm"], found.estimates["ceiling"]]).all()
    assert found.estimates["noise"] == 500


@pytest.mark.parametrize(("power", "ppm"), [(TIME_OF_FLIGHT, 12), (ORBITRAP, 5), (0.0, 20)])
def test_a_sampling_grid_is_recognised_and_costs_no_ions(power, ppm):
    run = instruments.on_a_grid(PLAIN, power, ppm)
    assert estimate_mass_precision(run).grid.power == power
    found = detect(run)
    assert found.estimates["mz_grid_ppm"] == pytest.approx(ppm, rel=0.05)
    found.true_ones(ppm=20)


def test_exact_repeats_on_an_irregular_grid_do_not_collapse_the_scatter():
    rng = np.random.default_rng(0)
    errors = np.where(rng.random((100, 40)) < 0.85, 0, rng.normal(0, 15e-6, (100, 40)))
    run = as_peak_map([[(mz, 1e3 + mz) for mz in np.linspace(200, 900, 40) * (1 + scan)] for scan in errors])
    assert estimate_mass_precision(run).relative > 5e-6


def test_unthresholded_noise_sets_the_detection_limit():
    run = instruments.on_a_grid(instruments.as_time_of_flight(PLAIN), TIME_OF_FLIGHT, 15)
    found = detect(run)
    assert found.estimates["noise"] > 5 * run.intensity.min()
    found.true_ones(ppm=25)


def test_an_ion_trap_is_traced_in_daltons():
    run = instruments.as_ion_trap(PLAIN, daltons=0.06)
    assert estimate_mass_precision(run).absolute == pytest.approx(0.06, rel=0.25)
    features = detect(run, envelope="optional").features
    assert match(features, TRUTH.assign(charge=0), ppm=1500).any(axis=0).mean() > 0.9


def test_a_spray_dropout_is_no_valley():
    found = detect(instruments.with_dropouts(PLAIN, length=6, every=40))
    found.true_ones()
    assert found.notes == {dropouts.BRIDGED: 42}


def test_lost_scans_can_be_filled_in_again():
    whole = dropouts.with_dropouts_filled(dropouts.without_dropouts(instruments.with_dropouts(PLAIN), Counter()))
    assert whole.rt.tolist() == PLAIN.rt.tolist()
    assert whole.summary.ion_current.sum() == pytest.approx(PLAIN.summary.ion_current.sum(), rel=0.05)


def test_clipped_ions_are_marked_and_measured_from_their_isotopes():
    true = detect(instruments.saturated(PLAIN, 1e5)).true_ones()
    clipped = true[true["saturated"]]
    assert set(true.nlargest(5, "area").index) <= set(clipped.index)
    assert len(clipped) < 0.2 * len(true)
    np.testing.assert_allclose(clipped["intensity"], clipped["area"], rtol=0.25)


def test_side_lobes_are_dropped():
    assert len(detect(instruments.with_side_lobes(PLAIN, share=0.025)).features) <= len(TRUTH) + 2


def test_unlabelled_scans_of_fragments_are_skipped():
    found = detect(instruments.with_all_ion_fragmentation(PLAIN))
    found.true_ones()
    assert found.notes == {scan_layout.FRAGMENT_SCANS: 150}


@pytest.mark.parametrize(
    "kinds",
    [
        [FULL_SCAN, [(500.0, 700.0)]],
        [[(250.0, 650.0)], [(600.0, 2100.0)]],
        [[(low, low + 55.0) for low in range(250 + offset, 2100, 100)] for offset in (0, 50)],
    ],
    ids=["full and SIM", "stitched", "BoxCar"],
)
def test_overlapping_windows_give_each_ion_once(kinds):
    found = detect(instruments.in_windows(PLAIN, kinds))
    found.true_ones()
    assert match(found.features, TRUTH).sum(axis=0).max() == 1


def test_one_strong_scan_with_a_full_envelope_is_a_feature_and_a_spike_is_none():
    usual = [line for at in range(20) for line in envelope(400.2 + 7.3 * at, 2, peak(20 + 8 * at, 2e4, fwhm=2.5))]
    once = 1e5 * (TIMES == 100)
    features = detect(draw([*usual, *envelope(900.4, 2, once), (1000.4, once)]), envelope="optional").features
    assert features.loc[features["mz"] > 800, ["mz", "charge"]].round(1).to_numpy().tolist() == [[900.4, 2]]
