"""The tables of Sage (results.sage.tsv), FragPipe (psm.tsv) and MaxQuant (evidence.txt, msms.txt)."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from mslib.io.ids.columns import charges, flags, listed, numbers, probabilities, text, voltages
from mslib.io.ids.peptidoform import Modification, parse, shift_of
from mslib.io.ids.psm import Confidence, Match, neutral_mass
from mslib.io.tables.table import Table


def read_sage(table: Table) -> Iterator[Match]:
    sources, spectra = text(table, "filename"), text(table, "scannr")
    peptides, proteins, charge = text(table, "peptide"), text(table, "proteins"), charges(table)
    minutes, mass, label = numbers(table, "rt"), numbers(table, "calcmass"), numbers(table, "label")
    q_value, score = numbers(table, "spectrum_q", "spectrum_fdr"), numbers(table, "hyperscore")
    voltage = voltages(table)
    for row in np.flatnonzero(~(numbers(table, "rank") > 1)):
        yield Match(
            sources[row],
            spectra[row],
            60 * minutes[row],
            charge[row],
            *parse(peptides[row]),
            listed(proteins[row]),
            Confidence(q_value=q_value[row], score=score[row]),
            stated_mass=mass[row],
            decoy=label[row] == -1,
            faims_cv=voltage[row],
        )


def read_fragpipe(table: Table) -> Iterator[Match]:
    sequences, changes = text(table, "Peptide"), text(table, "Assigned Modifications")
    protein, others, decoy = text(table, "Protein"), text(table, "Mapped Proteins"), text(table, "Is Decoy")
    seconds, mass, charge = numbers(table, "Retention"), numbers(table, "Calculated Peptide Mass"), charges(table)
    probability, q_value = numbers(table, "Probability", "PeptideProphet Probability"), numbers(table, "Qvalue")
    expect, contaminant, voltage = numbers(table, "Expectation"), flags(table, "Is Contaminant"), voltages(table)
    for row, title in enumerate(text(table, "Spectrum")):
        named = re.fullmatch(r"(.*)\.(\d+)\.\d+\.\d+", title)
        yield Match(
            named[1] if named else "",
            f"scan={int(named[2])}" if named else "",
            seconds[row],
            charge[row],
            sequences[row],
            tuple(_assigned(changes[row], len(sequences[row]))),
            listed(f"{protein[row]},{others[row]}", ","),
            Confidence(probability[row], q_value[row], expect[row]),
            stated_mass=mass[row],
            decoy=decoy[row].lower() == "true",
            contaminant=contaminant[row],
            faims_cv=voltage[row],
        )


def _assigned(changes: str, length: int) -> Iterator[Modification]:
    """From `N-term(42.0106), 5M(15.9949)`."""
    for place, end, shift in re.findall(r"(?:(\d+)[A-Z]|([NC])-term)\(([^)]+)\)", changes):
        yield int(place) if place else 0 if end == "N" else length + 1, shift_of(shift)


def read_maxquant(table: Table) -> Iterator[Match]:
    sources, scans = text(table, "Raw file"), text(table, "MS/MS scan number", "Scan number")
    peptides, reverse, kind = text(table, "Modified sequence"), text(table, "Reverse", "Decoy"), text(table, "Type")
    proteins, leading, charge = text(table, "Proteins"), text(table, "Leading proteins"), charges(table)
    minutes, mz = numbers(table, "Retention time"), numbers(table, "m/z", required=True)
    probability, contaminant = probabilities(table, "PEP"), flags(table, "Potential contaminant", "Contaminant")
    voltage = voltages(table)
    for row, peptide in enumerate(peptides):
        if peptide and "MATCH" not in kind[row]:  # matches between runs are not identifications
            yield Match(
                sources[row],
                f"scan={scans[row]}" if scans[row] else "",
                60 * minutes[row],
                charge[row],
                *parse(peptide),
                listed(proteins[row] or leading[row]) + tuple(it for it in listed(leading[row]) if "CON__" in it),
                Confidence(probability=probability[row]),
                stated_mass=neutral_mass(mz[row], charge[row]),
                decoy=reverse[row] == "+",
                contaminant=contaminant[row],
                faims_cv=voltage[row],
            )
