"""OpenMS's idXML."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mslib.io.ids.peptidoform import parse
from mslib.io.ids.psm import Match, confidence_of, named_values, number, whole
from mslib.io.xml.xml_tree import elements


def read(path: str) -> Iterator[Match]:
    accessions: dict[str, str] = {}
    sources: list[str] = []
    for element in elements(path, {"ProteinIdentification", "PeptideIdentification"}):
        if element.tag == "ProteinIdentification":
            accessions |= {hit.get("id"): hit.get("accession", "") for hit in element.iter("ProteinHit")}
            listed = dict(named_values(element, "UserParam")).get("spectra_data") or ""
            sources = [source.strip() for source in listed.removeprefix("[").removesuffix("]").split(",")]
        elif element.findall(".//PeptideHit"):
            yield _match(element, accessions, sources)


def _match(element: Any, accessions: dict[str, str], sources: list[str]) -> Match:
    sign = 1 if element.get("higher_score_better") in ("true", "1") else -1
    hit = max(element.findall(".//PeptideHit"), key=lambda hit: sign * number(hit.get("score")))
    extras = dict(named_values(element, "UserParam")) | dict(named_values(hit, "UserParam"))
    main = [(element.get("score_type"), hit.get("score")), ("score", str(sign * number(hit.get("score"))))]
    place = whole(extras.get("id_merge_index") or extras.get("map_index")) if len(sources) > 1 else 0
    source = sources[place] if place < len(sources) else ""
    sequence, modifications = parse(hit.attrib["sequence"])
    return Match(
        source=extras.get("file_origin") or ("" if source == "UNKNOWN" else source),
        spectrum=element.get("spectrum_reference") or extras.get("spectrum_reference") or "",
        rt=number(element.get("RT")),
        charge=whole(hit.get("charge")),
        sequence=sequence,
        modifications=modifications,
        proteins=tuple(accessions[reference] for reference in hit.get("protein_refs", "").split()),
        confidence=confidence_of([*main, *named_values(hit, "UserParam")]),
        precursor_mz=number(element.get("MZ")),
        decoy=extras.get("target_decoy") == "decoy",
        faims_cv=number(extras.get("FAIMS_CV")),
    )
