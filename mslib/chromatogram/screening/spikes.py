"""The local spike test: the paper's mean-shift model (equation 9), with a variance that grows with the signal.

Each point is compared with what its neighbours predict. Noise is described by its upper tail alone, taken as
exponential beyond the 90th percentile: a bound for normal and Poisson noise, and close to skewed noise.
A chromatogram gives the tail of its own background. A peak has too few points for that, so the run gives it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mslib._jit import kernel
from mslib.chromatogram.screening.background import has_background, median_window, running_median, select
from mslib.chromatogram.screening.chromatograms import Chromatograms
from mslib.chromatogram.screening.step_down import step_down
from mslib.params.screen import ScreenParams

ISOLATED, BACKGROUND, ON_PEAK = 0, 1, 2
_TAIL_SHARE = 0.1
_FEWEST = 30  # points from which a tail is estimated
_SAMPLE = 500_000  # points from which the run's noise is estimated
_SHARPEST = 2.8  # an apex over its neighbours, for a Gaussian peak with a sigma of 0.7 scans
_NEAR, _ROUGH = 12, 1.4  # scans on each side, and how much noisier than usual they can look by chance
_QUARTILE_STEP = 1.627  # the upper quartile of the step between two scans, in standard deviations of normal noise
_CLEAR = 20
_FAR = 6  # lone centroids this many times their lower quartile are left out of the estimate of noise


class RunNoise(NamedTuple):
    """Tails as (start, scale, points in it)."""

    isolated: tuple[float, float, float]  # of the height of a centroid without neighbours
    height: np.ndarray  # of peaks above their background, ascending
    on_peak: np.ndarray  # the tail of residual / height at each


class Spikes(NamedTuple):
    point: np.ndarray
    replacement: np.ndarray
    p_value: np.ndarray


class _Residuals(NamedTuple):
    """Per point."""

    kind: np.ndarray
    residual: np.ndarray
    height: np.ndarray  # of the prediction above the background
    gain: np.ndarray  # the background's noise here, relative to the rest of the chromatogram; 0 where there is none


def estimate_noise(chromatograms: Chromatograms, params: ScreenParams) -> RunNoise:
    stride = 1 + len(chromatograms.scan) // _SAMPLE
    sample = chromatograms.select(np.arange(len(chromatograms.mz)) % stride == 0)
    kind, residual, height, gain = found = _residuals(sample, params)
    floor = float(np.quantile(sample.intensity, 0.01)) if len(kind) else 1.0
    alone = residual[kind == ISOLATED]
    # Where the only lone centroids are far above the detection limit, they are the spikes and not the noise.
    is_noise = len(alone) >= _FEWEST and np.quantile(alone, 0.25) < _FAR * floor
    isolated = (2 * floor, 0.5 * floor, float(_FEWEST))
    if is_noise:
        isolated = fit_tail(alone[alone < _FAR * np.quantile(alone, 0.25)])

    # Low on a peak, the noise is the background's, which differs between chromatograms.
    own_scale = np.repeat(_tails(sample, found, isolated)[:, BACKGROUND, 1], sample.sizes)
    on_peak = (kind == ON_PEAK) & (height > _CLEAR * gain * own_scale)
    order = np.argsort(height[on_peak], kind="stable")
    height, relative = height[on_peak][order], (residual[on_peak] / height[on_peak])[order]
    if len(height) < 2 * _FEWEST:
        return RunNoise(isolated, np.array([floor]), np.array([[0.2, 0.15, _FEWEST]]))
    edges = np.unique(np.r_[len(height) - np.geomspace(len(height), min(len(height), 300), 8).astype(int), len(height)])
    edges = edges[np.r_[True, np.diff(edges)[:-1] >= 100, True]]
    tails = np.array([fit_tail(relative[start:stop].copy()) for start, stop in zip(edges, edges[1:])])
    tails[:, :2] = np.maximum(tails[:, :2], 0.02)
    return RunNoise(isolated, height[(edges[:-1] + edges[1:]) // 2], tails)


def find_spikes(chromatograms: Chromatograms, noise: RunNoise, params: ScreenParams) -> Spikes:
    """Only recorded points are tested, since a spike is never a zero."""
    found = _residuals(chromatograms, params)
    tails = _tails(chromatograms, found, noise.isolated)
    point = np.flatnonzero(found.residual > 0)
    owner, gain = np.repeat(np.arange(len(tails)), chromatograms.sizes)[point], found.gain[point]
    start, scale, size = tails[owner, (gain > 0).astype(int)].T
    start, scale = (np.where(gain > 0, gain * values, values) for values in (start, scale))

    beyond = found.residual[point] > start
    point, owner, start, scale, size = (values[beyond] for values in (point, owner, start, scale, size))
    height = np.where(found.kind[point] == ON_PEAK, found.height[point], 0.0)
    position = np.log(np.maximum(height, noise.height[0]))
    peak_start, peak_scale, peak_size = (np.interp(position, np.log(noise.height), it) for it in noise.on_peak.T)
    size = np.where(height * peak_scale > scale, peak_size, size)
    start, scale = np.maximum(start, height * peak_start), np.maximum(scale, height * peak_scale)
    excess = np.maximum(found.residual[point] - start, 0) / np.maximum(scale, 1e-9 * chromatograms.intensity[point])
    # An exponential tail whose scale is itself estimated is Lomax's, as a normal one becomes Student's.
    p_value = np.where(excess > 0, _TAIL_SHARE * (1 + excess / size) ** -size, 1.0)

    rejected = step_down(p_value, owner, chromatograms.sizes, params)
    point = point[rejected]
    return Spikes(point, _between_neighbours(chromatograms, point), p_value[rejected])


def _between_neighbours(chromatograms: Chromatograms, point: np.ndarray) -> np.ndarray:
    scan, owner = chromatograms.scan, chromatograms.owner(point)
    total, sides = np.zeros(len(point)), np.zeros(len(point))
    for step in (-1, 1):
        other = np.clip(point + step, chromatograms.offsets[owner], chromatograms.offsets[owner + 1] - 1)
        total += np.where(scan[other] == scan[point] + step, chromatograms.intensity[other], 0.0)
        sides += (scan[point] + step >= 0) & (scan[point] + step < len(chromatograms.rt))
    return total / np.maximum(sides, 1)


def _residuals(chromatograms: Chromatograms, params: ScreenParams) -> _Residuals:
    size, scans = len(chromatograms.scan), len(chromatograms.rt)
    found = _Residuals(np.empty(size, np.int8), np.empty(size), np.empty(size), np.zeros(size))
    window = min(median_window(chromatograms.rt, params), max(scans, 1))
    _predict(chromatograms.offsets, chromatograms.scan, chromatograms.intensity, scans, window, *found)
    return found


def _tails(chromatograms: Chromatograms, found: _Residuals, isolated: tuple[float, float, float]) -> np.ndarray:
    tails = np.empty((len(chromatograms.mz), 2, 3))
    _own_tails(chromatograms.offsets, chromatograms.intensity, found.kind, found.residual, found.gain, isolated, tails)
    return tails


@kernel
def fit_tail(values: np.ndarray) -> tuple[float, float, float]:
    """The start, scale and size of an exponential upper tail, leaving out values far beyond it. Reorders `values`."""
    size = len(values)
    top = max(int(_TAIL_SHARE * size), min(size // 3, 40))
    start = select(values, size - top - 1)
    lower = min(size - 1, int(2.5 * top))
    scale = (start - select(values[: size - top], size - lower - 1)) / math.log(lower / top)
    scale = max(scale, 0.5 * (select(values[size - top :], top // 3) - start) / math.log(1.5))
    total, kept = 0.0, 0
    for value in values[size - top :]:
        if value - start <= 8 * scale:
            total += value - start
            kept += 1
    scale = total / max(kept, 1)
    return start + scale * math.log(max(kept, 1) / (_TAIL_SHARE * size)), scale, float(max(kept, 1))


@kernel
def _on_peak(near_left: float, near_right: float, far_left: float, far_right: float) -> float:
    """The most that a smooth peak could reach between these neighbours, all measured from the background."""
    lower, higher = min(near_left, near_right), max(near_left, near_right, 0.0)
    if lower <= 0:
        return higher
    near, far = near_left * near_right, max(far_left, 0.0) * max(far_right, 0.0)
    gaussian = math.sqrt(near) * min((near / far) ** (1 / 6), _SHARPEST)
    if far == 0 or higher > 3 * lower:  # too steep, or too ragged, to interpolate
        return max(gaussian, higher)
    # Lines that pass over one neighbour, so that a dip in it does not make a spike of this point.
    return max(gaussian, (far_left + 2 * near_right) / 3, (far_right + 2 * near_left) / 3)


@kernel
def _predict(
    offsets: np.ndarray,
    scan: np.ndarray,
    intensity: np.ndarray,
    scans: int,
    window: int,
    kind: np.ndarray,
    residual: np.ndarray,
    height: np.ndarray,
    gain: np.ndarray,
) -> None:
    padded, nothing, steps = np.zeros(scans + 4), np.zeros(scans), np.empty(2 * _NEAR)
    for i in range(len(offsets) - 1):
        first, stop = offsets[i], offsets[i + 1]
        for p in range(first, stop):
            padded[scan[p] + 2] = intensity[p]
        background, noise, typical, power = nothing, 0.0, 1.0, 0.0
        if stop - first >= _FEWEST and has_background(stop - first, scans):
            background = running_median(padded[2:-2], window)
            noise, typical, power = _variance_function(padded[2:-2], background)
        if scans > 2:  # the ends are mirrored
            padded[0], padded[1], padded[-2], padded[-1] = padded[4], padded[3], padded[-4], padded[-5]
        for p in range(first, stop):
            j, level = scan[p] + 2, background[scan[p]]
            far_left, left, right, far_right = padded[j - 2], padded[j - 1], padded[j + 1], padded[j + 2]
            mean = 0.25 * (far_left + left + right + far_right)
            gain[p] = 0.0 if level == 0 else 1.0 if power == 0 else max(level / typical, 0.25) ** power
            if level == 0 and left + right == 0 and far_left * far_right == 0:
                kind[p], residual[p], height[p] = ISOLATED, intensity[p], 0.0
            elif level > 0 and max(mean, 0.5 * (left + right)) - level <= 2 * noise * gain[p]:
                local = noise * gain[p]
                kind[p], height[p] = BACKGROUND, 0.0
                residual[p] = intensity[p] - max(mean, max(left, right, level) - 2 * local)
                if residual[p] > 3 * local > 0:  # in a stretch of unusual noise, that noise is the measure
                    residual[p] /= max(1.0, _noise_near(padded, j, steps) / (_ROUGH * local))
            else:
                # A scan that missed the ion says nothing about its height.
                left, right = left if left > 0 else far_left, right if right > 0 else far_right
                height[p] = _on_peak(left - level, right - level, far_left - level, far_right - level)
                kind[p], residual[p] = ON_PEAK, intensity[p] - level - height[p]
        for p in range(first, stop):
            padded[scan[p] + 2] = 0.0


@kernel
def _noise_near(y: np.ndarray, point: int, steps: np.ndarray) -> float:
    count = 0
    for j in range(max(1, point - _NEAR), min(len(y), point + _NEAR + 2)):
        if j != point and j != point + 1:
            steps[count] = abs(y[j] - y[j - 1])
            count += 1
    return select(steps[:count], 3 * count // 4) / _QUARTILE_STEP


@kernel
def _variance_function(y: np.ndarray, background: np.ndarray) -> tuple[float, float, float]:
    """The noise's standard deviation at the typical background, that background, and the power that links the two."""
    steps, count, typical = np.empty(len(y)), 0, 0.0
    for j in range(1, len(y)):
        if background[j] > 0:
            steps[count] = abs(y[j] - y[j - 1])
            count += 1
            typical += background[j]
    if count < _FEWEST:
        return 0.0, 1.0, 0.0
    typical /= count
    noise = select(steps[:count], 3 * count // 4) / _QUARTILE_STEP
    low_count = low_level = low_step = high_count = high_level = high_step = 0.0
    for j in range(1, len(y)):
        step = min(abs(y[j] - y[j - 1]), 4 * noise)
        if background[j] > typical:
            high_count, high_level, high_step = high_count + 1, high_level + background[j], high_step + step
        elif background[j] > 0:
            low_count, low_level, low_step = low_count + 1, low_level + background[j], low_step + step
    contrast = math.log(high_level / high_count * low_count / low_level)
    if not (contrast > 0.1 and low_step > 0 and high_step > 0):
        return noise, typical, 0.0
    return noise, typical, min(max(math.log(high_step / high_count * low_count / low_step) / contrast, 0.0), 1.0)


@kernel
def _own_tails(
    offsets: np.ndarray,
    intensity: np.ndarray,
    kind: np.ndarray,
    residual: np.ndarray,
    gain: np.ndarray,
    run_isolated: tuple[float, float, float],
    tails: np.ndarray,
) -> None:
    """Each chromatogram's tails for ISOLATED and BACKGROUND points. With too few of the latter, `gain` becomes 0."""
    for i in range(len(offsets) - 1):
        first, stop = offsets[i], offsets[i + 1]
        values = np.empty(stop - first)
        for which in (ISOLATED, BACKGROUND):
            count, smallest = 0, np.inf
            for p in range(first, stop):
                smallest = min(smallest, intensity[p])
                if kind[p] == which:
                    values[count] = residual[p] / gain[p] if which == BACKGROUND else residual[p]
                    count += 1
            if which == ISOLATED and count >= _FEWEST:
                count = _keep_below(values[:count], _FAR * select(values[:count], count // 4))
            start, scale, size = fit_tail(values[:count]) if count >= _FEWEST else run_isolated
            if which == ISOLATED:
                scale = max(scale, 0.3 * min(smallest, start))  # small counts are mostly ties
            elif count < _FEWEST:
                for p in range(first, stop):
                    gain[p] = 0.0
            tails[i, which, 0], tails[i, which, 1], tails[i, which, 2] = max(start, 0.0), scale, size


@kernel
def _keep_below(values: np.ndarray, limit: float) -> int:
    count = 0
    for value in values:
        values[count] = value
        count += value < limit
    return count
