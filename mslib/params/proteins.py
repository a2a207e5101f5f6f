"""How peptides count for protein groups: the section `proteins` of `profile` and `classify`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from mslib.params.base import setting


@dataclass(frozen=True)
class ProteinParams:
    peptides: Literal["unique", "parsimony", "razor"] = setting(
        "unique",
        "The peptides that quantify a protein group: `unique` takes those in no other protein, `parsimony` also those "
        "in no other group, and `razor` also gives each remaining one to its largest group",
    )
    contaminant_prefix: str = setting(
        "", "A further start of the accessions of contaminants; the usual ones, such as `CON__`, are always known"
    )
