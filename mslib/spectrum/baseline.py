"""Baseline estimates of one spectrum. Windows are counted in points, and each function returns a new array."""

from __future__ import annotations

import numpy as np

from mslib._jit import bare_kernel, kernel

_LANES, _PAGE = 4, 512  # float64 values in a vector of AVX2, and in 4 KiB


def as_floats(values: np.ndarray) -> np.ndarray:
    """The one array type that the spectrum kernels are compiled for; copies only where it must."""
    return np.require(values, np.float64, ["C", "W", "A"])


def snip(intensity: np.ndarray, half_window: int) -> np.ndarray:
    """SNIP (Ryan et al. 1988) with the decreasing window of Morháč (2009): one clipping pass per half window.

    The passes are bound by their loads, and a load that straddles two cache lines counts twice. So the spectrum is cut
    into stretches that lie side by side, a lane for each: any shift is then one by whole, aligned vectors.
    """
    values = as_floats(intensity)
    half = max(0, min(int(half_window), (len(values) - 1) // 2))
    rows = max(-(-len(values) // _LANES), half)
    padded = np.full(_LANES * rows, np.inf)
    padded[: len(values)] = values
    _snip(padded, *_two_buffers(_LANES * (rows + 2 * half)), half)
    return padded[: len(values)]


def _two_buffers(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Aligned, and at different places in their pages: a load waits for a store whose address ends in the same bits."""
    apart = -(-size // _PAGE) * _PAGE + _PAGE // 4
    room = np.empty(_LANES + apart + size)
    room = room[-room.ctypes.data // room.itemsize % _LANES :]
    return room[:size], room[apart : apart + size]


@bare_kernel
def _snip(values: np.ndarray, current: np.ndarray, spare: np.ndarray, half_window: int) -> None:
    """In place. The two buffers hold the rows of lanes between margins of `half_window` rows."""
    size, start, rows = len(values), _LANES * half_window, len(values) // _LANES
    inner = current[start:]
    for row in range(rows):
        for lane in range(_LANES):
            inner[_LANES * row + lane] = values[lane * rows + row]
    for shift in range(start, 0, -_LANES):
        _fill_margins(current[start - shift : start + size + shift], shift)
        # Slices indexed from zero spare the check for negative indices, which lets the loop vectorise.
        left, middle, right, clipped = (
            current[start - shift :],
            current[start:],
            current[start + shift :],
            spare[start:],
        )
        for i in range(size):
            mean = 0.5 * (left[i] + right[i])
            clipped[i] = mean if mean < middle[i] else middle[i]
        current, spare = spare, current
    inner = current[start:]
    for row in range(rows):
        for lane in range(_LANES):
            values[lane * rows + row] = inner[_LANES * row + lane]


@bare_kernel
def _fill_margins(rows: np.ndarray, margin: int) -> None:
    """Each lane goes on in the next. Beyond the spectrum lies infinity, so that no window there clips a point."""
    size = len(rows) - 2 * margin
    last, first, after = rows[size - 1 :], rows[margin + 1 :], rows[margin + size :]
    for i in range(margin):
        rows[i] = last[i]
    for i in range(margin):
        after[i] = first[i]
    for i in range(margin // _LANES):
        rows[_LANES * i] = after[_LANES * i + _LANES - 1] = np.inf


def tophat(intensity: np.ndarray, half_window: int) -> np.ndarray:
    """The morphological opening: a moving minimum, then a moving maximum (van Herk 1992)."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d  # slow to import, and not the default method

    width = 2 * half_window + 1
    return maximum_filter1d(minimum_filter1d(as_floats(intensity), width, mode="nearest"), width, mode="nearest")


def convex_hull(mz: np.ndarray, intensity: np.ndarray) -> np.ndarray:
    """The lower convex hull, by the monotone chain of Andrew (1979)."""
    mz, intensity = as_floats(mz), as_floats(intensity)
    corners = np.empty(len(mz), np.int64)
    corners = corners[: _lower_hull(mz, intensity, corners)]
    return np.interp(mz, mz[corners], intensity[corners]) if len(mz) else intensity.copy()


@kernel
def _lower_hull(x: np.ndarray, y: np.ndarray, corners: np.ndarray) -> int:
    count = 0
    for i in range(len(x)):
        while count >= 2:
            a, b = corners[count - 2], corners[count - 1]
            if (x[b] - x[a]) * (y[i] - y[a]) > (y[b] - y[a]) * (x[i] - x[a]):
                break
            count -= 1
        corners[count] = i
        count += 1
    return count


def moving_median(intensity: np.ndarray, half_window: int) -> np.ndarray:
    """The running median. Towards either end the window shrinks, and the end point follows Tukey's rule."""
    import pandas as pd  # slow to import, and not the default method

    values = np.array(intensity, dtype=np.float64)
    half = min(half_window, (len(values) - 1) // 2)
    if half < 1:
        return values
    values[half:-half] = pd.Series(values).rolling(2 * half + 1).median().to_numpy()[2 * half :]
    smoothed = values.copy()
    for source, target in ((values, smoothed), (values[::-1], smoothed[::-1])):
        target[1:half] = [np.median(source[: 2 * i + 1]) for i in range(1, half)]
    for target in (smoothed, smoothed[::-1]):
        target[0] = np.median([target[0], target[1], 3 * target[1] - 2 * target[2]])
    return smoothed
