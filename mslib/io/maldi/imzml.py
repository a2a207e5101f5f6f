"""imzML (Schramm et al. 2012): mzML whose arrays lie in an `.ibd` file.

Each spectrum's own offsets are followed, whether the file calls itself continuous or processed.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import numpy as np

from mslib.io.files import fs
from mslib.io.files.streams import Unreadable, reading
from mslib.io.maldi.offset_arrays import StoredArray, StoredSpectrum, companion
from mslib.io.raw import mzml
from mslib.io.raw import psi_ms as cv
from mslib.io.raw.record import number
from mslib.io.xml import xml_scan

_TERMS = {
    "universally unique identifier": "IMS:1000080",
    "position x": "IMS:1000050",
    "position y": "IMS:1000051",
    "position z": "IMS:1000052",
    "external offset": "IMS:1000102",
    "external array length": "IMS:1000103",
    "external encoded length": "IMS:1000104",
}
_UUID_BYTES = 16  # with which an .ibd file starts, by the imzML specification
_POSITION_LIMIT = 1 << 31  # the table `spectra` stores positions as int32
_WRAP = 1 << 32
_ARRAY_START = re.compile(rb"<binaryDataArray[\s>]")


class _Document(mzml.Document):
    """Takes what imaging software writes, although mzML forbids it."""

    def array_terms(self, element: mzml.Element) -> list[cv.Terms]:
        """The arrays lie elsewhere, so they need no <binary>."""
        return [self._terms(text.split(b"<")) for text in _ARRAY_START.split(element.body[element.arrays_at :])[1:]]

    def _tag_terms(self, tag: bytes) -> cv.Terms:
        """rMSI2 refers to a group that it never defines. A term that is needed is still missed where it is read."""
        if tag.startswith(b"referenceableParamGroupRef"):
            return self._groups.get(xml_scan.attributes(tag).get("ref", ""), {})
        return super()._tag_terms(tag)


def list_pixels(path: str, notes: list[str]) -> list[StoredSpectrum]:
    with reading(path):
        binary_path, document = companion(path, ".ibd"), _Document(path)
        pixels = [_pixel(document, element, binary_path) for element in document.elements()]
        stated = re.sub("[^0-9a-f]", "", _value(document.header, "universally unique identifier").lower())
        with fs.open_read(binary_path) as stream:
            stored = stream.read(_UUID_BYTES)
    # Some writers store the first three fields of the identifier in the other byte order.
    if stated and stated not in (stored.hex(), (stored[3::-1] + stored[5:3:-1] + stored[7:5:-1] + stored[8:]).hex()):
        notes.append(f"its identifier differs from that of {fs.name(binary_path)}: check that they belong together")
    arrays = _unwrapped(it.mz for it in pixels), _unwrapped(it.intensity for it in pixels)
    return [StoredSpectrum(mz, intensity, it.position) for it, mz, intensity in zip(pixels, *arrays)]


def _unwrapped(arrays: Iterable[StoredArray]) -> Iterator[StoredArray]:
    """Some writers keep offsets in 32 signed bits, which turn negative at 2 GiB and again after every 4 GiB more."""
    carried, last = 0, 0
    for array in arrays:
        if array.length:  # an empty one may have any offset
            carried, last = carried + _WRAP * (array.offset < 0 <= last), array.offset
        yield array._replace(offset=array.offset + carried if array.length else 0)


def _value(terms: cv.Terms, name: str) -> str:
    term = terms.get(_TERMS[name]) or terms.get(name)
    return term.value if term else ""


def _integer(terms: cv.Terms, name: str, default: int | None = None) -> int:
    text = _value(terms, name)
    return default if default is not None and not text else int(number(text, name))


def _pixel(document: _Document, element: mzml.Element, binary_path: str) -> StoredSpectrum:
    slabs = {}
    for terms in document.array_terms(element):
        for kind in (cv.MZ_ARRAY, cv.INTENSITY_ARRAY):
            if kind in terms:
                slabs[kind] = _slab(terms, binary_path)
    if len(slabs) < 2:
        raise Unreadable(f"spectrum {element.id!r} lacks its m/z or its intensity array")
    x, y = _integer(element.terms, "position x"), _integer(element.terms, "position y")
    position = (x, y, _integer(element.terms, "position z", 1))
    if max(map(abs, position)) >= _POSITION_LIMIT:
        raise Unreadable(f"spectrum {element.id!r} has the impossible position {position}")
    return StoredSpectrum(slabs[cv.MZ_ARRAY], slabs[cv.INTENSITY_ARRAY], position)


def _slab(terms: cv.Terms, path: str) -> StoredArray:
    encoding = cv.encoding({key: term for key, term in terms.items() if not term.name.startswith("external")})
    length = _integer(terms, "external array length")
    size = length * np.dtype(encoding.dtype).itemsize
    if encoding.zlib or encoding.numpress:
        size = _integer(terms, "external encoded length")
    elif _integer(terms, "external encoded length", size) not in (size, length, 0):
        raise Unreadable(f"an uncompressed array's encoded length does not fit its {length:,} points")
    return StoredArray(path, _integer(terms, "external offset"), size, length, encoding)
