"""The seeds that a list of compounds gives. They hold for every run, so the plan keeps them among its targets.

A target that `is_listed` has a consensus feature's place, or else an entry's, with its `rt_window` and `mz_tolerance`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslib.align.compounds import match_ions
from mslib.align.gap_fill import fill_seeds
from mslib.align.rt.warp import Warp
from mslib.align.seeds import MassScale, number_new
from mslib.chromatogram.targeted.run_maps import RunMaps
from mslib.mz import CHANNEL_COLUMNS, channel
from mslib.params.base import Tolerance
from mslib.params.mastermap import FillParams

_NO_TIME = -1e9  # far from any other, so that the entries without a time are grouped among themselves


def listed_targets(
    ions: pd.DataFrame, matching: pd.DataFrame, targets: pd.DataFrame, fractions: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The targets with `is_listed`, and the ions that have none.

    `matching` has the consensus features that match an ion. Its best one is sought in every fraction however few runs
    have it, and the others if they are among the `targets`. That includes the features that identifications plan.
    """
    planned = targets[targets["is_planned"]].drop_duplicates("feature_id").drop(columns="fraction")
    features = pd.concat([it for it in (matching.assign(is_planned=False), planned) if len(it)] or [planned])
    pairs = match_ions(ions, features)
    best = features[features["feature_id"].isin(pairs.drop_duplicates("ion")["feature_id"])]
    everywhere = in_each_fraction(best.drop(columns=["n_runs", "intensity"], errors="ignore"), fractions)
    targets = pd.concat([it for it in (targets, everywhere) if len(it)] or [targets], ignore_index=True)
    targets = targets.drop_duplicates(["feature_id", "fraction"])
    is_unmatched = ~np.isin(np.arange(len(ions)), pairs["ion"])
    is_listed = targets["feature_id"].isin(pairs["feature_id"])
    return targets.assign(is_listed=is_listed, rt_window=np.nan), ions[is_unmatched]


def in_each_fraction(features: pd.DataFrame, fractions: int) -> pd.DataFrame:
    return features.merge(pd.DataFrame({"fraction": np.arange(fractions)}), how="cross").assign(is_gap=False)


def planned_features(ions: pd.DataFrame, channels: pd.DataFrame) -> pd.DataFrame:
    """One for each ion and each of the runs' `channels` that suits it, numbered from 0. Isomers that coelute share one.

    Without a time, `rt_window` is infinite.
    """
    ions = ions.rename(columns={"polarity": "stated"}).merge(channels.fillna({"polarity": 0}), how="cross")
    ions = ions[ions["stated"] * ions["polarity"] >= 0]
    if ions.empty:
        return ions
    # The isotopes of a small molecule are not averagine's, and hardly show if detection has missed it.
    ions = ions.assign(charge=ions["charge"].where(ions["charge"] > 1, 0), channel=channel(ions))
    usual = Tolerance(1e6 * float((ions["mz_tolerance"] / ions["mz"]).median()), "ppm")
    places = ions.assign(rt_aligned=ions["rt"].fillna(_NO_TIME))
    number = number_new(places, np.arange(len(ions)), usual, float(ions["rt_tolerance"].median())).astype(int)
    features = ions.groupby(number)[["charge", *CHANNEL_COLUMNS]].first()
    for axis, reach in (("mz", "mz_tolerance"), ("rt", "rt_window")):
        low = (ions[axis] - ions[f"{axis}_tolerance"]).groupby(number).min()
        high = (ions[axis] + ions[f"{axis}_tolerance"]).groupby(number).max()
        features[axis], features[reach] = (low + high) / 2, (high - low) / 2
    return features.fillna({"rt_window": np.inf}).rename_axis("feature_id").reset_index()


def extract_listed(
    maps: RunMaps,
    targets: pd.DataFrame,
    detected: pd.DataFrame,
    warp: Warp,
    windows: tuple[Tolerance, float],
    params: FillParams,
) -> tuple[pd.DataFrame, Counter[str]]:
    """The listed targets that are found in a run, as by `fill_seeds`; and how many were sought, and may be false.

    Unlike identified ions, most of a long list may be absent. So the values also have to pass `fill.fdr`, by the
    procedure of Benjamini and Hochberg (J R Stat Soc B 57:289, 1995). Those that other runs have are likelier, and are
    judged apart from the rest.
    """
    seeds = targets.assign(rt=warp.unaligned_time(targets["rt"].to_numpy(float)), is_precursor=False)
    values, counts = list[pd.DataFrame](), Counter[str]()
    for is_rough, own in seeds.groupby(seeds["rt_window"].notna()):
        own = own if is_rough else own.drop(columns="rt_window")
        # A listed mass is too little evidence to take a detected feature for its isotope.
        others = with_values(detected, *values).assign(is_claimed=1.0)
        found = fill_seeds(maps, own, others, warp, MassScale(1.0, windows[0]), params.seed_decoy_rate, is_listed=True)
        reach = found["rt_window"] if is_rough else windows[1] + found["fwhm"] / 2
        found = found[~((found["rt"] - own["rt"][found.index]).abs() > reach)].sort_values("decoy_share", kind="stable")
        wrong = len(own) * found["decoy_share"].to_numpy()
        passing = np.flatnonzero(wrong <= params.fdr * np.arange(1, len(found) + 1))
        counts["listed"] += len(own)
        if len(passing):
            values.append(found[: passing[-1] + 1])
            counts["wrong"] += wrong[passing[-1]]
    return _joined(values, found.columns), counts


def with_values(detected: pd.DataFrame, *extracted: pd.DataFrame) -> pd.DataFrame:
    """A run's features and its extracted values, so that no signal is taken twice."""
    return _joined([detected, *extracted], detected.columns).reset_index(drop=True)


def _joined(frames: Sequence[pd.DataFrame], columns: pd.Index) -> pd.DataFrame:
    """Columns without a value are left out at first, as pandas warns of their type."""
    filled = [it.dropna(axis=1, how="all") for it in frames if len(it)]
    return pd.concat(filled).reindex(columns=columns) if filled else pd.DataFrame(columns=columns, dtype=float)


def is_astray(seeded: pd.DataFrame, window: float) -> pd.Series:
    """Each run has searched an entry's whole window by itself. This marks the values that lie off the median one."""
    by_feature = seeded.groupby("feature_id")
    middle = seeded["feature_id"].map(by_feature["rt_aligned"].quantile(0.5, interpolation="lower"))
    return (seeded["rt_aligned"] - middle).abs() > window + by_feature["fwhm"].transform("median") / 2
