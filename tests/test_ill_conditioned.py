"""Columns that the normal equations cannot resolve, against fits in a well-conditioned basis."""

import numpy as np
import pytest
import scipy.sparse as sp
import scors_rs as sr
from simulate import estimator, every_pair, respond

routes = pytest.mark.parametrize("route", ["fit", "sparse", "batches"])


def fit(route, model, X, y):
    if route == "batches":
        return model.fit_batches(
            lambda: zip(np.array_split(X, 7), np.array_split(y, 7), strict=True)
        )
    return model.fit(sp.csr_array(X) if route == "sparse" else X, y)


def predictors(model, X):
    return X @ np.transpose(model.coef_) + model.intercept_


@pytest.mark.parametrize("n", [500, 40_000])
@every_pair(
    covariance=["model", "robust"],
    route=["fit", "sparse", "batches"],
    family=["gaussian", "logistic", "poisson", "gamma", "softmax", sr.Huber(0.8)],
)
def test_a_raw_quartic_in_years_is_the_centred_one(route, family, covariance, n):
    rng = np.random.default_rng(0)
    year = 1.0 * rng.integers(1990, 2021, n)
    raw, centred = (np.vander(t, 5)[:, :-1] for t in (year, year - 2005))
    y = respond(family, centred @ [-1e-5, 1e-4, 2e-3, 0.02], rng)
    right = estimator(family, covariance=covariance).fit(centred, y)
    with pytest.warns(sr.DataWarning, match="ill-conditioned.* The fit is the optimum"):
        model = fit(route, estimator(family, covariance=covariance), raw, y)
    np.testing.assert_allclose(predictors(model, raw), predictors(right, centred), atol=1e-3)
    # The leading coefficient is the same in both bases.
    np.testing.assert_allclose(model.standard_errors_[1], right.standard_errors_[1], rtol=1e-3)


@routes
def test_a_duplicate_beside_an_ill_conditioned_column_is_still_named(route):
    rng = np.random.default_rng(0)
    year, x = 1.0 * rng.integers(1990, 2021, 500), rng.normal(size=500)
    y = ((year - 2005) / 10) ** 4 + x
    X = np.c_[np.vander(year, 5)[:, :-1], x, 2 * x]
    with pytest.warns(sr.DataWarning, match=r"columns \[4, 5\] are constant, duplicated"):
        model = fit(route, sr.GLMRegressor(), X, y)
    np.testing.assert_allclose(model.predict(X), y, atol=1e-4)
