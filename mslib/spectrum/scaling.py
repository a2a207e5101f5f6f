"""Intensity transforms, the divisors that make spectra comparable, and the averaging of replicates."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from mslib.spectrum.noise import median

Curve = tuple[np.ndarray, np.ndarray]  # m/z ascending, and the intensity at each


def transform(intensity: np.ndarray, method: str) -> np.ndarray:
    """`sqrt`, `log`, `log2`, `log10` or `none`. What a transform would make negative or undefined becomes zero."""
    values = np.asarray(intensity, dtype=np.float64)
    if method == "none":
        return values
    return getattr(np, method)(np.maximum(values, 0.0 if method == "sqrt" else 1.0))


def total_ion_current(mz: np.ndarray, intensity: np.ndarray) -> float:
    """The area under the spectrum, by trapezoids."""
    return float(np.einsum("i,i", np.diff(mz), intensity[1:] + intensity[:-1])) / 2


def probabilistic_quotient(mz: np.ndarray, intensity: np.ndarray, reference: Curve) -> float:
    """The median ratio to a reference, the median of the TIC-scaled spectra (Dieterle et al. 2006)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = resample((mz, intensity), reference[0]) / reference[1]
    return median(ratios[~np.isnan(ratios)])


def resample(spectrum: Curve, mz: np.ndarray) -> np.ndarray:
    """A spectrum's intensities at other m/z values, by linear interpolation; NaN outside its range."""
    if not len(spectrum[0]):
        return np.full(len(mz), np.nan)
    return np.interp(mz, *spectrum, left=np.nan, right=np.nan)


def average(spectra: Iterable[Curve], method: str = "mean") -> Curve:
    """The `mean`, `sum` or `median` of spectra on the first one's m/z axis. Only the median holds them all."""
    others = iter(spectra)
    mz, first = next(others)
    if (second := next(others, None)) is None:
        return mz, first
    resampled = (resample(other, mz) for other in itertools.chain([second], others))
    if method == "median":
        return mz, np.nanmedian([first, *resampled], axis=0, overwrite_input=True)
    total, count = np.array(first, dtype=np.float64), np.ones(len(mz))
    for values in resampled:
        total += np.nan_to_num(values)
        count += ~np.isnan(values)
    return mz, total / count if method == "mean" else total
