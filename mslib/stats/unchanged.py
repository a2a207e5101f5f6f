"""The log ratio of the features that do not change between two maps, even where they are a minority.

Unchanged features share one ratio, apart from noise, whereas changed ones scatter. So they form the tallest peak of the
ratios' density. The majority's trend is more precise, and is kept unless that peak clearly lies elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mslib.stats.trend import Trend

# The constants are empirical, unless a reason is given; benchmarks/normalisation.py shows what they achieve.
_MIN_POINTS = 60  # with fewer, the charge states and adducts of one analyte could pass for a mode
# The kernel's standard deviation is so many widths of the shortest interval that holds this share of the ratios, and
# at least this many. For a normal mode of 40% of them, that is its own standard deviation.
_BANDWIDTH, _DENSEST_SHARE, _DENSEST_POINTS = 1.5, 0.1, 20
_MIN_BANDWIDTH = 0.01  # a ratio of 1%, below any instrument's precision; copied values would otherwise give 0
_STEPS, _REACH = 4, 3  # of the density's grid in a bandwidth; of the kernel, in bandwidths
_MIN_Z = 3.5  # standard errors by which the peak must be denser than the majority's trend
_EDGES, _POINTS_IN_A_SEGMENT, _MAX_SEGMENTS = (0.1, 0.9), 80, 12  # running quantiles, along which the mode may lie
_MIN_GAIN_OF_A_SHAPE = 1.02  # a later, more flexible shape must concentrate the ratios this much more
_MEMBER_HALF_WIDTHS, _ROUNDS = 1.7, 3  # 1.7 half widths at half height are two standard deviations
_STRETCHES, _MIN_STRETCHES = 8, 5  # of the gradient; the mode must be in so many, as one analyte's ions elute together
_VALLEY = 0.5  # two peaks are distinct if the density between them falls below this share of the lower
_RIVAL_HEIGHT, _RIVAL_WIDTH = 0.55, 1.6  # a distinct peak this tall and no wider, beside the tallest, is as credible
# A lower peak, down to this share and this many points, is a rival if it needs little scaling and the tallest much.
# It is credible too with under this share of the tallest's width, or with this share of its height.
_MIN_HEIGHT, _MIN_PEAK_POINTS, _SHARPER, _FAIR = 0.15, 15, 0.5, 1 / 3
_LITTLE_SCALING, _MUCH_SCALING = np.log(1.6), np.log(2.5)
_DISTINCT_HALF_WIDTHS = 2  # a majority that lies so far from the mode has changed


class Level(NamedTuple):
    """What the ratios say of the level that was chosen. Distances are natural logs."""

    majority: float = 0.0  # the distance to the median ratio, if most features lie outside the mode
    rival: float = 0.0  # the signed distance to another mode that could as well be the unchanged one


class _Peak(NamedTuple):
    at: float
    height: float
    half_width: float  # at half height on the steeper side, as changed features may widen the other
    width: float


def unchanged_trend(
    x: np.ndarray, y: np.ndarray, fit: Callable[[np.ndarray, np.ndarray], Trend]
) -> tuple[Trend, Level]:
    """The trend over time `x` of the unchanged among the log ratios `y`. `fit` gives that of most of its points."""
    majority = fit(x, y)
    if len(x) < _MIN_POINTS:
        return majority, Level()
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    residuals = [y - shape(x) for shape in (Trend.constant(0.0), majority, *_edges(x, y))]
    bandwidth = min(map(_bandwidth, residuals))
    sharpness = [(_density(it, bandwidth)[1] ** 2).sum() for it in residuals]
    around = residuals[int(np.argmax(np.array(sharpness) / _MIN_GAIN_OF_A_SHAPE ** np.array([0, 1, 2, 2])))]
    mode, rival = _choose(_peaks(around, bandwidth), float(np.median(y - around)))
    off, reach = around - mode.at, _MEMBER_HALF_WIDTHS * mode.half_width
    is_elsewhere = _excess(off, residuals[1], bandwidth) >= _MIN_Z
    if not (rival or is_elsewhere) or not _spans_the_gradient(np.abs(off) <= reach):
        return majority, Level()
    for _ in range(_ROUNDS):
        members = np.abs(off) <= reach
        trend = fit(x[members], y[members])
        off = y - trend(x)
    distance = abs(float(np.median(off)))
    return trend, Level(distance * (distance > _DISTINCT_HALF_WIDTHS * mode.half_width), rival)


def _edges(x: np.ndarray, y: np.ndarray) -> list[Trend]:
    """Where most features change in one direction, the unchanged ones are an edge of the cloud of ratios."""
    count = int(np.clip(len(x) // _POINTS_IN_A_SEGMENT, 1, _MAX_SEGMENTS))
    size = len(x) // count
    times, ratios = x[: count * size].reshape(count, size), np.sort(y[: count * size].reshape(count, size))
    return [Trend(times[:, size // 2], ratios[:, int(share * size)]) for share in _EDGES]


def _bandwidth(values: np.ndarray) -> float:
    ordered, count = np.sort(values), max(int(_DENSEST_SHARE * len(values)), _DENSEST_POINTS)
    return max(_BANDWIDTH * float((ordered[count:] - ordered[:-count]).min()), _MIN_BANDWIDTH)


def _density(values: np.ndarray, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and the values' Gaussian kernel density on it, up to a factor. It falls to about 0 at both ends."""
    step, margin = bandwidth / _STEPS, _STEPS * _REACH
    counts = np.bincount(np.rint((values - values.min()) / step).astype(np.int64))
    density = np.convolve(counts, _kernel(np.arange(-margin, margin + 1) / _STEPS))
    return values.min() + step * (np.arange(len(density)) - margin), density


def _kernel(distance: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * distance**2)


def _peaks(values: np.ndarray, bandwidth: float) -> list[_Peak]:
    """The distinct peaks of the density, the tallest first."""
    grid, density = _density(values, bandwidth)
    is_top = (density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:])
    floor = min(max(_MIN_HEIGHT * density.max(), _MIN_PEAK_POINTS), density.max())
    tops = 1 + np.flatnonzero(is_top & (density[1:-1] >= floor))
    distinct = list[int]()
    for top in tops[np.argsort(-density[tops], kind="stable")]:
        if all(density[min(top, it) : max(top, it)].min() < _VALLEY * density[top] for it in distinct):
            distinct.append(top)
    peaks = []
    for top in distinct:
        sides = [np.argmax(it < density[top] / 2) * bandwidth / _STEPS for it in (density[top:], density[top::-1])]
        peaks.append(_Peak(float(grid[top]), density[top], float(min(sides)), float(sum(sides))))
    return peaks


def _choose(peaks: list[_Peak], offset: float) -> tuple[_Peak, float]:
    """The unchanged peak, and the signed distance to its rival or 0. A place plus `offset` is a measured ratio.

    Runs are meant to be loaded alike, so between credible peaks the one that needs least scaling is taken.
    """
    tallest = peaks[0]
    narrow = [it for it in peaks if it.width <= _RIVAL_WIDTH * tallest.width]
    needs_much = abs(tallest.at + offset) > _MUCH_SCALING
    unscaled = [it for it in narrow if needs_much and abs(it.at + offset) < _LITTLE_SCALING]
    credible = [it for it in narrow if it.height >= _RIVAL_HEIGHT * tallest.height]
    credible += [it for it in unscaled if it.width < _SHARPER * tallest.width or it.height >= _FAIR * tallest.height]
    mode = min(credible, key=lambda it: abs(it.at + offset))
    return mode, max((it.at - mode.at for it in credible + unscaled), key=abs)


def _excess(first: np.ndarray, second: np.ndarray, bandwidth: float) -> float:
    """By how many standard errors the first residuals are denser at 0 than the second, which are of the same points."""
    gain = _kernel(first / bandwidth) - _kernel(second / bandwidth)
    return float(gain.sum() / max(np.sqrt((gain**2).sum()), 1.0))


def _spans_the_gradient(is_member: np.ndarray) -> bool:
    """Whether most stretches of the points, which are in order of time, have at least half their share of members."""
    counts = np.bincount(np.flatnonzero(is_member) * _STRETCHES // len(is_member), minlength=_STRETCHES)
    return bool((2 * counts > counts.mean()).sum() >= _MIN_STRETCHES)
