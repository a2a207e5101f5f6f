"""Proteome Discoverer's table of PSMs. A heading is as it shows it, as it exports it for R, or as R rewrites it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from math import isnan

import numpy as np

from mslib.io.ids.columns import charges, flags, listed, numbers, probabilities, scans, text, voltages
from mslib.io.ids.peptidoform import Modification, shift_of
from mslib.io.ids.psm import Confidence, Match
from mslib.io.tables.table import Table
from mslib.mz import PROTON

_MODIFICATION = re.compile(r"(?:[A-Z](\d+)|([NC])-Term(?:\(Prot\))?)\((.+)\)", re.IGNORECASE)
_MET_LOSS = "Met-loss"


def read_discoverer(table: Table) -> Iterator[Match]:
    sources, spectra, charge = text(table, "Spectrum File", "File ID"), scans(table, "First Scan"), charges(table)
    peptides, changes = text(table, "Sequence", "Annotated Sequence"), text(table, "Modifications", required=True)
    proteins = text(table, "Protein Accessions", "Master Protein Accessions", "Protein Group Accessions")
    counts = numbers(table, "# Proteins", "Number of Proteins", "X..Proteins")
    minutes, mz = numbers(table, "RT", "RT in min", "RT..min."), numbers(table, "m/z", "mz in Da", "m.z..Da.")
    protonated = numbers(table, "Theo. MH+", "Theo MHplus in Da", "Theo..MH...Da.")
    q_value = numbers(table, "Percolator q-Value", "q-Value")
    probability = probabilities(table, "Percolator PEP", "PEP")
    expect, voltage = numbers(table, "Expectation Value", "Exp Value"), voltages(table)
    level, ambiguity = text(table, "Confidence", "Confidence Level"), text(table, "PSM Ambiguity")
    contaminant = flags(table, "Contaminant")
    for row in np.flatnonzero(~(numbers(table, "Rank", "Search Engine Rank") > 1)):
        accessions = listed(proteins[row])
        # The level stands for a q-value, so it counts only where the q-value itself was not exported.
        is_doubted = isnan(q_value[row]) and level[row].lower() in ("low", "medium", "middle")
        yield Match(
            sources[row],
            spectra[row],
            60 * minutes[row],
            charge[row],
            *_peptide(peptides[row], changes[row]),
            accessions,
            Confidence(probability[row], q_value[row], expect[row]),
            stated_mass=protonated[row] - PROTON,
            precursor_mz=mz[row],
            shared=counts[row] > max(len(accessions), 1),
            rejected=is_doubted or ambiguity[row].lower() == "rejected",
            contaminant=contaminant[row],
            faims_cv=voltage[row],
        )


def _peptide(annotated: str, changes: str) -> tuple[str, tuple[Modification, ...]]:
    """From `[K].aMcK.[A]` and `N-Term(Acetyl); C3(Carbamidomethyl)`."""
    sequence = re.sub(r"^\[?[A-Z-]+\]?\.|\.\[?[A-Z-]+\]?$", "", annotated.upper())
    if not re.fullmatch("[A-Z]*", sequence):
        raise ValueError(f"'{annotated}' is not a peptide")
    lost = int(_MET_LOSS in changes and sequence.startswith("M"))  # the sequence still shows that methionine
    sequence, modifications = sequence[lost:], []
    for change in listed(changes) if changes != "NA" else ():
        if not (found := _MODIFICATION.fullmatch(change)):
            raise ValueError(f"'{change}' is not a modification such as C5(Carbamidomethyl) or N-Term(Acetyl)")
        position = int(found[1]) - lost if found[1] else 0 if found[2].upper() == "N" else len(sequence) + 1
        if name := found[3].removeprefix(_MET_LOSS).removeprefix("+") if lost else found[3]:
            modifications.append((position, shift_of(name)))
    return sequence, tuple(modifications)
