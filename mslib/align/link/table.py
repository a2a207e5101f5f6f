"""The table in which the linking kernels hold features and consensus features.

It is a float64 array with a row for each feature or consensus feature. Five measures are compared between runs:
m/z (as `log_mz_ppm`, so that differences are ppm), aligned retention time in seconds, and the logs of the normalised
intensity, the peak width and the isotope ratio. A feature's precision in a measure is 1 / scale² of its expected
error, or 0 if the value is unknown.

    column          content
    m               the sum over the members of value x precision, for measure m (MZ to LOG_ISOTOPE_RATIO)
    MEASURES + m    the sum of their precisions
    LOG_PRIOR       the sum of their log prior odds of a true match, relative to an average feature
    COUNT           the number of members, each from a different run
    CHARGE          the charge of the majority, or 0 if unknown
    CHARGE_VOTES    the lead of that charge in the vote
    MATCH_KEY       a code for polarity, FAIMS voltage and family of runs; only rows with equal keys are linked
    FRACTIONS       a bit for each fraction that a member is or was from; 0 in a study without fractions
    FROZEN          1 if a member must stay where it is, as in an existing MasterMap; two such rows are never linked

A feature is simply a row with one member. As the columns up to COUNT are sums, a feature joins or leaves a consensus
feature by one addition or subtraction, and a precision-weighted mean is one division. Counts are floats, so the
kernels test for an empty row with `COUNT < 0.5`.
"""

from __future__ import annotations

import numpy as np

from mslib._jit import bare_kernel, inline_kernel, kernel

MEASURES = 5
MZ, RT, LOG_INTENSITY, LOG_FWHM, LOG_ISOTOPE_RATIO = range(MEASURES)
LOG_PRIOR, COUNT, CHARGE, CHARGE_VOTES, MATCH_KEY, FRACTIONS, FROZEN = range(2 * MEASURES, 2 * MEASURES + 7)
COLUMNS = FROZEN + 1
_FRACTION_BITS = 52  # as many as a float64 holds exactly; further fractions begin again at the first


def fraction_bits(places: np.ndarray) -> np.ndarray:
    """The column FRACTIONS of features in these fractions. A negative place stands for all of them."""
    return np.where(places < 0, 2.0**_FRACTION_BITS - 1, 2.0 ** (places % _FRACTION_BITS))


@inline_kernel
def mean_of(table: np.ndarray, row: int, measure: int) -> float:
    """The precision-weighted mean of a measure over the members of a row."""
    return table[row, measure] / table[row, MEASURES + measure]


@bare_kernel
def accumulate(table: np.ndarray, row: int, source: np.ndarray, source_row: int, sign: float) -> None:
    """Add a row of `source` to a row of `table`, or with sign -1 take it out again."""
    for column in range(COUNT + 1):
        table[row, column] += sign * source[source_row, column]
    if sign > 0:
        table[row, MATCH_KEY] = source[source_row, MATCH_KEY]
        table[row, FRACTIONS] = int(table[row, FRACTIONS]) | int(source[source_row, FRACTIONS])
        table[row, FROZEN] = max(table[row, FROZEN], source[source_row, FROZEN])
    # The charge is a running majority vote, which needs no list of the members. An unknown charge has no votes.
    agrees = table[row, CHARGE] == source[source_row, CHARGE]
    if agrees or sign > 0:
        table[row, CHARGE_VOTES] += (sign if agrees else -1.0) * source[source_row, CHARGE_VOTES]
    if table[row, CHARGE_VOTES] < 0:
        table[row, CHARGE] = source[source_row, CHARGE]
        table[row, CHARGE_VOTES] = -table[row, CHARGE_VOTES] if sign > 0 else 0.0


@kernel
def consensus_table(features: np.ndarray, row: np.ndarray, rows: int) -> np.ndarray:
    """The table of `rows` consensus features, of which feature `i` belongs to `row[i]`."""
    consensus = np.zeros((rows, COLUMNS))
    for feature in range(len(row)):
        accumulate(consensus, row[feature], features, feature, 1.0)
    return consensus


@kernel
def number_labels(labels: np.ndarray, numbers: np.ndarray) -> None:
    """Fill `numbers` with the labels renumbered from 0 in order of first appearance."""
    highest = count = 0
    for label in labels:
        highest = max(highest, label)
    number_of = np.full(highest + 1, -1)
    for i in range(len(labels)):
        if number_of[labels[i]] < 0:
            number_of[labels[i]] = count
            count += 1
        numbers[i] = number_of[labels[i]]


@inline_kernel
def lower_bound(ascending: np.ndarray, value: float) -> int:
    """The index of the first element that is at least `value`."""
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low
