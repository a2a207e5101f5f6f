"""mzXML 2 and 3. A scan's peaks come before the scans nested in it, so nested and flat files read alike."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from mslib.errors import InputError
from mslib.io.files import limits
from mslib.io.files.streams import Unreadable, open_content
from mslib.io.raw import binary
from mslib.io.raw.record import Precursor, Record, magnitude, number, scan_window, with_filter_line
from mslib.io.xml import xml_scan
from mslib.scans import Series

# One pair of float64 takes 24 characters of base64; 40 leaves room for zlib's overhead.
_MORE_THAN_A_PAIR = re.compile(rb"<peaks[^<>]*+>\s*+[^<\s]{40}")
_PARENT = re.compile(rb"""precursorScanNum\s*=\s*["'](\d{1,12})""")
_PRECURSOR = re.compile(rb"(<precursorMz[^<>]*+>)([^<]*+)")
_AMOUNT = r"(-?[\d.,]++(?:[eE][-+]?\d+)?)"
_DURATION = re.compile(
    rf"(-?)P(?:0+Y)?(?:0+M(?=.*T))?(?:{_AMOUNT}D)?T?(?:{_AMOUNT}H)?(?:{_AMOUNT}M)?(?:{_AMOUNT}S)?", re.IGNORECASE
)
_MAX_TAG_BYTES = 4096  # empirical: far longer than a real <scan> tag


def read_records(path: str) -> Iterator[Record]:
    with open_content(path) as stream:
        blocks = xml_scan.split_at(stream, b"scan", b"msRun", b"msRun")
        xml_scan.check_depth(next(blocks))
        depth = 0
        for block in blocks:
            tag = block[: block.find(b"<", 1)] if b"<" in block[1:_MAX_TAG_BYTES] else block[:_MAX_TAG_BYTES]
            depth += (not tag.rstrip().endswith(b"/>")) - block.count(b"</scan", max(block.rfind(b"</peaks"), 0))
            if depth > limits.MAX_XML_DEPTH:
                raise Unreadable(xml_scan.TOO_DEEP)
            yield _record(path, xml_scan.attributes(tag), block)


def _record(path: str, scan: dict[str, str], block: bytes) -> Record:
    native_id = f"scan={scan.get('num', '')}"
    parent = _PARENT.search(block, 0, _MAX_TAG_BYTES)
    try:
        voltage = scan.get("compensationVoltage")
        series = Series(
            {"+": 1, "-": -1}.get(scan.get("polarity", ""), 0),
            number(voltage, "FAIMS voltage") if voltage else None,
            scan_window(scan["startMz"], scan["endMz"]) if "startMz" in scan and "endMz" in scan else None,
            energy=magnitude(scan.get("collisionEnergy", "0")),
        )
        return Record(
            path,
            native_id,
            int(number(scan.get("msLevel", "").strip() or 0, "MS level")),
            _time(scan.get("retentionTime", "").strip()),
            with_filter_line(series, scan.get("filterLine", "")),
            partial(_decode, block, scan.get("peaksCount", "")),
            is_profile={"0": True, "1": False}.get(scan.get("centroided", "")),
            is_calibration=scan.get("scanType", "").lower() == "calibration",
            parent=f"scan={int(parent[1])}" if parent else "",
            in_full=partial(_in_full, path, scan, block),
        )
    except Unreadable as error:
        raise InputError(path, f"spectrum {native_id!r}: {error}") from None


def _in_full(path: str, scan: dict[str, str], block: bytes) -> tuple[Record, list[Precursor]]:
    record, precursors = _record(path, scan, block), []
    for tag, text in _PRECURSOR.findall(block):
        stated, mz = xml_scan.attributes(tag), magnitude(text.decode("latin-1"))
        charge, width = (magnitude(stated.get(name, "")) for name in ("precursorCharge", "windowWideness"))
        precursors.append(Precursor(mz, int(charge), mz, width, record.series.energy))
    return record, precursors


def _time(duration: str) -> tuple[str | float, str] | None:
    if not duration:
        return None
    found = _DURATION.fullmatch(duration)
    if not found or not any(found.groups()[1:]):
        return duration, duration.lstrip("-+PT0123456789.,")
    parts = zip(found.groups()[1:], (86400, 3600, 60, 1))
    seconds = sum(number(amount, "time") * scale for amount, scale in parts if amount)
    return -seconds if found[1] else seconds, "second"


def _decode(block: bytes, peaks_count: str) -> tuple[np.ndarray, np.ndarray]:
    length = int(number(peaks_count, "peaksCount"))
    if length == 0 and not _MORE_THAN_A_PAIR.search(block):  # converters write a placeholder pair, or nothing
        return np.empty(0), np.empty(0)
    found: dict[str, np.ndarray] = {}
    at = block.find(b"<peaks")
    while at >= 0:
        start = block.find(b">", at) + 1
        end = block.find(b"<", start)
        if start == 0 or end < 0:
            raise Unreadable("its <peaks> element does not end")
        peaks = xml_scan.attributes(block[at:start])
        content = peaks.get("contentType") or peaks.get("pairOrder") or "m/z-int"
        if content in ("m/z-int", "m/z", "intensity"):
            stored = binary.from_base64(memoryview(block)[start:end])
            values = binary.decode(stored, _encoding(peaks), length, width=2 if content == "m/z-int" else 1)
            if content == "m/z-int":
                return values[::2], values[1::2]
            found[content] = values
        elif content == "m/z ruler":
            raise Unreadable("its peaks are stored as an 'm/z ruler', which is not supported")
        at = block.find(b"<peaks", end)
    if len(found) < 2:
        raise Unreadable("it has no m/z and intensity values")
    return found["m/z"], found["intensity"]


def _encoding(peaks: dict[str, str]) -> binary.Encoding:
    def choice(name: str, default: str, meanings: dict[str, str]) -> str:
        stated = peaks.get(name) or default
        if stated not in meanings:
            raise Unreadable(f"its peaks have the unknown {name} {stated!r}")
        return meanings[stated]

    order = choice("byteOrder", "network", {"network": ">", "big": ">", "little": "<"})
    kind = choice("precision", "32", {"32": "f4", "64": "f8"})
    return binary.Encoding(order + kind, zlib=bool(choice("compressionType", "none", {"none": "", "zlib": "zlib"})))
