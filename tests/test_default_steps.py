"""The stochastic solvers with their default steps, judged in noise floors."""

import numpy as np
import pytest
import scipy.sparse as sp
import scors_rs as sr
from simulate import FAMILIES, every_pair, respond, rows


def floors(problem, x, best=None):
    """The gap, over tr(H⁻¹Q)/2N: the exact fit's own expected excess loss."""
    best = sr.minimize(problem).x if best is None else best
    hessian, noise = problem.hessian(best), sr.gradient_noise(problem, best)
    scale = np.outer(*[np.diag(hessian) ** -0.5] * 2)
    trace = np.trace(np.linalg.pinv(hessian * scale, 1e-11, hermitian=True) @ (noise * scale))
    return (problem.value(x) - problem.value(best)) / (trace / (2 * problem.n_samples))


def raw(family, n=10_000):
    """Unlike units, a large mean, near collinearity, a heavy tail, and a level of 40 rows."""
    rng = np.random.default_rng(1)
    a, b, c = rng.normal(size=(3, n))
    tail, level = rng.lognormal(size=n), rng.permutation(n) < 40
    X = np.column_stack([2000 + 10 * a, 1e-4 * b, 1e5 * (b + c / 30), tail, level])
    return X, respond(family, 0.5 * a - 0.4 * b - 0.1 * tail + level, rng)


def median_floors(solver, problem, **options):
    best = sr.minimize(problem).x
    runs = sr.many_runs(solver, problem, seeds=range(3), n_jobs=1, **options)
    return np.median([floors(problem, run.x, best) for run in runs])


@every_pair(average=[False, True], solver=[sr.scors, sr.sgd, sr.streaming_newton], family=FAMILIES)
def test_raw_columns_need_no_tuning(solver, family, average):
    """Five passes' worth of gradients have a limit of 0.2 floors."""
    problem = sr.GLM(*raw(family), family, fit_intercept=True)
    steps = {sr.scors: {"n_iter": 50_000 * problem.dim}, sr.sgd: {"n_iter": 50_000}}.get(solver, {})
    assert median_floors(solver, problem, average=average, **steps) < (2 if average else 1)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
@pytest.mark.filterwarnings("ignore:the run ended far")
def test_averaged_adagrad_converges_on_tidy_columns(family):
    problem = sr.GLM(*rows(family, 5000), family, fit_intercept=True)
    assert median_floors(sr.adagrad, problem, average=True, n_iter=100_000) < 1


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        *[
            (sr.scors, {"direction": law})
            for law in ["adaptive", "frozen", "gaussian", "spherical"]
        ],
        (sr.sgd, {"batch_size": 50}),
        (sr.sgd, {"order": "shuffled"}),
        (sr.streaming_newton, {"block_size": 1}),
        (sr.streaming_newton, {"block_size": 100, "ridge": 1e-12}),
    ],
)
def test_every_option_is_conditioned(solver, options):
    problem = sr.GLM(*raw("poisson", 4000), "poisson", fit_intercept=True)
    assert median_floors(solver, problem, **options) < 1


@pytest.mark.parametrize("solver", [sr.scors, sr.sgd, sr.streaming_newton])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", sr.Huber(100.0)], ids=str)
def test_responses_far_from_the_start(solver, family):
    X, y = raw(family)
    X[:, 3] = np.log(X[:, 3])  # With the heavy tail as well, SCORS can be thrown out, and warns.
    y = 500 * y + (1e5 if family in ("gaussian", sr.Huber(100.0)) else 0)
    assert median_floors(solver, sr.GLM(X, y, family, fit_intercept=True)) < 2


def test_a_standardised_level_that_the_warm_up_does_not_see():
    X, y = raw("poisson")
    X, order = (X - X.mean(0)) / X.std(0), np.argsort(np.arange(len(y)) + 500 * X[:, -1])
    problem = sr.GLM(X[order], y[order], "poisson", fit_intercept=True, offset=np.full(len(y), -2))
    assert median_floors(sr.streaming_newton, problem, shuffle=False) < 1


def test_large_counts_in_many_levels():
    """The curvature grows a hundredfold on the way from the start."""
    rng = np.random.default_rng(0)
    X = np.eye(30)[rng.integers(30, size=2000), 1:]
    y = rng.poisson(np.exp(5 + X @ rng.normal(size=29)))
    assert median_floors(sr.scors, sr.GLM(X, y, "poisson", fit_intercept=True)) < 1


@pytest.mark.parametrize("solver", [sr.scors, sr.sgd])
def test_duplicated_columns_share_their_effect(solver):
    X, y = rows("gaussian", 2000, 2)
    found = solver(sr.GLM(X[:, [0, 0, 1]], y, "gaussian")).x
    assert found[0] == pytest.approx(found[1])
    np.testing.assert_allclose([2 * found[0], found[2]], np.linalg.lstsq(X, y)[0], atol=0.02)


@pytest.mark.parametrize(
    ("solver", "options"),
    [(sr.sgd, {}), (sr.sgd, {"average": True}), (sr.scors, {"n_iter": 4_000_000})],
)
def test_sparse_columns_are_scaled(solver, options):
    rng = np.random.default_rng(0)
    X = sp.random_array((4000, 140), density=0.05, rng=rng, data_sampler=rng.standard_normal)
    y = respond("logistic", X @ rng.normal(size=140) / 3, rng)
    problem = sr.GLM(sp.csr_array(X * np.geomspace(1e-3, 1e3, 140)), y, l2=1e-4, fit_intercept=True)
    assert floors(problem, solver(problem, **options).x) < 2


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_lasso_is_scaled_too(form):
    X, y = rows("gaussian", 5000, 8)
    X = X * np.geomspace(1e-2, 1e3, 8) + (3e3 if form is np.array else 0)
    problem = sr.GLM(form(X), y, "gaussian", l1=0.05, fit_intercept=True)
    assert problem.value(sr.sgd(problem).x) - problem.value(sr.minimize(problem).x) < 9 / 10_000


@pytest.mark.parametrize(
    ("solver", "given"),
    [
        (sr.scors, ["value"]),
        (sr.scors, ["directional"]),
        (sr.sgd, ["gradient"]),
        (sr.streaming_newton, ["gradient", "hessian_factor"]),
    ],
)
def test_callbacks_are_conditioned_at_a_counted_cost(solver, given):
    X, y = raw("logistic", 3000)
    Z, calls = np.column_stack([np.ones(3000), X]), []

    def mean(x, k):
        return 0.5 + 0.5 * np.tanh(Z[k] @ x / 2)

    callbacks = {
        "value": lambda x, k: np.logaddexp(0, (1 - 2 * y[k]) * (Z[k] @ x)),
        "directional": lambda x, k, v: (mean(x, k) - y[k]) * (Z[k] @ v),
        "gradient": lambda x, k: (mean(x, k) - y[k]) * Z[k],
        "hessian_factor": lambda x, k: (mean(x, k) * (1 - mean(x, k)), Z[k]),
    }
    counted = {name: lambda *a, f=callbacks[name]: calls.append(1) or f(*a) for name in given}
    steps = {sr.scors: {"n_iter": 60_000}, sr.sgd: {"n_iter": 20_000}}.get(solver, {})
    result = solver(sr.FiniteSum(*Z.shape, **counted), **steps)
    assert floors(sr.GLM(Z, y), result.x) < 2
    assert result.n_calls == len(calls)
    assert len(calls) < 1.5 * steps.get("n_iter", 6000) * (2 if given == ["value"] else 1)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_values_with_kinks_in_any_unit(unit):
    targets = unit * (5 + np.random.default_rng(0).laplace(size=(501, 2)))
    problem = sr.FiniteSum(501, 2, value=lambda x, k: np.abs(x - targets[k]).sum())
    found = sr.scors(problem, n_iter=20_000).x
    np.testing.assert_allclose(found, np.median(targets, axis=0), atol=0.1 * unit)


def test_one_term_that_is_not_convex():
    rosenbrock = sr.FiniteSum(
        1, 2, value=lambda x, k: (1 - x[0]) ** 2 + 9 * (x[1] - x[0] ** 2) ** 2
    )
    np.testing.assert_allclose(sr.scors(rosenbrock, [-1.2, 1], n_iter=20_000).x, 1, atol=0.01)


@pytest.mark.parametrize("returned", [None, (1.0,), (-1.0, [1.0]), (1.0, [1, 2]), (1.0, [np.nan])])
def test_a_wrong_hessian_factor_is_refused(returned):
    problem = sr.FiniteSum(5, 1, gradient=lambda x, k: x, hessian_factor=lambda x, k: returned)
    with pytest.raises(ValueError, match=r"hessian_factor callback must return .* term 0"):
        sr.streaming_newton(problem)


@pytest.mark.parametrize("solver", [sr.sgd, sr.scors])
def test_intervals_cover_on_raw_columns(solver):
    problem = sr.GLM(*raw("logistic", 1000), fit_intercept=True, l2=1e-9)
    best, n_iter = sr.minimize(problem).x, 20_000 if solver is sr.sgd else 100_000
    options = {"n_iter": n_iter, "burn_in": n_iter // 20, "random_scaling": True}
    runs = sr.many_runs(solver, problem, seeds=range(100), **options)
    low, high = np.transpose([run.conf_int(0.9) for run in runs], (2, 0, 1))
    assert np.mean((low < best) & (best < high)) == pytest.approx(0.9, abs=0.06)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (sr.sgd, {"step": 1e-12}),
        (sr.scors, {"step": 1e-13, "n_iter": 500_000}),
        (sr.adagrad, {}),
        (sr.streaming_newton, {"step": 1e-6}),
    ],
)
def test_a_run_that_ends_far_away_says_so(solver, options):
    problem = sr.GLM(*raw("logistic"), fit_intercept=True)
    with pytest.warns(sr.ConvergenceWarning, match="far from the optimum"):
        result = solver(problem, **options)
    stated = float(result.message.split("at least ")[1].split()[0])
    assert result.status == "completed"
    assert 10 < stated < 1.2 * floors(problem, result.x)


@pytest.mark.parametrize("solver", [sr.scors, sr.sgd])
def test_large_responses_under_a_log_link_need_no_start(solver):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 10))
    problem = sr.GLM(X, rng.gamma(20, 3000 * np.exp(X[:, 0] / 5)), "gamma", fit_intercept=True)
    assert median_floors(solver, problem, n_iter=40_000 * (11 if solver is sr.scors else 1)) < 0.5


def test_streaming_newton_survives_extreme_rows_under_a_log_link():
    """The effect levels off, so a slope from the ordinary rows is far too steep for the others."""
    rng = np.random.default_rng(0)
    X = rng.lognormal(0, 1.5, (10_000, 4))
    problem = sr.GLM(X, rng.poisson(np.prod(1 + X, axis=1) ** 0.2), "poisson", fit_intercept=True)
    assert median_floors(sr.streaming_newton, problem) < 2
