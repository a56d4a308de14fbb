"""Hard data gets the right answer or a warning that names the cause. Any other warning fails."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scors_rs as sr
import simulate
import statsmodels.api as sm
from simulate import FAMILIES, estimator, floors, parameters, respond, rows
from sklearn.linear_model import LogisticRegression


def stream(model, *data, **columns):
    """One pass that lets most rows go."""
    return simulate.stream(model.set_params(stream=sr.Pooled(5000)), *data, **columns)


N = 20_000
main_families = pytest.mark.parametrize("family", ["gaussian", "logistic", "poisson", "softmax"])
both_ways = pytest.mark.parametrize(
    "way", [lambda model, *data: model.fit(*data), stream], ids=["fit", "stream"]
)


def margins(model, X):
    return X @ np.transpose(model.coef_) + model.intercept_


@both_ways
@pytest.mark.parametrize("family", FAMILIES, ids=str)
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_the_scale_and_origin_of_a_column_do_not_matter(way, family, form):
    X, y = rows(family, N)
    moved = X * [1e-80, 1.0, 1e80, 1e3] + [0.0, 1e9, 0.0, -1.7e12]
    found, plain = way(estimator(family), form(moved), y), estimator(family).fit(X, y)
    np.testing.assert_allclose(
        margins(found, moved), margins(plain, X), atol=0.03 if way is stream else 1e-4
    )


@main_families
@pytest.mark.parametrize("size", [1e4, -1e4, 1e9, -1e9])
def test_one_extreme_value(family, size):
    X, y = rows(family, N)
    without = estimator(family).fit(X, y)
    X[7, 0] = size
    best = estimator(family).fit(X, y)
    # The optimum is no worse than the fit that ignores the value, or the one without its column.
    dropped = estimator(family).fit(X[:, 1:], y)
    dropped.coef_ = np.insert(dropped.coef_, 0, 0, axis=-1)
    for rival in (dropped, without) if family != "poisson" or size < 0 else (dropped,):
        assert floors(best, rival, X, y, family) < 1e-4
    # In softmax the value ties several classes together, which a stream resolves less closely.
    limit = 0.5 if family == "softmax" else 0.1
    assert floors(stream(estimator(family), X, y), best, X, y, family) < limit


@both_ways
@main_families
@pytest.mark.parametrize("extra", ["constant", "duplicate", "collinear"])
def test_redundant_columns_are_named_and_do_no_harm(way, family, extra):
    X, y = rows(family, N)
    column = {"constant": 3.3, "duplicate": X[:, 1], "collinear": 0.3 * X[:, 0] - 7 * X[:, 1] + 1}[
        extra
    ]
    frame = pd.DataFrame(X, columns=list("abcd")).assign(extra=column)
    with pytest.warns(sr.DataWarning, match="'extra'.* collinear"):
        found = margins(way(estimator(family), frame, y), frame.to_numpy())
    np.testing.assert_allclose(
        found, margins(estimator(family).fit(X, y), X), atol=0.02 if way is stream else 1e-5
    )
    assert np.isfinite(way(estimator(family, alpha=1e-4), frame, y).coef_).all()


@main_families
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_level_first_seen_late(family, unit):
    X, _ = rows(family, N)
    rng = np.random.default_rng(1)
    late = (np.arange(N) > 0.7 * N) & (rng.random(N) < 0.05)
    X, y = np.column_stack([X, unit * late]), respond(family, X[:, 0] / 2 + 2 * late, rng)
    assert floors(stream(estimator(family), X, y), estimator(family).fit(X, y), X, y, family) < 0.1


@pytest.mark.parametrize("family", ["gaussian", "logistic", "poisson"])
def test_many_rare_levels_and_a_rare_reference_level(family):
    rng = np.random.default_rng(0)
    level = 149 - rng.zipf(1.5, 60_000) % 150
    X, y = np.eye(150)[level][:, 1:], respond(family, rng.normal(size=150)[level] - 1, rng)
    best = estimator(family, alpha=1e-5).fit(X, y)
    problem = sr.GLM(X, y, family, l2=1e-5, fit_intercept=True)
    gradient = problem.gradient(parameters(best))
    assert gradient @ np.linalg.solve(problem.hessian(parameters(best)), gradient) < 1e-9
    assert floors(stream(estimator(family, alpha=1e-5), X, y), best, X, y, family, l2=1e-5) < 0.15


def test_a_class_missing_from_the_first_chunks():
    X, y = rows("softmax", N)
    order = np.concatenate([np.argsort(y[:3000] == 2, kind="stable"), np.arange(3000, N)])
    X, y = X[order], y[order]
    model = sr.GLMClassifier().partial_fit(X[:500], y[:500], classes=[0, 1, 2])
    with pytest.warns(sr.DataWarning, match="separated"):
        assert model.predict_proba(X)[:, 2].max() < 1e-6
    stream(model, X[500:], y[500:], 100)
    assert floors(model, sr.GLMClassifier().fit(X, y), X, y, "softmax") < 0.05


@both_ways
@pytest.mark.parametrize("level", [10, 20, 28])
def test_huge_counts(way, level):
    X, _ = rows("poisson", N)
    y = 1.0 * np.random.default_rng(0).poisson(np.exp(level + X[:, 0] / 2))
    error = parameters(way(sr.GLMRegressor("poisson"), X, y)) - [level, 0.5, 0, 0, 0]
    assert np.abs(error).max() < 4 / np.sqrt(y.sum())


@main_families
def test_very_uneven_weights(family):
    X, y = rows(family, N)
    weights = np.exp(4 * np.random.default_rng(1).normal(size=N)) * 1e-12
    best = estimator(family).fit(X, y, weights)
    problem = sr.GLM(X, y, family, fit_intercept=True, sample_weight=weights)
    assert np.abs(problem.gradient(parameters(best))).max() < 1e-6
    effective = weights.sum() ** 2 / np.sum(weights**2)
    streamed = stream(estimator(family), X, y, sample_weight=weights)
    assert floors(streamed, best, X, y, family, sample_weight=weights) * effective / N < 0.2


@both_ways
def test_fewer_rows_than_columns(way):
    X, y = rows("gaussian", 20, 50)
    with pytest.warns(sr.DataWarning, match="fewer rows than columns"):
        np.testing.assert_allclose(way(sr.GLMRegressor(), X, y).predict(X), y, atol=1e-9)


@both_ways
@pytest.mark.parametrize("n", [100, N])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_separated_classes(way, n, link):
    X, _ = rows("logistic", n)
    y = X[:, 0] > X[:, 1]
    with pytest.warns(sr.DataWarning, match="separated.* add a penalty"):
        assert way(sr.GLMClassifier(link), X, y).score(X, y) > 0.999
    assert way(sr.GLMClassifier(link, alpha=1e-2), X, y).score(X, y) > 0.95


@both_ways
@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_a_level_without_events_is_named_and_leaves_the_rest_alone(way, family):
    X, y = rows(family, N)
    level = (np.arange(N) % 500 == 0) & (y == 0)
    with pytest.warns(sr.DataWarning, match="separated"):
        errors = (
            model := way(estimator(family, covariance="model"), np.column_stack([X, level]), y)
        ).standard_errors_
    rest = estimator(family).fit(X[~level], y[~level])
    np.testing.assert_allclose(parameters(model)[:-1], parameters(rest), atol=2e-3)
    assert np.isfinite(errors).tolist() == [True] * 5 + [False]


def test_a_least_squares_stream_is_exact_in_any_order():
    X, y = rows("gaussian", N)
    X, y = X[np.argsort(y)], np.sort(y)
    np.testing.assert_allclose(
        stream(sr.GLMRegressor(), X, y).coef_, sr.GLMRegressor().fit(X, y).coef_, atol=1e-10
    )


def exact_least_squares(X, y):
    """Gauss–Jordan elimination on the normal equations, in rational numbers."""
    Z = np.vectorize(Fraction)(np.column_stack([np.ones(len(y)), X, y]))
    system = Z[:, :-1].T @ Z
    for j in range(len(system)):
        row = system[j] / system[j, j]
        system = system - np.outer(system[:, j], row)
        system[j] = row
    return system[:, -1].astype(float)


def test_ill_conditioned_least_squares_keeps_its_digits():
    longley, t = sm.datasets.longley.load(), np.arange(21.0)
    quintic = np.vander(t, 6, increasing=True)[:, 1:]
    for X, y in [
        (longley.exog.to_numpy(), longley.endog.to_numpy()),
        (quintic, 1 + quintic.sum(1) + np.cos(t)),
    ]:
        np.testing.assert_allclose(
            parameters(sr.GLMRegressor().fit(X, y)), exact_least_squares(X, y), rtol=1e-8
        )


def test_a_polynomial_beyond_double_precision_says_so():
    t = np.linspace(-9, -3, 80)
    with pytest.warns(sr.DataWarning, match="ill-conditioned"):
        sr.GLMRegressor().fit(np.vander(t, 13)[:, :-1], np.sin(t))


@pytest.mark.parametrize("size", [1e4, 1e6, 1e12])
def test_one_extreme_value_does_not_stop_a_wide_fit_early(size):
    rng = np.random.default_rng(0)
    X = sp.random_array((3000, 5000), density=0.01, format="csr", rng=rng)
    y = respond("logistic", X @ rng.normal(size=5000), rng)
    # With the value on the side where it fits its row, that row drops out of the optimum.
    peer = LogisticRegression(C=1 / 0.3, solver="newton-cg", tol=1e-10).fit(X[1:], y[1:])
    for at in range(4):
        changed = X.copy()
        changed.data[at] = size * np.sign(peer.coef_[0, X.indices[at]]) * (2 * y[0] - 1)
        problem = sr.GLM(changed, y, l2=1e-4, fit_intercept=True)
        assert problem.value(sr.minimize(problem).x) < problem.value(parameters(peer)) + 1e-7
