"""Peptide identifications: from a file of any search engine to its peptide-spectrum matches (PSMs), unfiltered."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from itertools import chain, islice
from math import isfinite, nan
from typing import Any

import pandas as pd

from mslib.errors import InputError
from mslib.io.features.feature_tables import is_all_peptides
from mslib.io.files import names
from mslib.io.files.streams import read_content, read_head, reading
from mslib.io.ids import discoverer, idxml, metamorpheus, mzidentml, mztab, pepxml, percolator, search_tables
from mslib.io.ids.fdr import Evidence, choose_rule, q_values_of, scores_of, trusted, without_decoy_proteins
from mslib.io.ids.peptidoform import alkylated, peptidoform
from mslib.io.ids.psm import Confidence, Match
from mslib.io.tables.delimited import WHOLE, Span, read_header, table_pieces, table_spans
from mslib.io.tables.layout import to_utf8
from mslib.io.tables.table import Table, find_column
from mslib.io.xml.xml_scan import root_name
from mslib.mz import PROTON
from mslib.params.ids import IdsParams

_ROOTS = {"msms_pipeline_analysis": "pepXML", "MzIdentML": "mzIdentML", "IdXML": "idXML"}
_FILE_READERS: dict[str, Callable[[str], Iterator[Match]]] = {
    "pepXML": pepxml.read,
    "mzIdentML": mzidentml.read,
    "idXML": idxml.read,
    "Percolator": percolator.read_percolator,
}
_TABLE_READERS: dict[str, Callable[[Table], Iterator[Match]]] = {
    "Sage": search_tables.read_sage,
    "FragPipe": search_tables.read_fragpipe,
    "MaxQuant": search_tables.read_maxquant,
    "MetaMorpheus": metamorpheus.read_metamorpheus,
    "Proteome Discoverer": discoverer.read_discoverer,
    "Percolator (Crux)": percolator.read_crux,
}
# The columns by which each program's table is known. The first also tells its header from any titles.
_SIGNATURES = (
    ("Sage", ("scannr", "peptide", "proteins")),
    ("FragPipe", ("Assigned Modifications", "Spectrum", "Peptide")),
    ("MaxQuant", ("Modified sequence", "Raw file", "Charge", "PEP")),
    ("MetaMorpheus", ("Full Sequence", "File Name", "Scan Number", "Precursor Charge")),
    ("Proteome Discoverer", ("First Scan", "Annotated Sequence")),
    ("Proteome Discoverer", ("First Scan", "Sequence", "Modifications")),
    ("Percolator", ("PSMId", "q-value", "peptide")),
    ("Percolator (Crux)", ("percolator q-value", "scan", "sequence")),
)
_HEADINGS = tuple(needed[0] for _, needed in _SIGNATURES)
_EXTENSIONS = (".xml", ".pout", ".psms", *names.TABLES)  # of files that may be something else
_CONTAMINANT = re.compile(r"(^|\|)(con__|cont_|contam)", re.IGNORECASE)
_CONTAMINANT_PREFIX = "CON__"  # MaxQuant's
_MATCHES_AT_ONCE = 100_000  # about 100 MB as Python's objects


def identification_format(path: str) -> str | None:
    """By content; None for any other kind of file."""
    head = read_head(path)
    if root := root_name(head):
        return _ROOTS.get(root)
    if re.search(rb"MTD\s+mzTab-version", head.replace(b"\0", b"")):
        return "mzTab"
    try:
        header = read_header(path, _HEADINGS)
    except InputError:
        return None
    fits = (name for name, needed in _SIGNATURES if None not in (find_column(header, it) for it in needed))
    return next(fits, None)


def is_identification_file(path: str) -> bool:
    """A typical file name is enough, so that a damaged file is reported and not passed over."""
    if re.search(r"\.(pep\.?xml|mzid|mzidentml|idxml|mztab|psmtsv|sage\.tsv)(\.gz)?$", path, re.IGNORECASE):
        return True
    try:
        kind = identification_format(path) if names.extension(path) in _EXTENSIONS else None
        return kind is not None and not (kind == "MaxQuant" and is_all_peptides(path, read_header(path, _HEADINGS)))
    except InputError:
        return False


def read_matches(path: str, decoy_prefix: str = "") -> pd.DataFrame:
    return pd.concat(match_batches(path, decoy_prefix), ignore_index=True)


def spans_of(path: str, size: int) -> list[Span]:
    """The stretches of a file that can be read apart."""
    return table_spans(path, size) if identification_format(path) in _TABLE_READERS else [WHOLE]


def match_batches(path: str, decoy_prefix: str = "", span: Span = WHOLE) -> Iterator[pd.DataFrame]:
    """The best match of every spectrum, with `mz` theoretical unless `measured`. There is at least one batch."""
    with reading(path):
        try:
            records = map(_record, _matches(path, span))
            yield _as_frame(list(islice(records, _MATCHES_AT_ONCE)), decoy_prefix)
            while batch := list(islice(records, _MATCHES_AT_ONCE)):
                yield _as_frame(batch, decoy_prefix)
        except KeyError as error:
            raise InputError(path, f"it lacks {error}, which one of its matches needs") from None
        except ValueError as error:
            raise InputError(path, str(error)) from None


def _as_frame(records: list[tuple[Any, ...]], decoy_prefix: str) -> pd.DataFrame:
    numeric = dict.fromkeys(["rt", "mz", *Confidence._fields], float) | {"faims_cv": float, "charge": int}
    flags = dict.fromkeys(["decoy", "shared", "rejected", "contaminant", "measured", "bare_cysteine"], bool)
    frame = pd.DataFrame(
        records, columns=["source", "spectrum", "sequence", "peptidoform", "proteins", *numeric, *flags]
    )
    frame = without_decoy_proteins(frame.astype(numeric | flags), decoy_prefix)
    flagged = zip(frame["proteins"], frame.pop("contaminant"))
    return frame.assign(proteins=[_as_contaminants(listed) if is_flagged else listed for listed, is_flagged in flagged])


def _as_contaminants(accessions: tuple[str, ...]) -> tuple[str, ...]:
    """Only the accessions reach a result, so they have to show what the engine says in a column of its own."""
    if any(map(_CONTAMINANT.search, accessions)):
        return accessions
    return tuple(_CONTAMINANT_PREFIX + name for name in accessions)


def _matches(path: str, span: Span) -> Iterator[Match]:
    kind = identification_format(path)
    if kind in _FILE_READERS:
        return _FILE_READERS[kind](path)
    if kind in _TABLE_READERS:
        return chain.from_iterable(map(_TABLE_READERS[kind], table_pieces(path, _HEADINGS, span)))
    if kind == "mzTab":
        return mztab.read(to_utf8(read_content(path)).decode("utf-8", "replace"))
    engines = "Sage, FragPipe, MaxQuant, MetaMorpheus, Proteome Discoverer or Percolator"
    raise InputError(path, f"it is not pepXML, mzIdentML, idXML, mzTab, or the matches of {engines}")


def _record(match: Match) -> tuple[Any, ...]:
    if not match.sequence:
        raise ValueError(f"the match of {match.spectrum or 'an unnamed spectrum'} has no peptide sequence")
    peptide = peptidoform(match.sequence, match.modifications, match.stated_mass if match.stated_mass > 0 else None)
    measured = not (peptide.mass > 0 and match.charge)
    mz = match.precursor_mz if measured else (peptide.mass + match.charge * PROTON) / abs(match.charge)
    text = (match.source, match.spectrum, match.sequence, peptide.text, match.proteins)
    bare_cysteine = match.may_lack_fixed and alkylated(match.sequence, match.modifications) != match.modifications
    flags = (match.decoy, match.shared, match.rejected, match.contaminant, measured, bare_cysteine)
    rt = match.rt if isfinite(match.rt) else nan
    return (*text, rt, mz, *match.confidence, match.faims_cv or nan, match.charge, *flags)


def describe_identifications(path: str) -> dict[str, Any]:
    """For `inspect`: what the file holds, and what the default filter would keep."""
    matches = read_matches(path)
    rule = choose_rule(Evidence.of(matches), IdsParams())
    if rule.needs_decoys:
        matches["q_value"] = q_values_of(scores_of(matches, rule.by))
    kept = trusted(matches, rule).dropna(subset="mz")
    return {
        "format": identification_format(path),
        "matches": len(matches),
        "decoys": int(matches.decoy.sum()),
        "filter": rule.text or None,
        "matches_kept": len(kept),
        "peptides": kept.peptidoform.nunique(),
        "proteins": len({name for listed in kept.proteins for name in listed}),
        "runs": sorted({names.run_name(source) for source in matches.source if source}),
    }
