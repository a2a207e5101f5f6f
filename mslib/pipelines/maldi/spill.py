"""Corrected spectra that the first pass leaves on disk, so that the later ones need not correct them again."""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache

import pandas as pd

from mslib.io.files import fs, local
from mslib.io.maldi import offset_arrays
from mslib.io.raw.binary import Encoding
from mslib.results.store import Draft, read_frame, write_frame
from mslib.spectrum.scaling import Curve

_VALUE_BYTES = 8  # anything shorter than float64 would change the filled values
_SHARE_OF_FREE_SPACE = 0.5  # the rest is for the result, and for others who use the disk


def has_room(draft: Draft, points: float) -> bool:
    """For so many points, each with its own m/z. To send them to an object store takes longer than to correct them."""
    if fs.is_uri(draft.root):
        return False
    return bool(2 * _VALUE_BYTES * points <= _SHARE_OF_FREE_SPACE * shutil.disk_usage(local.on_disk(draft.root)).free)


class Spill:
    """Those of one batch. There are none where there was no room, or the first pass came from the cache."""

    def __init__(self, draft: Draft, first_peaks: str) -> None:
        self._index = draft.scratch(f"corrected/{fs.name(first_peaks)}")
        self._arrays = f"{self._index}.arrays"
        self._axis = lru_cache(maxsize=1)(offset_arrays.StoredArray.read)  # the spectra of a plate share one

    def write(self, runs: Sequence[str], spectra: Iterable[Curve]) -> None:
        stored = offset_arrays.store(spectra, self._arrays)
        places = [(it.mz.offset, it.intensity.offset, it.mz.length) for it in stored]
        write_frame(self._index, pd.DataFrame(places, columns=["mz", "intensity", "length"]).assign(run=runs))

    def read(self, run: str) -> Curve | None:
        """The m/z array is shared: do not change it."""
        try:
            stored = self._stored.get(run)
            return (self._axis(stored.mz), stored.intensity.read()) if stored else None
        except FileNotFoundError:  # another attempt at this task has finished
            return None

    def discard(self) -> None:
        """The index stays, for an attempt at the same task that may be reading it."""
        fs.remove(self._arrays)

    @cached_property
    def _stored(self) -> dict[str, offset_arrays.StoredSpectrum]:
        def slab(offset: int, length: int) -> offset_arrays.StoredArray:
            return offset_arrays.StoredArray(self._arrays, offset, _VALUE_BYTES * length, length, Encoding("=f8"))

        places = read_frame(self._index).itertuples(index=False) if fs.exists(self._index) else ()
        return {
            run: offset_arrays.StoredSpectrum(slab(mz, length), slab(intensity, length))
            for mz, intensity, length, run in places
        }
