"""The identified ions of the proteins and peptides that `normalize.anchors` names."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from fnmatch import translate
from functools import partial

import numpy as np
import pandas as pd

from mslib.align.rt.warp import Warp
from mslib.pipelines.ids.pool import Matches
from mslib.pipelines.runner import Job
from mslib.results.store import read_frame
from mslib.spark.shelf import Shared
from mslib.steps.normalize.anchor import STANDARD_COLUMNS

# The constants are empirical. The median of so many ions is within 2% at a CV of 20%, and the driver holds a value of
# each in every run.
_MOST_IONS = 200
_RUNS_FOR_A_TIME = 9  # an ion's time is the median of its matches in so many runs
_ENOUGH_OWN_IONS = 3  # with so many, an anchor does without the peptides that it shares with other proteins
_ION = ["fraction", "peptidoform", "charge"]


def identified_standards(
    job: Job, matches: Matches, names: Sequence[str], fractions: Mapping[str, str], warps: Mapping[str, Warp]
) -> pd.DataFrame:
    """STANDARD_COLUMNS and `fraction`, from the runs that have `warps`. The ions that most runs identify are taken."""
    work = partial(_of_part, names, job.engine.share(dict(fractions)))
    parts = job.engine.map("Choosing anchors", work, matches.paths, on_driver=matches.fit_driver)
    if not (parts := [it for it in parts if len(it)]):
        return pd.DataFrame(columns=[*STANDARD_COLUMNS, "fraction"])
    found = pd.concat(parts, ignore_index=True)
    rt = found["rt"].to_numpy(float, copy=True)
    for run, own in found.groupby("run").indices.items():
        rt[own] = warps[run].time(rt[own])
    firsts = dict.fromkeys(["anchor", "mz", "runs", "is_own"], "first")
    ions = found.assign(rt=rt).groupby(_ION, as_index=False).agg(firsts | {"rt": "median"})
    has_enough = ions.groupby(["fraction", "anchor"])["is_own"].transform("sum") >= _ENOUGH_OWN_IONS
    ions = _best(ions[ions["is_own"] | ~has_enough])
    return ions.assign(charge=ions["charge"].abs())[[*STANDARD_COLUMNS, "fraction"]]


def _of_part(names: Sequence[str], fractions: Shared[dict[str, str]], path: str) -> pd.DataFrame:
    """A part has all matches of its sequences. Returns, for its best ions, the time of the match in a few runs."""
    matches = read_frame(path, ["run", "sequence", "peptidoform", "protein", "charge", "mz", "rt"]).fillna(
        {"protein": ""}
    )
    peptides = matches[["sequence", "peptidoform", "protein"]].drop_duplicates("peptidoform").set_index("peptidoform")
    named = _Names(names)
    owners = {key: it for key, *peptide in peptides.itertuples() if (it := named.owner(key, *peptide))}
    matches = matches.assign(fraction=matches["run"].map(fractions.value))
    matches = matches[matches["peptidoform"].isin(owners)].dropna(subset=["fraction", "mz"])
    in_runs = matches.groupby([*_ION, "run"], as_index=False).agg({"mz": "first", "rt": "median"})
    ions = in_runs.groupby(_ION).size().reset_index(name="runs")
    ions = ions.join(pd.DataFrame(owners.values(), pd.Index(owners, object), ["anchor", "is_own"]), "peptidoform")
    return in_runs.merge(_best(ions), on=_ION).groupby(_ION).head(_RUNS_FOR_A_TIME)


def _best(ions: pd.DataFrame) -> pd.DataFrame:
    """The anchors take turns, so that a large protein does not crowd out the others."""
    # Among equals a hash decides, as the alphabet would favour some residues.
    ions = ions.assign(lot=pd.util.hash_array(ions["peptidoform"].to_numpy(object)))
    ions = ions.sort_values(["is_own", "runs", "lot", "charge"], ascending=False)
    turn = ions.groupby(["fraction", "anchor"]).cumcount().to_numpy()
    return ions.iloc[np.lexsort((np.arange(len(ions)), turn))].groupby("fraction").head(_MOST_IONS).drop(columns="lot")


class _Names:
    """A name is a peptide, an accession, or a part of one between bars. Case is ignored, and `*` is any text."""

    def __init__(self, names: Sequence[str]) -> None:
        self._plain = {it.upper(): it for it in names}
        self._patterns = {it: re.compile(translate(it.upper().replace("[", "[[]"))) for it in names if "*" in it}

    def owner(self, peptidoform: str, sequence: str, protein: str) -> tuple[str, bool] | None:
        """The anchor that a peptide belongs to, and whether it belongs to anchors alone."""
        if name := self._plain.get(peptidoform.upper()) or self._plain.get(sequence.upper()):
            return name, True
        owners = [self._of_accession(it) for it in protein.upper().split(";") if it]
        return next(((it, all(owners)) for it in owners if it), None)

    def _of_accession(self, accession: str) -> str | None:
        forms = [accession, *accession.split("|")]
        plain = next((self._plain[it] for it in forms if it in self._plain), None)
        return plain or next((name for name, it in self._patterns.items() if any(map(it.match, forms))), None)
