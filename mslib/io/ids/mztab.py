"""The PSM section of mzTab 1.0, or its PEP section where it has no other."""

from __future__ import annotations

import re
from collections.abc import Iterator

from mslib.io.files.streams import Unreadable
from mslib.io.ids.peptidoform import Modification, shift_of
from mslib.io.ids.psm import Match, confidence_of, neutral_mass, number, whole

_SECTIONS = {"PSM": ("PSH", "psm_", ""), "PEP": ("PEH", "peptide_", "best_")}


def read(text: str) -> Iterator[Match]:
    wanted = (line for line in text.split("\n") if line[:3] in ("MTD", "PSH", "PSM", "PEH", "PEP"))
    lines = [[cell.strip() for cell in line.split("\t")] for line in wanted]
    metadata = {line[1]: line[2] for line in lines if line[0] == "MTD" and len(line) > 2}
    section = next((name for name in _SECTIONS if any(line[0] == name for line in lines)), None)
    if section is None:
        raise Unreadable("this mzTab file holds no peptide identifications (it has no PSM or PEP section)")
    heading, score_key, score_column = _SECTIONS[section]
    header = next((line for line in lines if line[0] == heading), None)
    if header is None:
        raise Unreadable(f"its {section} section has no {heading} line")
    scores = {
        score_column + key.removeprefix(score_key): _term_name(value)
        for key, value in metadata.items()
        if key.startswith(f"{score_key}search_engine_score")
    } | {name: re.sub(r"^opt_global_(cv_MS:\d+_)?", "", name) for name in header if name.startswith("opt_global_")}
    # MaxQuant writes minutes, although the standard prescribes seconds.
    unit = 60 if any("MaxQuant" in value for key, value in metadata.items() if key.startswith("software")) else 1

    # A match has a row for each of its proteins.
    matches: dict[tuple[str, ...], list[dict[str, str]]] = {}
    for line in (line for line in lines if line[0] == section):
        if len(line) < len(header):
            raise Unreadable(f"a {section} line has {len(line)} fields of {len(header)}; the file may be truncated")
        row = {name: value for name, value in zip(header, line) if value not in ("null", "")}
        key = tuple(
            row.get(name, "") for name in ("spectra_ref", "retention_time", "charge", "sequence", "modifications")
        )
        matches.setdefault(key, []).append(row)
    for rows in matches.values():
        yield _match(rows, metadata, scores, unit)


def _match(rows: list[dict[str, str]], metadata: dict[str, str], scores: dict[str, str], unit: float) -> Match:
    row, charge = rows[0], whole(rows[0].get("charge"))
    run, _, spectrum = row.get("spectra_ref", "ms_run[1]").split("|")[0].partition(":")
    stated = neutral_mass(number(row.get("calc_mass_to_charge")), charge)
    modifications = tuple(_modifications(row.get("modifications", "")))
    decoy = [value for entry in rows for name, value in entry.items() if name.endswith("decoy_peptide")]
    proteins = [name for entry in rows for name in entry.get("accession", "").split(",") if name]
    return Match(
        source=metadata.get(f"{run}-location", "").removeprefix("null"),
        spectrum=spectrum,
        rt=number(row.get("retention_time", "").split("|")[0]) * unit,
        charge=charge,
        sequence=row["sequence"],
        modifications=modifications,
        proteins=tuple(proteins),
        confidence=confidence_of((name, row.get(column)) for column, name in scores.items()),
        stated_mass=stated,
        precursor_mz=number(row.get("exp_mass_to_charge") or row.get("mass_to_charge")),
        decoy=bool(decoy) and all(value.lower() in ("1", "true") for value in decoy),
        shared=row.get("unique") == "0" and len(set(proteins)) < 2,
    )


def _term_name(parameter: str) -> str:
    """The name in `[label, accession, name, value]`."""
    return [*parameter.strip("[] ").split(","), "", "", ""][2].strip(' "')


def _modifications(text: str) -> Iterator[Modification]:
    """Of several possible positions the first is taken; bracketed scores and neutral losses are passed over."""
    for entry in re.sub(r"\[[^\]]*\]", "", text).split(","):
        if found := re.fullmatch(r"\s*(?:(\d+|null)[\d|]*-)?([A-Za-z]+:[^|]+)\|?\s*", entry):
            yield int(found[1]) if found[1] and found[1] != "null" else None, shift_of(found[2])
