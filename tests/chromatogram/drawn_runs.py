"""Small runs whose every ion is placed by hand."""

import numpy as np
from scipy.stats import binom

from mslib.scans import PeakMap

TIMES = np.arange(200.0)
FLOOR = 100.0


def peak(rt, height, fwhm=8.0):
    return height * 0.5 ** ((2 * (TIMES - rt) / fwhm) ** 2)


def envelope(mz, charge, elution):
    """The (m/z, chromatogram) of each isotope of a compound with a carbon atom for every 20.5 Da."""
    heights = binom.pmf(np.arange(9), int(mz * charge / 20.5), 0.0107)
    return [(mz + k * 1.00335 / charge, elution * height / heights[0]) for k, height in enumerate(heights)]


def area(lines):
    return sum(levels.sum() for _, levels in lines)


def draw(lines, seed=0, ppm=1.0, noise=0.05):
    """The run that holds these (m/z, chromatogram) lines among random faint points. Lines within 12 ppm merge."""
    rng = np.random.default_rng(seed)
    scans = []
    for scan in range(len(TIMES)):
        points = [(mz, levels[scan] * rng.normal(1, noise)) for mz, levels in lines]
        points += zip(rng.uniform(300, 1300, 20), FLOOR * rng.uniform(1, 1.5, 20))
        merged = []
        for mz, level in sorted(point for point in points if point[1] >= FLOOR):
            if merged and mz / merged[-1][0] - 1 < 12e-6:
                other_mz, other = merged.pop()
                mz, level = (mz * level + other_mz * other) / (level + other), level + other
            merged.append((mz, level))
        scans.append(sorted((mz * (1 + 1e-6 * rng.normal(0, ppm)), level) for mz, level in merged))
    return as_peak_map(scans)


def as_peak_map(scans):
    """From a list of (m/z, intensity) for each scan, a second apart."""
    points = np.array([point for scan in scans for point in scan], float).reshape(-1, 2)
    offsets = np.cumsum([0] + [len(scan) for scan in scans])
    return PeakMap(np.arange(len(scans), dtype=float), offsets, points[:, 0].copy(), points[:, 1].astype(np.float32))


def match(features, truth, ppm=10, seconds=6):
    """Which features are which true ions, by brute force."""
    ours, true = ({name: table[name].to_numpy() for name in ("mz", "rt", "charge")} for table in (features, truth))
    return (
        (np.abs(ours["mz"][:, None] / true["mz"] - 1) < ppm * 1e-6)
        & (np.abs(ours["rt"][:, None] - true["rt"]) < seconds)
        & (ours["charge"][:, None] == true["charge"])
    )
