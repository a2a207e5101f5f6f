"""A spectrum as any raw format lists it: described at once, decoded only on demand."""

from __future__ import annotations

import math
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mslib.errors import InputError
from mslib.io.files.streams import Unreadable
from mslib.scans import Series, Window

SECONDS = {
    **dict.fromkeys(["millisecond", "milliseconds", "msec", "ms"], 1e-3),
    **dict.fromkeys(["second", "seconds", "sec", "secs", "s"], 1.0),
    **dict.fromkeys(["minute", "minutes", "min", "mins"], 60.0),
    **dict.fromkeys(["hour", "hours", "hr", "h"], 3600.0),
}
_DECODED_AHEAD = 16  # spectra; a profile spectrum can take several MB


class Precursor(NamedTuple):
    """What was isolated for an MSn spectrum. What the file does not state is 0."""

    mz: float  # the selected ion, or else the target of the isolation
    charge: int
    target: float  # the middle of the isolation window
    width: float  # of that window
    energy: float  # of the collisions, in the file's own unit


@dataclass(slots=True)
class Record:
    path: str
    id: str  # the native id; "scan=N" where the format only has numbers
    level: int  # 0 for what is not a mass spectrum, or does not say
    time: tuple[str | float, str] | None  # value and unit, as stated
    series: Series
    decode: Callable[[], tuple[np.ndarray, np.ndarray]]
    is_profile: bool | None = None  # as labelled, which is often wrong
    is_calibration: bool = False
    has_mobility: bool = False  # one drift step of a frame, or a whole frame with a mobility for each point
    parent: str = ""  # the native id of the spectrum in which an MSn spectrum's precursor was chosen
    # For MSn: the record with all its fields, even if it was read without `fragments`, and its precursors. All that
    # only this needs is parsed in it, so that it costs nothing and fails nothing unless it is called.
    in_full: Callable[[], tuple[Record, list[Precursor]]] | None = None

    def seconds(self) -> float | None:
        if self.time is None:
            return None
        value, unit = self.time
        if unit.lower() not in SECONDS:
            cause = f"is in the unknown unit {unit!r}" if unit else "has no unit"
            raise InputError(self.path, f"the time of spectrum {self.id!r} {cause}")
        try:
            return number(value, "time") * SECONDS[unit.lower()]
        except Unreadable as error:
            raise InputError(self.path, f"spectrum {self.id!r}: {error}") from None

    def arrays(self, notes: Counter[str] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """m/z (float64, ascending) and intensity (float32 or float64), all finite."""
        try:
            mz, intensity = self.decode()
        except Unreadable as error:
            raise InputError(self.path, f"spectrum {self.id!r}: {error}") from None
        if len(mz) != len(intensity):
            raise InputError(self.path, f"spectrum {self.id!r}: its m/z and intensity arrays differ in length")
        is_single = intensity.dtype.kind == "f" and intensity.itemsize <= 4
        mz, intensity = _as_native(mz, np.float64), _as_native(intensity, np.float32 if is_single else np.float64)
        if not len(mz) or (_is_ascending(mz) and np.count_nonzero(np.isfinite(intensity)) == len(mz)):
            return mz, intensity
        return _tidy(mz, intensity, Counter() if notes is None else notes)


def decoded_ahead(records: Iterable[Record]) -> Iterator[Record]:
    """The same records, decoded in a thread while later ones are parsed. Inflating releases the GIL."""
    with ThreadPoolExecutor(1) as pool:
        ahead = deque[Record]()
        for record in records:
            record.decode = pool.submit(record.decode).result
            ahead.append(record)
            if len(ahead) > _DECODED_AHEAD:
                yield ahead.popleft()
        yield from ahead


def _as_native(values: np.ndarray, dtype: type) -> np.ndarray:
    if values.dtype == dtype:
        return np.ascontiguousarray(values)
    with np.errstate(invalid="ignore"):  # a signalling NaN
        return values.astype(dtype)


def _is_ascending(mz: np.ndarray) -> bool:
    """And finite: NaN fails every comparison, and an infinity can only be at an end."""
    return np.count_nonzero(mz[1:] >= mz[:-1]) == len(mz) - 1 and math.isfinite(mz[0]) and math.isfinite(mz[-1])


def _tidy(mz: np.ndarray, intensity: np.ndarray, notes: Counter[str]) -> tuple[np.ndarray, np.ndarray]:
    finite = np.isfinite(mz) & np.isfinite(intensity)
    if dropped := len(mz) - int(np.count_nonzero(finite)):
        notes["points that are not numbers dropped"] += dropped
        mz, intensity = mz[finite], intensity[finite]
    if np.count_nonzero(mz[1:] < mz[:-1]):
        notes["spectra sorted by m/z"] += 1
        order = np.argsort(mz, kind="stable")
        mz, intensity = mz[order], intensity[order]
    return mz, intensity


def number(text: str | float, what: str) -> float:
    """A finite number. Converters on some Windows locales write a decimal comma."""
    try:
        value = float(text.replace(",", ".") if isinstance(text, str) else text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise Unreadable(f"its {what} is {str(text)[:40]!r}, which is not a number")
    return value


def scan_window(low: str, high: str) -> Window | None:
    try:
        window = number(low, "scan window"), number(high, "scan window")
    except Unreadable:
        return None
    return window if window[0] < window[1] else None


def magnitude(text: str) -> float:
    """Of an energy or a charge, whose sign follows the polarity, or of a width; 0 where it is no number."""
    try:
        return abs(number(text, "value"))
    except Unreadable:
        return 0.0


def with_segments(series: Series, windows: Iterable[Window | None]) -> Series:
    """The series with the windows that a method states. One that only spans all the others is no window of its own."""
    stated = sorted({window for window in windows if window})
    if not stated:
        return series
    whole = stated[0][0], max(high for _, high in stated)
    return series._replace(window=whole, segments=tuple(it for it in stated if it != whole) or (whole,))


@lru_cache(maxsize=1024)
def with_filter_line(series: Series, line: str) -> Series:
    """The series with what a Thermo filter line adds, which is all that some converters keep of the method."""
    voltage = re.search(r"\bcv=(-?\d{1,4}(?:\.\d+)?)", line)
    if voltage and series.faims_cv is None:
        series = series._replace(faims_cv=float(voltage[1]))
    energies = re.findall(r"(?:\bsid=|@[a-z]{3,5})(\d{1,4}(?:\.\d+)?)", line)
    series = series._replace(energy=series.energy or sum(map(float, energies)))
    ranges = re.findall(r"(\d{1,6}(?:\.\d+)?)-(\d{1,6}(?:\.\d+)?)", line.partition("[")[2])
    return with_segments(series, (scan_window(*bounds) for bounds in ranges))
