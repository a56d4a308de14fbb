"""Cases in which the textbook formula for a standard error would be far too small."""

import numpy as np
import pytest
import scors_rs as sr
import statsmodels.api as sm
from simulate import estimator, respond, stream

ROUTES = {
    "fit": lambda model, X, y: model.fit(X, y),
    "stream": stream,
    "batches": lambda model, X, y: model.fit_batches(lambda: [(X[:99], y[:99]), (X[99:], y[99:])]),
}
routes = pytest.mark.parametrize("route", ROUTES)


@routes
@pytest.mark.parametrize("covariance", ["model", "robust"])
@pytest.mark.parametrize("n", [2000, 20_000])
def test_a_narrow_huber_threshold_has_the_errors_of_a_median(route, covariance, n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 3))
    y = 1e4 * (X[:, 0] + rng.normal(size=n))
    model = ROUTES[route](sr.GLMRegressor(sr.Huber(1.0), covariance=covariance), X, y)
    np.testing.assert_allclose(model.standard_errors_, 1e4 * np.sqrt(np.pi / 2 / n), rtol=0.3)


@routes
def test_hubers_model_errors_follow_the_units_of_the_response(route):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(8000, 3)), 500 * rng.standard_t(4, 8000)
    peer = sm.RLM(y, sm.add_constant(X)).fit()
    model = sr.GLMRegressor(sr.Huber(1.345 * peer.scale), covariance="model")
    np.testing.assert_allclose(ROUTES[route](model, X, y).standard_errors_, peer.bse, rtol=0.03)


@routes
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize("n", [200, 20_000])
def test_a_coefficient_that_rests_on_one_row_has_no_robust_error(route, family, n):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(n, 25)), np.arange(n) == n - 20]
    y = respond(family, X[:, 0] / 2 + 3, rng)
    with pytest.warns(sr.DataWarning, match=r"columns \[25\] rest on rows that are fitted exactly"):
        errors = ROUTES[route](estimator(family, covariance="robust"), X, y).standard_errors_
    rest = estimator(family, covariance="robust").fit(
        np.delete(X, -20, 0)[:, :-1], np.delete(y, -20)
    )
    assert np.isinf(errors[-1])
    np.testing.assert_allclose(errors[:-1], rest.standard_errors_, rtol=0.05)


def test_groups_of_very_different_variance_keep_their_robust_errors():
    group = np.arange(400) % 2
    y = np.random.default_rng(0).normal(size=400) * np.where(group, 1e4, 1)
    model = sr.GLMRegressor(covariance="robust").fit(group[:, None], y)
    peer = sm.OLS(y, sm.add_constant(group)).fit(cov_type="HC0")
    np.testing.assert_allclose(model.standard_errors_, peer.bse, rtol=1e-6)
