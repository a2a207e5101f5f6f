"""The model of a centroid's m/z error, with its tolerances and floors. `mass_precision` fits it to a run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._jit import fused_kernel
from mslib.chromatogram.instrument.sampling_grid import Grid
from mslib.mz import REFERENCE_MZ

TOLERANCE_SIGMAS = 4.0  # an m/z tolerance, in standard deviations; it excludes 6 in 100,000 normal errors
# The gate for assigning a centroid to an ion, in squared standard deviations (3.5 sigma in one dimension). Empirical:
# a wider gate loses fewer of the ion's centroids and admits more of its neighbours'.
MATCH_CHI_SQUARE = 12
# A relative scatter above this (0.025 Da at m/z 500) marks a quadrupole or ion trap, whose error is constant in Da.
# Empirical: it lies between the errors of high-resolution and of unit-resolution analysers.
UNIT_RESOLUTION = 5e-5
DEFAULT_MZ_SCATTER = 3e-6  # empirical; assumed where no ion recurs from scan to scan
SAME_ION = 50e-6  # empirical; no high-resolution instrument errs by a larger fraction of the m/z between scans

# The floors of the m/z error, as relative standard deviations. However intense an ion is, space charge and unresolved
# neighbours move its m/z. All are empirical: a higher floor keeps an intense ion together, and a lower one separates
# close ions. The first bounds the estimate of the run's scatter; each of the others is added to it in quadrature.
MIN_MZ_SCATTER = 2e-7  # the strongest ions of the Orbitrap runs that were tested do no better
MZ_FLOOR_ISOTOPE = 0.4e-6  # an isotope against its predicted m/z, when it is scored
MZ_FLOOR_PEAK = 0.7e-6  # a centroid against the mean m/z of its chromatographic peak
MZ_FLOOR_LOOKUP = 1e-6  # a centroid against an m/z that was measured in other scans or runs
MZ_FLOOR_TRACE = 1.2e-6  # a centroid against the running m/z of a mass trace
MZ_FLOOR_BASELINE = 3e-6  # a background ion, over the many peak widths around a peak


class MassPrecision(NamedTuple):
    """The standard deviation of a centroid's m/z, as a function of its m/z and intensity.

    It is `(absolute + relative * mz) * sqrt(1 + shot_noise_intensity / intensity)`. On a sampling grid the rounding
    error is added in quadrature.
    """

    relative: float = DEFAULT_MZ_SCATTER
    absolute: float = 0.0  # Da
    shot_noise_intensity: float = 0.0  # at this intensity, ion statistics double the variance
    min_intensity: float = 1.0  # below this intensity the scatter grows no further
    inverse_resolving_power: float = 0.0  # ions closer than this fraction of their m/z merge into one centroid
    grid_scale: float = 0.0  # as in Grid, whose fields are repeated because kernels are quicker with a flat tuple
    grid_power: float = 0.0

    @property
    def grid(self) -> Grid:
        return Grid(self.grid_scale, self.grid_power)

    def deviation(self, mz: float | np.ndarray, intensity: float | np.ndarray = np.inf) -> np.ndarray:
        """The standard deviation in Da. This is the square root of `mz_variance`, for arrays."""
        noise = (self.absolute + self.relative * mz) ** 2 * (
            1 + self.shot_noise_intensity / np.maximum(intensity, self.min_intensity)
        )
        return np.sqrt(noise + self.grid.step(mz) ** 2 / 12)

    @property
    def unit_resolution(self) -> bool:
        # The factor lets a tolerance of exactly the limit pass despite rounding.
        return bool(self.deviation(REFERENCE_MZ) > 0.999 * UNIT_RESOLUTION * REFERENCE_MZ)


@fused_kernel
def grid_variance(scatter: MassPrecision, mz: float) -> float:
    """The variance of rounding to the sampling grid: step² / 12, as for any uniform error."""
    if scatter.grid_scale == 0:
        return 0.0
    variance = scatter.grid_scale * scatter.grid_scale / 12
    for _ in range(int(2 * scatter.grid_power)):
        variance *= mz
    return variance


@fused_kernel
def mz_variance(scatter: MassPrecision, mz: float, intensity: float) -> float:
    """The variance of one centroid's m/z, in Da²."""
    spread = scatter.absolute + scatter.relative * mz
    shot_noise = 1 + scatter.shot_noise_intensity / max(intensity, scatter.min_intensity)
    return spread * spread * shot_noise + grid_variance(scatter, mz)


@fused_kernel
def mz_variance_terms(scatter: MassPrecision, mz: float) -> tuple[float, float]:
    """For many centroids at one m/z: `mz_variance` is the first plus the second over their floored intensity."""
    spread = scatter.absolute + scatter.relative * mz
    return spread * spread + grid_variance(scatter, mz), spread * spread * scatter.shot_noise_intensity
