"""A fit that gives no warning meets the optimality conditions, as NumPy computes them."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import scors_rs as sr
from scors_rs import reference
from simulate import FAMILIES, estimator, every_pair, parameters, respond

SHAPES = {"tall": (3000, 12), "square": (150, 120), "wide": (60, 700), "very wide": (40, 2200)}
CONVEX = [family for family in FAMILIES if family != sr.Tweedie(2.5)]


def design(shape, kind, rng):
    X = rng.normal(size=SHAPES[shape])
    if kind == "correlated":
        X = X / 3 + rng.normal(size=(len(X), 4)) @ rng.normal(size=(4, X.shape[1])) / 2
    return X * (rng.random(X.shape) < 0.15) if kind == "sparse" else X


def largest_violation(model, X, y, family, l1, l2):
    smooth = reference.GLM(X, y, family, l2=l2, fit_intercept=True)
    x = parameters(model).reshape(-1, X.shape[1] + 1)
    gradient, strength = smooth.gradient(x.ravel()).reshape(x.shape), np.r_[0, [l1] * X.shape[1]]
    at_zero = np.abs(gradient) - strength
    return np.where(x == 0, at_zero, np.abs(gradient + strength * np.sign(x))).max()


@every_pair(kind=["independent", "correlated", "sparse"], shape=SHAPES, family=CONVEX)
def test_every_fit_along_a_grid_is_optimal(shape, kind, family):
    rng = np.random.default_rng([len(shape), len(kind), FAMILIES.index(family)])
    X = design(shape, kind, rng)
    y = respond(family, X[:, :5] @ rng.normal(size=5) / 3, rng)
    model, largest = estimator(family), np.abs(X.T @ (y - y.mean())).max() / len(y)
    for alpha in largest * rng.uniform(0.05, 1.1, 6):
        ratio = rng.choice([0.0, 0.5, 1.0, 1.0])
        model.set_params(alpha=alpha, l1_ratio=ratio, warm_start=bool(rng.integers(2)))
        model.fit(sp.csr_array(X) if kind == "sparse" else X, y)
        violation = largest_violation(model, X, y, family, alpha * ratio, alpha * (1 - ratio))
        assert violation < 1e-3 * alpha


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", *FAMILIES[-3:]], ids=str)
@pytest.mark.parametrize("value", [1e-9, 0.3, 7.3, 1e12])
@pytest.mark.parametrize("n", [1000, 30_000])
@pytest.mark.parametrize("route", ["fit", "batches"])
def test_a_constant_response_converges_quietly(family, value, n, route):
    X, y = np.random.default_rng(0).normal(size=(n, 20)), np.full(n, value)
    model = sr.GLMRegressor(family)
    model.fit(X, y) if route == "fit" else model.fit_batches(lambda: [(X, y)])
    np.testing.assert_allclose(model.predict(X), value, rtol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_a_response_that_the_offset_explains_converges_quietly(family):
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(2000, 3)), 20 + 5 * rng.normal(size=2000)
    y = offset + 0.1 if family == "gaussian" else np.exp(offset + 0.1)
    model = sr.GLMRegressor(family).fit(X, y, offset=offset)
    np.testing.assert_allclose(parameters(model), [0.1, 0, 0, 0], atol=1e-9)


def test_too_few_iterations_are_not_called_convergence():
    X = design("wide", "correlated", np.random.default_rng(0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sr.GLMClassifier(alpha=0.01, l1_ratio=1, max_iter=2).fit(X, X[:, 0] > 0)
    assert "did not converge" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::scors_rs.DataWarning")
@pytest.mark.parametrize("family", [*CONVEX, sr.Huber(0.01)], ids=str)
def test_small_hard_problems_converge(family):
    """Heavy tails, rare dummies and wild offsets. Some need the limit on a step's length."""
    for seed in range(60):
        rng = np.random.default_rng(seed)
        shape = rng.choice([15, 60, 400]), rng.integers(1, 12)
        X = [rng.standard_t(1.2, shape), rng.lognormal(0, 2, shape), rng.random(shape) < 0.1][
            seed % 3
        ]
        y = respond(
            family, np.tanh(1.0 * X) @ rng.normal(size=shape[1]) * rng.choice([0.3, 3]), rng
        )
        offset = None if family == "softmax" else rng.normal(size=len(y)) * rng.choice([0, 8])
        if len(set(y)) > 1:
            assert estimator(family).fit(X, y, offset=offset).n_iter_ < 150


def test_a_level_whose_curvature_underflows_at_the_start_is_fitted():
    """Its Newton step is 0/0 unless it is damped."""
    level, y = np.arange(100) < 10, np.arange(100) % 2
    model = sr.GLMClassifier().fit(level[:, None], y, offset=-900.0 * level)
    assert model.coef_[0, 0] == pytest.approx(900)


@every_pair(
    fit_intercept=[True, False],
    alpha=[1e-5, 1e-2, 10],
    family=["gaussian", "logistic", "probit", "poisson", "gamma"],
)
def test_a_ridge_on_few_sparse_rows_is_optimal(family, alpha, fit_intercept):
    rng = np.random.default_rng(0)
    X = sp.random_array((150, 2500), density=0.01, format="csr", rng=rng)
    y = respond(family, X @ rng.normal(size=2500) / 2, rng)
    rows = {"sample_weight": rng.integers(3, size=150), "offset": rng.normal(size=150) / 3}
    model = estimator(family, alpha=alpha, fit_intercept=fit_intercept).fit(X, y, **rows)
    plain = reference.GLM(X.toarray(), y, family, l2=alpha, fit_intercept=True, **rows)
    gradient = plain.gradient(parameters(model))[int(not fit_intercept) :]
    assert np.linalg.norm(gradient) < 1e-4 * np.linalg.norm(plain.gradient(np.zeros(2501)))
    # Ascent on the dual leaves Newton's method nothing to do, unless the penalty is weak.
    assert alpha < 1e-2 or model.n_iter_ <= 2


def test_large_counts_that_hardly_vary_converge():
    """The rounding of their deviance is far above the last steps' gains."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        level, y = rng.integers(9, size=53), 840_000 + rng.integers(50, size=53)
        model = sr.GLMRegressor("poisson", categorical=[0]).fit(level[:, None], y)
        assert model.predict([[level[0]]]) == pytest.approx(y[level == level[0]].mean(), rel=1e-11)
