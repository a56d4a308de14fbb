"""Standard errors, limit covariances and intervals."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
import scors_rs as sr
import statsmodels.api as sm
from scipy.linalg import solve_continuous_lyapunov
from scors_rs import reference
from simulate import FAMILIES, estimator, rows, stream
from test_estimators import PEERS

matplotlib.use("Agg")
kinds = pytest.mark.parametrize(("kind", "cov_type"), [("model", "nonrobust"), ("robust", "HC0")])
DIRECTIONS = [None, "uniform", "gaussian", "spherical", [0.1, 0.2, 0.3, 0.4]]


@kinds
@pytest.mark.parametrize("family", PEERS, ids=str)
def test_errors_and_intervals_agree_with_statsmodels(kind, cov_type, family):
    X, y = rows(family, 1500)
    X = X * [1, 100, 0.01, 1] + [0, 0, 0, 200]
    use_t = kind == "model" and family not in ("logistic", "probit", "poisson")
    peer = sm.GLM(y, sm.add_constant(X), PEERS[family]).fit(
        method="newton" if kind == "robust" else "IRLS", cov_type=cov_type, tol=1e-13, use_t=use_t
    )
    model = estimator(family, covariance=kind).fit(X, y)
    np.testing.assert_allclose(model.covariance_, peer.cov_params(), rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(model.conf_int(0.9), peer.conf_int(0.1), rtol=1e-4)
    np.testing.assert_allclose(model.summary().p, peer.pvalues, atol=1e-5)


@kinds
def test_softmax_contrasts_agree_with_statsmodels(kind, cov_type):
    X, y = rows("softmax", 1500, 2)
    peer = sm.MNLogit(y, sm.add_constant(X)).fit(cov_type=cov_type, disp=0)
    against_first = np.kron([[-1, 1, 0], [-1, 0, 1]], np.eye(3))
    found = (
        against_first @ sr.GLMClassifier(covariance=kind).fit(X, y).covariance_ @ against_first.T
    )
    np.testing.assert_allclose(found, peer.cov_params(), rtol=1e-6)


@pytest.mark.parametrize("kind", ["model", "robust"])
@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_a_streams_errors_are_the_exact_ones_at_any_point(kind, family):
    X, y = rows(family, 40_000, 30)
    model, seen = estimator(family, covariance=kind), 0
    for end in (2000, 7777, 40_000):
        stream(model, X[seen:end], y[seen:end])
        exact, seen = estimator(family, covariance=kind).fit(X[:end], y[:end]), end
        np.testing.assert_allclose(model.standard_errors_, exact.standard_errors_, rtol=0.04)


def test_a_penalty_enters_the_hessian():
    X, y = rows("logistic", 500)
    model = sr.GLMClassifier(alpha=0.1, covariance="model", fit_intercept=False).fit(X, y)
    hessian = reference.GLM(X, y, l2=0.1).hessian(model.coef_[0])
    np.testing.assert_allclose(model.covariance_, np.linalg.inv(500 * hessian), rtol=1e-9)


@pytest.mark.parametrize("kind", ["model", "robust"])
def test_what_is_not_identified_gets_no_finite_error(kind):
    X, y = rows("gaussian", 500, 2)
    dummy = X[:, 1] > 0
    with pytest.warns(sr.DataWarning, match=r"columns \[1, 2\].* collinear"):
        model = sr.GLMRegressor(covariance=kind).fit(np.column_stack([X[:, 0], dummy, ~dummy]), y)
    reduced = sr.GLMRegressor(covariance=kind).fit(np.column_stack([X[:, 0], dummy]), y)
    np.testing.assert_allclose(
        model.standard_errors_, [np.inf, reduced.standard_errors_[1], np.inf, np.inf]
    )
    assert "nan" not in str(model.summary())
    with pytest.warns(sr.DataWarning, match="no more rows than parameters"):
        assert np.isinf(sr.GLMRegressor(covariance=kind).fit(X[:3], y[:3]).standard_errors_).all()


def test_what_has_no_error_bars_says_why():
    X, y = rows("gaussian", 100)
    with pytest.raises(ValueError, match=r"covariance .* L1 penalty"):
        sr.GLMRegressor(alpha=0.1, l1_ratio=0.5, covariance="model").fit(X, y)
    with pytest.raises(ValueError, match="covariance='model'"):
        sr.GLMRegressor().fit(X, y).conf_int()
    with pytest.raises(ValueError, match="random_scaling=True"):
        sr.sgd(sr.GLM(X, y, "gaussian"), n_iter=10).conf_int()


def test_the_summary_names_its_rows_and_escapes_them():
    X, y = rows("softmax", 500, 2)
    table = (
        sr.GLMClassifier(covariance="model")
        .fit(pd.DataFrame(X, columns=["<b>", "age"]), y)
        .summary()
    )
    assert table.names[:4] == ["0.0: intercept", "0.0: <b>", "0.0: age", "1.0: intercept"]
    assert str(table).splitlines()[3].split()[2] == f"{table.estimate[1]:.5g}"
    assert "&lt;b&gt;" in table._repr_html_()
    assert "<b>" not in table._repr_html_()


@pytest.fixture(scope="module")
def small():
    X, y = rows("logistic", 2000)
    problem, plain = (
        sr.GLM(X * [1, 1.5, 0.8, 1], y, l2=0.01),
        reference.GLM(X * [1, 1.5, 0.8, 1], y, l2=0.01),
    )
    best = sr.minimize(problem).x
    gradients = np.array([plain.gradient(best, [k]) for k in range(2000)])
    return problem, best, plain.hessian(best), gradients.T @ gradients / 2000


@pytest.mark.parametrize("direction", DIRECTIONS, ids=str)
def test_gamma_and_the_three_regimes(small, direction):
    problem, best, H, Q = small
    noise = sr.gradient_noise(problem, best, direction=direction)
    if direction is None:
        np.testing.assert_allclose(noise, Q)
    else:
        V = sr.draw_directions(4, 400_000, direction=direction)
        sampled = (V.T * np.sum(V @ Q * V, axis=1)) @ V / len(V)
        np.testing.assert_allclose(noise, sampled, atol=0.03 * noise.max())
    inverse = np.linalg.inv(H)
    for step, average, expected in [
        (sr.PowerStep(9.0), False, solve_continuous_lyapunov(9 * H - np.eye(4) / 2, 81 * noise)),
        (sr.PowerStep(2.0, 0.7), False, solve_continuous_lyapunov(H, noise)),
        (sr.PowerStep(2.0, 0.7), True, inverse @ noise @ inverse),
    ]:
        found = sr.asymptotic_covariance(
            problem, best, direction=direction, step=step, average=average
        )
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("step", "average"),
    [
        (sr.PowerStep(9.0, 1, 200), False),
        (sr.PowerStep(0.5, 0.6, 50), False),
        (sr.PowerStep(0.5, 0.6, 50), True),
    ],
)
def test_runs_spread_as_the_theorem_says(small, step, average):
    problem, best, *_ = small
    n, options = 40_000, {"direction": DIRECTIONS[-1], "step": step, "average": average}
    ends = np.array(
        [
            run.x
            for run in sr.many_runs(sr.scors, problem, best, seeds=range(400), n_iter=n, **options)
        ]
    )
    rate = n if average or step.power == 1 else n**step.power / step.scale
    theory = sr.asymptotic_covariance(problem, best, **options)
    np.testing.assert_allclose(
        rate * np.mean((ends - best) ** 2, axis=0), np.diag(theory), rtol=0.25
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": sr.PowerStep(1.0)}, "needs more than 1/2; use a scale above"),
        ({"step": sr.PowerStep(1.0, 0.5)}, "power 0.5"),
        ({"step": sr.PowerStep(9.0), "average": True}, "between 1/2 and 1"),
        ({"direction": "adaptive", "average": True}, "independent directions"),
        ({}, "step is needed"),
    ],
)
def test_where_the_theorem_does_not_apply(small, options, message):
    with pytest.raises(ValueError, match=message):
        sr.asymptotic_covariance(*small[:2], **options)


@pytest.mark.parametrize("run", [{"average": True}, {"step": sr.PowerStep(9.0), "average": False}])
def test_no_probabilities_beat_the_optimal_ones(small, run):
    def variance(p):
        return np.trace(sr.asymptotic_covariance(*small[:2], direction=p / p.sum(), **run))

    best = sr.optimal_probabilities(*small[:2], **run)
    nudges = np.exp(np.random.default_rng(0).normal(size=(20, 4)) / 50)
    assert all(variance(best) < variance(best * nudge) for nudge in nudges)


def test_the_theory_of_a_median_comes_from_its_gradients():
    problem = sr.GeometricMedian(np.random.default_rng(0).normal(size=(40_000, 3)))
    found = sr.asymptotic_covariance(problem, sr.minimize(problem).x, direction=None, average=True)
    np.testing.assert_allclose(found, 3 * np.pi / 8 * np.eye(3), atol=0.04)


@pytest.mark.parametrize("solver", [sr.sgd, sr.scors])
def test_random_scaling_covers_at_any_level(small, solver):
    problem, best, *_ = small
    # A slowly falling step mixes fast, so that a short run is already near its limit law.
    options = {"step": sr.PowerStep(1.0, 0.51, 50), "n_iter": 100_000, "burn_in": 2000}
    runs = sr.many_runs(solver, problem, seeds=range(400), random_scaling=True, **options)
    for level in (0.5, 0.8, 0.95):
        low, high = np.transpose([run.conf_int(level) for run in runs], (2, 0, 1))
        assert np.mean((low < best) & (best < high)) == pytest.approx(level, abs=0.045)


def test_plots_show_the_numbers_they_are_given(small):
    problem, best, *_ = small
    run, least = sr.sgd(problem, n_iter=1000, record_every=100), problem.value(best)
    ax = sr.plot.convergence({"sgd": run}, optimum=least)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), run.trace.value - least)
    with pytest.raises(ValueError, match="record_every"):
        sr.plot.convergence(sr.sgd(problem, n_iter=10))
    model = sr.GLMRegressor(covariance="model").fit(*rows("gaussian"))
    bars = sr.plot.coefficients(model).collections[0].get_segments()
    np.testing.assert_array_equal(np.array(bars)[:, :, 0], model.conf_int()[1:])
