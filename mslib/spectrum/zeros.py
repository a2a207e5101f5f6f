"""Puts back the points of zero intensity that exporters leave out of a profile, with or without one at each flank."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._arrays import ranges

# The limits are empirical.
_STRIDE = 32  # points; on so coarse an axis a missing point still shows, and rounding hardly does
_FEWEST_POINTS, _SAMPLED_POINTS = 30, 200
_LEAST_MISSING = 5e-4  # of the points; fewer are the seams of a calibration
_COARSEST_ROUNDING = 0.75  # of the grid's step; beyond it, the values were binned and not rounded
_FIT_ROUNDS = 4
_STEP_EXPONENTS = 0, 0.5, 1, 1.5, 2  # of the step on m/z: even, time of flight, constant ppm, Orbitrap, FT-ICR
_UNIT_QUANTILE = 0.08  # so many of the steps, at least, are between neighbours on the grid
_OFF_GRID, _ON_GRID_SHARE = 0.2, 0.8  # this share of the steps are within so much of a whole number of grid steps
_LONGEST_TESTED = 20  # grid steps; over more, the error of the step adds up
_TALLEST_SHARE, _FEWEST_TALLEST = 0.01, 5
_FLANK_IN_STEPS = 3  # a flank is within so many of its own changes of zero
_REACH_IN_GAPS = 3  # zeros may be missing beyond either end, over so many times the longest gap
_MOST_POINTS = 2_000_000  # after restoring; beyond it, the middles of the longest gaps stay empty


class Gaps(NamedTuple):
    missing: np.ndarray  # the number of points between each point and the next
    end_steps: np.ndarray  # of the grid, at the first point and the last
    reach: float  # m/z

    @property
    def points(self) -> int:
        """With the zeros between the first point and the last."""
        return min(len(self.missing) + 1 + int(self.missing.sum()), max(_MOST_POINTS, len(self.missing) + 1))


def is_whole(mz: np.ndarray) -> bool:
    """Whether the axis is smooth and lacks no point. It takes some microseconds."""
    stride = min(_STRIDE, max(1, len(mz) // _STRIDE))
    for every in (mz[::stride], mz[-1 - 3 * stride :: stride]):
        steps = every[1:] - every[:-1]
        if (np.abs(steps[2:] - 2 * steps[1:-1] + steps[:-2]) > steps[1:-1] / (2 * stride)).any():
            return False
    return True


def rounding(mz: np.ndarray) -> float:
    """The last decimal place of the values, or else the precision of 32 bits."""
    some = mz[-_SAMPLED_POINTS:]
    exact = (unit for unit in (1, 0.1, 0.01, 0.001) if np.abs(some / unit - np.rint(some / unit)).max() < 1e-4)
    return next(exact, max(1e-4, float(np.spacing(np.float32(some[-1])))))


def find_gaps(mz: np.ndarray, intensity: np.ndarray) -> Gaps | None:
    """None unless the points are those of a profile on a grid, and what is missing from it can be zeros."""
    if len(mz) < _FEWEST_POINTS or mz[0] <= 0 or is_whole(mz):
        return None
    steps, unit = np.diff(mz), rounding(mz)
    rises = steps[1:] / np.maximum(steps[:-1], unit) - 1
    if rises[rises > 0.5].sum() <= _LEAST_MISSING * len(mz):
        return None
    error = unit if unit < _COARSEST_ROUNDING * np.median(steps) else 0.0
    if (grid := _grid_steps(mz, error)) is None:
        return None
    multiples = steps / grid
    missing = np.where(steps > grid + error, np.rint(multiples) - 1, 0).astype(np.int64)
    is_on_grid = np.abs(multiples - np.maximum(np.rint(multiples), 1)) < _OFF_GRID + error / grid
    # Fourier-transform instruments may start the grid afresh after a stretch of zeros.
    tested = is_on_grid[(multiples < _LONGEST_TESTED) & (intensity[1:] + intensity[:-1] > 0)]
    if not missing.any() or tested.sum() <= _ON_GRID_SHARE * len(tested):
        return None
    if not _falls_to_zero(intensity, missing > 0):
        return None
    return Gaps(missing, grid[[0, -1]], _REACH_IN_GAPS * float(steps.max()))


def with_zeros(
    mz: np.ndarray, intensity: np.ndarray, low: float | None = None, high: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The whole profile, out to `low` and `high` if they are within reach. Any other spectrum is returned as it is."""
    if (gaps := find_gaps(mz, intensity)) is None:
        return mz, intensity
    start, stop = np.clip([low or mz[0], high or mz[-1]], [mz[0] - gaps.reach, mz[-1]], [mz[0], mz[-1] + gaps.reach])
    before, after = np.rint(np.array([mz[0] - start, stop - mz[-1]]) / gaps.end_steps).astype(np.int64)
    missing = np.concatenate([[max(before - 1, 0)], gaps.missing, [max(after - 1, 0)]])
    places = np.concatenate([[0], np.cumsum(missing + 1)])  # on the grid, with `start` and `stop`
    fitting = max(1, (_MOST_POINTS - len(mz)) // (2 * int(np.count_nonzero(missing))))
    flank = int(missing.max()) if places[-1] <= _MOST_POINTS else fitting
    right = np.minimum(missing, flank)  # the zeros that follow a point, and those that precede the next
    left = np.minimum(missing - right, flank)
    kept = ranges(places - np.append(0, left), places + 1 + np.append(right, 0))
    kept = kept[int(not before) : len(kept) - int(not after)]
    whole = np.zeros(len(kept))
    whole[np.searchsorted(kept, places[1:-1])] = intensity
    return np.interp(kept, places, np.concatenate([[start], mz, [stop]])), whole


def _grid_steps(mz: np.ndarray, error: float) -> np.ndarray | None:
    """The grid's step at each point but the last: the power of m/z that fits the shortest steps, then corrected."""
    steps, log_mz = np.diff(mz), np.log((mz[1:] + mz[:-1]) / 2)
    shapes = [np.exp(exponent * log_mz) for exponent in _STEP_EXPONENTS]
    trials = [shape * np.quantile((steps + error / 2) / shape, _UNIT_QUANTILE) for shape in shapes]
    grid = max(trials, key=lambda trial: np.count_nonzero(np.abs(steps - trial) < _OFF_GRID / 2 * trial + error))
    basis = np.vander(log_mz - log_mz.mean(), 2)
    for _ in range(_FIT_ROUNDS):
        single = np.abs(steps - grid) < np.maximum(grid / 2, error)
        if single.sum() < _FEWEST_POINTS // 2:
            return None
        grid = grid * np.exp(basis @ np.linalg.lstsq(basis[single], (steps / grid)[single] - 1, rcond=None)[0])
    return grid


def _falls_to_zero(intensity: np.ndarray, is_gap: np.ndarray) -> bool:
    """Not so where a stretch was cut from a baseline, or where the points are peaks, which end at their full height."""
    before, last = np.flatnonzero(is_gap), len(intensity) - 1
    flanks, inner = np.append(before, before + 1), np.clip(np.append(before - 1, before + 2), 0, last)
    count = max(_FEWEST_TALLEST, int(_TALLEST_SHARE * last))
    tallest = np.argpartition(intensity, -count)[-count:]
    is_low = intensity[flanks].sum() <= _FLANK_IN_STEPS * np.abs(intensity[inner] - intensity[flanks]).sum()
    is_least = np.median(intensity[flanks]) <= intensity.min() < intensity.max() / 2  # such as single ions
    return bool((is_low or (is_least and len(before) >= _FEWEST_POINTS)) and np.isin(tallest, flanks).mean() < 0.5)
