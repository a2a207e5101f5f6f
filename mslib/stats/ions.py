"""The intensity of a peptide ion that is several consensus features, and of a sample that is several runs.

Runs have the fractions of `fraction_places`: a negative one is an unfractionated run, which holds the whole ion again
and so counts only where no fraction of its sample has a value.
"""

from __future__ import annotations

import numpy as np
import pandas as pd


def ion_numbers(features: pd.DataFrame) -> np.ndarray:
    """From 0, in order of `peptide_id` and then of charge."""
    keys = [features["peptide_id"].to_numpy(), features["charge"].fillna(0).to_numpy(int)]
    return features.groupby(keys).ngroup().to_numpy()


def ion_matrix(cells: pd.DataFrame, ions: np.ndarray, samples: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """(ions, samples), with NaN for gaps, from a `value` for each `feature` and `run`.

    Those two are places: `ions` has a number for each feature, and `samples` and `fractions` have one for each run.
    A feature is averaged over the replicates of a fraction. There an ion is its largest feature, because a sum would
    count it twice where replicates were not linked. Its fractions are then summed.
    """
    feature, run = cells["feature"].to_numpy(), cells["run"].to_numpy()
    keys = [ions[feature], samples[run], fractions[run], feature]
    parts = cells["value"].groupby(keys).mean().groupby(level=[0, 1, 2]).max()
    is_alone = parts.groupby(level=[0, 1]).transform("size") == 1
    totals = parts[is_alone | (parts.index.get_level_values(2) >= 0)].groupby(level=[0, 1]).sum()
    matrix = np.full((ions.max(initial=-1) + 1, samples.max() + 1), np.nan)
    matrix[tuple(totals.index.get_level_values(level).to_numpy(int) for level in (0, 1))] = totals.to_numpy()
    return matrix


def sample_statistics(values: np.ndarray, samples: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """From (rows, runs), the (rows, samples, 3) intensity, standard deviation and standard error of each sample.

    The means and the variances of the replicates add up over the fractions. A sample has no deviation if one of its
    fractions has a single value.
    """
    of_runs, is_whole = pd.DataFrame(values.T), fractions[:, None] < 0
    if is_whole.any():
        in_fractions = pd.DataFrame(~np.isnan(values.T) & ~is_whole).groupby(samples).transform("any")
        of_runs = of_runs.mask(in_fractions.to_numpy() & is_whole)
    replicates = of_runs.groupby([samples, fractions])
    count = replicates.count()
    mean, variance = replicates.mean().groupby(level=0).sum(min_count=1), replicates.var()
    is_known = ~(count == 1).groupby(level=0).any()
    spreads = [np.sqrt(it.groupby(level=0).sum(min_count=1)).where(is_known) for it in (variance, variance / count)]
    return np.stack([it.to_numpy(float).T for it in (mean, *spreads)], axis=2)
