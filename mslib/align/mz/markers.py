"""Looks for listed ions among the detected peaks of one MALDI sample."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.align.compounds import decoy_ions, match_ions
from mslib.spectrum.peaks import ISOTOPE_SPACING, is_isotope

NOT_FOUND, ONLY_HEAVIER = "not found", "only 1 Da heavier"
HALFWAY = 0.5  # Da; a peak that is further from a marker is nearer to its isotope or its deamidated form
_DEAMIDATION = 0.98402  # Da
_SPACING_ERROR = 0.1  # Da, between two isotopes of one spectrum; empirical


def find_markers(ions: pd.DataFrame, peaks: pd.DataFrame, owners: np.ndarray, is_resolved: bool) -> pd.DataFrame:
    """For each `owner` and `ion`, a row of `rank` 1, and one for each further `peak` that matches.

    `peaks` have `owner`, `mz` and `height`, and ascend by the first two. `ion` and `peak` are positions, and `peak` is
    -1 where there is none. With `is_resolved`, isotopes are peaks of their own.
    """
    peaks = peaks.assign(feature_id=np.arange(len(peaks)))
    owner, mz, height = (peaks[name].to_numpy() for name in ("owner", "mz", "height"))
    charge = np.maximum(ions["charge"].to_numpy(), 1)
    cells = pd.MultiIndex.from_product([owners, range(len(ions))], names=["owner", "ion"])

    def matches(sought: pd.DataFrame) -> pd.DataFrame:
        pairs = match_ions(sought, peaks[["feature_id", "mz"]]).rename(columns={"feature_id": "peak"})
        peak, ion = pairs["peak"].to_numpy(), pairs["ion"].to_numpy() % len(ions)
        isotope = is_resolved & _follow_an_isotope(owner, mz, height, peak, charge[ion])
        return pairs.assign(owner=owner[peak], isotope=isotope)

    def share_found(sought: pd.DataFrame) -> np.ndarray:
        """In each cell, of the copies of the list that `sought` consists of. Isotopes do not count."""
        hits = matches(sought).query("not isotope").drop_duplicates(["owner", "ion"])
        counts = hits.groupby([hits["owner"], hits["ion"] % len(ions)]).size()
        return counts.reindex(cells, fill_value=0).to_numpy() * len(ions) / len(sought)

    pairs = matches(ions)
    peak, ion = pairs["peak"].to_numpy(), pairs["ion"].to_numpy()
    is_far = is_resolved & (np.abs(mz[peak] - ions["mz"].to_numpy()[ion]) * charge[ion] > HALFWAY)
    is_shared = pairs.assign(name=ions["name"].to_numpy()[ion]).groupby("peak")["name"].transform("nunique") > 1
    by_cell = pairs.groupby(["owner", "ion"])["peak"]
    ambiguous = (by_cell.transform("size") > 1) | is_shared | pairs["isotope"] | is_far
    pairs = pairs.assign(rank=by_cell.cumcount() + 1, ambiguous=ambiguous)

    has_heavier = is_resolved & (share_found(ions.assign(mz=ions["mz"] + _DEAMIDATION / charge)) > 0)
    rows = cells.to_frame(index=False).assign(
        decoy_rate=share_found(decoy_ions(ions)), reason=np.where(has_heavier, ONLY_HEAVIER, NOT_FOUND)
    )
    rows = rows.merge(pairs, how="left").fillna({"peak": -1, "rank": 1}).astype({"peak": int, "rank": int})
    flags = {name: rows[name].eq(True) for name in ("isotope", "ambiguous")}
    rows = rows.assign(**flags, reason=rows["reason"].where(rows["peak"] < 0))
    return rows.drop(columns="cost").sort_values(["owner", "ion", "rank"], ignore_index=True)


def _follow_an_isotope(
    owner: np.ndarray, mz: np.ndarray, height: np.ndarray, which: np.ndarray, charge: np.ndarray
) -> np.ndarray:
    """Whether each of these peaks has one before it, in its own sample, whose next isotope would explain it."""
    axis = mz + owner * 2 * mz.max(initial=0.0)  # the samples end to end
    lighter = axis[which] - ISOTOPE_SPACING / charge
    starts, stops = np.searchsorted(axis, [lighter - _SPACING_ERROR, lighter + _SPACING_ERROR])
    before = np.array([height[start:stop].max(initial=0.0) for start, stop in zip(starts, stops)])
    return is_isotope(mz[which] * charge, height[which], before)
