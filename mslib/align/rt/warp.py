"""A run's warp, which corrects its retention time, m/z and intensity, and the fit of warps to two maps' anchors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mslib.align.rt.anchors import Pairing
from mslib.mz import log_mz_ppm
from mslib.stats.trend import Trend, choose_trend, fit_trend
from mslib.stats.unchanged import Level, unchanged_trend

# The constants are empirical, unless a reason is given.
KNOTS = 96  # of a run's warp; more would follow finer detail, and make the table of warps longer
_FIT_KNOTS = 4 * KNOTS  # a pairwise warp is finer, so that chaining many of them loses little
_MIN_RT_SLOPE = 0.1  # no stretch of time is compressed to less than this fraction, so that a warp can be inverted
_PIVOT = float(log_mz_ppm(np.array(600.0)))  # a typical peptide's m/z; stored warps depend on it
# A slope of the m/z error over m/z needs this many anchors, this range of ln(m/z), and this many standard errors.
# Lower values correct more runs, and fit more noise.
_MIN_ANCHORS_FOR_A_SLOPE, _MIN_LOG_MZ_RANGE, _MIN_SLOPE_ERRORS = 30, 0.1, 3
# The standard error of a difference between two medians of n normal values is √2 x 1.2533 x 1.4826 MAD / √n.
_MEDIAN_DIFFERENCE_ERROR = 2.6
# With errors this large (unit resolution), even a spurious trend moves m/z by tenths of a Da. It is then applied only
# if it reduces the errors by this fraction.
_UNIT_RESOLUTION_PPM, _MIN_GAIN = 100.0, 0.05


@dataclass(frozen=True)
class Warp:
    """Piecewise linear between the knots `rt`; beyond them every correction stays constant."""

    rt: np.ndarray
    rt_aligned: np.ndarray
    ppm: np.ndarray  # added to m/z 600
    log_scale: np.ndarray  # the log of the normalisation factor
    ppm_slope: float = 0.0  # added for each unit of ln(m/z / 600)

    @classmethod
    def identity(cls, start: float, end: float) -> Warp:
        knots = np.linspace(start, max(end, start + 1), KNOTS)
        return cls(knots, knots, np.zeros(KNOTS), np.zeros(KNOTS))

    def time(self, rt: np.ndarray) -> np.ndarray:
        return rt + np.interp(rt, self.rt, self.rt_aligned - self.rt)

    def unaligned_time(self, rt_aligned: np.ndarray) -> np.ndarray:
        """The inverse of `time`."""
        return rt_aligned + np.interp(rt_aligned, self.rt_aligned, self.rt - self.rt_aligned)

    def mz_shift(self, log_mz: np.ndarray, rt: np.ndarray) -> np.ndarray:
        """The m/z correction in ppm, at a `log_mz_ppm` and an unaligned retention time."""
        return np.interp(rt, self.rt, self.ppm) + self.ppm_slope * (log_mz - _PIVOT) / 1e6

    def mz_factor(self, mz: np.ndarray, rt: np.ndarray) -> np.ndarray:
        return np.exp(1e-6 * self.mz_shift(log_mz_ppm(mz), rt))

    def scale(self, rt: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(rt, self.rt, self.log_scale))

    def then(self, later: Warp) -> Warp:
        """This warp followed by another."""
        return Warp(
            self.rt,
            later.time(self.rt_aligned),
            self.ppm + np.interp(self.rt_aligned, later.rt, later.ppm),
            self.log_scale + np.interp(self.rt_aligned, later.rt, later.log_scale),
            self.ppm_slope + later.ppm_slope,
        )

    def corrections(self, features: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """From a run's mz, rt and intensity: the recalibrated mz, mz_observed, rt_aligned, intensity_normalized."""
        mz, rt, intensity = (np.asarray(features[name], np.float64) for name in ("mz", "rt", "intensity"))
        return {
            "mz": mz * self.mz_factor(mz, rt),
            "mz_observed": mz,
            "rt_aligned": self.time(rt),
            "intensity_normalized": intensity * self.scale(rt),
        }

    def correct(self, features: pd.DataFrame) -> pd.DataFrame:
        return features.assign(**self.corrections(features))

    def move(self, landmarks: pd.DataFrame) -> pd.DataFrame:
        log_mz, rt = landmarks["log_mz_ppm"].to_numpy(), landmarks["rt"].to_numpy()
        log_intensity = landmarks["log_intensity"].to_numpy() + np.log(self.scale(rt))
        return landmarks.assign(
            log_mz_ppm=log_mz + self.mz_shift(log_mz, rt), rt=self.time(rt), log_intensity=log_intensity
        )

    def as_table(self) -> pd.DataFrame:
        columns = {"rt": self.rt, "rt_aligned": self.rt_aligned, "mz_shift": self.ppm, "scale": np.exp(self.log_scale)}
        return pd.DataFrame(columns).assign(mz_slope=self.ppm_slope)

    @classmethod
    def from_table(cls, knots: pd.DataFrame) -> Warp:
        rt, aligned, ppm, scale = (knots[name].to_numpy() for name in ("rt", "rt_aligned", "mz_shift", "scale"))
        return cls(rt, aligned, ppm, np.log(scale), float(knots["mz_slope"].iloc[0]))


def fit_pairwise_warps(
    left: pd.DataFrame, right: pd.DataFrame, pairing: Pairing, right_weight: float, scaling: str
) -> tuple[Warp, Warp, Level]:
    """The warps that take two maps to their weighted mean. With a `right_weight` of 0 the left one stays fixed.

    Intensities are normalised likewise in sliding windows of time, which is SuperHirn's equation 4 on a log scale
    (Mueller et al., Proteomics 7:3470, 2007, section 2.9). The `Level` tells how clear the unchanged features were.
    """
    a, b = left.iloc[pairing.left], right.iloc[pairing.right]
    middle = (a["rt"].to_numpy() + b["rt"].to_numpy()) / 2  # so that neither map is the reference
    seconds, ppm, ratio = (b[name].to_numpy() - a[name].to_numpy() for name in ("rt", "log_mz_ppm", "log_intensity"))
    slope, mass_trend = _mass_trend(a["log_mz_ppm"].to_numpy(), middle, ppm)
    times = np.concatenate([left["rt"].to_numpy(), right["rt"].to_numpy()])
    grid = np.linspace(times.min(), max(times.max(), times.min() + 1), _FIT_KNOTS)
    drift = pairing.drift(grid) + choose_trend(middle, seconds - pairing.drift(middle))(grid)
    offset = mass_trend(grid)
    ratio_trend, level = intensity_trend(middle, ratio, scaling)
    log_ratio = ratio_trend(grid)
    left_rt, right_rt = _ascending(grid - drift / 2, grid), _ascending(grid + drift / 2, grid)
    common = left_rt + right_weight * (right_rt - left_rt)
    return (
        Warp(left_rt, common, right_weight * offset, right_weight * log_ratio, right_weight * slope),
        Warp(right_rt, common, (right_weight - 1) * offset, (right_weight - 1) * log_ratio, (right_weight - 1) * slope),
        level,
    )


def mass_correction(log_mz: np.ndarray, rt: np.ndarray, ppm: np.ndarray) -> Warp:
    """The warp that changes m/z alone, by about `ppm` at these positions and times."""
    slope, offset = _mass_trend(log_mz, rt, ppm)
    identity = Warp.identity(rt.min(), rt.max())
    return replace(identity, ppm=offset(identity.rt), ppm_slope=slope)


def _mass_trend(log_mz: np.ndarray, rt: np.ndarray, ppm: np.ndarray) -> tuple[float, Trend]:
    """Fit the m/z errors as a slope over ln(m/z) plus a curve over retention time."""
    slope = _slope((log_mz - _PIVOT) / 1e6, ppm)
    trend = choose_trend(rt, ppm - slope * (log_mz - _PIVOT) / 1e6)
    before, after = np.abs(ppm).mean(), np.abs(ppm - slope * (log_mz - _PIVOT) / 1e6 - trend(rt)).mean()
    if after > _UNIT_RESOLUTION_PPM and after > (1 - _MIN_GAIN) * before:
        return 0.0, Trend.constant(0.0)
    return slope, trend


def intensity_trend(rt: np.ndarray, ratio: np.ndarray, scaling: str) -> tuple[Trend, Level]:
    """The trend of the anchors' log intensity ratio, by the method of normalisation."""
    if scaling == "none":
        return Trend.constant(0.0), Level()
    if scaling == "majority":
        return choose_trend(rt, ratio), Level()
    return unchanged_trend(rt, ratio, choose_trend if scaling == "windows" else partial(fit_trend, fraction=0))


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    """The slope between the medians of the outer thirds (Tukey's resistant line), or 0 if it is not significant."""
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    third = len(x) // 3
    if len(x) < _MIN_ANCHORS_FOR_A_SLOPE or (run := np.median(x[-third:]) - np.median(x[:third])) < _MIN_LOG_MZ_RANGE:
        return 0.0
    rise = np.median(y[-third:]) - np.median(y[:third])
    error = _MEDIAN_DIFFERENCE_ERROR * np.median(np.abs(y - np.median(y))) / np.sqrt(third)
    return float(rise / run) if abs(rise) > _MIN_SLOPE_ERRORS * error else 0.0


def _ascending(times: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Make `times` rise strictly with `grid`, as the mean of the nearest rising curves above and below it."""
    excess = times - _MIN_RT_SLOPE * grid
    return (np.maximum.accumulate(excess) + np.minimum.accumulate(excess[::-1])[::-1]) / 2 + _MIN_RT_SLOPE * grid
