"""MetaMorpheus's tables of matches (.psmtsv). Where several peptides or proteins fit, `|` divides a cell."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from mslib.io.ids.columns import charges, listed, numbers, probabilities, scans, text, voltages
from mslib.io.ids.peptidoform import parse, shift_of
from mslib.io.ids.psm import Confidence, Match
from mslib.io.tables.table import Table

# Its own names and UniProt's, for what Unimod calls otherwise.
_UNIMOD_NAMES = {
    r"acetylation|n6?-acetyl[a-z]+": "Acetyl",
    r"phospho(rylation|serine|threonine|tyrosine)": "Phospho",
    r"methylation|(n6|omega-n)-methyl(lys|argin)ine": "Methyl",
    r"dimethylation|(n6,n6-|a?symmetric )dimethyl(lys|argin)ine": "Dimethyl",
    r"trimethylation|n6,n6,n6-trimethyllysine": "Trimethyl",
    r"hydroxylation|(\d-)?hydroxy(prol|lys)ine": "Oxidation",
    r"ammonia loss": "Ammonia-loss",
    r"water loss": "Dehydrated",
    r"sodium": "Cation:Na",
}


def read_metamorpheus(table: Table) -> Iterator[Match]:
    sources, spectra, charge = text(table, "File Name"), scans(table, "Scan Number"), charges(table, "Precursor Charge")
    sequences, peptides = text(table, "Base Sequence"), text(table, "Full Sequence")
    proteins, kinds = text(table, "Protein Accession", "Accession"), text(table, "Decoy/Contaminant/Target")
    minutes, mz, voltage = numbers(table, "Scan Retention Time"), numbers(table, "Precursor MZ"), voltages(table)
    mass = numbers(_first_choices(table), "Peptide Monoisotopic Mass", "Monoisotopic Mass")
    q_value, probability, score = numbers(table, "QValue"), probabilities(table, "PEP"), numbers(table, "Score")
    for row, peptide in enumerate(peptides):
        sequence, modifications = parse(peptide.partition("|")[0])
        yield Match(
            sources[row],
            spectra[row],
            60 * minutes[row],
            charge[row],
            sequence,
            tuple((position, _shift(it) if isinstance(it, str) else it) for position, it in modifications),
            listed(proteins[row], "|"),
            Confidence(probability[row], q_value[row], score=score[row]),
            stated_mass=mass[row],
            precursor_mz=mz[row],
            decoy="D" in kinds[row],
            rejected=len(set(listed(sequences[row], "|"))) > 1,  # the first would get the proteins of them all
            contaminant="C" in kinds[row],
            faims_cv=voltage[row],
        )


def _first_choices(table: Table) -> Table:
    place = table.find("Peptide Monoisotopic Mass", "Monoisotopic Mass")
    columns = list(table.columns)
    if place is not None:
        columns[place] = pc.replace_substring_regex(columns[place].cast(pa.large_string()), r"\|.*", "")
    return Table(table.path, columns, table.header, table.decimal, table.where)


@lru_cache(maxsize=1024)
def _shift(written: str) -> float | str:
    """From `Common Fixed:Carbamidomethyl on C`. An unknown name loses its brackets, which ProForma needs for itself."""
    name = re.sub(r"^[^:]*:| on \w+$", "", written).replace("[", "(").replace("]", ")")
    return shift_of(next((it for form, it in _UNIMOD_NAMES.items() if re.fullmatch(form, name.lower())), name))
