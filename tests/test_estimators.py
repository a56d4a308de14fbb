"""The estimators against their peers, and scikit-learn's contract."""

import numpy as np
import pytest
import scipy.sparse as sp
import scors_rs as sr
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.special import huber
from simulate import FAMILIES, estimator, floors, parameters, respond, rows, stream
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.utils.estimator_checks import parametrize_with_checks

LOG = sm.families.links.Log()
PEERS = {
    "gaussian": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    sr.Tweedie(1.5): sm.families.Tweedie(LOG, var_power=1.5),
    sr.Tweedie(2.5): sm.families.Tweedie(LOG, var_power=2.5),
}


@pytest.mark.filterwarnings("ignore::scors_rs.DataWarning")
@parametrize_with_checks(
    [
        sr.GLMRegressor(),
        sr.GLMRegressor("poisson", alpha=0.01),
        sr.GLMClassifier(alpha=0.01),
        sr.GLMClassifier(),
        sr.GLMClassifier("probit", alpha=0.01),
        sr.GLMRegressor(stream=sr.Pooled(max_rows=50)),
        sr.GLMClassifier(alpha=0.01, stream=sr.Forgetting(100)),
    ]
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize("family", PEERS, ids=str)
@pytest.mark.parametrize("n", [500, 60_000])
def test_families_agree_with_statsmodels(family, n):
    X, y = rows(family, n, 14)
    rng = np.random.default_rng(1)
    weights, offset = rng.integers(1, 4, n), rng.normal(size=n) / 4
    peer = sm.GLM(y, sm.add_constant(X), PEERS[family], offset=offset, freq_weights=weights).fit(
        tol=1e-13
    )
    model = estimator(family).fit(X, y, weights, offset)
    np.testing.assert_allclose(parameters(model), peer.params, atol=1e-6 if n == 500 else 2e-5)
    predict = getattr(model, "predict_proba", model.predict)
    np.testing.assert_allclose(predict(X, offset).reshape(n, -1)[:, -1], peer.mu, rtol=1e-3)


@pytest.mark.parametrize("n", [500, 30_000])
def test_softmax_agrees_with_scikit_learn(n):
    X, y = rows("softmax", n, 12)
    peer = LogisticRegression(C=1 / (0.01 * n), solver="newton-cholesky", tol=1e-12).fit(X, y)
    model = sr.GLMClassifier(alpha=0.01).fit(X, y)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-5)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-4)


def test_huber_agrees_with_statsmodels():
    X, y = rows("gaussian", 2000)
    y[::20] += 30
    robust = sm.RLM(y, sm.add_constant(X), sm.robust.norms.HuberT(1.0))
    peer = robust.fit(conv="coefs", tol=1e-13, maxiter=500)
    model = sr.GLMRegressor(sr.Huber(peer.scale)).fit(X, y)
    np.testing.assert_allclose(parameters(model), peer.params, atol=1e-8)


@pytest.mark.parametrize("n", [300, 30_000])
@pytest.mark.parametrize("delta", [1e-5, 1e-2, 100.0])
def test_huber_is_solved_whatever_its_threshold(n, delta):
    X, y = rows("gaussian", n, 8)
    y[5], Z = 1e6, sm.add_constant(X)
    model = sr.GLMRegressor(sr.Huber(delta)).fit(X, y)
    start = sm.QuantReg(y, Z).fit().params
    peer = minimize(
        lambda w: huber(delta, Z @ w - y).sum() / delta,
        start,
        jac=lambda w: Z.T @ np.clip(Z @ w - y, -delta, delta) / delta,
    )
    assert huber(delta, Z @ parameters(model) - y).sum() / delta <= peer.fun + 1e-5


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_weights_are_repeated_rows(family):
    X, y = rows(family, 300)
    counts = np.random.default_rng(0).integers(0, 4, 300)
    weighted = estimator(family, alpha=0.1, covariance="robust").fit(X, y, counts)
    repeated = estimator(family, alpha=0.1, covariance="robust").fit(
        X.repeat(counts, 0), y.repeat(counts)
    )
    np.testing.assert_allclose(parameters(weighted), parameters(repeated), atol=1e-7)
    np.testing.assert_allclose(weighted.covariance_, repeated.covariance_, atol=1e-8)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_an_offset_is_a_known_coefficient(family):
    X, y = rows(family, 500)
    shift = np.array([0.3, 0.0, -0.3]) if family == "softmax" else np.array([0.3])
    plain = estimator(family).fit(X, y)
    moved = estimator(family).fit(X, y, offset=np.outer(X[:, 0], shift).squeeze())
    np.testing.assert_allclose(
        np.atleast_2d(moved.coef_)[:, 0] + shift, np.atleast_2d(plain.coef_)[:, 0], atol=1e-7
    )


def wide(family, n, d, seed=0):
    rng = np.random.default_rng(seed)
    X = sp.random_array((n, d), density=20 / d, format="csr", rng=rng)
    return X, respond(family, X @ np.random.default_rng(9).normal(size=d) / 2, rng)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_a_wide_fit_is_stationary(family):
    X, y = wide(family, 1000, 5000)
    model = estimator(family, alpha=1e-3).fit(X, y)
    problem = sr.GLM(X, y, family, l2=1e-3, fit_intercept=True)
    assert np.abs(problem.gradient(parameters(model))).max() < 1e-6


def test_a_wide_dense_fit_is_scikit_learns():
    X, y = rows("gaussian", 100, 3000)
    peer = Ridge(alpha=100 * 0.5).fit(X + 50, y)
    np.testing.assert_allclose(
        sr.GLMRegressor(alpha=0.5).fit(X + 50, y).coef_, peer.coef_, atol=1e-6
    )


@pytest.mark.parametrize(
    "family", ["gaussian", "logistic", "poisson", "softmax", sr.Huber(0.8)], ids=str
)
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
def test_a_wide_stream_gains_most_of_what_the_exact_fit_does(family, l1_ratio):
    X, y = wide(family, 40_000, 2500)
    options = {"alpha": 2e-4, "l1_ratio": l1_ratio}
    model, best = (
        stream(estimator(family, **options), X, y, 7000),
        estimator(family, **options).fit(X, y),
    )
    null = estimator(family, alpha=1e6).fit(X, y)
    penalty = {"l1": 2e-4 * l1_ratio, "l2": 2e-4 * (1 - l1_ratio)}
    # The lasso leaves softmax little to gain over the null model here.
    share = 0.5 if l1_ratio and family == "softmax" else 0.1
    assert floors(model, best, X, y, family, **penalty) < share * floors(
        null, best, X, y, family, **penalty
    )
    assert np.any(model.coef_ == 0) == (l1_ratio > 0)


def test_what_cannot_fit_in_memory_is_refused():
    X, y = wide("gaussian", 20, 1_000_000)
    with pytest.raises(MemoryError, match="Hessian would take"):
        sr.GLMRegressor(covariance="model").fit(X, y)
    with pytest.raises(MemoryError, match=r"inverse Hessian would take .* use sgd"):
        sr.streaming_newton(sr.GLM(X, y, "gaussian"))
    with pytest.raises(MemoryError, match=r"trace .* raise record_every"):
        sr.sgd(sr.GLM(X, y, "gaussian"), n_iter=10**9, record_every=1)


def test_a_warm_started_path_matches_scikit_learn_in_fewer_iterations():
    X, y = rows("gaussian", 200, 500)
    warm, saved = sr.GLMRegressor(l1_ratio=1.0, warm_start=True), 0
    for alpha in np.geomspace(0.2, 0.02, 12):
        warm.set_params(alpha=alpha).fit(X, y)
        saved += sr.GLMRegressor(alpha=alpha, l1_ratio=1.0).fit(X, y).n_iter_ - warm.n_iter_
    np.testing.assert_allclose(
        warm.coef_, Lasso(alpha, tol=1e-12, max_iter=10**5).fit(X, y).coef_, atol=1e-5
    )
    assert saved > 0


def test_grid_search_over_a_pipeline_with_two_workers():
    X, _ = rows("logistic", 600, 2)
    y = respond("logistic", 4 * X[:, 0] * X[:, 1], np.random.default_rng(1))
    pipeline = make_pipeline(PolynomialFeatures(include_bias=False), sr.GLMClassifier(alpha=1e-3))
    search = GridSearchCV(pipeline, {"polynomialfeatures__degree": [1, 2]}, n_jobs=2).fit(X, y)
    assert search.best_params_ == {"polynomialfeatures__degree": 2}


@pytest.mark.parametrize("verbose", [False, True])
def test_verbose_shows_a_progress_bar(verbose, capsys):
    X, y = rows("gaussian")
    model = sr.GLMRegressor(verbose=verbose)
    calls = [
        lambda: model.fit(X, y),
        lambda: model.partial_fit(X, y),
        lambda: model.fit_batches(lambda: [(X, y)]),
        lambda: sr.sgd(sr.GLM(X, y, "gaussian"), verbose=verbose),
    ]
    for call in calls:
        call()
        assert ("100%" in capsys.readouterr().err) == verbose


def test_a_failed_fit_keeps_the_last_one():
    X, y = rows("poisson")
    model = sr.GLMRegressor("poisson").fit(X, y)
    before = model.predict(X)
    with pytest.raises(ValueError, match="not negative"):
        model.fit(X[:, :2], -y)
    np.testing.assert_array_equal(model.predict(X), before)
