"""The MS2 spectra of a run while it is read. The features are not known yet, so the peaks wait in a file."""

from __future__ import annotations

import math
from collections import Counter
from typing import IO, NamedTuple

import numpy as np

from mslib.errors import InputError
from mslib.io.files.streams import Unreadable
from mslib.io.raw.record import Precursor, Record
from mslib.params.ms2 import Ms2Params
from mslib.scans import Series
from mslib.spectrum.centroid import centroid, profile_share

DEEPER = "spectra of MS3 or higher not used"
WIDE = "MS2 spectra of a wide window (DIA or all ions) not used"
NO_PRECURSOR = "MS2 spectra with no single precursor or no time not used"
NO_FRAGMENTS = "MS2 spectra with no fragments not used"
BROKEN = "MS2 spectra that cannot be read skipped"

BYTES_IN_MEMORY = 16 << 20  # of peaks; more go to the disk
_UNFRAGMENTED = 1.5  # m/z around the precursor: it and its first isotope, and less than the loss of H2
_PEAK = np.dtype([("mz", np.float64), ("intensity", np.float32)])


class Ms2Scan(NamedTuple):
    id: str
    rt: float
    series: Series
    precursor: Precursor
    fragment_current: float  # the summed intensity, without what is left of the precursor
    offset: int  # of its peaks in the file
    size: int


class Spool:
    def __init__(self, params: Ms2Params, file: IO[bytes]) -> None:
        self.params = params
        self.scans: list[Ms2Scan] = []
        self.notes: Counter[str] = Counter()
        self._file = file

    def clear(self) -> None:
        self.scans.clear()
        self.notes.clear()

    def add(self, record: Record) -> None:
        """A spectrum that is of no use is counted in `notes`. None fails its run."""
        try:
            reason = self._add(record)
        except (InputError, Unreadable):
            reason = BROKEN
        if reason:
            self.notes[reason] += 1

    def peaks(self, scan: Ms2Scan) -> np.ndarray:
        """With the fields `mz` and `intensity`. No spectrum may be added after this."""
        self._file.seek(scan.offset)
        return np.frombuffer(self._file.read(scan.size), _PEAK)

    def _add(self, record: Record) -> str | None:
        if record.level > 2:
            return DEEPER
        record, precursors = record.in_full() if record.in_full else (record, [])
        if len(precursors) != 1 or not precursors[0].mz or (rt := record.seconds()) is None:
            return NO_PRECURSOR
        if (precursor := precursors[0]).width > self.params.max_window:
            return WIDE
        peaks = _centroids(*record.arrays(), self.params.max_peaks)
        current = peaks["intensity"][np.abs(peaks["mz"] - precursor.mz) > _UNFRAGMENTED].sum(dtype=np.float64)
        if not 0 < current < math.inf:
            return NO_FRAGMENTS
        self.scans.append(Ms2Scan(record.id, rt, record.series, precursor, current, self._file.tell(), peaks.nbytes))
        self._file.write(peaks.tobytes())
        return None


def _centroids(mz: np.ndarray, intensity: np.ndarray, most: int) -> np.ndarray:
    """As for MS1, the points and not the label tell a profile."""
    mz, intensity = np.array(mz, np.float64), np.array(intensity, np.float32)
    if profile_share(mz, intensity) > 0.5:
        mz, intensity = centroid(mz, intensity)
    kept = np.flatnonzero((intensity > 0) & (mz > 0))
    if len(kept) > most:
        kept = np.sort(kept[np.argsort(-intensity[kept], kind="stable")[:most]])
    peaks = np.empty(len(kept), _PEAK)
    peaks["mz"], peaks["intensity"] = mz[kept], intensity[kept]
    return peaks
