"""The modifications of a peptidoform as Unimod entries, where its mass shifts are those of one."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from mslib.io.export.consensus_map import SHIFT, modification_tags
from mslib.io.ids.peptidoform import MODIFICATIONS

_SAME_SHIFT = 0.0001  # Da; a peptidoform's shifts have four decimals
# Pyroglutamate has the mass of a loss of water or ammonia, and forms only from these residues at the N-terminus.
_FIRST_RESIDUE = {27: "E", 28: "Q"}


class Term(NamedTuple):
    vocabulary: str  # UNIMOD, or CHEMMOD for a bare mass shift
    accession: str
    name: str


def modification_terms(peptidoform: str, sequence: str) -> list[tuple[int | None, Term]]:
    """With positions as in `mass_shifts`. One that is known only by a name has no accession, and is left out."""
    terms = (
        (position, _term(tag, sequence[:1] if position in (0, 1) else ""))
        for position, tag in modification_tags(peptidoform, len(sequence))
    )
    return [(position, term) for position, term in terms if term]


@lru_cache(maxsize=4096)
def _term(tag: str, first_residue: str) -> Term | None:
    if re.fullmatch(r"UNIMOD:\d+", tag.upper()):
        return Term("UNIMOD", tag.upper(), tag.upper())
    if not SHIFT.fullmatch(tag):
        return None
    fitting = [
        (number not in _FIRST_RESIDUE, number, name)
        for number, name, shift in MODIFICATIONS
        if abs(shift - float(tag)) < _SAME_SHIFT and _FIRST_RESIDUE.get(number, first_residue) == first_residue
    ]
    if not fitting:
        return Term("CHEMMOD", f"CHEMMOD:{float(tag):+}", "mass shift")
    _, number, name = min(fitting)
    return Term("UNIMOD", f"UNIMOD:{number}", name)
