"""mzIdentML 1.1 to 1.3."""

from __future__ import annotations

from collections.abc import Iterator
from math import nan
from typing import Any

from mslib.io.ids.peptidoform import Modification, shift_of
from mslib.io.ids.psm import Match, confidence_of, named_values, neutral_mass, number, whole
from mslib.io.raw.psi_ms import FAIMS
from mslib.io.xml.xml_tree import elements

_DEFINITIONS = ("DBSequence", "Peptide", "PeptideEvidence", "SpectraData")
_TIMES = ("MS:1000016", "MS:1000894", "MS:1001114")
_SECONDS = {"UO:0000010": 1.0, "second": 1.0, "seconds": 1.0, "UO:0000031": 60.0, "minute": 60.0, "minutes": 60.0}
_SCAN_NUMBERS = ("MS:1001115", "MS:1003057")


def read(path: str) -> Iterator[Match]:
    defined: dict[str, dict[str, Any]] = {name: {} for name in _DEFINITIONS}
    for element in elements(path, {*_DEFINITIONS, "SpectrumIdentificationResult"}):
        if (name := element.tag) in defined:
            defined[name][element.get("id")] = _peptide(element) if name == "Peptide" else dict(element.attrib)
        elif items := element.findall(".//SpectrumIdentificationItem"):
            yield _match(element, min(items, key=lambda item: (whole(item.get("rank")), _fails(item))), defined)


def _fails(item: Any) -> bool:
    return item.get("passThreshold", "").strip().lower() in ("false", "0")


def _peptide(element: Any) -> tuple[str, tuple[Modification, ...]]:
    residues = list(element.findtext("PeptideSequence", "").strip())
    for swap in element.iter("SubstitutionModification"):
        if 0 < (place := whole(swap.get("location"))) <= len(residues):
            residues[place - 1] = swap.attrib["replacementResidue"]
    changes = element.findall(".//Modification")
    return "".join(residues), tuple((_location(change), _shift(change)) for change in changes)


def _location(modification: Any) -> int | None:
    """The standard omits one that is unknown, and some writers give -1."""
    stated = modification.get("location")
    return whole(stated) if number(stated) >= 0 else None


def _shift(modification: Any) -> float | str:
    if modification.get("monoisotopicMassDelta"):
        return number(modification.get("monoisotopicMassDelta"))
    terms = modification.findall(".//cvParam")
    return shift_of(terms[0].get("name") or terms[0].get("accession", "")) if terms else "unknown"


def _match(result: Any, item: Any, defined: dict[str, dict[str, Any]]) -> Match:
    references = item.findall(".//PeptideEvidenceRef")
    evidence = [defined["PeptideEvidence"][reference.attrib["peptideEvidence_ref"]] for reference in references]
    targets = [entry for entry in evidence if entry.get("isDecoy", "").lower() not in ("true", "1")]
    proteins = [defined["DBSequence"][entry["dBSequence_ref"]]["accession"] for entry in targets or evidence]
    sequence, modifications = defined["Peptide"][item.get("peptide_ref") or (evidence or [{}])[0]["peptide_ref"]]
    terms, charge = result.findall(".//cvParam"), whole(item.get("chargeState"))
    return Match(
        source=defined["SpectraData"].get(result.get("spectraData_ref"), {}).get("location", ""),
        spectrum=_spectrum(result.get("spectrumID", ""), terms),
        rt=next((_seconds(term) for term in terms if term.get("accession") in _TIMES), nan),
        charge=charge,
        sequence=sequence,
        modifications=modifications,
        proteins=tuple(proteins),
        confidence=confidence_of(named_values(item, "cvParam", "userParam")),
        stated_mass=neutral_mass(number(item.get("calculatedMassToCharge")), charge),
        precursor_mz=number(item.get("experimentalMassToCharge")),
        decoy=bool(evidence) and not targets,
        rejected=_fails(item),
        faims_cv=next((number(term.get("value")) for term in terms if term.get("accession") == FAIMS), nan),
    )


def _spectrum(native_id: str, terms: list[Any]) -> str:
    """An index counts within the peak list that was searched, so a scan number is the better guide to the raw run."""
    scans = [term.get("value", "") for term in terms if term.get("accession") in _SCAN_NUMBERS]
    return f"scan={scans[0]}" if native_id.startswith("index=") and scans and scans[0].isdigit() else native_id


def _seconds(term: Any) -> float:
    """NaN for a time without a unit, which is then taken from the scan."""
    unit = _SECONDS.get(term.get("unitAccession")) or _SECONDS.get(term.get("unitName", "").lower(), nan)
    return number(term.get("value")) * unit
