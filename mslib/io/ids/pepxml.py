"""pepXML, with PeptideProphet's or iProphet's probabilities or with bare search scores."""

from __future__ import annotations

import re
from collections.abc import Iterator
from math import nan
from typing import Any

from mslib.io.ids.peptidoform import Modification, shift_from_total
from mslib.io.ids.psm import Match, confidence_of, named_values, number, whole
from mslib.io.xml.xml_tree import elements
from mslib.mz import PROTON


def read(path: str) -> Iterator[Match]:
    for query in elements(path, {"spectrum_query"}):
        hits = [hit for hit in query.iter("search_hit") if hit.get("is_rejected") != "1"]
        if hits:
            yield _match(query, min(hits, key=lambda hit: whole(hit.get("hit_rank"))))


def _match(query: Any, hit: Any) -> Match:
    sequence, charge = hit.attrib["peptide"], whole(query.get("assumed_charge"))
    scores = named_values(hit, "search_score")
    scores += [("peptideprophet probability", item.get("probability")) for item in hit.iter("peptideprophet_result")]
    scores += [("interprophet probability", item.get("probability")) for item in hit.iter("interprophet_result")]
    proteins = [item.get("protein", "").split() for item in (hit, *hit.iter("alternative_protein"))]
    scan = whole(query.get("start_scan"))
    return Match(
        source=query.getparent().get("base_name") or re.sub(r"(\.\d+){3}$", "", query.get("spectrum", "")),
        spectrum=query.get("spectrumNativeID") or (f"scan={scan}" if scan else ""),
        rt=number(query.get("retention_time_sec")),
        charge=charge,
        sequence=sequence,
        modifications=tuple(_modifications(hit, sequence)),
        proteins=tuple(words[0] for words in proteins if words),
        confidence=confidence_of(scores),
        stated_mass=number(hit.get("calc_neutral_pep_mass")),
        precursor_mz=number(query.get("precursor_neutral_mass")) / charge + PROTON if charge > 0 else nan,
        shared=whole(hit.get("num_tot_proteins")) > len(proteins),
        faims_cv=number(query.get("compensation_voltage")),
    )


def _modifications(hit: Any, sequence: str) -> Iterator[Modification]:
    for info in hit.iter("modification_info"):
        masses = [(0, info.get("mod_nterm_mass")), (len(sequence) + 1, info.get("mod_cterm_mass"))]
        masses += [(whole(item.get("position")), item.get("mass")) for item in info.iter("mod_aminoacid_mass")]
        for position, mass in masses:
            if number(mass) > 0:
                yield position, shift_from_total(sequence, position, number(mass))
