"""Reads identification files into batches of matches. A large table is divided among several tasks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd

from mslib.errors import InputError
from mslib.io.files import fs, names
from mslib.io.files.discover import InputFile, find_inputs
from mslib.io.ids.fdr import Evidence
from mslib.io.ids.identifications import is_identification_file, match_batches, spans_of
from mslib.io.tables.delimited import SPAN_BYTES, WHOLE, Span
from mslib.pipelines.cache import fingerprint
from mslib.pipelines.inputs import map_inputs
from mslib.pipelines.placement import fits_driver
from mslib.results.store import Draft, write_frame
from mslib.spark.engine import Engine

PROTEIN_SEPARATOR = "\x1f"  # between the accessions of a match, until they are pooled
_BYTES_IN_A_TASK = 3_000_000  # about a second of reading


class Batch(NamedTuple):
    path: str  # of the stored matches
    matches: int
    evidence: Evidence
    sources: set[str]
    timeless_sources: set[str]  # those with a match whose time has to be looked up in the run
    sources_without_voltage: set[str]  # the same for its FAIMS voltage, if the run has any


class _Stretch(NamedTuple):
    number: int  # of the file
    path: str
    span: Span


def find_id_files(paths: Sequence[str]) -> list[InputFile]:
    return find_inputs(paths, is_identification_file, joins_parts=False, are_runs=False) if paths else []


def read_batches(
    engine: Engine, draft: Draft, files: Sequence[InputFile], decoy_prefix: str
) -> list[list[Batch] | InputError]:
    """The batches of each file, or why it cannot be read."""
    size = sum(file.size for file in files)
    found: dict[int, list[Batch] | InputError] = {}

    def read(stretches: list[_Stretch]) -> None:
        outcomes = map_inputs(
            engine,
            draft.root,
            "Reading identifications",
            partial(_read, draft, decoy_prefix),
            stretches,
            per_task=max(1, len(stretches) // max(size // _BYTES_IN_A_TASK, 1)),
            on_driver=fits_driver(size, "bytes of identifications read"),
        )
        of_file = defaultdict(list)
        for stretch, outcome in zip(stretches, outcomes):
            of_file[stretch.number].append(outcome)
        for number, own in of_file.items():
            errors = [it for it in own if isinstance(it, InputError)]
            found[number] = (
                errors[0] if errors else [it for batches in own if isinstance(batches, list) for it in batches]
            )

    spans = fs.each(_spans, files, lambda file: file.path)
    read([_Stretch(number, file.path, span) for number, file in enumerate(files) for span in spans[number]])
    # Read from its start, a table shows whether a quoted cell was cut, or else in which line it is wrong.
    failed = [number for number, it in found.items() if isinstance(it, InputError) and len(spans[number]) > 1]
    read([_Stretch(number, files[number].path, WHOLE) for number in failed])
    return [found[number] for number in range(len(files))]


def _spans(file: InputFile) -> list[Span]:
    try:
        return spans_of(file.path, file.size) if file.size > SPAN_BYTES else [WHOLE]
    except (InputError, OSError):
        return [WHOLE]  # its task says why


def _read(draft: Draft, decoy_prefix: str, stretch: _Stretch) -> list[Batch] | InputError:
    stem = draft.scratch("matches/{}-{}-{}".format(fingerprint(stretch.path), *stretch.span))
    try:
        batches = enumerate(match_batches(stretch.path, decoy_prefix, stretch.span))
        return [_keep(f"{stem}-{number}", matches) for number, matches in batches]
    except InputError as error:
        return error


def _keep(path: str, matches: pd.DataFrame) -> Batch:
    sources = set(matches["source"])
    # An index into an MGF file says nothing about the raw run.
    from_mgf = matches["source"].isin([it for it in sources if names.extension(it) == ".mgf"])
    names_a_scan = [bool(it) and not (mgf and "index=" in it) for it, mgf in zip(matches["spectrum"], from_mgf)]
    has_scan = pd.Series(names_a_scan, dtype=bool)
    proteins = pd.Series([PROTEIN_SEPARATOR.join(it) for it in matches["proteins"]], dtype=object)
    write_frame(path, matches.assign(proteins=proteins, has_scan=has_scan))
    timeless = set(matches["source"][matches["rt"].isna() & has_scan])
    without_voltage = set(matches["source"][matches["faims_cv"].isna()])
    return Batch(path, len(matches), Evidence.of(matches), sources, timeless, without_voltage)
