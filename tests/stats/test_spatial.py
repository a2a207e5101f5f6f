import numpy as np
import pandas as pd
import pytest

from mslib.align.mz.binning import bin_peaks
from mslib.align.mz.image_bins import image_bins
from mslib.params.base import Tolerance
from mslib.stats.spatial import Pixels, neighbours_of


def square(side, noise=1.0):
    y, x = np.divmod(np.arange(side**2), side)
    sides = neighbours_of(pd.DataFrame({"plane": 0, "x": x, "y": y}))
    return x, y, Pixels(np.arange(side**2), sides, noise * np.ones(side**2))


def test_neighbours_stay_in_their_plane_and_row_at_any_pitch():
    places = pd.DataFrame({"plane": [0, 0, 0, 0, 1], "x": [50, 100, 50, 100, 50], "y": [-50, -50, 0, 0, 0]})
    expected = [[-1, 1, -1, 2], [0, -1, -1, 3], [-1, 3, 0, -1], [2, -1, 1, -1], [-1, -1, -1, -1]]
    assert neighbours_of(places).tolist() == expected


@pytest.mark.parametrize(("side", "patch"), [(10, 4), (10, 3), (224, 2), (224, 16)])
def test_a_patch_is_found_in_any_order_of_the_peaks(side, patch):
    x, y, pixels = square(side)
    rng = np.random.default_rng(0)
    inside = (x < patch) & (y < patch)
    owner = rng.permutation(np.flatnonzero(inside | (rng.random(side**2) < 0.1)))
    height = rng.uniform(2, 3, len(owner)) + 2 * inside[owner]
    assert set(owner[pixels.patches(owner, height)]) >= set(np.flatnonzero(inside))


def test_noise_that_is_thicker_in_one_region_is_no_patch():
    x, _, pixels = square(100)
    for seed in range(100):
        rng = np.random.default_rng(seed)
        owner = np.flatnonzero(rng.random(len(x)) < np.where(x < 20, 0.3, 0.01))
        assert not len(pixels.patches(owner, rng.random(len(owner))))


@pytest.mark.parametrize("tolerance", [Tolerance(2000, "ppm"), Tolerance(8, "Da")])
def test_an_ion_in_one_pixel_of_200_stands_out_of_noise_that_fills_the_axis(tolerance):
    x, y, pixels = square(224)
    rng, patch, everywhere = np.random.default_rng(1), np.flatnonzero(np.hypot(x - 60, y - 90) < 9), pixels.owner
    noise = [rng.uniform(start, start + 40, len(x)) for start in (4000, 4040, 4080)]  # one peak in each 40 Da
    mz = np.concatenate([*noise, rng.normal(4050, 1, len(patch)), rng.normal(4200, 1, len(x))])
    owner = np.concatenate([everywhere] * 3 + [patch, everywhere])
    height = rng.uniform(2, 4, len(mz)) + 2 * (np.arange(len(mz)) >= 3 * len(x))
    mz, height, owner = (it[np.argsort(mz)] for it in (mz, height, owner))
    binned = bin_peaks(mz, height, owner, tolerance)
    frequent = binned.bins.take(binned.frequent(0.25, np.zeros(len(x), int)))
    bins, count = image_bins(frequent, mz, height, owner, tolerance, pixels)
    inner = (bins.low > 4004) & ((bins.high < 4116) | (bins.low > 4150))  # at its ends, noise has only one flank
    np.testing.assert_allclose(bins.mz[inner], [4050, 4200], atol=0.3)
    assert len(frequent.mz) > len(bins.mz)
    assert count[-1] == len(x)
    assert (bins.low[1:] > bins.high[:-1]).all()
