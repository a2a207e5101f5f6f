"""Whether the pixels that have a peak lie together, by the join count (Moran 1948): the pairs of them that touch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

# The limits are empirical; see docs/imaging.md.
_CHANCE = 1e-6  # of so many joins among scattered pixels; an image has thousands of bins to test
# The share of their neighbours that the pixels must have among themselves. Noise is denser in some regions than in
# others, which chance does not explain, but it does not fill them. A line of pixels has a half, and a patch more.
_LEAST_COHESION = 0.4
FEWEST_PIXELS = 4
NONE = -1


class Pixels(NamedTuple):
    """A row for each pixel."""

    owner: np.ndarray  # the number by which its peaks know it, ascending
    neighbours: np.ndarray  # the rows of those at its four sides, or NONE
    noise: np.ndarray  # in the units of its peaks

    def patches(self, owner: np.ndarray, height: np.ndarray) -> np.ndarray:
        """The indices of those peaks at one m/z that lie together beyond chance; usually none.

        Noise peaks all over a large image would hide a small patch, so the strongest k are tested, for every k.
        """
        from scipy.special import gammainc  # slow to import, and most spectra are no pixels

        pixel = np.minimum(np.searchsorted(self.owner, owner), len(self.owner) - 1)
        order = np.lexsort((pixel, -height / self.noise[pixel]))
        order = order[self.owner[pixel[order]] == owner[order]]
        pixels, first = np.unique(pixel[order], return_index=True)
        strongest = order[np.sort(first)]
        around = self.neighbours[pixel[strongest]]
        at = np.minimum(np.searchsorted(pixels, around), len(pixels) - 1)
        is_joined = (pixels[at] == around) & (first[at] < np.sort(first)[:, None])  # to a stronger one
        joins, sides = np.cumsum(is_joined.sum(axis=1)), np.cumsum((around != NONE).sum(axis=1))
        tested = np.flatnonzero((joins > 0) & (2 * joins >= _LEAST_COHESION * sides))
        expected = sides[tested] / 2 * tested / (len(self.noise) - 1)
        passed = tested[gammainc(joins[tested], expected) < _CHANCE]  # Poisson's upper tail
        return strongest[: passed[np.argmax(joins[passed] / sides[passed])] + 1 if len(passed) else 0]


def neighbours_of(places: pd.DataFrame) -> np.ndarray:
    """`places` has the columns `plane`, `x` and `y`. A place that occurs twice is its first row's."""
    sides = np.full((len(places), 4), NONE, np.int32)
    for rows in places.groupby("plane").indices.values():
        x, y = (_steps(places[axis].to_numpy(np.int64)[rows]) for axis in "xy")
        width = x.max() + 2
        key = y * width + x
        known, first = np.unique(key, return_index=True)
        for side, step in enumerate((-1, 1, -width, width)):
            at = np.minimum(np.searchsorted(known, key + step), len(known) - 1)
            sides[rows, side] = np.where(known[at] == key + step, rows[first[at]], NONE)
    return sides


def _steps(coordinate: np.ndarray) -> np.ndarray:
    """Numbers the rows or columns that occur, so that a raster in stage coordinates has neighbours too."""
    return np.unique(coordinate, return_inverse=True)[1]
