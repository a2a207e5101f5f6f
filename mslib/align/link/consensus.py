"""Numbers the consensus features that linking has made, and summarises each over its runs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.align.link.fdr import LINK_COLUMNS, ErrorRates
from mslib.stats.groups import Groups

_PER_FEATURE = ("polarity", "faims_cv", "time_shift")
_TIE_BREAK = 2.0**-20  # the weight of a value's `quality` in the vote on the charge; too small to outvote a run


def is_measured(rows: pd.DataFrame) -> np.ndarray:
    """The values that stand by themselves: detected or seeded. The others were filled in at the place of those."""
    measured = ~rows["filled"].to_numpy(bool)
    return measured | rows["seeded"].eq(True).to_numpy(bool) if "seeded" in rows else measured


def without_orphans(rows: pd.DataFrame) -> pd.DataFrame:
    """A gap-filled value goes with the last measured one of its consensus feature."""
    if (measured := is_measured(rows)).all():
        return rows
    return rows[measured | rows["feature_id"].isin(rows["feature_id"][measured])].reset_index(drop=True)


def number_rows(rows: pd.DataFrame, rates: ErrorRates, first_id: int) -> pd.DataFrame:
    """Cut the uncertain links of a block, and number its new consensus features from `first_id` in order of m/z.

    `rows` has a row for each feature. It gets `feature_id`, `link_q`, `link_pep` and `cut_from`, which is the consensus
    feature that it was cut from, or -1. Frozen features keep their number.
    """
    label, rejected, q, pep = rates.cut(rows)
    frozen, size = rows["frozen"].to_numpy(), np.bincount(label, minlength=rejected.max() + 1)
    ids = np.full(len(size) + 1, -1)  # by label; the extra entry maps the label -1 to -1
    ids[label[frozen]] = rows["group"].to_numpy()[frozen]
    new = np.flatnonzero((size > 0) & (ids[:-1] < 0))
    by_mz = np.argsort(np.bincount(label, rows["mz"], len(size))[new] / size[new], kind="stable")
    ids[new[by_mz]] = first_id + np.arange(len(new))
    filled, errors = rows["filled"].to_numpy(), {"link_q": q, "link_pep": pep}
    rows = rows.drop(columns=[*LINK_COLUMNS, "frozen", "group"]).assign(
        feature_id=ids[label],
        cut_from=ids[rejected],
        **{name: np.where(filled, np.nan, values) for name, values in errors.items()},
    )
    return without_orphans(rows)


def consensus_of(rows: pd.DataFrame) -> pd.DataFrame:
    """The median m/z, retention time and intensity and the commonest charge, indexed by `feature_id`.

    Between equally common charges, the better envelopes decide.
    Gap-filled values count only in `n_runs`, because they were extracted at the consensus position, unless they
    were seeded.
    """
    code, ids = pd.factorize(rows["feature_id"].to_numpy(), sort=True)
    is_filled = ~is_measured(rows)
    detected, members = (np.flatnonzero(~is_filled), code[~is_filled]) if is_filled.any() else (slice(None), code)
    by_feature = Groups(members, len(ids))
    sources = {"mz": "mz", "rt": "rt_aligned", "intensity": "intensity_normalized"}
    consensus = pd.DataFrame(
        {name: by_feature.medians(rows[source].to_numpy(np.float64)[detected]) for name, source in sources.items()},
        pd.Index(ids, name="feature_id"),
    )
    if "n_centroids" in rows:  # PDA's output is a cluster of points, with their range of time
        shift = rows["rt_aligned"] - rows["rt"]
        consensus["rt_start"] = (rows["rt_start"] + shift).groupby(rows["feature_id"]).min()
        consensus["rt_end"] = (rows["rt_end"] + shift).groupby(rows["feature_id"]).max()
    consensus["n_runs"] = np.bincount(code, minlength=len(ids))
    votes = 1 + _TIE_BREAK * rows["quality"].fillna(0).to_numpy(np.float64)[detected] if "quality" in rows else None
    consensus["charge"] = by_feature.commonest(rows["charge"].to_numpy(np.int64)[detected], votes)
    for name in (it for it in _PER_FEATURE if it in rows):
        consensus[name] = by_feature.maxima(rows[name].to_numpy(np.float64)[detected])
    return consensus
