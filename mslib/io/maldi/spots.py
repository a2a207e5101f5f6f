"""MALDI spectra in any supported format, behind one interface: list a file's spectra, then read each on its own."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from mslib.errors import InputError
from mslib.io.files import fs, names, unread
from mslib.io.files.streams import ROOT_BYTES, read_head, reading
from mslib.io.maldi import analyze75, bruker_flex, ciphergen, imzml
from mslib.io.maldi.offset_arrays import StoredSpectrum
from mslib.io.maldi.text import TEXT_EXTENSIONS, read_text_spectrum
from mslib.io.raw import runs
from mslib.io.xml import xml_scan

BRUKER, IMZML, ANALYZE, CIPHERGEN, TEXT = "Bruker flex", "imzML", "ANALYZE 7.5", "Ciphergen XML", "text spectrum"
RAW, TABLE = "mzML, mzXML or netCDF", "table of spectra"
MGF, WORKBOOK = "MGF", "Excel workbook"
NAMED = (TABLE, MGF, WORKBOOK)  # the formats whose spectra have names of their own
EMPTY_PIXEL = "the pixel is empty"  # the one cause of a run without values that is no fault


Arrays = tuple[np.ndarray, np.ndarray]
_MAX_MZ, _MAX_INTENSITY = 1e12, 1e100  # far beyond any measurement, yet their products and squares do not overflow


class Spot(NamedTuple):
    """The location of one spectrum: a spot of a MALDI plate, or a pixel of an image."""

    run: str
    source: str  # as the user knows it; for a member of an archive, the archive's path and then the member's
    path: str  # where it can be read
    format: str
    stamp: tuple[int, ...] = ()  # changes when the spectrum does
    stored: StoredSpectrum | None = None  # for one spectrum of many in a file
    notes: tuple[str, ...] = ()
    error: str | None = None  # why its file could not even be listed
    part: str = ""  # which of its file's spectra it is, such as "#x3y2", whatever the other inputs are

    @property
    def position(self) -> tuple[int, int, int] | None:
        """Only a pixel has one."""
        return self.stored.position if self.stored else None


def maldi_format(path: str) -> str | None:
    """The format of a file that only MALDI work has."""
    extension = names.extension(path)
    if fs.name(path).lower() == "fid":
        return BRUKER
    if extension == ".xml":
        return CIPHERGEN if xml_scan.root_name(read_head(path, ROOT_BYTES)) == "spectrum" else None
    return {".imzml": IMZML, ".hdr": ANALYZE, ".mgf": MGF}.get(extension)


def is_table(path: str) -> bool:
    """Parquet, or a folder of part files."""
    if fs.name(path) in ("fid", *bruker_flex.PARAMETER_FILES):  # a study has thousands, and each would be a request
        return False
    return names.extension(path) == ".parquet" or bool((entry := fs.stat(path)) and entry.is_folder)


def is_companion(path: str) -> bool:
    """Whether a file is read along with another, and is no spectrum by itself."""
    return names.extension(path) in (".ibd", ".img", ".t2m") or fs.name(path) in bruker_flex.PARAMETER_FILES


def format_of(path: str) -> str:
    """How to read a file that is meant to hold spectra."""
    extension = names.extension(path)
    if is_companion(path):
        raise InputError(path, "it is only part of a spectrum: name the .imzML, .hdr or fid file, or the folder")
    if is_table(path):
        return TABLE
    if extension in TEXT_EXTENSIONS:
        return TEXT
    if extension in (".xlsx", ".xls"):
        return WORKBOOK
    if known := maldi_format(path):
        return known
    is_raw = extension in (*names.RAW_RUNS, ".xml") or runs.raw_format(path)
    if not is_raw and (found := unread.format_of(path)):
        raise InputError(path, unread.cause(found))
    return RAW if is_raw else TEXT


def list_stored(path: str, kind: str, notes: list[str]) -> list[StoredSpectrum]:
    """The pixels of an image."""
    return imzml.list_pixels(path, notes) if kind == IMZML else analyze75.list_pixels(path)


def named_spectra(path: str, kind: str, notes: list[str]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name (which may be empty), m/z and intensities of each spectrum in a file of a `NAMED` format."""
    from mslib.io.maldi import mgf, tables, workbook  # slow to import, and most spectra are in none of these

    if kind == MGF:
        return mgf.mgf_spectra(path, notes)
    return tables.table_spectra(path) if kind == TABLE else workbook.workbook_spectra(path)


def declares_one_spectrum(path: str) -> bool:
    return re.search(rb"""(?:spectrumList\s[^>]*?count|scanCount)\s*=\s*["']1["']""", read_head(path)) is not None


def raw_spectra(path: str, notes: list[str]) -> Iterator[Arrays]:
    """The MS1 spectra of an mzML, mzXML or netCDF file."""
    counted: Counter[str] = Counter()
    others: Counter[int] = Counter()
    spectrum = None
    for spectrum in runs.read_spectra(path, counted, others):
        yield spectrum.mz, spectrum.intensity
    if spectrum is None:
        raise InputError(path, runs.why_no_ms1(others))
    notes.extend(counted)


def read_spot(spot: Spot, notes: list[str] | None = None) -> Arrays:
    """m/z (positive, ascending) and intensity (not negative), both float64. `notes` says what had to be changed."""
    notes = [] if notes is None else notes
    if spot.error:
        raise InputError(spot.source, spot.error)
    try:
        with reading(spot.path):
            return cleaned(*_as_recorded(spot, notes), notes)
    except InputError as error:
        raise InputError(spot.source, error.cause) from None


def _as_recorded(spot: Spot, notes: list[str]) -> Arrays:
    if spot.stored:
        mz, intensity = spot.stored.mz.read(), spot.stored.intensity.read()
        if len(mz) != len(intensity):
            raise InputError(spot.path, "its m/z and intensity arrays differ in length")
        return mz, intensity
    if spot.format == BRUKER:
        return bruker_flex.read_flex(spot.path, notes)
    if spot.format == CIPHERGEN:
        return ciphergen.read_ciphergen(spot.path)
    if spot.format == TEXT:
        return read_text_spectrum(spot.path)
    first, *more = islice(raw_spectra(spot.path, notes), 2)
    if more:
        raise InputError(spot.path, "it declares one spectrum but holds several")
    return first


def _is_within(values: np.ndarray, limit: float) -> bool:
    return bool(-limit < values.min(initial=0.0) and values.max(initial=0.0) < limit)


def cleaned(mz: np.ndarray, intensity: np.ndarray, notes: list[str]) -> Arrays:
    """Drops points that are not finite or have no positive m/z, sorts by m/z, and sets negative intensities to zero."""
    with np.errstate(invalid="ignore"):
        mz, intensity = np.asarray(mz, np.float64), np.asarray(intensity, np.float64)
    if not (_is_within(mz, _MAX_MZ) and _is_within(intensity, _MAX_INTENSITY)):
        notes.append("points that are not numbers were dropped")
        usable = (np.abs(mz) < _MAX_MZ) & (np.abs(intensity) < _MAX_INTENSITY)
        mz, intensity = mz[usable], intensity[usable]
    if (mz[1:] < mz[:-1]).any():
        order = np.argsort(mz, kind="stable")
        mz, intensity = mz[order], intensity[order]
    if start := np.searchsorted(mz, 0.0, side="right"):
        notes.append("the part of the m/z axis at or below zero was dropped")
        mz, intensity = mz[start:], intensity[start:]
    if intensity.min(initial=0.0) < 0:
        notes.append("negative intensities were set to zero")
        intensity = np.maximum(intensity, 0.0)
    return mz, intensity
