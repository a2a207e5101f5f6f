"""The error model of linking: how much the features of one analyte differ between runs. `fit.py` estimates it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib.align.link.background import Background, estimate_background, log_of
from mslib.align.link.decoys import DECOY_STEPS
from mslib.align.link.score import NEVER, Scoring
from mslib.align.link.table import (
    CHARGE,
    CHARGE_VOTES,
    COLUMNS,
    COUNT,
    FRACTIONS,
    FROZEN,
    LOG_INTENSITY,
    LOG_PRIOR,
    MATCH_KEY,
    MEASURES,
    MZ,
    RT,
    fraction_bits,
)
from mslib.mz import channel, log_mz_ppm
from mslib.params.base import Tolerance
from mslib.stats.trend import Trend

# The columns on whose logs the size of a feature's errors may depend.
COVARIATES = ("intensity_normalized", "fwhm", "mz_error", "charge", "rt_aligned", "mz")
# The smallest error scale of each measure: ppm, seconds, and three log ratios. Empirical: without these floors,
# near-identical runs would give a model that rejects any real difference.
MIN_SCALES = (0.2, 0.4, 0.03, 0.03, 0.03)
# A stated tolerance is read as three scales of a nearly normal distribution.
SCALES_IN_A_TOLERANCE, NEARLY_NORMAL_DF = 3.0, 10.0
# A user who states a tolerance expects true pairs anywhere in it, so this fraction of them is spread evenly over it.
# Empirical: a higher value links more pairs near the edge of the window, both true and random.
_UNIFORM_FRACTION = 0.1
# Charges must be equal if at least this fraction of the paired landmarks agree; otherwise they are only evidence.
# Empirical: a lower value splits the analytes whose charge was misassigned, and a higher one admits more wrong links.
_RELIABLE_CHARGE_AGREEMENT = 0.93
# Real digests have a charge above 1 for three envelopes in four. Where this fraction is singly charged, the ions are
# small molecules. Their charge rests on one or two weak isotopes, and two of them hardly ever share an m/z and a time,
# so charges are only evidence, however well the strong landmarks agree.
_MOSTLY_SINGLY_CHARGED = 0.6
_ODDS_OF_DETECTION = 3.0  # that another run has detected the same analyte. Empirical: higher odds make more links.
# Limits of an estimated window. Empirical: a wider window loses fewer true pairs, but has more candidates to score.
_MIN_PEAK_LOG_ODDS, _MAX_WINDOW_SCALES = 6.0, 12.0
_MAX_WINDOW_PPM = 3000.0  # a wider m/z window is an ion trap's, whose errors are the same in Da at any m/z
_MAX_WINDOW_DA = 5.0  # the width of a peptide's isotope envelope at charge 1, within which any of its features lies
_SCALE_PER_STANDARD_ERROR = 0.6  # Student's t with 3 degrees of freedom and this scale has a standard deviation near 1
_MIN_DECOY_STEP_SPREADS = 4  # in standard deviations of retention time, so that a decoy misses its own analyte
_CHANNELS = 100_000  # more than any code of `channel`, so that the family fits into the same key


class ErrorDistribution(NamedTuple):
    """Student's t for a feature's error in one measure. The log of its scale is linear in the covariates."""

    scale: float  # for a feature whose covariates are at their medians
    df: float = 3.0  # degrees of freedom; heavy tails until a fit says otherwise
    slopes: tuple[float, ...] = (0.0,) * len(COVARIATES)
    wide_scale: float = 0.0  # the scale of the less precise features, which the windows must hold too
    random_density: float = 1.0  # of a difference of 0 between random features; `Background` has it for m/z and time

    @property
    def log_peak_ratio(self) -> float:
        return log_t_density_at_zero(self.df) - math.log(self.random_density)


@dataclass(frozen=True)
class LinkModel:
    """All that is needed to score a pair of features. One model serves all runs and m/z blocks of a job."""

    errors: tuple[ErrorDistribution | None, ...]  # for each measure; None where it is not known or not used
    background: Background
    singleton_fraction: float  # the features that no other run has
    charge_agreement: float  # the probability of equal charges in a true pair
    random_charge_agreement: float  # and in a random pair
    covariate_limits: np.ndarray  # for each covariate a low quantile, the median and a high quantile of its log
    rt_range: tuple[float, float]  # of the aligned retention times
    rt_spread: float  # between the landmarks of two runs; unlike the fitted scale, no stated tolerance truncates it
    mz_step: float  # Da; what the input's m/z were rounded to, or 0
    mz_tolerance: Tolerance | None = None  # as stated by the user
    rt_tolerance: float | None = None
    takes_nearest: bool = False  # link the nearest feature in the windows, as SuperHirn does
    # By log intensity: the log odds that a feature has a partner in another run, relative to the average feature.
    reproducibility: Trend = Trend.constant(0.0)
    singly_charged: float = 0.0  # the fraction of the features with a charge

    def error_distribution(self, measure: int) -> ErrorDistribution:
        """The error distribution of a measure that always has one: MZ or RT."""
        known = self.errors[measure]
        assert known is not None
        return known

    @property
    def windows(self) -> tuple[Tolerance, float]:
        """The m/z and retention-time windows outside which no pair is scored.

        Unless the user states it, each is the difference that alone brings a perfect pair down to even odds.
        """
        mz, rt = self.error_distribution(MZ), self.error_distribution(RT)
        perfect = self._log_prior + mz.log_peak_ratio + rt.log_peak_ratio - math.log(2 * mz.scale * rt.scale)
        ppm, seconds = (_difference_that_costs(max(perfect, _MIN_PEAK_LOG_ODDS), it) for it in (mz, rt))
        lowest_mz = math.exp(self.covariate_limits[COVARIATES.index("mz"), 0])
        ppm += 1e6 * self.mz_step / lowest_mz
        estimated = Tolerance(round(ppm, 1), "ppm")
        if ppm > _MAX_WINDOW_PPM:
            estimated = Tolerance(round(min(estimated.at(self._median_mz), _MAX_WINDOW_DA), 2), "Da")
        return self.mz_tolerance or estimated, self.rt_tolerance or round(seconds, 1)

    @property
    def decoy_shifts(self) -> np.ndarray:
        """In seconds. Decoys lie one window apart, or closer if they would not all fit into the gradient."""
        step = min(self.windows[1], (self.rt_range[1] - self.rt_range[0]) / len(DECOY_STEPS))
        return DECOY_STEPS * max(step, _MIN_DECOY_STEP_SPREADS * self.rt_spread)

    def unaligned(self, features: pd.DataFrame, mz_spread: float, rt_spread: float) -> LinkModel:
        """The wider model for links between runs that could not be aligned to each other.

        They may be off by these spreads (ppm and seconds), or by as much as a stated tolerance allows.
        """
        mz, rt, background = self.error_distribution(MZ), self.error_distribution(RT), self.background
        rt_spread = max(rt_spread, (self.rt_tolerance or 0.0) / SCALES_IN_A_TOLERANCE)
        if self.mz_tolerance:
            ppm = 1e6 * self.mz_tolerance.at(self._median_mz) / self._median_mz
            mz_spread = max(mz_spread, ppm / SCALES_IN_A_TOLERANCE)
            background = estimate_background(features, mz_spread)
        errors = (
            ErrorDistribution(math.hypot(mz.scale, mz_spread), NEARLY_NORMAL_DF),
            ErrorDistribution(math.hypot(rt.scale, rt_spread), NEARLY_NORMAL_DF),
            None,  # such runs are not normalised to each other either, so their intensities are no evidence
            *self.errors[LOG_INTENSITY + 1 :],
        )
        rt_spread = math.hypot(self.rt_spread, rt_spread)
        return replace(self, errors=errors, background=background, singleton_fraction=1.0, rt_spread=rt_spread)

    @property
    def _median_mz(self) -> float:
        return math.exp(self.covariate_limits[COVARIATES.index("mz"), 1])

    @property
    def _log_prior(self) -> float:
        """A random partner is a feature that has no true one, so the density of those is what a link must beat."""
        return math.log(_ODDS_OF_DETECTION / (self.background.density * self.singleton_fraction))

    @property
    def scoring(self) -> Scoring:
        mz_window, rt_window = self.windows
        charges_must_agree = self.charge_agreement >= _RELIABLE_CHARGE_AGREEMENT
        true, random = max(self.charge_agreement, self.random_charge_agreement), self.random_charge_agreement
        other_charge = NEVER if charges_must_agree else math.log((1 - true) / (1 - random))
        if charges_must_agree and self.singly_charged >= _MOSTLY_SINGLY_CHARGED:
            other_charge = math.log((1 - _RELIABLE_CHARGE_AGREEMENT) / (1 - random))
        return Scoring(
            df=np.array([it.df if it else 1.0 for it in self.errors]),
            peak_ratio=np.exp([it.log_peak_ratio if it else 0.0 for it in self.errors]),
            log_prior=self._log_prior,
            same_charge=math.log(true / random),
            other_charge=other_charge,
            mz_relative=1e6 * mz_window.relative,
            mz_absolute=float(mz_window.absolute),
            rt_window=float(rt_window),
            uniform_fraction=_UNIFORM_FRACTION * np.array([bool(self.mz_tolerance), bool(self.rt_tolerance)]),
            takes_nearest=float(self.takes_nearest),
        )

    def tabulate(self, features: pd.DataFrame) -> np.ndarray:
        """The features as a table for the kernels (see `table.py`), each with the precisions that it should have."""
        values, covariates = measures_of(features), standardise(covariates_of(features), self.covariate_limits)
        table = np.zeros((len(features), COLUMNS))
        for measure, error in enumerate(self.errors):
            if error:
                scale = np.maximum(error.scale * relative_scales(error.slopes, covariates), MIN_SCALES[measure])
                if measure == MZ:
                    # It is no less than the feature's own standard error. Rounding adds a variance of step² / 12.
                    scale = np.fmax(scale, _SCALE_PER_STANDARD_ERROR * np.exp(log_of(features, "mz_error")))
                    scale = np.hypot(scale, 1e6 * self.mz_step / math.sqrt(12) / features["mz"].to_numpy())
                precision = np.where(np.isfinite(values[measure]), scale**-2, 0.0)
                table[:, measure] = precision * np.where(precision > 0, values[measure], 0.0)
                table[:, MEASURES + measure] = precision
        reproducibility = self.reproducibility(np.nan_to_num(values[LOG_INTENSITY]))
        table[:, LOG_PRIOR] = self.background.log_specificity(features) + reproducibility
        table[:, COUNT] = 1
        table[:, CHARGE] = features["charge"]
        table[:, CHARGE_VOTES] = table[:, CHARGE] != 0
        if "weight" in features:
            weight = np.nan_to_num(features["weight"].to_numpy(np.float64), nan=1.0)
            table[:, : COUNT + 1] *= weight[:, None]
            table[:, CHARGE_VOTES] *= weight
        table[:, MATCH_KEY] = channel(features) + _CHANNELS * features["family"].to_numpy(np.int64)
        table[:, FROZEN] = features["frozen"]
        if "fraction" in features:
            table[:, FRACTIONS] = fraction_bits(features["fraction"].to_numpy())
        return table

    def as_features(self, consensus: np.ndarray, is_frozen: np.ndarray) -> np.ndarray:
        """Turn each family's consensus features into single features that can be linked to those of other families.

        They get this model's precision in m/z and retention time, as averaging does not remove a family's offset.
        """
        table = consensus.copy()
        for measure in (MZ, RT):
            precision = self.error_distribution(measure).scale ** -2
            table[:, measure] *= precision / consensus[:, MEASURES + measure]
            table[:, MEASURES + measure] = precision
        table[:, [LOG_INTENSITY, MEASURES + LOG_INTENSITY]] = 0
        table[:, LOG_PRIOR] /= consensus[:, COUNT]
        table[:, COUNT], table[:, CHARGE_VOTES] = 1, consensus[:, CHARGE] != 0
        table[:, MATCH_KEY], table[:, FROZEN] = consensus[:, MATCH_KEY] % _CHANNELS, is_frozen
        return table


def measures_of(features: pd.DataFrame) -> list[np.ndarray]:
    """The values of each measure, in the order of `table.py`. Unknown ones are NaN."""
    logs = [log_of(features, column) for column in ("intensity_normalized", "fwhm", "isotope_ratio")]
    return [log_mz_ppm(features["mz"].to_numpy()), features["rt_aligned"].to_numpy(), *logs]


def covariates_of(features: pd.DataFrame) -> np.ndarray:
    return np.array([log_of(features, column) for column in COVARIATES])


def standardise(covariates: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Centre each covariate on its median and scale it to its range. Clipping prevents extrapolation."""
    low, median, high = limits.T[:, :, None]
    return np.nan_to_num((np.clip(covariates, low, high) - median) / np.maximum(high - low, 1e-6))


def relative_scales(slopes: tuple[float, ...], standardised: np.ndarray) -> np.ndarray:
    """Each feature's error scale, relative to that of a feature whose covariates are at their medians."""
    return np.exp((np.array(slopes)[:, None] * standardised).sum(axis=0))


def log_t_density_at_zero(df: float) -> float:
    return math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(math.pi * df)


def _difference_that_costs(log_odds: float, error: ErrorDistribution) -> float:
    """The difference between two of the less precise features at which their score has fallen by `log_odds`."""
    scales = math.sqrt(error.df * math.expm1(2 * log_odds / (error.df + 1)))
    return min(scales, _MAX_WINDOW_SCALES) * math.sqrt(2) * max(error.scale, error.wide_scale)
