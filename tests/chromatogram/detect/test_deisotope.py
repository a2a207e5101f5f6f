"""The deisotoping kernels against slow, plain versions that share no code with them."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import poisson

from mslib.chromatogram.detect.deisotope import Rules, deisotope
from mslib.chromatogram.detect.isotope_fit import (
    ISOTOPE_STEP,
    ONE_HEAVIER,
    TWO_HEAVIER,
    Candidate,
    averagine_envelope,
    envelope_over_monoisotopic,
    make_envelopes,
    subtract_envelope,
)
from mslib.chromatogram.detect.workspace import make_workspace, nearest_point
from mslib.chromatogram.instrument.mz_error import MassPrecision
from mslib.chromatogram.mass_traces import find_traces
from mslib.chromatogram.peak_width_and_noise import IntensityNoise
from tests.chromatogram.drawn_runs import FLOOR, TIMES, as_peak_map, draw, envelope, peak

PRECISION = MassPrecision(1e-6, inverse_resolving_power=12e-6)
MAX_CHARGE = 5
# Atoms in 111.1254 Da of averagine, and the natural abundances of their isotopes by added neutrons.
AVERAGINE = [
    (4.9384, [0.9893, 0.0107]),
    (7.7583, [0.999885, 0.000115]),
    (1.3577, [0.99636, 0.00364]),
    (1.4773, [0.99757, 0.00038, 0.00205]),
    (0.0417, [0.9499, 0.0075, 0.0425]),
]


def workspace(peaks):
    return make_workspace(peaks, peaks, PRECISION, IntensityNoise(0.05), 8.0)


def kernel_envelope(mz, charge, position=0):
    isotopes = make_envelopes(1)[0]
    averagine_envelope(mz, charge, position, isotopes)
    return isotopes


def convolved_poissons(mass, size):
    two_heavier = np.zeros(2 * size)
    two_heavier[::2] = poisson.pmf(np.arange(size), TWO_HEAVIER * mass)
    return np.convolve(poisson.pmf(np.arange(size), ONE_HEAVIER * mass), two_heavier)[:size]


def convolved_atoms(mass, size):
    heights = np.eye(size)[0]
    for atoms, abundances in AVERAGINE:
        for _ in range(round(atoms * mass / 111.1254)):
            heights = np.convolve(heights, abundances)[:size]
    return heights


@pytest.mark.parametrize(("mz", "charge", "position"), list(product([350.2, 1400.7], [1, 2, 5], [0, 1])))
def test_the_averagine_recursion_equals_a_direct_convolution(mz, charge, position):
    isotopes, mass = kernel_envelope(mz, charge, position), mz * charge - position * ISOTOPE_STEP
    heights = convolved_poissons(mass, len(isotopes))
    np.testing.assert_allclose(isotopes["ratio"], heights / heights[position], rtol=1e-9)
    np.testing.assert_allclose(np.diff(isotopes["mz"]), ISOTOPE_STEP / charge)
    assert isotopes["mz"][position] == mz
    assert envelope_over_monoisotopic(mass) == pytest.approx(1 / heights[0])


@pytest.mark.parametrize("mass", [500.0, 1000.0, 2500.0, 5000.0])
def test_the_envelope_is_close_to_that_of_averagine_built_atom_by_atom(mass):
    ratios = kernel_envelope(mass, 1)["ratio"]
    np.testing.assert_allclose(ratios / ratios.sum(), convolved_atoms(mass, len(ratios)), atol=0.02)


def test_the_nearest_point_is_that_of_a_full_search():
    rng = np.random.default_rng(0)
    peaks = as_peak_map([[(mz, 1.0) for mz in np.sort(rng.uniform(400, 410, size))] for size in (5, 0, 1, 40, 2, 0)])
    run = workspace(peaks)
    for scan, target in zip(rng.integers(6, size=500), rng.uniform(398, 412, 500)):
        points = range(peaks.offsets[scan], peaks.offsets[scan + 1])
        expected = min(points, key=lambda point: abs(peaks.mz[point] - target), default=-1)
        assert nearest_point(run, run.scans[scan], target) == expected


def xic(peaks, mz):
    near = np.abs(peaks.mz / mz - 1) < 8e-6
    return np.bincount(np.repeat(np.arange(len(TIMES)), np.diff(peaks.offsets)), peaks.intensity * near)


def exhaustive_search(peaks):
    """Try every strong centroid as the monoisotopic peak at every charge. Take the envelope that explains the most
    intensity by least squares, subtract it, and repeat. Returns (m/z, charge, apex time) in order of m/z."""
    starts = np.sort(peaks.mz[peaks.intensity > 10 * FLOOR])
    starts = [group.mean() for group in np.split(starts, np.flatnonzero(np.diff(starts) > 0.02) + 1)]
    trials = list(product(starts, range(1, MAX_CHARGE + 1)))
    heights = [convolved_atoms(mz * charge, 8) for mz, charge in trials]
    places = np.array([mz + np.arange(8) * 1.00335 / charge for mz, charge in trials])
    residual = np.array([[xic(peaks, mz) for mz in row] for row in places])
    found = []
    while True:
        elutions = [pattern @ xics / (pattern @ pattern) for pattern, xics in zip(heights, residual)]
        best = np.argmax([(pattern @ pattern) * (it @ it) for pattern, it in zip(heights, elutions)])
        if elutions[best].max() < 20 * FLOOR:
            return sorted(found)
        found.append((*trials[best], np.average(TIMES, weights=elutions[best] ** 2)))
        for mz in places[best]:
            residual[np.abs(places / mz - 1) < 16e-6] = 0


@pytest.mark.parametrize("seed", range(10))
def test_the_monoisotopic_mz_and_charge_are_those_of_an_exhaustive_search(seed):
    """Two ions co-elute with interleaved isotopes, and a third lies apart."""
    rng = np.random.default_rng(seed)
    first = rng.uniform(400, 900)
    ions = [(first, 100), (first + rng.choice([0.11, 0.89, 1.11]), 103), (first + 30, rng.uniform(40, 160))]
    charges = rng.integers(1, MAX_CHARGE + 1, len(ions))
    lines = [envelope(mz, charge, peak(rt, rng.uniform(1e4, 5e4))) for (mz, rt), charge in zip(ions, charges)]
    peaks = draw([line for ion in lines for line in ion], seed)

    found = deisotope(workspace(peaks), find_traces(peaks, PRECISION), Rules(4, MAX_CHARGE, True, True, 0.0))
    found = np.sort(found[found["charge"] > 0], order="mz")
    mz, charge, rt = np.transpose(exhaustive_search(peaks))
    assert found["charge"].tolist() == charge.tolist() == charges.tolist()
    np.testing.assert_allclose(found["mz"], mz, rtol=2e-6)
    np.testing.assert_allclose(found["rt"], rt, atol=1)


@pytest.mark.parametrize("other_height", [0.0, 3e4])
@pytest.mark.parametrize("charge", [1, 2, 3])
def test_subtraction_conserves_intensity_and_the_mean_mz(charge, other_height):
    """A second ion lies 5 ppm from the second isotope, unresolved. It is what has to remain, at its own m/z."""
    isotopes, elution = kernel_envelope(600.0, charge)[:3], peak(100, 2e4) + 2e3
    other_mz, other = isotopes["mz"][1] * (1 + 5e-6), peak(100, other_height) + other_height / 10
    levels = np.outer(elution, isotopes["ratio"])
    mz = np.tile(isotopes["mz"], (len(TIMES), 1))
    mz[:, 1] = (mz[:, 1] * levels[:, 1] + other_mz * other) / (levels[:, 1] + other)
    levels[:, 1] += other
    peaks = as_peak_map([[(300.0, FLOOR), *zip(*scan)] for scan in zip(mz, levels)])
    run = workspace(peaks)
    run.scans["point"] = peaks.offsets[:-1] + 1
    run.scans["xic"] = peaks.intensity[run.scans["point"]]

    subtract_envelope(run, Candidate(600.0, 1e-8, 1e-7, 0.0, 200.0, 0, len(TIMES), 95, 105), 0, isotopes)
    before, after = (run.points[name][: peaks.size].reshape(-1, 4) for name in ("intensity", "residual"))
    np.testing.assert_allclose(run.scans["envelope_xic"], (before - after).sum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(after, np.outer(other, [0, 0, 1, 0]) + [FLOOR, 0, 0, 0], rtol=1e-5)
    if other_height:
        np.testing.assert_allclose((run.points["mz"] + run.points["mz_shift"])[2 : peaks.size : 4], other_mz, rtol=1e-9)
