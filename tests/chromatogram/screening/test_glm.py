import numpy as np
import pytest
import statsmodels.api as sm

from mslib.chromatogram.screening.glm import (
    DIAGNOSTICS,
    GAMMA,
    GAUSSIAN,
    POISSON,
    diagnose_point,
    explained,
    fit_line,
)

EXACT = {"rtol": 1e-8, "atol": 1e-8}


def sample(family):
    rng = np.random.default_rng(family)
    x = rng.gamma(1.5, 20, 60)
    mean = 15 + 0.9 * x
    return x, (rng.normal(mean, 4), 3.0 * rng.poisson(mean / 3), rng.gamma(12, mean / 12))[family]


def diagnose(x, y, family):
    fit, table = fit_line(x, y, np.ones(len(x)), family), np.empty((len(x), len(DIAGNOSTICS)))
    for row, one_x, one_y in zip(table, x, y):
        diagnose_point(fit, one_x, one_y, family, row)
    return fit, dict(zip(DIAGNOSTICS, table.T))


def test_gaussian_diagnostics_equal_statsmodels():
    x, y = sample(GAUSSIAN)
    fit, found = diagnose(x, y, GAUSSIAN)
    expected = sm.OLS(y, sm.add_constant(x)).fit()
    influence = expected.get_influence()
    np.testing.assert_allclose(
        [fit.intercept, fit.slope, explained(fit)], [*expected.params, expected.rsquared], **EXACT
    )
    np.testing.assert_allclose(found["leverage"], influence.hat_matrix_diag, **EXACT)
    np.testing.assert_allclose(found["pearson_residual"], influence.resid_studentized_internal, **EXACT)
    np.testing.assert_allclose(found["studentized_residual"], influence.resid_studentized_external, **EXACT)
    np.testing.assert_allclose(found["cooks_distance"], influence.cooks_distance[0], **EXACT)


@pytest.mark.filterwarnings("ignore:The Identity link")
@pytest.mark.parametrize(("family", "peer"), [(POISSON, sm.families.Poisson), (GAMMA, sm.families.Gamma)])
def test_other_families_equal_statsmodels(family, peer):
    x, y = sample(family)
    fit, found = diagnose(x, y, family)
    model = sm.GLM(y, sm.add_constant(x), peer(sm.families.links.Identity()))
    expected = model.fit(scale="X2", tol=1e-13, tol_criterion="params")
    influence = expected.get_influence(observed=False)
    np.testing.assert_allclose([fit.intercept, fit.slope], expected.params, **EXACT)
    np.testing.assert_allclose([fit.deviance, fit.pearson], [expected.deviance, expected.pearson_chi2], **EXACT)
    np.testing.assert_allclose(fit.null_deviance, model.family.deviance(y, np.full(len(y), y.mean())), **EXACT)
    np.testing.assert_allclose(found["leverage"], influence.hat_matrix_diag, **EXACT)
    np.testing.assert_allclose(found["pearson_residual"], influence.resid_studentized, **EXACT)
    np.testing.assert_allclose(found["cooks_distance"], influence.cooks_distance[0], **EXACT)
    standard = np.sqrt(expected.scale * (1 - influence.hat_matrix_diag))
    np.testing.assert_allclose(found["deviance_residual"], expected.resid_deviance / standard, **EXACT)


@pytest.mark.parametrize("family", [GAUSSIAN, POISSON, GAMMA])
def test_deletion_effects_equal_real_refits_at_the_fitted_weights(family):
    x, y = sample(family)
    fit, found = diagnose(x, y, family)
    weights, design = (fit.intercept + fit.slope * x) ** -float(family), sm.add_constant(x)
    for j in range(len(x)):
        refit = sm.WLS(np.delete(y, j), np.delete(design, j, 0), np.delete(weights, j)).fit()
        change = (len(x) - 1) * ([fit.intercept, fit.slope] - refit.params)
        np.testing.assert_allclose([found["intercept_influence"][j], found["slope_influence"][j]], change, **EXACT)
        variance = refit.scale / weights[j] + design[j] @ refit.cov_params() @ design[j]
        t = (y[j] - design[j] @ refit.params) / np.sqrt(variance)
        np.testing.assert_allclose(found["studentized_residual"][j], t, **EXACT)
        if family == GAUSSIAN:
            np.testing.assert_allclose(found["deviance_change"][j], fit.deviance - refit.ssr, **EXACT)


@pytest.mark.parametrize("family", [GAUSSIAN, POISSON, GAMMA])
def test_counts_repeat_and_delete_points(family):
    x, y = sample(family)
    count = np.arange(len(x)) % 4
    repeated = fit_line(np.repeat(x, count), np.repeat(y, count), np.ones(count.sum()), family)
    np.testing.assert_allclose(fit_line(x, y, count.astype(float), family), repeated, **EXACT)


@pytest.mark.parametrize("family", [GAUSSIAN, POISSON, GAMMA])
@pytest.mark.parametrize(
    ("x", "y"), [([], []), ([1, 2], [3, 5]), ([1, 2, 3, 4, 5], [0.1] * 5), ([0.1] * 5, [1, 2, 3, 4, 5])]
)
def test_empty_short_and_flat_data_explain_nothing(x, y, family):
    fit = fit_line(np.array(x, float), np.array(y, float), np.ones(len(x)), family)
    assert explained(fit) == pytest.approx(0, abs=1e-12)
    assert np.isfinite(fit).all()
