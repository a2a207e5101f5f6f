"""Raw runs in any supported format, behind one streaming interface. The format is told from the content."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from mslib.errors import InputError
from mslib.io.files import unread
from mslib.io.files.discover import is_raw_run
from mslib.io.files.names import extension
from mslib.io.files.streams import read_head
from mslib.io.raw import andi, mzml, mzxml, waters
from mslib.io.raw.record import Record, decoded_ahead
from mslib.io.xml import xml_scan
from mslib.scans import Scan, Series

NOT_MASS_SPECTRA = "spectra with no MS level (UV or other) skipped"
MOBILITY_SUMMED = "spectra summed over ion mobility"
NO_TIME = "MS1 spectra with no retention time skipped"

_FIRST_SPECTRA = 50  # empirical: more than one cycle of an MS1 spectrum and its fragment spectra
_ROOTS = {"mzML": "mzML", "indexedmzML": "mzML", "mzXML": "mzXML", "msRun": "mzXML"}
_HDF5 = b"\x89HDF"
_OTHER_FORMATS = {
    _HDF5: "it is HDF5; name mzMLb .mzMLb, and convert netCDF-4 with `nccopy -k classic` and mz5 with msconvert",
    b"\x01\xa1F\0i\0n\0n": unread.cause(unread.THERMO),
    b"version https://git-lfs": "it is a Git LFS pointer, not the data; fetch that with `git lfs pull`",
    b"PK\x03\x04": "it is a zip archive; unpack it first",
}


class Spectrum(NamedTuple):
    """An MS1 spectrum that, unlike a Scan, need not have a time."""

    id: str
    rt: float | None
    mz: np.ndarray
    intensity: np.ndarray
    series: Series
    is_profile: bool | None  # as labelled


def raw_format(path: str) -> str | None:
    """One of "mzML", "mzMLb", "mzXML" and "netCDF", or None for anything else."""
    head = read_head(path)
    if head.startswith(_HDF5):
        return "mzMLb" if extension(path) == ".mzmlb" or b"mzML_spectrumIndex" in head else None
    return "netCDF" if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05") else _ROOTS.get(xml_scan.root_name(head) or "")


def read_records(path: str, *, fragments: bool = True) -> Iterator[Record]:
    """Every spectrum in file order, undecoded. Without `fragments`, MSn records may have only their level."""
    if not is_raw_run(path):
        from mslib.io.raw import tabular  # slow to import, and raw files do not need it

        if tabular.table_format(path):
            return tabular.records_of(tabular.rows_of_run(path))
    kind = raw_format(path)
    if kind is None:
        raise InputError(path, why_not_a_run(path))
    if kind in ("mzML", "mzMLb"):
        return mzml.read_records(path, _document_of(kind), fragments=fragments)
    return mzxml.read_records(path) if kind == "mzXML" else andi.read_records(path)


def _document_of(kind: str) -> type[mzml.Document]:
    if kind == "mzML":
        return mzml.Document
    from mslib.io.raw import mzmlb  # numba is slow to import, and few files need it here

    return mzmlb.Document


def list_spectra(path: str) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The native id, time in seconds and FAIMS voltage of every spectrum in file order; NaN if none.

    Only MSn spectra are given a voltage. One that states no voltage has that of its precursor's spectrum, or else
    of the last MS1 spectrum.
    """
    ids, seconds, voltages = list[str](), list[float | None](), list[float | None]()
    known, last = dict[str, float | None](), None
    for record in read_records(path):
        voltage = record.series.faims_cv
        if record.level == 1:
            last = voltage
        elif voltage is None:
            voltage = known.get(record.parent, last)
        known[record.id] = voltage
        ids.append(record.id)
        seconds.append(record.seconds())
        voltages.append(voltage if record.level > 1 else None)
    return ids, np.array(seconds, np.float64), np.array(voltages, np.float64)


def has_faims(path: str) -> bool:
    """From the start of a raw run alone. A file that cannot be read has none."""
    try:
        if raw_format(path) in (None, "netCDF"):
            return False
        first = islice(read_records(path, fragments=False), _FIRST_SPECTRA)
        return any(record.series.faims_cv is not None for record in first)
    except InputError:
        return False


def read_spectra(
    path: str,
    notes: Counter[str] | None = None,
    others: Counter[int] | None = None,
    records: Iterable[Record] | None = None,
    take_msn: Callable[[Record], None] | None = None,
    decodes_ahead: bool = False,
) -> Iterator[Spectrum]:
    """The MS1 spectra of the sample, in file order. `others` counts the rest by MS level, and `take_msn` gets MSn.

    With `records`, which are all MS1, `path` only names them in errors. With `decodes_ahead`, a second thread helps.
    """
    notes = Counter() if notes is None else notes
    records = records or _survey_records(path, notes, Counter() if others is None else others, take_msn)
    if decodes_ahead and is_raw_run(path) and raw_format(path) in _ROOTS.values():  # their records hold their own bytes
        records = decoded_ahead(records)
    decoded = ((record, record.arrays(None if record.has_mobility else notes)) for record in records)
    for frame, members in groupby(decoded, key=lambda pair: _frame(pair[0])):
        if frame is None:
            for record, arrays in members:
                yield Spectrum(record.id, record.seconds(), *arrays, record.series, record.is_profile)
        else:
            notes[MOBILITY_SUMMED] += 1
            yield _summed(members)


def read_scans(
    path: str,
    notes: Counter[str] | None = None,
    records: Iterable[Record] | None = None,
    take_msn: Callable[[Record], None] | None = None,
    decodes_ahead: bool = False,
) -> Iterator[Scan]:
    """The MS1 scans of a run in file order. `notes` counts what was skipped or changed."""
    notes = Counter() if notes is None else notes
    others: Counter[int] = Counter()
    timed = untimed = 0
    for spectrum in read_spectra(path, notes, others, records, take_msn, decodes_ahead):
        if spectrum.rt is None:
            untimed += 1
            notes[NO_TIME] += 1
        else:
            timed += 1
            yield Scan(spectrum.rt, spectrum.mz, spectrum.intensity, spectrum.series)
    if not timed:
        raise InputError(path, "its MS1 spectra have no retention time" if untimed else why_no_ms1(others))


def why_no_ms1(others: Counter[int]) -> str:
    names = {0: "with no MS level (UV or other)", 1: "of the lock mass"}
    held = ", ".join(f"{count} {names.get(level, f'MS{level}')}" for level, count in sorted(others.items()))
    return f"it has no MS1 spectra, only {held or 'chromatograms or nothing at all'}"


def _survey_records(
    path: str, notes: Counter[str], others: Counter[int], take_msn: Callable[[Record], None] | None
) -> Iterator[Record]:
    side_functions = None
    for record in read_records(path, fragments=False):
        reason = NOT_MASS_SPECTRA if record.level < 1 else waters.LOCK_MASS if record.is_calibration else None
        if record.level == 1 and not reason and (function := waters.function_of(record.id)) is not None:
            if side_functions is None:  # only the whole run shows what each function is for
                side_functions = waters.side_functions(r for r in read_records(path, fragments=False) if r.level == 1)
            reason = side_functions.get(function)
        if reason:
            notes[reason] += 1
        elif take_msn and record.level > 1:
            take_msn(record)
        if reason or record.level != 1:
            others[max(record.level, 0)] += 1
        else:
            yield record


def _frame(record: Record) -> tuple[object, Series] | None:
    """What the drift steps of one ion-mobility frame have in common."""
    return (record.time or record.id, Series(*record.series[:2])) if record.has_mobility else None


def _summed(steps: Iterator[tuple[Record, tuple[np.ndarray, np.ndarray]]]) -> Spectrum:
    from mslib.io.raw.mobility import sum_over_mobility  # numba is slow to import, and few files need it here

    first, arrays = next(steps)
    mz, intensity = map(np.concatenate, zip(arrays, *(later for _, later in steps)))
    summed = sum_over_mobility(mz, intensity, bool(first.is_profile))
    return Spectrum(first.id, first.seconds(), *summed, first.series, first.is_profile)


def why_not_a_run(path: str) -> str:
    head = read_head(path)
    if not head.strip():
        return "the file is empty"
    if found := unread.format_of(path):
        return unread.cause(found)
    if root := xml_scan.root_name(head):
        return f"it is XML with the root <{root}>, not mzML or mzXML"
    known = (cause for magic, cause in _OTHER_FORMATS.items() if head.startswith(magic))
    return next(known, "it is not mzML, mzXML or ANDI netCDF")
