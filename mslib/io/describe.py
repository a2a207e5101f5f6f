"""What a file holds, for `mslib inspect`.

The readers of tables and identifications are imported where they are needed: they load pyarrow.compute and pandas,
which take longer than describing a small run.
"""

from __future__ import annotations

import tempfile
from collections import Counter
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from mslib._wording import some
from mslib.errors import InputError, UsageError
from mslib.io.files import archives, download, names, unread
from mslib.io.files.discover import find_inputs, is_raw_run
from mslib.io.files.streams import read_head
from mslib.io.maldi import spots
from mslib.io.maldi.discover import SpectrumSource, is_spectrum_file, list_spots
from mslib.io.maldi.text import is_flex_list
from mslib.io.raw import runs
from mslib.io.xml import xml_scan

if TYPE_CHECKING:
    from mslib.io.tables.layout import TableLayout

Description = dict[str, Any]

_NO_SPECTRA = {"ms1_spectra": 0, "ms1_intensity": 0.0, "rt_min": None, "rt_max": None}
_POLARITIES = {1: "positive", -1: "negative"}


def is_known(path: str) -> bool:
    """Whether a file in a folder is one that `describe` should be given."""
    if is_raw_run(path):
        return True
    from mslib.io.features import discover
    from mslib.io.ids import identifications
    from mslib.io.raw.tabular import table_format

    try:
        return (
            discover.is_run(path)
            or table_format(path) is not None
            or identifications.is_identification_file(path)
            or (names.extension(path) in names.TABLES and _is_text_spectrum(path))
            or is_spectrum_file(path)
        )
    except InputError:
        return False


def describe(path: str) -> Description:
    """Always `path`, `format`, `ms1_spectra`, `ms1_intensity`, `rt_min` and `rt_max`; more keys by kind of file."""
    if download.is_url(path):
        return {"path": download.public_url(path), "format": None, **_NO_SPECTRA, **_describe_spectra(path)}
    if not is_raw_run(path) and (described := _describe_dataframe(path)):
        return {"path": path, "format": None, **_NO_SPECTRA, **described}
    is_run = is_raw_run(path) or (names.extension(path) != ".imzml" and runs.raw_format(path))
    return {"path": path, "format": None, **_NO_SPECTRA, **(_describe_run(path) if is_run else _describe_other(path))}


def _describe_spectra(path: str) -> Description:
    """By the very steps in which `maldi` reads an input. Raises the first error if no spectrum can be read."""
    members, errors, files = list[Description](), list[InputError](), set[str]()
    with tempfile.TemporaryDirectory() as scratch:
        for spot in list_spots([SpectrumSource(path)], scratch, []):
            notes = [] if spot.source in files else list(spot.notes)  # these are about the whole file
            try:
                mz, intensity = spots.read_spot(spot, notes)
            except InputError as error:
                errors.append(error)
                continue
            files.add(spot.source)
            facts = {
                "format": spot.format,
                "ms1_spectra": 1,
                "ms1_intensity": float(intensity.sum()),
                "points": len(mz),
            }
            members.append(facts | _range("mz", [*mz[:1].tolist(), *mz[-1:].tolist()]) | {"notes": Counter(notes)})
    if not members:
        raise errors[0]
    totals, lost = _totals(members), Counter(f"spectra that cannot be read ({it.cause})" for it in errors)
    formats = ", ".join(sorted({one["format"] for one in members}))
    points = max(one["points"] for one in members)
    return totals | {"format": formats, "points": points, "notes": totals["notes"] | dict(lost)}


def _describe_dataframe(path: str) -> Description | None:
    """Parquet, part files, or raw data in a table."""
    from mslib.io.features.feature_tables import run_names
    from mslib.io.raw.tabular import table_format
    from mslib.io.tables.sources import is_from_a_dataframe

    if kind := table_format(path):
        held = run_names(path)
        members = [_describe_run(it, kind) for it in [f"{path}#{run}" for run in held] or [path]]
        return _totals(members) | {"format": kind, "runs": held}
    return _describe_features(path) if is_from_a_dataframe(path) else None


def _describe_other(path: str) -> Description:
    from mslib.io.features import feature_lists
    from mslib.io.ids import identifications

    if archives.is_archive(path):
        return _describe_archive(path)
    if found := unread.format_of(path):
        raise InputError(path, unread.cause(found))
    if spots.maldi_format(path) or spots.is_companion(path) or is_flex_list(path):
        return _describe_spectra(path)
    if identifications.identification_format(path) or identifications.is_identification_file(path):
        return _with_features(path, identifications.describe_identifications(path))
    if _is_text_spectrum(path):
        return _describe_spectra(path)
    try:
        if feature_lists.is_feature_list(path):
            return _describe_features(path)
        raise InputError(path, runs.why_not_a_run(path))
    except InputError:
        with suppress(InputError):  # it may still be one that `maldi` takes, unless it is meant for `lcms`
            if not ((layout := _layout(path)) and _has_column(layout, "rt")):
                return _describe_spectra(path)
        raise


def _with_features(path: str, matches: Description) -> Description:
    """MaxQuant's tables serve both as a feature list and as search results."""
    from mslib.io.features import feature_lists

    try:
        if matches["format"] != "MaxQuant" or not feature_lists.sniff(path).holds_features:
            return matches
        features = _describe_features(path)
    except InputError:
        if not matches["matches"]:
            raise
        return matches
    if not matches["matches"] and features["features"]:
        return features
    return features | matches | {"runs": sorted({*features["runs"], *matches["runs"]})}


def _describe_archive(path: str) -> Description:
    """The totals over its members. Archives within it are not opened."""

    members, notes = [], Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        archives.unpack(path, folder)
        try:
            files = find_inputs([folder], lambda member: not archives.is_archive(member) and is_known(member))
        except UsageError as error:
            advice = str(error).partition(" for this command. ")[2].replace(folder, path)
            raise InputError(path, ". ".join(filter(None, ["the archive holds no spectra", advice]))) from None
        for file in files:
            try:
                members.append(describe(file.path))
            except InputError as error:
                notes[f"members that cannot be read ({error.cause})"] += 1
    if not members:
        raise InputError(path, f"the archive holds only {next(iter(notes))}")
    totals, formats = _totals(members), ", ".join(sorted({str(one["format"]) for one in members}))
    return totals | {"format": f"archive of {formats}", "notes": totals["notes"] | dict(notes)}


def _totals(members: list[Description]) -> Description:
    def ends(name: str) -> list[float]:
        return [one[key] for one in members for key in (f"{name}_min", f"{name}_max") if one.get(key) is not None]

    return {
        **{key: sum(one[key] for one in members) for key in ("ms1_spectra", "ms1_intensity")},
        **_range("rt", ends("rt")),
        **_range("mz", ends("mz")),
        "notes": dict(sum((Counter(one.get("notes", {})) for one in members), Counter[str]())),
    }


def _is_text_spectrum(path: str) -> bool:
    if not (layout := _layout(path)) or _has_column(layout, "rt"):
        return False
    if layout.width == 2 and (layout.header is None or is_spectrum_file(path)):
        return True
    return _has_column(layout, "mz") and layout.width <= 3


def _layout(path: str) -> TableLayout | None:
    from mslib.io.tables.delimited import read_layout

    try:
        return None if xml_scan.root_name(read_head(path)) else read_layout(path)
    except InputError:
        return None


def _has_column(layout: TableLayout, role: str) -> bool:
    from mslib.io.features.feature_tables import SPELLINGS
    from mslib.io.tables.table import find_column

    return find_column(layout.header or [], *SPELLINGS[role]) is not None


def _describe_run(path: str, kind: str | None = None) -> Description:
    notes: Counter[str] = Counter()
    others: Counter[int] = Counter()
    times, ends, polarities, voltages = list[float](), list[float](), set(), set()
    spectra, points, total = 0, 0, 0.0
    for spectrum in runs.read_spectra(path, notes, others):
        spectra += 1
        points += len(spectrum.mz)
        with np.errstate(all="ignore"):
            total += float(spectrum.intensity.sum(dtype=np.float64))
        times += [] if spectrum.rt is None else [spectrum.rt]
        ends += spectrum.mz[[0, -1]].tolist() if len(spectrum.mz) else []
        polarities.add(spectrum.series.polarity)
        voltages.add(spectrum.series.faims_cv)
    if not spectra:
        raise InputError(path, runs.why_no_ms1(others))
    if not np.isfinite(total):
        raise InputError(path, "its intensities are too large to be real")
    return {
        "format": kind or runs.raw_format(path),
        "ms1_spectra": spectra,
        "ms1_intensity": total,
        **_range("rt", times),
        **_range("mz", ends),
        "ms1_points": points,
        "msn_spectra": sum(count for level, count in others.items() if level > 1),
        "polarities": [name for sign, name in _POLARITIES.items() if sign in polarities],
        "faims_voltages": sorted(voltage for voltage in voltages if voltage is not None),
        "notes": dict(notes),
    }


def _describe_features(path: str) -> Description:
    from mslib.io.features import feature_lists

    notes: Counter[str] = Counter()
    held = {run: feature_lists.tidy(path, columns, notes) for run, columns in feature_lists.read_runs(path)}
    mz, rt, charge, intensity = (
        np.concatenate([columns[name] for columns in held.values()]) for name in ("mz", "rt", "charge", "intensity")
    )
    feature_lists.note_short_times(path, rt, notes)
    return {
        "format": feature_lists.list_format(path),
        **_range("rt", rt.tolist()),
        **_range("mz", mz.tolist()),
        "features": len(mz),
        "feature_intensity": float(intensity.sum()),
        "charges": np.unique(charge).tolist(),
        "runs": [run for run in held if run],
        "notes": dict(notes),
    }


def _range(name: str, values: list[float]) -> Description:
    return {f"{name}_min": min(values, default=None), f"{name}_max": max(values, default=None)}


def format_description(description: Description) -> str:
    """The same facts as a few aligned lines, without those that are empty."""
    rest = dict(description)
    path, notes = rest.pop("path"), rest.pop("notes", None) or {}
    lines = []
    for key, value in rest.items():
        if key == "rt_min" and value is not None:
            end = rest["rt_max"]
            lines.append(("time", f"{value:.1f} to {end:.1f} s ({value / 60:.1f} to {end / 60:.1f} min)"))
        elif key == "mz_min" and value is not None:
            lines.append(("m/z", f"{value:.4f} to {rest['mz_max']:.4f}"))
        elif key not in ("rt_max", "mz_max") and (value or key in ("features", "matches", "matches_kept")):
            label = key.replace("_", " ").replace("ms1", "MS1").replace("msn", "MSn").replace("faims", "FAIMS")
            lines.append((label, _shown(value)))
    lines += [("note", f"{note}: {count:,}") for note, count in notes.items()]
    shown = [path, *(f"  {label:<18} {text}" for label, text in lines)]
    # A file's own text must not reach the terminal as control codes.
    return "\n".join("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line) for line in shown)


def _shown(value: object) -> str:
    if isinstance(value, list):
        return some(map(_shown, value), 12)
    return f"{value:,}" if isinstance(value, int) else f"{value:.6g}" if isinstance(value, float) else str(value)
