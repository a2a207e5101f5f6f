"""Finds the consensus feature of each seed, or plans a new one. A seed is an ion that is known to be in a run.

Seeds are a frame with `run`, `ion` (the same text in all runs), `mz` (its true one), `charge`, `rt`, `rt_aligned`,
`polarity`, `faims_cv` and `is_precursor`. Nothing here depends on where that knowledge comes from.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._arrays import ranges
from mslib.chromatogram.targeted.seeding import APEX_REACH
from mslib.mz import REFERENCE_MZ, channel
from mslib.params.base import Tolerance
from mslib.stats.robust import MAD_TO_SIGMA

# The m/z error of known ions is estimated from at least so many, and their tolerance is so many standard deviations,
# but no less than this many ppm. Empirical, and within the tolerance by which identifications are assigned.
_FEWEST_ERRORS, _TOLERANCE_SDS, _NARROWEST_PPM = 20, 4, 3.0


class Known(NamedTuple):
    """What is known of the ions in one m/z block."""

    seeds: pd.DataFrame  # those that have no value in their run
    ions: pd.DataFrame  # `feature_id` and `ion`, for the consensus features that are known to be one
    errors: np.ndarray  # in ppm, the m/z of those features less their true one


class MassScale(NamedTuple):
    """Where a true m/z is found on the common scale of the runs."""

    factor: float
    tolerance: Tolerance

    @classmethod
    def of(cls, errors: np.ndarray, widest: Tolerance) -> MassScale:
        if len(errors) < _FEWEST_ERRORS:
            return cls(1.0, widest)
        offset = float(np.median(errors))
        ppm = max(_TOLERANCE_SDS * MAD_TO_SIGMA * float(np.median(np.abs(errors - offset))), _NARROWEST_PPM)
        return cls(1 + 1e-6 * offset, min(Tolerance(round(ppm, 1), "ppm"), widest, key=lambda it: it.at(REFERENCE_MZ)))


def place_seeds(
    seeds: pd.DataFrame,
    ions: pd.DataFrame,
    consensus: pd.DataFrame,
    values: pd.DataFrame,
    windows: tuple[Tolerance, float],
    fwhm: float,
) -> np.ndarray:
    """The `feature_id` of each seed. New consensus features are numbered -1, -2, ... in order of m/z.

    A seed joins the feature that is its ion in other runs, or else one that lies at its place. All the other seeds of
    an ion follow it. `consensus` is indexed by `feature_id`, `values` has that and `run`, and `fwhm` is the usual width
    of a peak.
    """
    seeds = seeds.reset_index(drop=True).assign(channel=channel(seeds), seed=np.arange(len(seeds)))
    ion = seeds.groupby(["ion", "channel"]).ngroup().to_numpy()
    features = consensus.assign(channel=channel(consensus)).reset_index()
    named = seeds[["seed", "ion", "channel", "rt_aligned"]].merge(features.merge(ions), on=["ion", "channel"])
    reach = windows[1] + APEX_REACH * fwhm
    pairs = pd.concat([named.assign(rank=0), _nearby(seeds, features, windows[0], reach).assign(rank=1)])
    pairs = pairs.assign(away=(pairs["rt"] - pairs["rt_aligned"]).abs(), group=ion[pairs["seed"]])
    # A run that has both the seed and a value in a neighbouring feature shows that the two are distinct.
    distinct = pairs.assign(run=seeds["run"].to_numpy()[pairs["seed"]]).merge(values)[["group", "feature_id"]]
    is_distinct = pd.MultiIndex.from_frame(pairs[["group", "feature_id"]]).isin(pd.MultiIndex.from_frame(distinct))
    pairs = pairs[(pairs["rank"] == 0).to_numpy() | ~is_distinct].sort_values(["rank", "away", "feature_id"])
    own = pairs[pairs["rank"] == 0].drop_duplicates("seed").set_index("seed")["feature_id"].reindex(seeds.index)
    of_ion = pairs.drop_duplicates("group").set_index("group")["feature_id"].reindex(ion)
    feature = np.where(own.isna(), of_ion, own).astype(float)
    is_new = np.isnan(feature)
    feature[is_new] = -1 - number_new(seeds[is_new], ion[is_new], windows[0], reach)
    return feature.astype(np.int64)


def _nearby(seeds: pd.DataFrame, features: pd.DataFrame, tolerance: Tolerance, reach: float) -> pd.DataFrame:
    """Pairs of a seed and a consensus feature at its place."""
    features, mz = features.sort_values("mz"), seeds["mz"].to_numpy()
    first, stop = np.searchsorted(features["mz"], [mz - tolerance.at(mz), mz + tolerance.at(mz)])
    seed, near = seeds.iloc[np.repeat(np.arange(len(mz)), stop - first)], features.iloc[ranges(first, stop)]
    near = near.assign(**{name: seed[name].to_numpy() for name in ("seed", "rt_aligned")})
    fits = (near["charge"] == seed["charge"].to_numpy()) | (near["charge"] == 0)
    fits &= (near["channel"] == seed["channel"].to_numpy()) & ((near["rt"] - near["rt_aligned"]).abs() <= reach)
    return near[fits]


def number_new(seeds: pd.DataFrame, ion: np.ndarray, tolerance: Tolerance, reach: float) -> np.ndarray:
    """Ions that agree in m/z, charge and time, such as isomers that a search cannot tell apart, share a number."""
    places = seeds.groupby(ion)[["channel", "charge", "mz", "rt_aligned"]].median()
    places = places.sort_values(["channel", "charge", "mz"], kind="stable")
    steps = places.diff()
    is_close = (steps["channel"] == 0) & (steps["charge"] == 0) & (steps["mz"] <= tolerance.at(places["mz"].to_numpy()))
    places = places.assign(mass=(~is_close).cumsum()).sort_values(["mass", "rt_aligned"], kind="stable")
    steps = places.diff()
    cluster = ((steps["mass"] != 0) | (steps["rt_aligned"] > reach)).cumsum()
    number = places["mz"].groupby(cluster).min().rank(method="first") - 1
    return cluster.map(number).reindex(ion).to_numpy()
