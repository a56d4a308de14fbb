"""Every solver with its defaults, and what each does when it cannot go on."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scors_rs as sr
from simulate import FAMILIES, rows
from sklearn.datasets import load_digits
from sklearn.linear_model import ElasticNet

EXACT = [sr.gradient_descent, sr.nesterov, sr.coordinate_descent]
STOCHASTIC = [sr.scors, sr.sgd, sr.adagrad, sr.streaming_newton]


def squares(**given):
    targets = np.random.default_rng(0).normal(size=(50, 4)) + 3
    callbacks = {
        "value": lambda x, k: 0.5 * np.sum((x - targets[k]) ** 2),
        "gradient": lambda x, k: x - targets[k],
        "directional": lambda x, k, v: (x - targets[k]) @ v,
    }
    chosen = {name: callbacks[name] if f is True else f for name, f in given.items()}
    return sr.FiniteSum(50, 4, **chosen), targets.mean(0)


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("family", FAMILIES, ids=str)
@pytest.mark.parametrize("l1", [0.0, 0.04])
def test_exact_solvers_agree(solver, family, l1):
    problem = sr.GLM(*rows(family, 500, 6), family, l1=l1, l2=0.01, fit_intercept=True)
    result, best = solver(problem), sr.minimize(problem)
    assert result.status == best.status == "converged"
    assert problem.value(result.x) == pytest.approx(problem.value(best.x), abs=1e-11)
    np.testing.assert_array_equal(result.x == 0, best.x == 0)


@pytest.mark.parametrize("direction", ["uniform", "adaptive", "gaussian", "spherical"])
@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_default_steps_follow_the_scale_of_the_problem(direction, scale):
    X, y = rows("logistic", 5000)
    problem = sr.GLM(X * scale, y)
    found = sr.scors(problem, direction=direction, n_iter=1_000_000).x
    assert scale * np.linalg.norm(found - sr.minimize(problem).x) < 0.05


@pytest.mark.parametrize("average", [False, True])
def test_streaming_newton_survives_a_bad_start(average):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 3))
    counts = sr.GLM(X, rng.poisson(np.exp(5 + X[:, 0] / 2)), "poisson", fit_intercept=True)
    for problem in (counts, sr.GeometricMedian(X + 1000)):
        found = sr.streaming_newton(problem, average=average).x
        np.testing.assert_allclose(found, sr.minimize(problem).x, atol=0.05)


@pytest.mark.parametrize("solver", [*EXACT, sr.minimize])
@pytest.mark.parametrize(
    ("n", "d", "form"), [(300, 20, np.array), (100, 400, np.array), (200, 400, sp.csr_array)]
)
def test_the_elastic_net_is_scikit_learns(solver, n, d, form):
    X, y = rows("gaussian", n, d)
    peer = ElasticNet(alpha=0.2, l1_ratio=0.5, tol=1e-13, max_iter=100_000).fit(X, y)
    found = solver(sr.GLM(form(X), y, "gaussian", l1=0.1, l2=0.1, fit_intercept=True)).x
    np.testing.assert_allclose(found, np.append(peer.intercept_, peer.coef_), atol=1e-5)
    np.testing.assert_array_equal(found[1:] == 0, peer.coef_ == 0)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
@pytest.mark.parametrize("d", [40, 600])
def test_a_lasso_path_meets_the_kkt_conditions(family, d):
    X, y = rows(family, 200, d)
    X, x, free = X + X[:, :1], None, None
    for l1 in (0.2, 0.05, 0.01):
        problem = sr.GLM(X, y, family, l1=l1, fit_intercept=True)
        x, free = sr.minimize(problem, x).x, np.arange(problem.dim) % (d + 1) == 0
        gradient, strength = problem.gradient(x), l1 * ~free
        residual = np.where(
            x == 0, np.maximum(np.abs(gradient) - strength, 0), gradient + strength * np.sign(x)
        )
        assert np.abs(residual).max() < 1e-5
        assert np.any(x == 0)


def test_proximal_sgd_gives_exact_zeros():
    problem = sr.GLM(*rows("gaussian", 2000, 20), "gaussian", l1=0.2)
    found, best = sr.sgd(problem, batch_size=500).x, sr.minimize(problem).x
    np.testing.assert_allclose(found, best, atol=0.03)
    assert np.sum(found == 0) >= 0.7 * np.sum(best == 0) > 0


@pytest.mark.parametrize("solver", [sr.sgd, sr.streaming_newton, sr.minimize])
def test_geometric_median(solver):
    points = np.random.default_rng(0).standard_t(2, size=(20_000, 3)) + 5
    peer = scipy.optimize.minimize(lambda m: np.linalg.norm(points - m, axis=1).mean(), np.zeros(3))
    options = {} if solver is sr.minimize else {"average": True}
    found = solver(sr.GeometricMedian(points), points[0], **options).x
    np.testing.assert_allclose(found, peer.x, atol=1e-4 if solver is sr.minimize else 0.03)


@pytest.mark.parametrize(
    ("points", "median"),
    [
        ([[0, 0], [0, 0], [0, 0], [1, 0], [0, 5]], [0, 0]),
        ([[3, 3], [13, 4], [-7, 4]], [3, 3]),
        ([[1], [2], [7], [100], [101]], [7]),
        ([[2, 2]], [2, 2]),
    ],
)
def test_a_median_that_is_a_data_point_is_found_exactly(points, median):
    for start in [None, *points]:
        assert sr.minimize(sr.GeometricMedian(points), start).x.tolist() == median


@pytest.mark.parametrize("solver", [sr.sgd, sr.adagrad, sr.minimize])
def test_a_network_learns_digits(solver):
    X, y = load_digits(return_X_y=True)
    X, held = X / 16, np.arange(len(y)) % 5 == 0
    network = sr.FeedForward(X[~held], y[~held], hidden=24, l2=1e-3, activation="tanh")
    x = solver(network, **({"tol": 1e-2} if solver is sr.minimize else {"n_iter": 30_000})).x
    assert np.mean(network.predict_proba(x, X[held]).argmax(1) == y[held]) > 0.93


def test_a_network_starts_from_its_seed():
    network = sr.FeedForward(*rows("softmax", 20), hidden=3)
    np.testing.assert_array_equal(sr.sgd(network, n_iter=0, seed=4).x, network.start(4))
    assert not np.array_equal(network.start(4), network.start(5))


@pytest.mark.parametrize("given", ["value", "gradient", "directional"])
def test_any_one_callback_is_enough_for_scors(given):
    problem, best = squares(**{given: True})
    found = sr.scors(problem, direction="spherical", n_iter=20_000, average=True).x
    np.testing.assert_allclose(found, best, atol=0.1)


def test_scors_forms_no_gradient_when_it_has_directional_derivatives():
    problem, best = squares(directional=True, gradient=lambda x, k: pytest.fail("a gradient"))
    found = sr.scors(problem, step=sr.PowerStep(1.0, offset=10), n_iter=20_000).x
    np.testing.assert_allclose(found, best, atol=0.1)


@pytest.mark.parametrize("solver", [sr.gradient_descent, sr.nesterov, sr.minimize])
@pytest.mark.parametrize("values", [{}, {"value": True}])
def test_full_gradient_solvers_take_callbacks(solver, values):
    problem, best = squares(gradient=True, **values)
    np.testing.assert_allclose(solver(problem).x, best, atol=1e-6)


@pytest.mark.parametrize("name", ["value", "gradient", "directional"])
def test_an_exception_in_a_callback_arrives_unchanged(name):
    mine = ZeroDivisionError("mine")

    def fail(*_):
        raise mine

    with pytest.raises(ZeroDivisionError) as caught:
        sr.scors(squares(**{name: fail})[0])
    assert caught.value is mine


@pytest.mark.parametrize(
    ("solver", "problem", "options", "message"),
    [
        (sr.scors, "lasso", {}, "scors .* L1 .* use minimize"),
        (sr.adagrad, "lasso", {}, "adagrad .* L1 .* use minimize"),
        (sr.streaming_newton, "lasso", {}, "streaming_newton .* L1 .* use minimize"),
        (sr.gradient_descent, "lasso", {"step": "exact"}, "exact line search .* L1"),
        (sr.nesterov, "counts", {"step": "exact"}, "nesterov .* exact line search; use"),
        (
            sr.coordinate_descent,
            "counts",
            {"update": "gradient"},
            "gradient steps .* Poisson .* use exact",
        ),
        (sr.coordinate_descent, "network", {}, "coordinate_descent .* not a GLM.* use minimize"),
        (sr.streaming_newton, "network", {}, "streaming_newton .* network .* use sgd"),
        (sr.sgd, "network", {"radius": 1.0}, "radius .* no known bound; give gradient_bound"),
        (sr.sgd, "values", {}, "sgd .* no gradients; use scors"),
        (sr.minimize, "values", {}, "minimize .* no gradients; use scors"),
        (sr.scors, "values", {"direction": "adaptive"}, "adaptive .* no gradients"),
    ],
)
def test_a_pairing_that_cannot_work_names_both_parts(solver, problem, options, message):
    problems = {
        "lasso": sr.GLM(*rows("logistic", 50), l1=0.1),
        "counts": sr.GLM(*rows("poisson", 50), "poisson"),
        "network": sr.FeedForward(*rows("softmax", 50)),
        "values": squares(value=True)[0],
    }
    with pytest.raises(ValueError, match=message):
        solver(problems[problem], **options)


@pytest.mark.parametrize("solver", [sr.scors, sr.sgd, sr.gradient_descent, sr.nesterov])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "logistic"])
def test_a_run_that_diverges_says_so(solver, family):
    with pytest.warns(sr.ConvergenceWarning, match="diverged.* smaller step"):
        result = solver(sr.GLM(*rows(family, 200), family), step=1e5)
    assert result.status == "diverged"
    assert np.isfinite(result.x).all()
    assert "smaller step" in result.message


@pytest.mark.parametrize("solver", [*EXACT, sr.minimize])
def test_running_out_of_iterations_is_reported(solver):
    with pytest.warns(sr.ConvergenceWarning, match="raise max_iter"):
        result = solver(sr.GLM(*rows("logistic", 200)), max_iter=1)
    assert (result.status, result.n_iter) == ("max_iter", 1)


@pytest.mark.parametrize("solver", STOCHASTIC)
def test_many_runs_are_the_single_runs(solver):
    problem = sr.GLM(*rows("logistic", 500))
    options = {} if solver is sr.streaming_newton else {"n_iter": 500}
    alone = [solver(problem, seed=seed, **options).x for seed in range(6)]
    assert len({x.tobytes() for x in alone}) == 6
    for n_jobs in (1, 3):
        runs = sr.many_runs(solver, problem, seeds=range(6), n_jobs=n_jobs, **options)
        np.testing.assert_array_equal([run.x for run in runs], alone)


@pytest.mark.parametrize("solver", [sr.minimize, sr.nesterov])
def test_the_thread_count_does_not_change_the_answer(solver):
    problem = sr.GLM(*rows("logistic", 60_000, 40), fit_intercept=True)
    assert len({solver(problem, n_jobs=n_jobs).x.tobytes() for n_jobs in (1, 2, 5)}) == 1


def test_the_trace_holds_the_start_and_the_end_and_changes_nothing():
    problem = sr.GLM(*rows("logistic", 200))
    result = sr.scors(problem, n_iter=250, record_every=100)
    assert result.trace.iteration.tolist() == [0, 100, 200, 250]
    np.testing.assert_array_equal(result.x, sr.scors(problem, n_iter=250).x)
    assert sr.minimize(problem).trace.value[-1] == pytest.approx(
        problem.value(sr.minimize(problem).x)
    )


def callbacks(X, y):
    def gradient(x, k):
        return (X[k] @ x - y[k]) * X[k]

    return sr.FiniteSum(*X.shape, gradient=gradient)


def kkt_residual(X, score, x, l1):
    """The worst violation, as a share of the terms that cancel in that parameter's gradient."""
    gradient = X.T @ score / len(X)
    violation = np.where(x == 0, np.abs(gradient) - l1, np.abs(gradient + l1 * np.sign(x)))
    return np.max(violation / (np.abs(X).T @ np.abs(score) / len(X) + l1))


@pytest.mark.parametrize("solver", [*EXACT, sr.minimize])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("l1", [0.0, 0.05])
@pytest.mark.parametrize("case", ["plain", "far start", "large column", "small column"])
def test_converged_means_that_the_kkt_conditions_hold(solver, family, l1, case):
    X, y = rows(family, 30, 3)
    X = X * [{"large column": 1e10, "small column": 1e-10}.get(case, 1), 1, 1]
    x0 = np.full(3, {"gaussian": 1e12, "poisson": 10}[family] if case == "far start" else 0.0)
    problem = sr.GLM(X, y, family, l1=l1)
    if solver is sr.minimize:
        family, l1, problem = "gaussian", 0.0, callbacks(X, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solver(problem, x0, max_iter=2000)
    if "column" not in case or solver is sr.coordinate_descent:
        assert result.status == "converged"
    assert bool(caught) == (result.status != "converged")
    if result.status == "converged":
        mean = X @ result.x if family == "gaussian" else np.exp(X @ result.x)
        assert kkt_residual(X, mean - y, result.x, l1) < 2e-8


@pytest.mark.parametrize("solver", [sr.gradient_descent, sr.nesterov])
def test_a_step_lost_in_rounding_is_a_stall(solver):
    with pytest.warns(sr.ConvergenceWarning, match="did not converge"):
        result = solver(sr.GLM(*rows("logistic", 50, 3)), np.ones(3), step=1e-20)
    assert result.status == "stalled"


@pytest.mark.parametrize("solver", [*EXACT, sr.minimize])
def test_a_start_at_the_optimum_converges_at_once(solver):
    X, y = rows("gaussian", 30, 3)
    best = np.linalg.lstsq(X, y, rcond=None)[0]
    problem = callbacks(X, y) if solver is sr.minimize else sr.GLM(X, y, "gaussian")
    result = solver(problem, best)
    assert result.status == "converged"
    assert result.n_iter <= 12


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize(
    ("family", "y", "intercept"),
    [("gaussian", 0, 0), ("gaussian", 7, 7), ("poisson", 1, 0), ("poisson", 3, np.log(3))],
)
def test_a_constant_response_converges(solver, start, family, y, intercept):
    problem = sr.GLM(rows(family, 50, 3)[0], np.full(50, y), family, fit_intercept=True)
    result = solver(problem, np.full(4, start))
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, [intercept, 0, 0, 0], atol=1e-10)


@pytest.mark.parametrize(("start", "outlier"), [(1e30, 0), (0, 1e30)])
def test_the_median_is_certified_despite_extreme_values(start, outlier):
    points = np.random.default_rng(0).normal(size=(41, 2))
    points[0] += outlier
    result = sr.minimize(sr.GeometricMedian(points), np.full(2, float(start)))
    distances = np.linalg.norm(result.x - points, axis=1)
    away = distances > 0
    total = ((result.x - points)[away] / distances[away, None]).sum(0)
    assert result.status == "converged"
    assert np.linalg.norm(total) <= np.sum(~away) + 41e-8
