"""Estimates the error model of linking: a first guess from the alignment, then fits to the residuals of trial links."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from mslib._arrays import order_by
from mslib.align.link.background import MIN_FEATURES_IN_A_BIN, estimate_background, log_intensity_of, log_of
from mslib.align.link.model import (
    COVARIATES,
    MIN_SCALES,
    NEARLY_NORMAL_DF,
    SCALES_IN_A_TOLERANCE,
    ErrorDistribution,
    LinkModel,
    covariates_of,
    log_t_density_at_zero,
    measures_of,
    relative_scales,
    standardise,
)
from mslib.align.link.table import MZ, RT
from mslib.stats.trend import Trend

# All of these are empirical, unless a reason is given.
_INITIAL_SINGLETON_FRACTION = 0.2  # only the first trial linking uses it
_MIN_SINGLETON_FRACTION = 0.02  # keeps the prior odds finite where every feature has been linked
_RANDOM_CHARGE_AGREEMENT_LIMITS = (0.05, 0.9)  # keep the evidence of charges finite where all are the same
_COVARIATE_QUANTILES = (0.02, 0.5, 0.98)  # covariates are clipped to the outer two, so that outliers have no leverage
_TYPICAL_MZ = 600.0  # of a tryptic peptide; a tolerance in Da is converted to ppm here
# A measure is not refitted to fewer residuals, or to fewer that are expected to come from correct links.
_MIN_RESIDUALS, _MIN_CORRECT_RESIDUALS = 100, 25
_MAX_RESIDUALS = 20_000  # more would take longer, and these already give a scale to about 1%
_DF_GRID = (1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 10.0)  # from Cauchy's to nearly normal, in the halves that `Scoring` takes
_EM_ITERATIONS = 8  # few are needed from a start at the median
_LOG_OFFSET = 0.2  # of the median residual and of the smallest scale; keeps residuals near 0 from dominating the logs
_RIDGE_PENALTY = 3  # shrinks the slopes of a small sample, and makes that of a constant covariate 0
_WIDE_QUANTILE = 0.9  # of the features' scales, from which the windows are set
_MAX_INTENSITY_BINS = 8  # more would follow the reproducibility more closely, with more noise
# The m/z values count as rounded to a step (Da) if this fraction of them is this close, in steps, to a multiple of it.
# The fraction is under a half, so that rounding is also found if only some of the runs have it.
_MZ_STEPS, _MIN_ROUNDED_FRACTION, _ROUNDING_SLACK = (0.1, 0.01, 0.001), 0.4, 1e-4


def initial_model(features: pd.DataFrame, mz_spread: float, rt_spread: float, charge_agreement: float) -> LinkModel:
    """A model of m/z and retention time alone, from what the paired landmarks of the alignment have shown.

    The spreads (ppm and seconds) are those of a difference between two runs, so one run's error is √2 times smaller.
    """
    charge, rt = features["charge"].to_numpy(), features["rt_aligned"].to_numpy()
    charge_fractions = np.unique(charge[charge != 0], return_counts=True)[1] / max((charge != 0).sum(), 1)
    known = [it[np.isfinite(it)] for it in covariates_of(features)]
    mz_error, rt_error = (ErrorDistribution(spread / math.sqrt(2)) for spread in (mz_spread, rt_spread))
    return LinkModel(
        errors=(mz_error, rt_error, None, None, None),
        background=estimate_background(features, mz_spread),
        singleton_fraction=_INITIAL_SINGLETON_FRACTION,
        charge_agreement=charge_agreement,
        random_charge_agreement=float(np.clip((charge_fractions**2).sum(), *_RANDOM_CHARGE_AGREEMENT_LIMITS)),
        covariate_limits=np.array([np.quantile(it, _COVARIATE_QUANTILES) if len(it) else np.zeros(3) for it in known]),
        rt_range=(float(rt.min()), float(rt.max())),
        rt_spread=rt_spread,
        mz_step=_rounding_step(features.get("mz_observed", features["mz"]).to_numpy()),
        singly_charged=float((charge == 1).sum() / max((charge != 0).sum(), 1)),
    )


def nearest_feature_model(model: LinkModel) -> LinkModel:
    """SuperHirn's rule in the windows of `model`. Nothing is fitted, and all features have the same precision."""
    mz, rt = model.windows
    ppm = 1e6 * mz.at(_TYPICAL_MZ) / _TYPICAL_MZ
    mz_error, rt_error = (ErrorDistribution(it / SCALES_IN_A_TOLERANCE, NEARLY_NORMAL_DF) for it in (ppm, rt))
    errors = mz_error, rt_error, None, None, None
    return replace(model, errors=errors, mz_tolerance=mz, rt_tolerance=rt, takes_nearest=True)


def refit(model: LinkModel, features: pd.DataFrame, row: np.ndarray, p_correct: np.ndarray) -> LinkModel:
    """Fit the model to each feature's deviation from the mean of its consensus feature, `row`.

    A feature is weighted by `p_correct`, the probability that its link is correct, which is 0 for a singleton.
    """
    covariates = standardise(covariates_of(features), model.covariate_limits)
    errors = list(model.errors)
    for measure, values in enumerate(measures_of(features)):
        known = np.isfinite(values)
        values, rows = values[known], row[known]
        size = np.bincount(rows)[rows]
        linked = size > 1
        weights = p_correct[known][linked]
        if linked.sum() >= _MIN_RESIDUALS and weights.sum() >= _MIN_CORRECT_RESIDUALS:
            deviation = (values - np.bincount(rows, values)[rows] / size)[linked]
            residuals = deviation * np.sqrt(size[linked] / (size[linked] - 1))  # as the mean includes the feature
            error = _fit_error(residuals, weights, covariates[:, known][:, linked], MIN_SCALES[measure])
            # The difference between two random values is taken to be normal, with twice their variance.
            density = 1.0 if measure in (MZ, RT) else 1 / (2 * math.sqrt(math.pi) * max(values.std(), error.scale))
            errors[measure] = error._replace(random_density=density)
    # Where m/z values lie on a sampling grid, most differences are 0 and the rest a whole step. The residuals then
    # understate the window that is needed, but the features' own standard errors show it.
    if np.isfinite(standard_errors := np.exp(log_of(features, "mz_error"))).any() and (mz := errors[MZ]):
        errors[MZ] = mz._replace(wide_scale=max(mz.wide_scale, float(np.nanmedian(standard_errors))))
    return replace(
        model,
        errors=tuple(errors),
        singleton_fraction=max(1 - float(p_correct.mean()), _MIN_SINGLETON_FRACTION),
        reproducibility=_reproducibility(features, p_correct),
    )


def _reproducibility(features: pd.DataFrame, p_correct: np.ndarray) -> Trend:
    """Weak features have a partner less often, as they may be noise or below another run's limit of detection."""
    log_intensity, average = log_intensity_of(features), p_correct.mean()
    count = max(min(_MAX_INTENSITY_BINS, len(features) // MIN_FEATURES_IN_A_BIN), 1)
    bins = np.array_split(order_by(log_intensity), count)
    linked = np.array([(p_correct[it].sum() + average) / (len(it) + 1) for it in bins] + [average])
    linked = np.clip(linked, _MIN_SINGLETON_FRACTION, 1 - _MIN_SINGLETON_FRACTION)
    log_odds = np.log(linked / (1 - linked))
    return Trend(np.array([np.median(log_intensity[it]) for it in bins]), log_odds[:-1] - log_odds[-1])


def _rounding_step(mz: np.ndarray) -> float:
    """The step in Da to which the m/z values were rounded, or 0. No smooth distribution describes such errors."""
    if len(mz) >= _MIN_RESIDUALS:
        for step in _MZ_STEPS:
            if (np.abs(mz / step - np.rint(mz / step)) < _ROUNDING_SLACK).mean() > _MIN_ROUNDED_FRACTION:
                return step
    return 0.0


def _fit_error(
    residuals: np.ndarray, weights: np.ndarray, covariates: np.ndarray, min_scale: float
) -> ErrorDistribution:
    """Ridge regression of log |residual| on the covariates gives the slopes, and Student's t is fitted to the rest.

    The estimates are rounded, so that a difference in the last bit between machines does not change the links.
    """
    every = math.ceil(len(residuals) / _MAX_RESIDUALS)
    size, weights, covariates = np.abs(residuals[::every]), weights[::every], covariates[:, ::every]
    centred = covariates - np.average(covariates, axis=1, weights=weights)[:, None]
    response = np.log(size + _LOG_OFFSET * np.median(size) + _LOG_OFFSET * min_scale)
    gram = (centred[:, None] * (weights * centred)[None]).sum(axis=2) + _RIDGE_PENALTY * np.eye(len(COVARIATES))
    slopes = tuple(np.linalg.solve(gram, (weights * centred * response).sum(axis=1)).round(4).tolist())
    relative = relative_scales(slopes, covariates)
    _, scale, df = max(_fit_t((size / relative) ** 2, weights, df, min_scale) for df in _DF_GRID)
    return ErrorDistribution(scale, df, slopes, scale * float(np.quantile(relative, _WIDE_QUANTILE)))


def _fit_t(squares: np.ndarray, weights: np.ndarray, df: float, min_scale: float) -> tuple[float, float, float]:
    """Fit the scale of a centred t distribution by EM. Returns the mean log likelihood, the scale and `df`."""
    variance = max(float(np.median(squares)), min_scale**2)
    for _ in range(_EM_ITERATIONS):
        weight = weights * (df + 1) / (df + squares / variance)
        variance = max(float((weight * squares).sum() / weight.sum()), min_scale**2)
    misfit = np.average(np.log1p(squares / (df * variance)), weights=weights)
    log_likelihood = log_t_density_at_zero(df) - 0.5 * (math.log(variance) + (df + 1) * misfit)
    return float(log_likelihood), float(f"{math.sqrt(variance):.4g}"), df
