"""Protein groups by parsimony (Nesvizhskii and Aebersold 2005), and razor peptides (Cox and Mann 2008)."""

from __future__ import annotations

import heapq
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import chain

import pandas as pd

from mslib.params.proteins import ProteinParams

SEPARATOR = ";"  # between accessions, in `consensus.protein` and in the name of a group
EVIDENCE = ("unique", "parsimony", "razor")  # that a peptide gives for its group, strongest first
# How databases of contaminants mark an accession or one of its fields: MaxQuant's CON__, Philosopher's contam_,
# OpenMS's CONTAMINANT_, and the Cont_ and cRAP that follow "sp|".
_CONTAMINANT = re.compile(r"(?:^|[;|])(?:CON__|Cont_|(?i:contam(?:inant)?[_|])|cRAP)")


def protein_groups(features: pd.DataFrame, params: ProteinParams) -> pd.DataFrame:
    """For each row of (sequence, protein, shared), its group. The order of the rows does not matter.

    Proteins with the same peptides are one group, which is named by their sorted accessions, and only the groups that
    are needed to explain all peptides are kept. The columns are `protein_group` (None without a protein), `evidence`
    (one of EVIDENCE), `counted` (whether the peptide quantifies the group) and `contaminant`.
    """
    known = features[["sequence", "protein", "shared"]].dropna(subset=["sequence", "protein"]).drop_duplicates()
    sequences, proteins = known["sequence"].tolist(), known["protein"].tolist()
    peptides_of = _indistinguishable(zip(sequences, proteins))
    # Some files call a peptide shared and name only one of its proteins.
    flags = known["shared"].eq(True).fillna(False).tolist()
    elsewhere = {it for it, listed, flag in zip(sequences, proteins, flags) if flag and SEPARATOR not in listed}
    table = _assignments(peptides_of, _fewest_groups(peptides_of), elsewhere)
    groups, strength = table["protein_group"], table["evidence"].map(EVIDENCE.index).astype(int)
    # A group without a unique peptide would have no intensity, though no other group explains its peptides.
    best = strength.groupby(groups).transform("min").clip(upper=EVIDENCE.index("parsimony"))
    counted = (strength <= EVIDENCE.index(params.peptides)) | (strength == best)
    marked = [group for group in groups.unique() if is_contaminant(group, params)]
    rows = table.reindex(features["sequence"].to_numpy(object)).set_axis(features.index).astype(object)
    return rows.where(rows.notna(), None).assign(
        counted=features["sequence"].isin(table.index[counted]), contaminant=rows["protein_group"].isin(marked)
    )


def is_contaminant(group: str, params: ProteinParams) -> bool:
    """Whether any of its proteins is marked as one."""
    prefix = params.contaminant_prefix
    return bool(_CONTAMINANT.search(group) or (prefix and any(it.startswith(prefix) for it in group.split(SEPARATOR))))


def group_table(features: pd.DataFrame) -> pd.DataFrame:
    """The table `protein_groups`, from features that have the columns of the function of that name."""
    peptides = features.dropna(subset=["sequence", "protein_group"]).drop_duplicates("sequence")
    counts = {f"n_{kind}": peptides["evidence"] == kind for kind in EVIDENCE} | {"n_counted": peptides["counted"]}
    groups = peptides.assign(**counts).groupby("protein_group")
    table = groups[list(counts)].sum().assign(contaminant=groups["contaminant"].any())
    return table.assign(protein=table.index, n_proteins=[name.count(SEPARATOR) + 1 for name in table.index])


def _assignments(peptides_of: dict[str, frozenset[str]], kept: list[str], elsewhere: set[str]) -> pd.DataFrame:
    """By peptide. One in several kept groups goes to that with most peptides, then with most of its own."""
    of_all, of_kept = _holders(peptides_of.values()), _holders(peptides_of[name] for name in kept)
    own = {name: sum(of_kept[peptide] == 1 for peptide in peptides_of[name]) for name in kept}
    group_of: dict[str, str] = {}
    for name in sorted(kept, key=lambda name: (-len(peptides_of[name]), -own[name], name)):
        group_of |= {peptide: name for peptide in peptides_of[name] if peptide not in group_of}
    evidence = [
        "razor" if of_kept[it] > 1 or it in elsewhere else "parsimony" if of_all[it] > 1 else "unique"
        for it in group_of
    ]
    columns = {"protein_group": list(group_of.values()), "evidence": evidence}
    return pd.DataFrame(columns, pd.Index(list(group_of), object), dtype=object)


def _holders(groups: Iterable[frozenset[str]]) -> Counter[str]:
    """In how many of the groups each peptide is."""
    return Counter(chain.from_iterable(groups))


def _indistinguishable(pairs: Iterable[tuple[str, str]]) -> dict[str, frozenset[str]]:
    """From (peptide, accessions), the peptides of each set of proteins that have the same ones."""
    of_protein: dict[str, set[str]] = defaultdict(set)
    for peptide, listed in pairs:
        for protein in filter(None, listed.split(SEPARATOR)):
            of_protein[protein].add(peptide)
    members: dict[frozenset[str], list[str]] = defaultdict(list)
    for protein in sorted(of_protein):
        members[frozenset(of_protein[protein])].append(protein)
    return {SEPARATOR.join(proteins): peptides for peptides, proteins in members.items()}


def _fewest_groups(peptides_of: dict[str, frozenset[str]]) -> list[str]:
    """Groups that explain every peptide, none of which can be spared.

    The smallest such set is NP-hard to find, so this is the greedy cover, begun with the groups that have a
    unique peptide. Ties go to the larger group, so a subset of another is never taken, and then to the first by name.
    """
    holders = _holders(peptides_of.values())
    taken = [name for name, peptides in peptides_of.items() if any(holders[it] == 1 for it in peptides)]
    explained = _holders(peptides_of[name] for name in taken)
    queue = sorted((-len(peptides), -len(peptides), name) for name, peptides in peptides_of.items())
    chosen = []
    while queue:
        # A group's gain only falls, so it is enough to bring that of the first in the queue up to date.
        believed, size, name = heapq.heappop(queue)
        gain = sum(peptide not in explained for peptide in peptides_of[name])
        if gain == -believed:
            chosen.append(name)
            explained.update(peptides_of[name])
        elif gain:
            heapq.heappush(queue, (-gain, size, name))
    for name in reversed(chosen):
        if all(explained[peptide] > 1 for peptide in peptides_of[name]):  # later choices have made it needless
            explained.subtract(peptides_of[name])
        else:
            taken.append(name)
    return taken
