"""A sample sheet of any format as the table `samples`."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from mslib._warnings import tell, warn
from mslib._wording import counted, quoted
from mslib.errors import InputError, UsageError
from mslib.io.files import fs
from mslib.io.samples import sdrf, summary, tools
from mslib.io.samples.cells import Cells, read_cells
from mslib.io.samples.columns import own_column, placeholders
from mslib.io.samples.headings import SAMPLE_COLUMNS, SYNONYMS, headings
from mslib.io.samples.matching import Matches, RunIndex, match, require_agreement, run_column
from mslib.io.samples.reading import Reading, read_headings
from mslib.io.samples.sequence import read_sequence
from mslib.io.tables.table import Table

_TOOLS = (tools.read_openms, tools.read_maxquant, tools.read_fragpipe, tools.read_replicates)


class Leeway(NamedTuple):
    """For the sheet of a study that is still growing, which may also name runs that are yet to come."""

    optional: Collection[str]  # the runs that it need not describe; the result then has no row for them
    aliases: Mapping[str, str]  # another name of a run: that of its file, which may have been renamed


def read_sheet(
    source: str | Table | None, runs: Sequence[str], leeway: Leeway | None = None, subset: bool = False
) -> pd.DataFrame:
    """One row for each of `runs`, in their order: `run`, `sample`, then the labels as text (None where empty).

    With no sheet, each run is its own sample. With `subset`, a run that the sheet lacks has no row.
    """
    if source is None:
        return pd.DataFrame({"run": list(runs), "sample": list(runs)}, dtype=object)
    path = source.path if isinstance(source, Table) else fs.absolute(source)
    file, index = _open(source if isinstance(source, Table) else path), RunIndex(runs, leeway.aliases if leeway else {})
    cells = sdrf.tidied(file.frame) if sdrf.is_sdrf(file.frame) else file.frame
    if channel := tools.multiplexed_by(cells):
        _refuse_labelled(path, cells[channel].tolist())
    key = run_column(path, cells, index)
    cells = cells.loc[[not name.startswith("#") or bool(index.find(name)) for name in cells[key]]]
    reading = _interpret(_without_placeholders(cells, key), key, file.is_sequence)
    if reading.channels is not None:
        _refuse_labelled(path, [it for it, name in zip(reading.channels, reading.runs) if it and index.find(name)])
    matches = match(path, cells, key, index)
    _settle_differences(path, runs, matches, leeway, subset)
    sheet = _table(path, reading, {run: matches.rows[run] for run in runs if run in matches.rows}, file.is_decoded)
    tell("sheet", f"{summary.how_read(reading)} {summary.what_is_described(sheet)}")
    for doubt in reading.doubts:
        warn(doubt)
    summary.warn_of_odd_fractions(reading)
    summary.warn_of_mixed_samples(sheet)
    return sheet


def normal_label(text: str) -> str:
    """Labels that look the same are the same, whichever system typed them."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def _open(source: str | Table) -> Cells:
    if not isinstance(source, Table) and not fs.exists(source):
        raise UsageError(f"the sample sheet {source} does not exist")
    try:
        return read_cells(source)
    except InputError as error:
        raise UsageError(f"the sample sheet {error}") from None


def _without_placeholders(cells: pd.DataFrame, key: str) -> pd.DataFrame:
    empty = {name: it for name in cells.columns.drop(key) if (it := placeholders(cells[name])).any()}
    if empty:
        tell("dashes", f"A dash was read as no label in {quoted(list(empty), 3)}.")
    return cells.assign(**{name: cells[name].mask(it, "") for name, it in empty.items()})


def _interpret(cells: pd.DataFrame, key: str, is_sequence: bool) -> Reading:
    reading = read_headings(cells, key)
    if sdrf.is_sdrf(cells):
        sdrf.read_sdrf(reading)
    elif not read_sequence(reading, is_sequence):
        any(read(reading) for read in _TOOLS)
    return reading


def _refuse_labelled(path: str, channels: Sequence[str]) -> None:
    if names := list(dict.fromkeys(filter(None, channels))):
        raise UsageError(
            f"the sample sheet {path} describes a labelled study ({quoted(names, 3)}). mslib quantifies label-free "
            "runs, and cannot tell apart the samples within a run; to compare whole runs, give a plain sheet"
        )


def _settle_differences(path: str, runs: Sequence[str], matches: Matches, leeway: Leeway | None, subset: bool) -> None:
    rows, unknown = matches
    lacking = [run for run in runs if run not in rows and not (leeway and run in leeway.optional)]
    if not subset or not (rows or leeway):
        require_agreement(path, lacking, unknown if lacking or not leeway else [], bool(rows))
        return
    passed = [f"{counted(len(lacking), 'run')} that the sheet lacks ({quoted(lacking, 3)})"] * bool(lacking)
    if unknown and not leeway:
        passed.append(f"{counted(len(unknown), 'row')} without a run ({quoted(unknown, 3)})")
    if passed:
        tell("subset", f"--subset passed over {', and '.join(passed)}.")


def _table(path: str, reading: Reading, rows: Mapping[str, int], is_decoded: bool) -> pd.DataFrame:
    """The sheet's own columns, and beside them ours for what it states under other headings."""

    def clean(text: str) -> str:
        if "\ufffd" in text and not is_decoded:
            raise UsageError(f"the sample sheet {path} has {text!r} in an unknown encoding; save it as UTF-8 or xlsx")
        return normal_label(text)

    def chosen(values: pd.Series) -> list[str | None]:
        return [clean(it) or None for it in values.loc[list(rows.values())]]

    samples = reading.values("sample")
    columns: dict[str, Sequence[str | None]] = {
        "run": list(rows),
        "sample": [name or run for name, run in zip(chosen(samples), rows)],
    }
    used = [name for name in headings(reading.cells, *SAMPLE_COLUMNS) if reading.cells[name].equals(samples)][:1]
    for name in reading.cells.columns.drop([*used, *headings(reading.cells, "sample")]):
        if name.lower() == "run" and not re.fullmatch(r"run(\.\d+)?", reading.key, re.IGNORECASE):
            columns[f"{name} label"] = chosen(reading.cells[name])
        elif repeated := re.fullmatch(r"(run|sample)(\.\d+)?", name, re.IGNORECASE):
            raise UsageError(f"the sample sheet {path} has two columns named '{repeated[1]}'")
        else:
            columns[clean(name)] = chosen(reading.cells[name])
    for role in SYNONYMS:
        if role in reading.roles and not own_column(reading.cells, role):
            columns[role] = chosen(reading.values(role))
    return pd.DataFrame(columns, dtype=object)
