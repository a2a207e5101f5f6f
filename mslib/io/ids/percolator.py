"""Percolator's tables of matches, as it writes them itself and as Crux does."""

from __future__ import annotations

import re
from collections.abc import Iterator
from math import nan

from mslib.io.files.streams import read_content
from mslib.io.ids.columns import charges, listed, numbers, probabilities, scans, text, voltages
from mslib.io.ids.peptidoform import Modification, alkylated, parse, peptidoform
from mslib.io.ids.psm import Confidence, Match, neutral_mass
from mslib.io.tables.delimited import parse_table, read_table
from mslib.io.tables.layout import to_utf8
from mslib.io.tables.table import Table
from mslib.io.tables.xlsx import ZIP_MAGIC

# Percolator passes on the id that the engine gave it, which is all that it says of the run, scan and charge.
_PSM_IDS = (
    re.compile(r"(.*)_SII_\d+_\d+_(\d+)_(\d+)_\d+"),  # MS-GF+
    re.compile(r"(.*)\.(\d+)\.\d+\.(\d+)(?:_\d+)?"),  # MSFragger
    re.compile(r"(.*)_(\d+)_(\d+)_\d+"),  # Comet and Crux
)
_FILE_INDEX = re.compile(r"(?:(?:target|decoy)_)?(\d{1,4})")
_FLANKED = re.compile(r"[A-Z*_-]\.(.+?)\d*\.[A-Z*_-]")  # MSFragger puts the charge after the last residue
_PROTEINS = re.compile(rb'^(.*\t)[ "]*protein.?Ids[ "\t]*$', re.IGNORECASE | re.MULTILINE)
_ONE_CELL = bytes.maketrans(b"\t", b";")
_ROUNDED_SHIFTS = 0.05  # Da; Crux adds up shifts that it has rounded to two decimals
_PRECURSOR_WINDOW = 3.5  # Da; Crux's default precursor window is 3, which also covers errors of the isotope


def read_percolator(path: str) -> Iterator[Match]:
    table = _read_with_all_proteins(path)
    files, peptides, proteins = text(table, "filename"), text(table, "peptide"), text(table, "proteinIds")
    q_value, probability = numbers(table, "q-value"), probabilities(table, "posterior_error_prob")
    for row, psm_id in enumerate(text(table, "PSMId")):
        found = next(filter(None, (form.fullmatch(psm_id) for form in _PSM_IDS)), None)
        if not found:
            raise table.error(row, table.find("PSMId") or 0, "gives no scan and charge, as RUN_SCAN_CHARGE_RANK does")
        yield Match(
            files[row] or (_source(found[1]) if found[1].startswith(("target_", "decoy_")) else found[1]),
            f"scan={int(found[2])}",
            nan,
            int(found[3]),
            *_peptide(peptides[row]),
            tuple(re.findall(r"[^\s,;]+", proteins[row])),
            Confidence(probability[row], q_value[row]),
            may_lack_fixed=True,
        )


def _read_with_all_proteins(path: str) -> Table:
    """Each further protein of a match is a cell beyond the last heading."""
    content = read_content(path)
    if content.startswith(ZIP_MAGIC) or not (heading := _PROTEINS.search(content := to_utf8(content))):
        return read_table(path, ("PSMId",))
    lines = (line.split(b"\t", heading[1].count(b"\t")) for line in content.split(b"\n"))
    joined = (b"\t".join([*cells[:-1], cells[-1].rstrip().translate(_ONE_CELL, b'"')]) for cells in lines)
    return parse_table(path, b"\n".join(joined), ("PSMId",))


def read_crux(table: Table) -> Iterator[Match]:
    files, indices, spectra = text(table, "file", "filename"), text(table, "file_idx"), scans(table, "scan")
    peptides, proteins, charge = text(table, "sequence"), text(table, "protein id"), charges(table)
    mass, mz, voltage = numbers(table, "peptide mass"), numbers(table, "spectrum precursor m/z"), voltages(table)
    q_value, probability = numbers(table, "percolator q-value"), probabilities(table, "percolator PEP")
    for row, peptide in enumerate(peptides):
        sequence, modifications = _peptide(peptide)
        written, stated = peptidoform(sequence, modifications, None).mass, mass[row]
        if not abs(stated - written) > _ROUNDED_SHIFTS:
            # Its peptide mass may leave out the fixed modification too, which then only the precursor shows.
            fixed, stated = alkylated(sequence, modifications), nan
            excess = neutral_mass(mz[row], charge[row]) - peptidoform(sequence, fixed, None).mass
            modifications = fixed if abs(excess) < _PRECURSOR_WINDOW else modifications
        yield Match(
            files[row] or _source(indices[row]),
            spectra[row],
            nan,
            charge[row],
            sequence,
            modifications,
            tuple(re.sub(r"\(\d+\)$", "", name) for name in listed(proteins[row], ",")),  # without the peptide's place
            Confidence(probability[row], q_value[row]),
            stated_mass=stated,
            precursor_mz=mz[row],
            faims_cv=voltage[row],
        )


def _source(name: str) -> str:
    """An index names no run. The first is left unnamed, so that a table of one run can be named after it."""
    index = _FILE_INDEX.fullmatch(name)
    return name if not index else f"file index {index[1]}" if int(index[1]) else ""


def _peptide(written: str) -> tuple[str, tuple[Modification, ...]]:
    flanked = _FLANKED.fullmatch(written)
    return parse(flanked[1] if flanked else written, unsigned_shifts=True)
