import numpy as np
import pytest

from mslib.align.mz.warp import points_around

AXIS = np.repeat(np.linspace(44, 100, 2000) ** 2, [1, 1, 1, 2] * 500)  # some points have the same m/z
WARPS = {
    "none": lambda mz: mz,
    "drift": lambda mz: 1.002 * mz - 3,
    "too steep to guess": lambda mz: 1.3 * mz - 900,
}


@pytest.mark.parametrize("name", WARPS)
def test_the_points_around_some_values_interpolate_as_the_whole_axis(name):
    random, warp = np.random.default_rng(0), WARPS[name]
    height = random.random(len(AXIS))
    wanted = np.concatenate([random.uniform(1500, 11_000, 40), warp(AXIS[[0, 1, 3, 4, 1000, -2, -1]])])
    near = points_around(wanted, AXIS, warp)
    np.testing.assert_array_equal(
        np.interp(wanted, warp(AXIS[near]), height[near], np.nan, np.nan),
        np.interp(wanted, warp(AXIS), height, np.nan, np.nan),
    )
    assert (len(AXIS[near]) < 300) == (name != "too steep to guess")
