import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, spatial, stats

from mslib.errors import UsageError
from mslib.pipelines.maldi.single_spectrum import process_spectrum
from mslib.spectrum import baseline, noise, peaks, quality, scaling, smoothing
from mslib.spectrum.supersmoother import supersmoother

JAGGED = np.array([5, 1, 7, 3, 9, 2, 8, 4, 6, 0, 11, 3, 2, 9.0])
spectra = st.lists(st.integers(0, 20), max_size=60).map(lambda values: np.array(values, float))
halves = st.integers(1, 12)


@given(spectra, st.integers(2, 12))
def test_savitzky_golay_is_scipys(values, half):
    half_used = min(half, (len(values) - 1) // 2)
    expected = signal.savgol_filter(values, 2 * half_used + 1, 3) if half_used >= 2 else values
    np.testing.assert_allclose(smoothing.savitzky_golay(values, half), expected, atol=1e-9)


def test_moving_average_repeats_its_first_and_last_window():
    assert smoothing.moving_average(np.array([0, 3, 6, 0, 0, 9.0]), 1) == pytest.approx([3, 3, 3, 2, 3, 3])


@given(spectra, halves)
def test_snip_is_the_plain_algorithm(values, half):
    expected = list(values)
    for reach in range(half, 0, -1):
        expected = [
            min(y, (expected[i - reach] + expected[i + reach]) / 2) if reach <= i < len(values) - reach else y
            for i, y in enumerate(expected)
        ]
    assert baseline.snip(values, half).tolist() == expected


def test_tophat_and_median_have_maldiquants_ends():
    assert baseline.tophat(JAGGED, 2).tolist() == [1, 1, 2, 2, 2, 2, 2, 2, 2, 0, 2, 2, 2, 2]
    assert baseline.moving_median(JAGGED, 1).tolist() == [5, 5, 3, 7, 3, 8, 4, 6, 4, 6, 3, 3, 3, 3]
    assert baseline.moving_median(JAGGED, 4).tolist() == [5, 5, 5, 5, 5, 4, 6, 4, 4, 4, 4, 4, 3, 3]


@pytest.mark.parametrize("size", [1, 2, 3999, 4000, 4001, 9000, 20_882])
def test_the_median_is_numpys_however_the_sample_misleads(size):
    values, place = np.random.default_rng(size).normal(size=size), np.arange(size)
    is_sampled = place % max(size // noise._SAMPLE, 1) == 0
    for it in (values, values.round(), values + 9 * is_sampled, values - 9 * is_sampled, place % 2.0, place / 7):
        assert noise.median(it) == np.median(it)


def test_convex_hull_is_qhulls_lower_side():
    random = np.random.default_rng(1)
    x, y = np.sort(random.uniform(0, 1, 200)), random.normal(size=200)
    corners = np.sort(spatial.ConvexHull([*zip(x, y), (0.5, 1e6)]).vertices)[:-1]
    np.testing.assert_allclose(baseline.convex_hull(x, y), np.interp(x, x[corners], y[corners]))


@given(spectra.filter(len))
def test_mad_is_scipys(values):
    assert noise.mad(values) == pytest.approx(1.4826 * stats.median_abs_deviation(values))


def test_supersmoother_keeps_a_line_and_finds_a_wave():
    x = np.linspace(0, 6, 2000)
    np.testing.assert_allclose(supersmoother(x, 3 * x + 1), 3 * x + 1)
    noisy = np.sin(x) + np.random.default_rng(2).normal(0, 0.3, len(x))
    assert np.abs(supersmoother(x, noisy) - np.sin(x)).mean() < 0.04


@given(spectra, st.integers(0, 8), st.integers(0, 15))
def test_local_maxima_by_brute_force(values, half, threshold):
    padded = np.pad(values, half)
    expected = [i for i, y in enumerate(values) if y > threshold and padded[i : i + 2 * half + 1].argmax() == half]
    assert peaks.local_maxima(values, half, threshold).tolist() == expected


def test_monoisotopic_peaks_begin_peptide_patterns():
    angiotensin = {1296.685: 100, 1297.688: 75, 1298.691: 30, 1299.694: 8}
    acth = {2465.198: 72, 2466.201: 100, 2467.204: 73, 2468.207: 37, 2469.210: 14}
    others = {1500.0: 50, 1800.0: 10, 1801.0: 30, 1802.0: 90}
    mz, intensity = np.array(sorted((angiotensin | acth | others).items())).T
    assert mz[peaks.monoisotopic(mz, intensity)].tolist() == [1296.685, 2465.198]


def test_a_pair_is_a_pattern_if_that_is_allowed_and_its_ratio_fits():
    pairs = {1192.69: 46, 1193.69: 25, 1300.0: 10, 1301.0: 40, 1400.0: 100, 1401.0: 10}
    poor_triple = {1648.83: 66, 1649.85: 46, 1650.84: 19}
    mz, intensity = np.array(sorted((pairs | poor_triple).items())).T
    assert mz[peaks.monoisotopic(mz, intensity, min_isotopes=2)].tolist() == [1192.69, 1648.83]
    assert not len(peaks.monoisotopic(mz, intensity, min_isotopes=3))


def test_transforms_never_go_below_zero():
    assert scaling.transform(np.array([-4, 0, 9]), "sqrt").tolist() == [0, 0, 3]
    assert scaling.transform(np.array([0, 0.5, 8]), "log2").tolist() == [0, 0, 3]


@pytest.mark.parametrize(("method", "expected"), [("mean", [1, 4, 5]), ("sum", [1, 12, 15]), ("median", [1, 2, 3])])
def test_replicates_are_combined_on_the_first_axis_where_they_reach(method, expected):
    x = np.array([1.0, 2, 3])
    curves = [(x, x), (x + 0.5, np.array([8.0, 10, 12])), (x + 1, np.array([1.0, 1, 1]))]
    assert scaling.average(curves, method)[1].tolist() == expected


def test_quality_checks():
    tof = np.linspace(30, 140, 5000) ** 2
    assert quality.is_regular(tof.round(1))
    assert not quality.is_regular(tof[np.random.default_rng(3).random(5000) < 0.7])
    assert quality.covers_typical_range(np.array([1, 2, 1, 8]), np.array([10, 9, 10, 30])).tolist() == [1, 1, 1, 0]
    assert np.flatnonzero(quality.outlying(np.array([10, 11, 9, 10, 20, 1, 10, 12.0]))).tolist() == [5]


@pytest.mark.parametrize("method", ["snip", "tophat", "convex-hull", "median"])
@pytest.mark.parametrize("length", [0, 1, 2, 5, 100])
def test_empty_short_and_flat_spectra_have_no_peaks(method, length):
    settings = {"baseline.method": method, "peaks.noise": "supersmoother" if length % 2 else "mad"}
    done = process_spectrum(np.arange(1, length + 1), np.full(length, 7), settings)
    assert done.intensity.tolist() == [0] * length
    assert len(done.peaks) == 0


def test_process_spectrum_refuses_what_is_not_a_spectrum():
    for mz, intensity in ([[1, 2], [1]], [[2, 1], [1, 1]], [[1, 2], [1, np.nan]]):
        with pytest.raises(UsageError, match="spectrum"):
            process_spectrum(mz, intensity)


@pytest.fixture(scope="module")
def fiedler(real_data):
    runs = pd.read_csv(real_data("maldi/fiedler16_samples.csv"))["run"]
    return {run: pd.read_csv(real_data(f"maldi/fiedler16/{run}.csv.gz")).to_numpy().T for run in runs}


def test_every_step_gives_maldiquants_numbers(fiedler, real_data):
    reference = pd.read_csv(real_data("maldi/reference/fiedler16_first_steps.csv.gz"))
    first = next(iter(fiedler.values()))
    median = scaling.average(
        [(it.mz, it.intensity) for it in (process_spectrum(*raw) for raw in fiedler.values())], "median"
    )
    columns = {
        "savitzky_golay_20": ("smoothed", {}),
        "moving_average_2": ("smoothed", {"smooth": {"method": "moving-average", "half_window": 2}}),
        "snip_150": ("baseline", {}),
        "tophat_100": ("baseline", {"baseline": {"method": "tophat", "half_window": 100}}),
        "convex_hull": ("baseline", {"baseline.method": "convex-hull"}),
        "median_100": ("baseline", {"baseline": {"method": "median", "half_window": 100}}),
        "tic": ("intensity", {}),
        "median_scaled": ("intensity", {"scale.method": "median"}),
        "pqn": ("intensity", {"scale.method": "pqn"}),
        "noise_mad": ("noise", {}),
        "noise_supersmoother": ("noise", {"peaks.noise": "supersmoother"}),
    }
    for column, (stage, settings) in columns.items():
        found = getattr(process_spectrum(*first, settings, pqn_reference=median), stage)
        limit = 1e-7 if "supersmoother" in column else 1e-10
        assert np.abs(found - reference[column]).max() < limit * reference[column].max(), column


def test_unaligned_peaks_are_maldiquants(fiedler, real_data):
    for run, expected in pd.read_csv(real_data("maldi/reference/fiedler16_peaks_unaligned.csv.gz")).groupby("run"):
        done = process_spectrum(*fiedler[run])
        assert done.mz[done.peaks].tolist() == expected["mz"].tolist()
        np.testing.assert_allclose((done.intensity / done.noise)[done.peaks], expected["snr"], rtol=1e-9)
