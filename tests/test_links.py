"""Families, links and fit statistics, against statsmodels and SciPy."""

import pickle

import numpy as np
import pytest
import scors_rs as sr
import statsmodels.api as sm
from routes import every_route, fit_by
from scipy import optimize, stats
from scipy.special import expit, xlogy
from simulate import MORE_FAMILIES, estimator, floors, parameters, rows, stream

pytestmark = pytest.mark.filterwarnings("ignore:The .* link function")

N = 400
rng = np.random.default_rng(0)
X, TRIALS, OFFSET = rng.uniform(size=(N, 2)), rng.integers(1, 30, N), rng.uniform(size=N) / 20
Z, z = sm.add_constant(X), X @ [0.8, -0.4]
POSITIVE, SHARE = rng.gamma(8, (2 + z) / 8), rng.binomial(TRIALS, expit(z - 1)) / TRIALS
COUNT = rng.negative_binomial(2, 2 / (2 + np.exp(1 + z)))

F, L = sm.families, sm.families.links
LINKS = {"identity": L.Identity, "log": L.Log, "logit": L.Logit, "probit": L.Probit}
LINKS |= {"cloglog": L.CLogLog, "inverse": L.InversePower, "sqrt": L.Sqrt}
FAMILIES = {
    "gaussian": (POSITIVE, F.Gaussian, "identity log inverse"),
    "binomial": (SHARE, F.Binomial, "logit probit cloglog log identity"),
    "poisson": (COUNT, F.Poisson, "log identity sqrt"),
    "gamma": (POSITIVE, F.Gamma, "log identity inverse sqrt"),
    "inverse_gaussian": (POSITIVE, F.InverseGaussian, "log identity inverse"),
    sr.NegativeBinomial(2): (COUNT, lambda g, **o: F.NegativeBinomial(g, 0.5, **o), "log sqrt"),
    sr.Tweedie(1.5): (COUNT, lambda g, **o: F.Tweedie(g, 1.5, **o), "log identity"),
}
PAIRS = [(family, link) for family, (*_, links) in FAMILIES.items() for link in links.split()]


def log_likelihood(family, y, mean, w, deviance):
    """R's, with weights as repeated rows or as trials."""
    dispersion = deviance / w.sum()
    if family == "binomial":
        return stats.binom(w, mean).logpmf(np.round(w * y)).sum()
    if family in ("poisson", sr.NegativeBinomial(2)):
        law = stats.poisson(mean) if family == "poisson" else stats.nbinom(2, 2 / (2 + mean))
        return w @ law.logpmf(y)
    laws = {
        "gaussian": stats.norm(mean, np.sqrt(dispersion)),
        "gamma": stats.gamma(1 / dispersion, scale=mean * dispersion),
        "inverse_gaussian": stats.invgauss(mean * dispersion, scale=1 / dispersion),
    }
    return w @ laws[family].logpdf(y)


@pytest.mark.parametrize("route", ["fit", "partial_fit", "fit_batches"])
@pytest.mark.parametrize("offset", [None, OFFSET], ids=["plain", "offset"])
@pytest.mark.parametrize(("family", "link"), PAIRS, ids=str)
def test_every_pair_agrees_with_statsmodels(family, link, offset, route):
    y, theirs, _ = FAMILIES[family]
    theirs = theirs(LINKS[link](), check_link=False)
    weights = {"var_weights" if family == "binomial" else "freq_weights": TRIALS}
    right, null = (
        sm.GLM(y, columns, theirs, offset=offset, **weights).fit(tol=1e-13)
        for columns in (Z, Z[:, :1])
    )
    model = sr.GLMRegressor(family, link=link, covariance="model")
    fit_by(route, model, X, y, TRIALS, offset)
    np.testing.assert_allclose(parameters(model), right.params, atol=2e-5)
    np.testing.assert_allclose(model.standard_errors_, right.bse, rtol=1e-4)
    np.testing.assert_allclose(model.predict(X, offset), right.mu, rtol=1e-4)
    assert model.deviance_ == pytest.approx(right.deviance, rel=1e-8)
    assert model.null_deviance_ == pytest.approx(null.deviance, rel=1e-7)
    if family != sr.Tweedie(1.5):
        value = log_likelihood(family, y, right.mu, TRIALS, right.deviance)
        assert model.log_likelihood_ == pytest.approx(value, rel=1e-8)
        assert model.aic_ == pytest.approx(2 * (3 + (y is POSITIVE) - value), rel=1e-8)


@every_route
@pytest.mark.parametrize("y", [COUNT, 40 * COUNT + 3], ids=["small", "large"])
def test_the_negative_binomial_estimates_its_shape(route, y):
    start = sm.NegativeBinomial(y, Z, offset=OFFSET).fit(disp=0, maxiter=200).params
    right = sm.NegativeBinomial(y, Z, offset=OFFSET).fit(start, method="newton", disp=0)
    model = fit_by(route, sr.GLMRegressor(sr.NegativeBinomial()), X, y, None, OFFSET)
    model = pickle.loads(pickle.dumps(model))
    assert model.theta_ == pytest.approx(1 / right.params[-1], rel=1e-5)
    np.testing.assert_allclose(parameters(model), right.params[:-1], atol=1e-5)
    assert (model.log_likelihood_, model.aic_) == pytest.approx((right.llf, right.aic), rel=1e-9)
    assert model.compact().stream_error_ < 1e-3


def test_counts_that_are_not_overdispersed_get_the_poisson_fit():
    y = np.random.default_rng(1).binomial(6, expit(z))
    with pytest.warns(sr.DataWarning, match="not overdispersed"):
        model = sr.GLMRegressor(sr.NegativeBinomial()).fit(X, y)
    assert model.theta_ == np.inf
    np.testing.assert_allclose(model.coef_, sr.GLMRegressor("poisson").fit(X, y).coef_)


@pytest.mark.parametrize("route", ["fit", "fit_batches"])
@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", "log"), ("binomial", "identity"), ("poisson", "identity"), ("poisson", "sqrt")],
)
def test_an_optimum_on_the_edge_is_found_and_named(family, link, route):
    rng, is_share = np.random.default_rng(2), family == "binomial"
    y = rng.random(N) < expit(12 * z - 2) if is_share else rng.poisson(np.maximum(9 * z - 2, 0))
    with pytest.warns(sr.DataWarning, match="edge"):
        model = fit_by(route, sr.GLMRegressor(family, link=link), X, 1.0 * y)

    def loss(theta):
        mean = np.clip(LINKS[link]().inverse(Z @ theta), 1e-12, 1 - 1e-12 if is_share else None)
        return np.mean(-xlogy(y, mean) + (-xlogy(1 - y, 1 - mean) if is_share else mean))

    low, high = (-np.inf, 0) if link == "log" else (0, 1 if is_share else np.inf)
    inside, start = optimize.LinearConstraint(Z, low, high), [-1 if link == "log" else 0.5, 0, 0]
    best = optimize.minimize(loss, start, method="SLSQP", constraints=inside, tol=1e-13)
    eta = Z @ parameters(model)
    assert low < eta.min() < eta.max() < high
    assert loss(parameters(model)) <= best.fun + 1e-6


def test_a_range_is_entered_without_an_intercept_and_against_an_offset():
    theirs = F.Gamma(L.Identity())
    model = sr.GLMRegressor("gamma", link="identity", fit_intercept=False).fit(X + 1, POSITIVE)
    np.testing.assert_allclose(model.coef_, sm.GLM(POSITIVE, X + 1, theirs).fit().params, rtol=1e-4)
    shifted = sr.GLMRegressor("gamma", link="identity").fit(X, POSITIVE, offset=-50 * X[:, 0])
    right = sm.GLM(POSITIVE, Z, theirs).fit().params + np.array([0, 50, 0])
    np.testing.assert_allclose(parameters(shifted), right, atol=1e-4)
    with pytest.raises(ValueError, match="no start was found"):
        model.fit(X - 0.5, POSITIVE)


@pytest.mark.parametrize(
    ("family", "link"),
    [("poisson", "logit"), ("binomial", "inverse"), ("gaussian", "probit"), (sr.Huber(1), "log")],
)
def test_a_pair_that_makes_no_sense_is_refused(family, link):
    with pytest.raises(ValueError, match=f"the {link} link cannot be used with"):
        sr.GLMRegressor(family, link=link).fit(X, SHARE)


@pytest.mark.parametrize(
    ("options", "name"),
    [({"family": sr.NegativeBinomial()}, "theta"), ({"family": "poisson", "link": "sqrt"}, "sqrt")],
)
def test_what_needs_every_row_is_refused_once_rows_must_go(options, name):
    model = sr.GLMRegressor(**options, stream=sr.Pooled(300)).partial_fit(X[:200], COUNT[:200])
    with pytest.raises(ValueError, match=f"max_rows.*{name}.*fit_batches"):
        model.partial_fit(X[200:], COUNT[200:])
    assert model.n_samples_seen_ == 200
    with pytest.raises(ValueError, match=f"from a fit.*{name}"):
        model.fit(X, COUNT).partial_fit(X, COUNT)
    with pytest.raises(ValueError, match=f"Forgetting.*{name}"):
        sr.GLMRegressor(**options, stream=sr.Forgetting(50)).partial_fit(X, COUNT)
    with pytest.raises(ValueError, match="theta is not given"):
        sr.GLM(X, COUNT, sr.NegativeBinomial())


def test_the_cloglog_classifier():
    y = COUNT > 2
    right = sm.GLM(1.0 * y, Z, F.Binomial(L.CLogLog())).fit(tol=1e-13)
    model = sr.GLMClassifier("cloglog").fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X), np.c_[1 - right.mu, right.mu], rtol=1e-6)
    np.testing.assert_allclose(np.exp(model.predict_log_proba(X)), model.predict_proba(X))
    np.testing.assert_array_equal(model.predict(X), right.mu > 0.5)
    assert (model.aic_, model.null_deviance_) == pytest.approx((right.aic, right.null_deviance))


@pytest.mark.parametrize("family", MORE_FAMILIES, ids=str)
def test_every_kind_of_stream_and_solver_takes_the_family(family):
    X, y = rows(family, 20_000)
    best, problem = estimator(family).fit(X, y), sr.GLM(X, y, family, fit_intercept=True)
    assert floors(stream(estimator(family, stream=sr.Pooled(2000)), X, y), best, X, y, family) < 0.1
    forgetting = stream(estimator(family, stream=sr.Forgetting(1e9)), X, y)
    assert floors(forgetting, best, X, y, family) < 1
    for solver in (sr.minimize, sr.sgd, sr.scors, sr.streaming_newton, sr.nesterov):
        np.testing.assert_allclose(solver(problem).x, parameters(best), atol=0.1)


@pytest.mark.parametrize("family", ["gaussian", "logistic", "poisson", "gamma", "softmax"])
def test_a_stream_in_sorted_order_has_the_statistics_of_the_exact_fit(family):
    X, y = rows(family, 30_000)
    X, y = X[np.argsort(X[:, 0])], y[np.argsort(X[:, 0])]
    more = {} if family == "softmax" else {"offset": np.sin(np.arange(len(y)))}
    best = estimator(family).fit(X, y, **more)
    first, second = (estimator(family, stream=sr.Pooled(3000)) for _ in range(2))
    for model, at in (first, slice(17_001)), (second, slice(17_001, None)):
        stream(model, X[at], y[at], 777, **{name: values[at] for name, values in more.items()})
    merged = first.merge(pickle.loads(pickle.dumps(second)))
    assert merged.null_deviance_ == pytest.approx(best.null_deviance_, rel=1e-9)
    assert (merged.deviance_, merged.aic_) == pytest.approx((best.deviance_, best.aic_), rel=1e-3)


def test_the_parameters_in_the_aic():
    def counted(model):
        return model.aic_ / 2 + model.log_likelihood_

    levels = np.c_[X, np.arange(N) % 7, np.arange(N) % 5]
    for roles in {"categorical": [2, 3]}, {"absorb": [2, 3]}:
        assert counted(sr.GLMRegressor("poisson", **roles).fit(levels, COUNT)) == pytest.approx(13)
    with pytest.warns(sr.DataWarning, match="collinear"):
        assert counted(sr.GLMRegressor("poisson").fit(np.c_[X, X], COUNT)) == pytest.approx(3)
    model, right = sr.GLMClassifier().fit(X, COUNT % 3), sm.MNLogit(COUNT % 3, Z).fit(disp=0)
    assert (model.aic_, model.null_deviance_) == pytest.approx((right.aic, -2 * right.llnull))


def test_the_deviance_leaves_out_the_penalty_and_the_null_model_follows_the_intercept():
    model = sr.GLMRegressor("poisson", alpha=0.3, fit_intercept=False).fit(X, COUNT, offset=OFFSET)
    deviance = F.Poisson().deviance
    assert model.deviance_ == pytest.approx(deviance(COUNT, model.predict(X, OFFSET)), rel=1e-9)
    assert model.null_deviance_ == pytest.approx(deviance(COUNT, np.exp(OFFSET)), rel=1e-8)


def test_a_statistic_that_is_not_given_says_why():
    with pytest.raises(AttributeError, match="tweedie"):
        _ = sr.GLMRegressor(sr.Tweedie(1.5)).fit(X, COUNT).aic_
    with pytest.raises(AttributeError, match="Forgetting"):
        _ = sr.GLMRegressor(stream=sr.Forgetting(50)).partial_fit(X, COUNT).deviance_
