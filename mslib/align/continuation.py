"""Identifications go to their features, and on along the MasterMap (Mueller et al. 2007, sections 2.5 and 2.8)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.params.base import Tolerance

PEPTIDE_COLUMNS = ["sequence", "peptidoform", "protein", "shared"]


def assign(rows: pd.DataFrame, ids: pd.DataFrame, mz_tolerance: Tolerance, rt_tolerance: float) -> np.ndarray:
    """For each identification, the position in `rows` of the nearest feature of its run and charge, or -1."""
    mz, wanted = rows["mz"].to_numpy(float), ids["mz"].to_numpy(float)
    width = mz_tolerance.at(wanted)
    ion, row = _candidates(rows["run"], mz, ids["run"], wanted, width)

    apex, time = rows["rt"].to_numpy(float), ids["rt"].to_numpy(float)[ion]
    start, end = (rows[name].to_numpy(float) if name in rows else apex for name in ("rt_start", "rt_end"))
    outside = np.maximum(np.maximum(np.fmin(start, apex)[row] - time, time - np.fmax(end, apex)[row]), 0)
    charge = np.abs(rows["charge"].to_numpy(int))[row]
    fits = (outside <= rt_tolerance) & ((charge == np.abs(ids["charge"].to_numpy(int))[ion]) | (charge == 0))
    if "filled" in rows:
        fits &= ~rows["filled"].to_numpy(bool)[row]

    # The distance to the apex only decides between features whose elutions both hold the match.
    in_time = (outside + 0.25 * np.abs(time - apex[row])) / rt_tolerance
    cost = np.square((mz[row] - wanted[ion]) / width[ion]) + np.square(in_time) + (charge == 0)
    ion, row, cost = ion[fits], row[fits], cost[fits]
    order = np.lexsort((rows["feature_id"].to_numpy()[row], cost, ion))
    found, first = np.unique(ion[order], return_index=True)
    result = np.full(len(ids), -1)
    result[found] = row[order][first]
    return result


def _candidates(
    runs: pd.Series, mz: np.ndarray, id_runs: pd.Series, wanted: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All (identification, row) pairs of one run that are close in m/z."""
    codes = pd.factorize(np.concatenate([runs.to_numpy(object), id_runs.to_numpy(object)]))[0]
    key = codes[: len(mz)] + 1j * mz  # complex numbers sort by their real part first
    order = np.argsort(key)
    low = np.searchsorted(key[order], codes[len(mz) :] + 1j * (wanted - width), side="left")
    count = np.searchsorted(key[order], codes[len(mz) :] + 1j * (wanted + width), side="right") - low
    ion = np.repeat(np.arange(len(wanted)), count)
    return ion, order[np.arange(len(ion)) + np.repeat(low - np.cumsum(count) + count, count)]


def continue_along(rows: pd.DataFrame, ids: pd.DataFrame, assigned: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """Each identified feature's peptide, indexed by feature_id, and the mark of each of `rows`.

    Where matches disagree, the peptide that most runs found is taken, then the most confident.
    """
    hit = assigned >= 0
    feature = rows["feature_id"].to_numpy()
    matches = ids[hit].assign(feature_id=feature[assigned[hit]])
    votes = matches.groupby(["feature_id", *PEPTIDE_COLUMNS], as_index=False, dropna=False).agg(
        runs=("run", "nunique"), matches=("run", "size"), q_value=("q_value", "min"), probability=("probability", "max")
    )
    votes = votes.sort_values(
        ["runs", "q_value", "probability", "matches", "peptidoform"], ascending=[False, True, False, False, True]
    )
    peptides = votes.drop_duplicates("feature_id").set_index("feature_id")[PEPTIDE_COLUMNS].sort_index()
    peptides["conflict"] = votes.groupby("feature_id").size() > 1

    marks = np.where(np.isin(feature, peptides.index), "transferred", None)  # type: ignore[call-overload]
    agrees = matches["peptidoform"].to_numpy() == peptides["peptidoform"].reindex(matches["feature_id"]).to_numpy()
    marks[assigned[hit][~agrees]] = "conflicting"
    marks[assigned[hit][agrees]] = "identified"
    return peptides, marks
