"""Assigns identifications to features, and transfers them to the other runs (match between runs).

SuperHirn calls the transfer MS2 continuation (Mueller et al., Proteomics 7:3470, 2007, sections 2.5 and 2.8).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._arrays import ranges
from mslib.params.base import Tolerance
from mslib.stats.robust import MAD_TO_SIGMA

PEPTIDE_COLUMNS = ["sequence", "peptidoform", "protein", "shared"]
# Given this many identified features, the m/z tolerance becomes so many robust standard deviations of their errors, but
# no less than this relative width. Empirical: a narrower tolerance loses identifications, a wider one misplaces them.
_MIN_FEATURES_TO_CALIBRATE, _TOLERANCE_SDS, _MIN_TOLERANCE = 20, 5, 3e-6
_LOOSE_MZ = 0.05  # Da, for a loose assignment. Empirical; it is well under the spacing of isotopes.
# The distance to the apex counts this much beside that to the peak's bounds. Empirical; it mainly decides between two
# peaks that both contain the time of the spectrum.
_APEX_WEIGHT = 0.5
_SAME_VOLTAGE = 0.5  # V; a table may round to whole volts, and the voltages of a method lie several apart
_GAP_FILLED_COST = 10  # more than the other costs usually add up to, so that a detected feature is preferred


class Assignment(NamedTuple):
    """For each identification, a position among the MasterMap's rows, or -1."""

    row: np.ndarray
    # For a peptide that fits no feature in any run: the unidentified feature that its spectrum most likely came from.
    # Searches with a wide precursor window give such matches. Most are false, so they are not used for annotation.
    loose: np.ndarray


class Pairs(NamedTuple):
    """Candidate pairs of an identification and a feature."""

    ion: np.ndarray  # the position of the identification
    row: np.ndarray  # and of the feature
    error: np.ndarray  # relative, in m/z
    cost: np.ndarray  # from all but the m/z


def assign_identifications(
    rows: pd.DataFrame,
    ids: pd.DataFrame,
    mz_tolerance: Tolerance,
    rt_tolerance: float,
    run_scatter: Tolerance | None = None,
) -> Assignment:
    """Each identification goes to the nearest feature of its run, charge and FAIMS voltage.

    Where the true feature was not detected, a neighbour would get its identification and pass it on to every run. So if
    `run_scatter`, the largest m/z error in a single run, is given, the tolerance is narrowed to the observed errors.
    """
    feature = pd.factorize(rows["feature_id"])[0]
    rows = rows.assign(mz=rows["mz"].groupby(feature).transform("median").to_numpy())
    wanted = ids["mz"].to_numpy(float)
    pairs = candidate_pairs(rows, ids, mz_tolerance.at(wanted), rt_tolerance)
    offset, width = 0.0, (mz_tolerance.at(wanted) / wanted)[pairs.ion]
    first = _best(pairs, pairs.error / width)
    errors = pairs.error[first][np.unique(feature[pairs.row[first]], return_index=True)[1]]
    if run_scatter and len(errors) >= _MIN_FEATURES_TO_CALIBRATE:
        offset = np.median(errors)
        common = max(_TOLERANCE_SDS * MAD_TO_SIGMA * np.median(np.abs(errors - offset)), _MIN_TOLERANCE)
        own = (run_scatter.at(wanted) / wanted)[pairs.ion] / np.sqrt(np.bincount(feature)[feature[pairs.row]])
        width = np.hypot(common, own)
    found = np.full(len(ids), -1)
    best = _best(pairs, (pairs.error - offset) / width)
    found[pairs.ion[best]] = pairs.row[best]

    placed = pd.Series(found >= 0).groupby([ids["peptidoform"].to_numpy(), ids["charge"].to_numpy()]).transform("any")
    unidentified = ~np.isin(feature, feature[found[found >= 0]])
    pairs = candidate_pairs(rows, ids, np.where(placed, 0, _LOOSE_MZ), rt_tolerance)
    best = _best(pairs, np.where(unidentified[pairs.row], pairs.error * wanted[pairs.ion] / _LOOSE_MZ, np.inf))
    loose = np.full(len(ids), -1)
    loose[pairs.ion[best]] = pairs.row[best]
    return Assignment(found, np.where(placed, -1, loose))


def candidate_pairs(rows: pd.DataFrame, ids: pd.DataFrame, reach: np.ndarray, rt_tolerance: float) -> Pairs:
    """The rows that fit each identification in run, charge, voltage and time, and lie within `reach` Da of it."""
    mz, centre = rows["mz"].to_numpy(float), ids["mz"].to_numpy(float)
    ion, row = _candidates(rows["run"], mz, ids["run"], centre, reach)
    apex, time = rows["rt"].to_numpy(float), ids["rt"].to_numpy(float)[ion]
    start, end = (rows[name].to_numpy(float) if name in rows else apex for name in ("rt_start", "rt_end"))
    outside = np.maximum(np.maximum(np.fmin(start, apex)[row] - time, time - np.fmax(end, apex)[row]), 0)
    charge = np.abs(rows["charge"].to_numpy(int))[row]
    fits = (outside <= rt_tolerance) & ((charge == np.abs(ids["charge"].to_numpy(int))[ion]) | (charge == 0))
    if "faims_cv" in rows and "faims_cv" in ids:  # where either is unknown, any fits
        fits &= ~(np.abs(rows["faims_cv"].to_numpy(float)[row] - ids["faims_cv"].to_numpy(float)[ion]) > _SAME_VOLTAGE)
    cost = np.square((outside + _APEX_WEIGHT * np.abs(time - apex[row])) / rt_tolerance) + (charge == 0)
    if "filled" in rows:
        cost += _GAP_FILLED_COST * rows["filled"].to_numpy(bool)[row]
    return Pairs(ion[fits], row[fits], (mz[row] / centre[ion] - 1)[fits], cost[fits])


def _best(pairs: Pairs, distance: np.ndarray) -> np.ndarray:
    """The cheapest pair of each identification, among those whose m/z `distance` is at most 1."""
    order = np.lexsort((pairs.row, pairs.cost + np.square(distance), pairs.ion))
    order = order[np.abs(distance[order]) <= 1]
    return order[np.unique(pairs.ion[order], return_index=True)[1]]


def _candidates(
    runs: pd.Series, mz: np.ndarray, id_runs: pd.Series, wanted: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All (identification, row) pairs of one run that are close in m/z."""
    codes = pd.factorize(np.concatenate([runs.to_numpy(object), id_runs.to_numpy(object)]))[0]
    key = codes[: len(mz)] + 1j * mz  # complex numbers sort by their real part first
    order = np.argsort(key)
    low = np.searchsorted(key[order], codes[len(mz) :] + 1j * (wanted - width), side="left")
    high = np.searchsorted(key[order], codes[len(mz) :] + 1j * (wanted + width), side="right")
    return np.repeat(np.arange(len(wanted)), high - low), order[ranges(low, high)]


def transfer_identifications(
    rows: pd.DataFrame, ids: pd.DataFrame, assigned: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """The peptide of each identified consensus feature, indexed by `feature_id`, and a mark for each of `rows`.

    The mark is "identified", "transferred", "conflicting" or None. Where matches disagree, the peptide that most runs
    found is taken, and then the most confident.
    """
    hit = assigned >= 0
    feature = rows["feature_id"].to_numpy()
    matches = ids[hit].assign(feature_id=feature[assigned[hit]])
    votes = matches.groupby(["feature_id", "peptidoform"], as_index=False).agg(
        **{name: (name, "first") for name in ("sequence", "protein", "shared")},
        runs=("run", "nunique"),
        matches=("run", "size"),
        q_value=("q_value", "min"),
        probability=("probability", "max"),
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
