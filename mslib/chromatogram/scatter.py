"""How precisely a run measures m/z, estimated from ions that are seen in neighbouring scans."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._arrays import order_by
from mslib._jit import inline_kernel
from mslib.params.base import Tolerance
from mslib.scans import PeakMap

SIGMAS = 4.0  # a tolerance is this many standard deviations
UNIT_RESOLUTION = 5e-5  # scatter above this is that of a quadrupole or ion trap, which is the same in Da at any m/z
SAMPLED_SCANS, SAMPLED_POINTS = 600, 40_000


class Scatter(NamedTuple):
    """A centroid's standard deviation in m/z is `(absolute + relative * mz) * sqrt(1 + knee / intensity)`."""

    relative: float = 3e-6
    absolute: float = 0.0
    knee: float = 0.0
    faint: float = 1.0  # below this intensity the scatter grows no further
    blur: float = 0.0  # ions that are closer than this share of their m/z give one centroid

    @property
    def unit_resolution(self) -> bool:
        return self.absolute + self.relative * 500 > UNIT_RESOLUTION * 500 * 0.999


@inline_kernel
def mz_variance(scatter: Scatter, mz: float, intensity: float) -> float:
    spread = scatter.absolute + scatter.relative * mz
    return spread * spread * (1 + scatter.knee / max(intensity, scatter.faint))


def estimate_scatter(peaks: PeakMap, tolerance: Tolerance | None = None) -> Scatter:
    """The run's scatter, or the one that a user's tolerance stands for. With no lasting ions it is 3 ppm."""
    mz, level, step, chance, gaps = _neighbours(peaks)
    blur = min(float(np.quantile(gaps, 0.003)), 6e-5) if len(gaps) > 1000 else 0.0
    if tolerance is not None:
        return Scatter(tolerance.relative / SIGMAS, tolerance.absolute / SIGMAS, blur=blur)
    near = step < 0.45
    strong = level >= np.sort(level[near])[-max(near.sum() // 50, 100) :].min(initial=np.inf)
    typical = _typical_step(step[strong & near] / mz[strong & near], chance[strong] / mz[strong])
    if typical is None:
        return Scatter(blur=blur)
    mz, level, step = mz[near], level[near], step[near]
    # Where m/z was rounded, most steps are zero and say nothing of the scatter.
    rounding = float(step[step > 1e-9].min()) if 0.1 < np.mean(step <= 1e-9) < 1 else 0.0
    rounding = rounding if rounding < 0.26 and np.mean(np.abs(step - rounding) < 0.01 * rounding) > 0.01 else 0.0
    start = max(typical / 0.6745, rounding / float(np.median(mz)), 1e-7)
    if start > UNIT_RESOLUTION * 2**0.5:
        spread, knee, faint = _fit(step, level, start * float(np.median(mz)), 0.7 * rounding)
        return Scatter(0.0, min(spread, 0.15), knee, max(faint, knee * spread**2 / max(0.15**2 - spread**2, 1e-6)))
    spread, knee, faint = _fit(step / mz, level, start, max(0.7 * rounding / float(np.median(mz)), 2e-7))
    return Scatter(spread, 0.0, knee, faint, blur)


def _typical_step(step: np.ndarray, chance: np.ndarray) -> float | None:
    """The median of the steps that chance does not account for, if there clearly are such."""
    step = np.sort(step)
    expected = np.searchsorted(np.sort(chance), step, side="right")
    excess = np.searchsorted(step, step, side="right") - expected
    if not np.any(excess > 3.5 * np.sqrt(2 * expected + 3)):
        return None
    return float(step[np.argmax(excess >= excess.max() / 2)])


def _neighbours(peaks: PeakMap) -> list[np.ndarray]:
    """For centroids of some scans: m/z, intensity, and the distance to the nearest in the next scan, in earnest and
    by chance. Last come the relative gaps within those scans."""
    filled = np.flatnonzero(np.diff(peaks.offsets))
    count = int(np.clip(SAMPLED_POINTS * len(filled) // max(len(peaks.mz), 1), 12, SAMPLED_SCANS))
    parts = [[np.empty(0)] * 5]
    for index in np.unique(np.linspace(0, len(filled) - 2, count).astype(int)) if len(filled) > 1 else ():
        this, following = (slice(peaks.offsets[scan], peaks.offsets[scan + 1]) for scan in filled[index : index + 2])
        mz, later = peaks.mz[this], peaks.mz[following]
        distant = filled[(index + len(filled) // 4) % len(filled)]
        unrelated = peaks.mz[peaks.offsets[distant] : peaks.offsets[distant + 1]] - 0.41
        nearest, decoy = _nearest(later, mz), _nearest(unrelated, mz)
        one, other = peaks.intensity[this].astype(float), peaks.intensity[following][nearest].astype(float)
        alike = (one < 4 * other) & (other < 4 * one)
        columns = mz, 2 / (1 / one + 1 / other), np.abs(later[nearest] - mz), np.abs(unrelated[decoy] - mz)
        parts.append([column[alike] for column in columns] + [np.diff(mz) / mz[1:]])
    return [np.concatenate(column) for column in zip(*parts)]


def _nearest(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted((ascending[1:] + ascending[:-1]) / 2, values)


def _fit(step: np.ndarray, level: np.ndarray, spread: float, least: float) -> tuple[float, float, float]:
    """The scatter of a strong centroid, the knee and the faint end, from bands of falling intensity."""
    order = order_by(-level)
    shares = np.array([0.04, 0.1, 0.2, 0.35, 0.55, 0.75]) if len(order) > 1000 else np.empty(0)
    levels: list[float] = []
    variances = []
    for band in np.split(order, (shares * len(order)).astype(int)):
        spread, matched = _core_spread(step[band], spread, least)
        if levels and matched < 0.1 * len(band):
            break
        levels.append(float(np.median(level[band])))
        variances.append(spread**2 / 2)
    weakest = max(variances[-1], least**2)
    spread, knee = fit_knee(np.array(levels), np.array(variances))
    faint = max(0.7 * levels[-1], knee * spread**2 / (2 * weakest))
    return (spread, knee, faint) if spread >= least else (least, knee * (spread / least) ** 2, faint)


def _core_spread(step: np.ndarray, spread: float, least: float) -> tuple[float, float]:
    """EM for a normal core on a flat background of chance neighbours: its spread and how many it holds."""
    reach = 12 * spread
    step, share, matched = step[step < reach], 0.7, 0.0
    for _ in range(12 if len(step) else 0):
        core = share * 0.798 / spread * np.exp(-0.5 * (step / spread) ** 2)
        weight = core / (core + (1 - share) / reach)
        matched = float(weight.sum()) + 1e-12
        share = min(matched / len(step), 0.98)
        spread = max(float(np.sqrt((weight * step**2).sum() / matched)), least)
    return spread, matched


def fit_knee(levels: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """`spread` and `knee` of `variance = spread² (1 + knee / level)`, with the least relative error."""
    design = np.column_stack([np.ones(len(levels)), levels.min() / levels]) / variances[:, None]
    constant, slope = np.linalg.lstsq(design, np.ones(len(levels)), rcond=None)[0]
    if len(levels) < 3 or slope <= 0:
        return float(np.sqrt(np.median(variances))), 0.0
    constant = max(constant, 0.5 * variances.min())
    return float(np.sqrt(constant)), float(slope * levels.min() / constant)
