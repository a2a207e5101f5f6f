"""The kind of a spectrum, and the zeros that were left out of it."""

import numpy as np
import pytest

from mslib.io.maldi.discover import find_sources, list_spots
from mslib.io.maldi.spots import read_spot
from mslib.spectrum import zeros
from mslib.spectrum.kind import traits_of
from tests.spectrum.profiles import LIPIDS, PEPTIDES, flight_axis, linear, profile, reflector, without_zeros


def with_matrix_ions(mz, intensity):
    return mz, intensity + profile(mz, [379.09, 441.0, 568.13, 650.05], 2500, 0, height=50_000)[1]


def with_spikes(mz, intensity):
    intensity[np.random.default_rng(1).integers(0, len(mz), 30)] += 20_000
    return mz, intensity


DISTORTIONS = {
    "none": lambda mz, y: (mz, y),
    "matrix ions": with_matrix_ions,
    "spikes": with_spikes,
    "saturation": lambda mz, y: (mz, np.minimum(y, 300)),
    "baseline": lambda mz, y: (mz, y + 5000 * np.exp(-mz / 500)),
    "rounding": lambda mz, y: (mz.round(2), y),
    "coarse rounding": lambda mz, y: (mz.round(1), y),
    "32 bits": lambda mz, y: (mz.astype(np.float32).astype(float), y),
    "no zeros": lambda mz, y: without_zeros(mz, np.maximum(y - 4, 0)),
    "excision": lambda mz, y: (np.delete(mz, np.s_[5000:5500]), np.delete(y, np.s_[5000:5500])),
}


@pytest.mark.parametrize("distortion", DISTORTIONS)
def test_profiles_keep_their_kind(distortion):
    for seed in range(3):
        assert traits_of(*DISTORTIONS[distortion](*reflector(seed))).kind == "reflector"
        for step in (0.05, 0.2, 1.5):
            assert traits_of(*DISTORTIONS[distortion](*linear(seed, step))).kind in ("linear", None)


def test_an_empty_spot_has_no_vote():
    mz = flight_axis(850, 1900, 0.04)
    assert {traits_of(*profile(mz, [], background=level, seed=7)).kind for level in (0.01, 0.1, 1, 100)} == {None}


@pytest.mark.parametrize("width", [0.5, 1, 3])
def test_a_binned_spectrum_is_a_profile(width):
    mz, intensity = linear(background=0.01)
    binned = np.arange(300, 4000, width), np.histogram(mz, np.arange(300, 4000 + width, width), weights=intensity)[0]
    assert traits_of(*binned).kind == traits_of(*without_zeros(*binned)).kind == "linear"


def test_peak_lists_however_regular():
    random = np.random.default_rng(0)
    each_dalton = np.arange(800, 3000) * 1.0005 + random.normal(0, 0.02, 2200)
    clusters = np.sort((random.choice(300, 150, replace=False)[:, None] * 8.004 + 800 + 1.003 * np.arange(5)).ravel())
    picked_on_a_grid = flight_axis(800, 3000, 0.04)[np.cumsum(random.integers(5, 60, 2000))]
    lists = [each_dalton, each_dalton.round(2), clusters, picked_on_a_grid, np.sort(random.uniform(200, 900, 20_000))]
    lists += [1009.6 + 44.026 * np.arange(40), 1296.7 + 1.003 * np.arange(5), PEPTIDES, PEPTIDES[:3]]
    assert [traits_of(mz, random.lognormal(5, 1, len(mz))).kind for mz in lists] == ["peak-list"] * len(lists)


def test_the_peaks_are_measured():
    peptides, lipids = traits_of(*reflector()), traits_of(*profile(flight_axis(400, 1000, 0.01), LIPIDS))
    assert peptides.resolved.resolving_power == pytest.approx(12_000, rel=0.25)
    assert (peptides.resolved.are_peptides, lipids.resolved.are_peptides) == (True, False)
    mz, intensity = reflector()
    assert traits_of(mz + 0.25, intensity).resolved.are_peptides


@pytest.mark.parametrize("flanks", [False, True])
@pytest.mark.parametrize("decimals", [3, 9])
@pytest.mark.parametrize("make", [reflector, linear])
def test_zeros_return_to_their_places(make, decimals, flanks):
    mz, intensity = make(background=0.3)
    found = zeros.with_zeros(*without_zeros(mz.round(decimals), intensity, flanks), mz[0], mz[-1])
    assert found[1].tolist() == intensity.tolist()
    np.testing.assert_allclose(found[0], mz, atol=1e-3)


def test_a_stretch_cut_from_a_baseline_is_not_filled_with_zeros():
    mz, intensity = DISTORTIONS["excision"](*linear(background=200))
    assert len(zeros.with_zeros(mz, intensity)[0]) == len(mz)


def test_a_huge_grid_gets_only_the_zeros_beside_its_peaks(monkeypatch):
    monkeypatch.setattr(zeros, "_MOST_POINTS", 3000)
    mz, intensity = reflector(background=0)
    found = zeros.with_zeros(*without_zeros(mz, intensity))
    assert len(found[0]) <= 3000
    inside = (mz >= found[0][0]) & (mz <= found[0][-1])
    np.testing.assert_allclose(np.interp(mz[inside], *found), intensity[inside], atol=0.1)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("maldi/amr_text", "linear"),
        ("maldi/fiedler16", "linear"),
        ("formats/bruker_flex", "linear"),
        ("formats/mzxml/A1-0_A2.mzXML", "linear"),
        ("maldi/zooms_parchment/spectra", "reflector"),
        ("maldi/sheep_peak_lists", "peak-list"),
    ],
)
def test_real_spectra(real_data, tmp_path, name, kind):
    spots = list_spots(find_sources([str(real_data(name))], []), str(tmp_path), [])
    assert {traits_of(*read_spot(spot)).kind for spot in spots} == {kind}
