"""The intensity of a peptide ion that is several consensus features, and of a sample that is several runs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.stats.sample_sum import Cells, SampleSum, group_means


def ion_numbers(features: pd.DataFrame) -> np.ndarray:
    """From 0, in order of `peptide_id` and then of charge."""
    keys = [features["peptide_id"].to_numpy(), features["charge"].fillna(0).to_numpy(int)]
    return features.groupby(keys).ngroup().to_numpy()


def ion_matrix(cells: pd.DataFrame, ions: np.ndarray, samples: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """(ions, samples), with NaN for gaps, from a `value` for each `feature` and `run`.

    Those two are places: `ions` has a number for each feature, and `samples` and `fractions` are those of `SampleSum`.
    A feature is averaged over the replicates of a fraction. There an ion is its largest feature, because a sum would
    count it twice where replicates were not linked. Its fractions are then summed.
    """
    summing, feature, run = SampleSum(samples, fractions), cells["feature"].to_numpy(), cells["run"].to_numpy()
    group, member = summing.replicates(feature, run)
    means, ion, run = group_means(group, cells["value"].to_numpy(float)), ions[feature[member]], run[member]
    group, member = summing.replicates(ion, run)
    largest = pd.Series(means).groupby(group).max().to_numpy()
    return _dense(summing.total(ion[member], run[member], largest), ions.max(initial=-1) + 1, summing.width)


def sample_statistics(values: np.ndarray, samples: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """From (rows, runs), the (rows, samples, 3) intensity, standard deviation and standard error of each sample.

    The means and the variances of the replicates add up over the fractions. A sample has no deviation if one of its
    fractions has a single value.
    """
    summing, (row, run) = SampleSum(samples, fractions), np.nonzero(~np.isnan(values))
    value, (group, member) = values[row, run], summing.replicates(row, run)
    count, means = np.bincount(group), group_means(group, value)
    variances = np.bincount(group, (value - means[group]) ** 2) / np.where(count > 1, count - 1, np.nan)
    intensity, variance, squared_error = (
        _dense(summing.total(row[member], run[member], it), len(values), summing.width)
        for it in (means, variances, variances / count)
    )
    return np.stack([intensity, np.sqrt(variance), np.sqrt(squared_error)], axis=2)


def _dense(cells: Cells, rows: int, samples: int) -> np.ndarray:
    (row, sample, value), matrix = cells, np.full((rows, samples), np.nan)
    matrix[row, sample] = value
    return matrix
