"""Peak lists in Mascot generic format (MGF)."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mslib.errors import InputError
from mslib.io.files.streams import Unreadable, read_content, reading
from mslib.io.tables.layout import to_utf8

_COMMENT_MARKS = "#;!/"


@dataclass
class _Entry:
    keys: dict[str, str] = field(default_factory=dict)
    mz: list[float] = field(default_factory=list)
    heights: list[float] = field(default_factory=list)

    def is_tandem(self) -> bool:
        """Some programs insist on a PEPMASS, so one that lies below every peak is taken for a placeholder."""
        if level := re.search(r"\d+", self.keys.get("MSLEVEL", "")):
            return int(level[0]) > 1
        precursor = re.match(r"\d+\.?\d*", self.keys.get("PEPMASS", ""))
        return precursor is not None and float(precursor[0]) > min(self.mz, default=0.0)


def mgf_spectra(path: str, notes: list[str]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The title (empty if there is none), m/z and heights of each list that is not an MS/MS spectrum."""
    levels = set()
    with reading(path):
        for entry in _entries(to_utf8(read_content(path))):
            levels.add(is_tandem := entry.is_tandem())
            if not is_tandem:
                yield entry.keys.get("TITLE", ""), np.array(entry.mz), np.array(entry.heights)
    if levels == {True}:
        advice = "If they are peak lists of MS1 spectra, take out PEPMASS or add MSLEVEL=1"
        raise InputError(path, f"it holds only MS/MS spectra, which are no MALDI study. {advice}")
    if True in levels:
        notes.append("the file's MS/MS spectra were passed over")


def _entries(content: bytes) -> Iterator[_Entry]:
    """Peaks outside any BEGIN IONS are a mass fingerprint, as they are for Mascot."""
    entry = outside = _Entry()
    for number, raw in enumerate(io.BytesIO(content), 1):
        line = raw.decode("utf-8", "replace").strip()
        if not line or line[0] in _COMMENT_MARKS:
            continue
        if "=" in line and not line[0].isdigit():
            key, _, value = line.partition("=")
            entry.keys[key.strip().upper()] = value.strip()
        elif line.upper() == "BEGIN IONS" and entry is outside:
            entry = _Entry()
        elif line.upper() == "END IONS" and entry is not outside:
            yield entry
            entry = outside
        else:
            try:
                mz, height, *_ = *line.split(), "1"
                entry.mz.append(float(mz))
                entry.heights.append(float(height))
            except ValueError:
                raise Unreadable(f"line {number}: {line[:40]!r} stands where a peak is expected") from None
    if entry is not outside:
        raise Unreadable("it is truncated: its last spectrum has no END IONS")
    if outside.mz:
        yield outside
