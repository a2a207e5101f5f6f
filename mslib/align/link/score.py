"""The score of a pair: the log odds that two features, or consensus features, are the same analyte.

It is the log prior odds plus a log likelihood ratio (true pair against random pair) for the charge and for each
measure, which are taken to be independent. A score above 0 favours a link. `table.py` describes the tables.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._jit import bare_kernel, inline_kernel
from mslib.align.link.table import CHARGE, COUNT, FRACTIONS, FROZEN, LOG_PRIOR, MATCH_KEY, MEASURES, MZ, RT, mean_of

NEVER = -1e9  # the score of a pair that must not be linked
# Nearest-feature linking scores a pair as this, less its squared distance in windows. That distance is at most 2, so
# every pair within the windows scores above 0 and can be linked.
_SCORE_AT_ZERO_DISTANCE = 12.0
_MIN_PRECISION = 1e-9  # less than this is the rounding error that is left when the only known value is subtracted
# Some analytes really change in intensity, width or isotope ratio, and must stay linked. These are their fraction and
# the typical size of the log change. Empirical: higher values keep more regulated analytes, but separate isomers less.
_CHANGED_FRACTION, _TYPICAL_LOG_CHANGE = 0.1, 2.0
# The prior odds that an ion is also in the next fraction, against those that it is in another run of its own.
# Empirical: higher odds link more ions that are split between fractions, and more chance neighbours.
_LOG_ODDS_OF_NEIGHBOUR = float(np.log(0.5))


class Scoring(NamedTuple):
    """A `LinkModel` in the form that the kernels take. All values are floats, so that they are compiled only once."""

    df: np.ndarray  # for each measure, the degrees of freedom of Student's t; a multiple of 0.5
    peak_ratio: np.ndarray  # for each measure, t's density at 0 (scale 1) over that of random pairs
    log_prior: float  # for an average feature; includes the density of random pairs in m/z and retention time
    same_charge: float  # the log likelihood ratio of equal charges
    other_charge: float  # that of different charges, or NEVER
    mz_relative: float  # the m/z window is this many ppm
    mz_absolute: float  # plus this many Da
    rt_window: float  # seconds
    uniform_fraction: np.ndarray  # for m/z and retention time, the true pairs that may lie anywhere in the window
    takes_nearest: float  # 1 to score by distance alone, as SuperHirn does
    fraction_runs: float = np.inf  # the runs of a fraction, which are all that can be expected to have an analyte


@inline_kernel
def mz_window(scoring: Scoring, log_mz: float) -> float:
    """The half width of the m/z window in ppm, at a `log_mz_ppm`."""
    absolute = 1e6 * scoring.mz_absolute * np.exp(-log_mz / 1e6) if scoring.mz_absolute > 0 else 0.0
    return scoring.mz_relative + absolute


@inline_kernel
def share_of_runs(count: float, runs: float, scoring: Scoring) -> float:
    """An analyte that few runs have detected is less likely to be detected again."""
    return count / runs if runs <= scoring.fraction_runs else min(count / scoring.fraction_runs, 1.0)


@bare_kernel
def log_odds(a: np.ndarray, i: int, b: np.ndarray, j: int, shift: float, correlation: float, scoring: Scoring) -> float:
    """The score of row `i` of table `a`, moved `shift` seconds later, against row `j` of table `b`.

    The caller has checked the m/z window. `correlation` is that between the errors of a row's members. Runs of one
    batch err together, so their mean is less precise than that of independent runs.
    """
    if a[i, COUNT] < 0.5 or b[j, COUNT] < 0.5 or a[i, MATCH_KEY] != b[j, MATCH_KEY] or a[i, FROZEN] + b[j, FROZEN] > 1:
        return NEVER
    rt_gap = mean_of(a, i, RT) + shift - mean_of(b, j, RT)
    if abs(rt_gap) > scoring.rt_window:
        return NEVER
    total = scoring.log_prior + min(a[i, LOG_PRIOR] / a[i, COUNT], b[j, LOG_PRIOR] / b[j, COUNT])
    in_a, in_b = int(a[i, FRACTIONS]), int(b[j, FRACTIONS])
    if in_a != in_b and not in_a & in_b:
        if not (in_a << 1 | in_a >> 1) & in_b:
            return NEVER
        total += _LOG_ODDS_OF_NEIGHBOUR
    if a[i, CHARGE] != 0 and b[j, CHARGE] != 0:
        total += scoring.same_charge if a[i, CHARGE] == b[j, CHARGE] else scoring.other_charge
        if total < NEVER / 2:
            return NEVER
    if scoring.takes_nearest:
        log_mz = mean_of(a, i, MZ)
        mz_distance = (log_mz - mean_of(b, j, MZ)) / mz_window(scoring, log_mz)
        return _SCORE_AT_ZERO_DISTANCE - mz_distance**2 - (rt_gap / scoring.rt_window) ** 2
    inflation_a, inflation_b = 1 + correlation * (a[i, COUNT] - 1), 1 + correlation * (b[j, COUNT] - 1)
    ratio = 1.0  # the likelihood ratios are multiplied, as their logs would take most of linking's time
    for measure in range(MEASURES):
        precision_a, precision_b = a[i, MEASURES + measure], b[j, MEASURES + measure]
        if precision_a > _MIN_PRECISION and precision_b > _MIN_PRECISION:
            gap = rt_gap if measure == RT else mean_of(a, i, measure) - mean_of(b, j, measure)
            variance = inflation_a / precision_a + inflation_b / precision_b
            factor = scoring.peak_ratio[measure] / _t_falloff(gap, variance, scoring.df[measure])
            if measure > RT:  # intensity, width or isotope ratio
                factor = _CHANGED_FRACTION * np.exp(-abs(gap) / _TYPICAL_LOG_CHANGE) + (1 - _CHANGED_FRACTION) * factor
            elif scoring.uniform_fraction[measure] > 0:
                uniform = scoring.uniform_fraction[measure]
                window = scoring.rt_window if measure == RT else mz_window(scoring, mean_of(a, i, MZ))
                factor = uniform / (2 * window) + (1 - uniform) * factor
            ratio *= factor
    return total + np.log(ratio)


@bare_kernel
def _t_falloff(gap: float, variance: float, df: float) -> float:
    """The density of Student's t at 0 with scale 1, over that at `gap` with this squared scale."""
    base = 1 + gap * gap / (df * variance)
    power, quarters = 1.0, int(2 * (df + 1))  # the exponent is (df + 1) / 2
    for _ in range(quarters // 4):
        power *= base
    if quarters & 1:
        power *= np.sqrt(np.sqrt(base))
    return power * np.sqrt(variance * base if quarters & 2 else variance)
