"""Spectra that lie as binary arrays at known offsets, so that a task reads its own without parsing the rest."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mslib.io.files import fs
from mslib.io.files.streams import Unreadable
from mslib.io.raw import binary

_MAX_OFFSET = 1 << 62  # within what `seek` takes
_CODEC_OVERHEAD, _MAX_BYTES_PER_VALUE = 1024, 9  # float64, with room for a compression that does not help


class StoredArray(NamedTuple):
    """Where one binary array is stored, and how."""

    path: str
    offset: int
    size: int  # bytes as stored
    length: int  # values
    encoding: binary.Encoding

    def read(self) -> np.ndarray:
        binary.check_length(self.length)
        if (
            not 0 <= self.offset < _MAX_OFFSET
            or not 0 <= self.size <= _CODEC_OVERHEAD + _MAX_BYTES_PER_VALUE * self.length
        ):
            raise Unreadable(f"an array of {self.length:,} points claims {self.size:,} bytes at offset {self.offset:,}")
        with fs.open_read(self.path) as stream:
            stream.seek(self.offset)
            stored = stream.read(self.size)
        if len(stored) < self.size:
            raise Unreadable(f"{fs.name(self.path)} is truncated: it ends before this spectrum")
        return binary.decode(stored, self.encoding, self.length)


class StoredSpectrum(NamedTuple):
    """One spectrum of a file that holds many."""

    mz: StoredArray
    intensity: StoredArray
    position: tuple[int, int, int] | None = None  # x, y and z of a pixel, from 1


def store(spectra: Iterable[tuple[np.ndarray, np.ndarray]], path: str) -> list[StoredSpectrum]:
    """Write spectra so that each can be read on its own. One shares its m/z axis with the last where it can."""
    stored: list[StoredSpectrum] = []
    offset, last_mz = 0, np.empty(0)

    def written(values: np.ndarray) -> StoredArray:
        nonlocal offset
        offset += stream.write(np.ascontiguousarray(values).data)
        return StoredArray(path, offset - values.nbytes, values.nbytes, len(values), binary.Encoding(values.dtype.str))

    with fs.open_write(path) as stream:
        for mz, intensity in spectra:
            axis = stored[-1].mz if stored and np.array_equal(mz, last_mz) else written(mz)
            stored.append(StoredSpectrum(axis, written(intensity)))
            last_mz = mz
    return stored


def companion(path: str, extension: str) -> str:
    """The file beside `path` that has the same name and this extension, in any case."""
    stem = fs.name(path).removesuffix(".gz").rpartition(".")[0]
    for spelling in (extension, extension.upper(), extension.title()):
        if fs.exists(found := fs.join(fs.parent(path), stem + spelling)):
            return found
    raise Unreadable(f"{stem}{extension}, which belongs beside it, is missing")
