"""mzML 1.0 and 1.1, and the XML half of imzML. The index is never used, so a stale one does no harm."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import BinaryIO, NamedTuple

import numpy as np

from mslib.errors import InputError
from mslib.io.files import limits
from mslib.io.files.streams import Unreadable, open_content
from mslib.io.raw import binary
from mslib.io.raw import psi_ms as cv
from mslib.io.raw.psi_ms import Term, Terms
from mslib.io.raw.record import Precursor, Record, magnitude, number, scan_window, with_filter_line, with_segments
from mslib.io.xml import xml_scan
from mslib.scans import Series, Window

_GROUP = re.compile(rb"<referenceableParamGroup(\s[^<]*+)((?:<(?!/?referenceableParamGroup)[^<]*+)*+)")
_PLAIN_LEVEL = re.compile(rb'"MS:1000511"(?: name="ms level")? value="([1-9])"')
_ARRAY_LENGTH = re.compile(rb"""\sarrayLength\s*=\s*["']([^"']*)""")
_PRECURSOR = re.compile(rb"<precursor\s[^<]*+")
_PRECURSOR_START = re.compile(rb"<precursor[\s>]")
_MOBILITY_ARRAY = re.compile("mobility|drift time", re.IGNORECASE)
_CACHED_TAGS = 4096  # empirical; bounds the memory
_LEVEL_WITHIN = 600  # empirical: bytes into a spectrum; a later MS level is found by the full parse
_COUNT_WITHIN = 32  # bytes; the length of `<binaryDataArrayList count="2">`, and one more


class Array(NamedTuple):
    terms: Terms
    text: memoryview  # base64; empty in imzML
    length: int


class Element(NamedTuple):
    """One <spectrum>, with parameter groups resolved."""

    id: str
    terms: Terms  # of the spectrum and its first scan
    length: str
    body: bytes
    arrays_at: int


class Document:
    """One pass over a file. `header` holds the terms before the first spectrum, once iteration has begun."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.header: Terms = {}
        self._groups: dict[str, Terms] = {}
        # Most tags recur in every spectrum, so each is parsed once.
        self._tags: dict[bytes, Terms] = {}
        self._array_heads: dict[bytes, Terms] = {}
        self._encodings: dict[tuple[str, ...], binary.Encoding] = {}

    def open_xml(self) -> AbstractContextManager[BinaryIO]:
        return open_content(self.path)

    def elements(self, *, fragments: bool = True) -> Iterator[Element]:
        """Without `fragments`, a spectrum that is plainly MSn comes unparsed, with its level alone."""
        with self.open_xml() as stream:
            blocks = xml_scan.split_at(stream, b"spectrum", b"spectrumList", b"mzML")
            self._read_header(next(blocks).partition(b"<chromatogramList")[0])
            for block in blocks:
                if not fragments and (level := _PLAIN_LEVEL.search(block, 0, _LEVEL_WITHIN)) and level[1] != b"1":
                    yield Element("", {cv.MS_LEVEL: Term("ms level", level[1].decode(), "")}, "0", block, 0)
                else:
                    yield self._element(block)

    def arrays(self, element: Element) -> Iterator[Array]:
        body = element.body
        at = body.find(b"<binaryDataArray", element.arrays_at + 1)
        while at >= 0:
            inside = body.find(b"<", at + 1)
            payload = body.find(b"<binary", max(inside, at + 1))
            start = body.find(b">", payload) + 1
            end = body.find(b"<", start)
            if payload < 0 or start == 0 or end < 0 or body.startswith(b"<binaryData", payload):
                raise Unreadable("an array has no <binary> element")
            head = body[inside:payload]
            if (terms := self._array_heads.get(head)) is None:
                if len(self._array_heads) > _CACHED_TAGS:
                    self._array_heads.clear()
                terms = self._array_heads[head] = self._terms(head.split(b"<"))
            own_length = _ARRAY_LENGTH.search(body, at, inside)
            length = number(own_length[1].decode("latin-1") if own_length else element.length, "array length")
            yield Array(terms, memoryview(body)[start:end], int(length))
            at = body.find(b"<binaryDataArray", end)

    def terms_of(self, element: Element, tag: bytes) -> list[Terms]:
        """Those inside each of a spectrum's elements of one name."""
        opened = element.body[: element.arrays_at].split(b"<" + tag + b">")[1:]
        return [self._terms(text.partition(b"</" + tag)[0].split(b"<")) for text in opened]

    def in_full(self, block: bytes) -> tuple[Record, list[Precursor]]:
        element = self._element(block)
        opened = _PRECURSOR_START.split(block[: element.arrays_at])[1:]
        stated = (self._terms(text.partition(b"</precursor>")[0].split(b"<")) for text in opened)
        return _record(self, element), list(map(_precursor, stated))

    def decode(self, array: Array) -> np.ndarray:
        key = tuple(array.terms)
        if key not in self._encodings:
            self._encodings[key] = cv.encoding(array.terms)
        return binary.decode(binary.from_base64(array.text), self._encodings[key], array.length)

    def _read_header(self, header: bytes) -> None:
        xml_scan.check_depth(header)
        for group in _GROUP.finditer(header):
            self._groups[xml_scan.attributes(group[1]).get("id", "")] = self._terms(group[2].split(b"<"))
        self.header = self._terms([tag for tag in header.split(b"<") if tag.startswith(b"cvParam")])

    def _element(self, block: bytes) -> Element:
        arrays_at = block.find(b"<binaryDataArrayList")
        head = block[:arrays_at] if arrays_at >= 0 else block
        tags = head.partition(b"<precursorList")[0].split(b"<")
        own = xml_scan.attributes(tags[1])
        if len(tags) > limits.MAX_XML_DEPTH:
            xml_scan.check_depth(head)
        if block.rfind(b"</spectrum") < 0 and not tags[1].rstrip().endswith(b"/>"):
            raise Unreadable(f"the file is corrupt: spectrum {own.get('id', '')!r} does not end")
        if b"<precursorList" in head and b"<spectrumDescription" in head:  # mzML 1.0 has the scan last
            tags += head.rpartition(b"</precursorList")[2].split(b"<")
        length = own.get("defaultArrayLength", "")
        return Element(own.get("id", ""), self._terms(tags[2:]), length, block, len(head))

    def _terms(self, tags: list[bytes]) -> Terms:
        if len(self._tags) > _CACHED_TAGS:
            self._tags.clear()
        terms: Terms = {}
        for tag in reversed(tags):  # so that the first mention of a term stands
            found = self._tags.get(tag)
            if found is None:
                found = self._tags[tag] = self._tag_terms(tag)
            if found:
                terms.update(found)
        return terms

    def _tag_terms(self, tag: bytes) -> Terms:
        if tag.startswith(b"referenceableParamGroupRef"):
            group = xml_scan.attributes(tag).get("ref", "")
            if group not in self._groups:
                raise Unreadable(f"the parameter group {group!r} is used but not defined")
            return self._groups[group]
        if not tag.startswith((b"cvParam", b"userParam")):
            return {}
        stated = xml_scan.attributes(tag)
        name, key = stated.get("name", ""), stated.get("accession", "")
        if key not in cv.KNOWN:
            key = cv.ACCESSIONS.get(name.lower()) or key or name.lower()
        unit = stated.get("unitAccession", "")
        return {key: Term(name, stated.get("value", ""), cv.TIME_UNITS.get(unit) or stated.get("unitName") or unit)}


def read_records(path: str, reader: type[Document] = Document, *, fragments: bool = True) -> Iterator[Record]:
    document = reader(path)
    for element in document.elements(fragments=fragments):
        yield _record(document, element)


def _record(document: Document, element: Element) -> Record:
    terms = element.terms

    def decode() -> tuple[np.ndarray, np.ndarray]:
        found = {}
        for array in document.arrays(element):
            kind = cv.MZ_ARRAY if cv.MZ_ARRAY in array.terms else cv.INTENSITY_ARRAY
            if kind not in array.terms:
                continue
            if kind in found:
                raise Unreadable("it has two arrays of one kind")
            found[kind] = document.decode(array)
        if len(found) == 2:
            return found[cv.MZ_ARRAY], found[cv.INTENSITY_ARRAY]
        if element.length not in ("0", "") or any(len(values) for values in found.values()):
            raise Unreadable(f"it has no {'intensity' if cv.MZ_ARRAY in found else 'm/z'} array")
        return np.empty(0), np.empty(0)

    def has_mobility() -> bool:
        if not terms.keys().isdisjoint(cv.MOBILITY):
            return True
        if b'"2"' in element.body[element.arrays_at : element.arrays_at + _COUNT_WITHIN]:
            return False  # the list counts two arrays, so there is no third to look for
        names = (f"{term.name} {term.value}" for array in document.arrays(element) for term in array.terms.values())
        return any(_MOBILITY_ARRAY.search(name) for name in names)

    try:
        level, time = _level(terms), terms.get(cv.START_TIME)
        return Record(
            document.path,
            element.id,
            level,
            (time.value, time.unit) if time else None,
            _series(document, element) if level == 1 else _fragment_series(terms),
            decode,
            is_profile=True if cv.PROFILE in terms else False if cv.CENTROID in terms else None,
            is_calibration=cv.CALIBRATION in terms,
            has_mobility=level == 1 and has_mobility(),
            parent=_parent(element) if level > 1 else "",
            in_full=partial(document.in_full, element.body) if level > 1 else None,
        )
    except Unreadable as error:
        raise InputError(document.path, f"spectrum {element.id!r}: {error}") from None


def _level(terms: Terms) -> int:
    if not terms.keys().isdisjoint(cv.LIGHT):
        return 0
    if cv.MS_LEVEL in terms:
        return int(number(terms[cv.MS_LEVEL].value.strip() or 0, "MS level"))
    return 1 if cv.MS1_SPECTRUM in terms else 2 if cv.MSN_SPECTRUM in terms else 0


def _series(document: Document, element: Element) -> Series:
    """With all that sets one kind of MS1 scan apart from another."""
    series, body, end = _stated_series(element.terms), element.body, element.arrays_at
    if body.count(b"<scanWindow>", 0, end) > 1:
        series = with_segments(series, map(_window, document.terms_of(element, b"scanWindow")))
    if body.find(b"<activation", 0, end) >= 0:
        stated = [terms[cv.ENERGY] for terms in document.terms_of(element, b"activation") if cv.ENERGY in terms]
        series = series._replace(energy=max((magnitude(term.value) for term in stated), default=0.0))
    return with_filter_line(series, element.terms[cv.FILTER].value) if cv.FILTER in element.terms else series


def _fragment_series(terms: Terms) -> Series:
    """Some converters keep the voltage only in the filter line."""
    series, line = _stated_series(terms), terms.get(cv.FILTER)
    if line and "cv=" in line.value:
        return series._replace(faims_cv=with_filter_line(series, line.value).faims_cv)
    return series


def _parent(element: Element) -> str:
    precursor = _PRECURSOR.search(element.body, 0, element.arrays_at)
    return xml_scan.attributes(precursor[0]).get("spectrumRef", "") if precursor else ""


def _precursor(terms: Terms) -> Precursor:
    def value(key: str) -> float:
        return magnitude(terms[key].value) if key in terms else 0.0

    target, below, above = value(cv.TARGET), value(cv.LOWER_OFFSET), value(cv.UPPER_OFFSET)
    mz = value(cv.SELECTED_MZ) or value(cv.OLD_SELECTED_MZ) or target
    return Precursor(mz, int(value(cv.CHARGE)), (target or mz) + (above - below) / 2, below + above, value(cv.ENERGY))


def _stated_series(terms: Terms) -> Series:
    voltage = number(terms[cv.FAIMS].value, "FAIMS voltage") if cv.FAIMS in terms and terms[cv.FAIMS].value else None
    return Series((cv.POSITIVE in terms) - (cv.NEGATIVE in terms), voltage, _window(terms))


def _window(terms: Terms) -> Window | None:
    low, high = terms.get(cv.WINDOW_LOW), terms.get(cv.WINDOW_HIGH)
    return scan_window(low.value, high.value) if low and high else None
