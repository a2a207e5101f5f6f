"""Recognises the side lobes of strong peaks, which a Fourier transform leaves and a peak picker reports as ions."""

from __future__ import annotations

import numpy as np

from mslib._jit import bare_kernel
from mslib.chromatogram.detect.isotope_fit import ISOTOPE_STEP

# Empirical: in the real Orbitrap runs tested, lobes lie within 100 ppm of their peak and reach 2% of its height.
MAX_DISTANCE = 120e-6
MAX_RELATIVE_HEIGHT = 0.03
# Also empirical. Looser values remove more lobes, and more real ions that co-elute with a strong one.
ISOTOPES = 4  # lobes are sought around this many isotopes of the strong ion
SAME_APEX = 0.3  # peak widths between the apexes of a lobe and its peak
DECOY_OFFSETS = (1.0, 4.0)  # peak widths; pairs this far apart in time are unrelated, and give the rate of chance
MIN_EXCESS = 2.0  # a run has lobes if co-eluting pairs are this many times as common as by chance
LOBE_REACH = 6.0  # Da between a peak and its lobes, and a further isotope by which a peak can lie below its mass trace


def count_neighbours(strong: np.ndarray, of_strong: np.ndarray, weak: np.ndarray, of_weak: np.ndarray) -> None:
    """Add to `lobe_of` and `decoy_lobe_of` of these rows of `weak` the rows of `strong` whose lobe each could be."""
    by_mz = of_weak[np.argsort(weak["mz"][of_weak], kind="stable")]
    mz, rt, height = (weak[name][by_mz] for name in ("mz", "rt", "height"))
    of_strong = of_strong[MAX_RELATIVE_HEIGHT * strong["height"][of_strong] > height.min(initial=np.inf)]
    _count_neighbours(strong, of_strong, weak, by_mz, mz, rt, height)


def has_side_lobes(together: int, apart: int) -> bool:
    """From the sums of those counts over a run.

    A real ion can elute beside a far stronger one too. So none is dropped unless such pairs are much more common in
    the run than the same pairs a few peak widths apart.
    """
    by_chance = apart * SAME_APEX / (DECOY_OFFSETS[1] - DECOY_OFFSETS[0])
    return bool(together > MIN_EXCESS * (by_chance + np.sqrt(by_chance)))


@bare_kernel
def _count_neighbours(
    peaks: np.ndarray,
    rows: np.ndarray,
    found: np.ndarray,
    by_mz: np.ndarray,
    mz: np.ndarray,
    rt: np.ndarray,
    height: np.ndarray,
) -> None:
    for row in rows:
        strong = peaks[row]
        # The heights of the isotopes, as a Poisson distribution with the measured ratio of the first two.
        most, ratio = MAX_RELATIVE_HEIGHT * strong.height, strong.isotope_ratio if strong.isotope_ratio > 0 else 0.0
        for isotope in range(min(strong.isotopes, ISOTOPES)):
            centre = strong.mz + isotope * ISOTOPE_STEP / max(strong.charge, 1)
            first, stop = 0, len(mz)
            while first < stop:
                middle = (first + stop) // 2
                first, stop = (middle + 1, stop) if mz[middle] < centre * (1 - MAX_DISTANCE) else (first, middle)
            while first < len(mz) and mz[first] < centre * (1 + MAX_DISTANCE):
                if abs(rt[first] - strong.rt) < DECOY_OFFSETS[1] * strong.fwhm and height[first] < most:
                    weak, offset = found[by_mz[first]], abs(rt[first] - strong.rt) / strong.fwhm
                    if weak.charge == strong.charge or weak.charge == 0:
                        weak.lobe_of += offset < SAME_APEX
                        weak.decoy_lobe_of += offset > DECOY_OFFSETS[0]
                first += 1
            most *= ratio / (isotope + 1)
