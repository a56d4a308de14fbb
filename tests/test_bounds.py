"""The classical convergence bounds, on random problems."""

from types import SimpleNamespace

import numpy as np
import scors_rs as sr
from hypothesis import given, settings
from hypothesis import strategies as st
from scors_rs import reference
from simulate import rows, seeds

K = np.arange(1, 61)
RECORD = {"tol": 0, "max_iter": len(K), "record_every": 1}
SLACK = 1e-12


@st.composite
def convex(draw, ridge=(0.0, 0.01)):
    family, l2 = draw(st.sampled_from(["gaussian", "logistic"])), draw(st.sampled_from(ridge))
    X, y = rows(family, 40, draw(st.integers(2, 6)), draw(seeds))
    rng, d = np.random.default_rng(draw(seeds)), X.shape[1]
    X = X @ (np.eye(d) + rng.normal(size=(d, d)) / 3)
    gram, bound = X.T @ X / len(X), 1 if family == "gaussian" else 0.25
    plain, x0 = reference.GLM(X, y, family, l2=l2), rng.normal(size=d)
    best = reference.newton(plain, np.zeros(d), 10)[-1]
    return SimpleNamespace(
        problem=sr.GLM(X, y, family, l2=l2),
        plain=plain,
        x0=x0,
        best=best,
        least=plain.value(best),
        distance=np.sum((x0 - best) ** 2),
        L=bound * np.linalg.eigvalsh(gram)[-1] + l2,
        Lj=bound * np.diag(gram) + l2,
        mu=l2 + (np.linalg.eigvalsh(gram)[0] if family == "gaussian" else 0),
    )


def gaps(case, solver, **options):
    return solver(case.problem, case.x0, **RECORD, **options).trace.value[1:] - case.least


@given(convex(), st.floats(0.2, 1))
def test_gradient_descent(case, share):
    step = share / case.L
    assert np.all(
        gaps(case, sr.gradient_descent, step=step) <= case.distance / (2 * step * K) + SLACK
    )


@given(convex())
def test_the_default_step_is_just_under_one_over_l(case):
    x = sr.gradient_descent(case.problem, case.x0, tol=0, max_iter=1).x
    step = np.linalg.norm(x - case.x0) / np.linalg.norm(case.plain.gradient(case.x0))
    assert 0.97 < step * case.L <= 1
    assert case.plain.value(x) <= case.plain.value(case.x0) - np.sum((x - case.x0) ** 2) / (
        2 * step
    )


@given(convex(ridge=[0.05]))
def test_strongly_convex_gradient_descent(case):
    bound = (1 - case.mu / case.L) ** K * (case.plain.value(case.x0) - case.least)
    assert np.all(gaps(case, sr.gradient_descent, step=1 / case.L) <= bound + SLACK)


@given(convex(), st.floats(0.2, 0.9))
def test_backtracking(case, shrink):
    bound = case.distance / (2 * K * min(1, shrink / case.L))
    assert np.all(
        gaps(case, sr.gradient_descent, step="backtracking", shrink=shrink) <= bound + SLACK
    )


@given(convex())
def test_nesterov(case):
    bound = 2 * case.L * case.distance / (K + 1) ** 2
    assert np.all(gaps(case, sr.nesterov, step=1 / case.L, momentum="schedule") <= bound + SLACK)


@given(convex(ridge=[0.05]))
def test_strongly_convex_nesterov(case):
    bound = case.L * case.distance * (1 - np.sqrt(case.mu / case.L)) ** K
    assert np.all(
        gaps(case, sr.nesterov, step=1 / case.L, strong_convexity=case.mu) <= bound + SLACK
    )


@settings(max_examples=10)
@given(convex())
def test_projected_sgd(case):
    radius, lengths = 1 + np.linalg.norm(case.best), np.linalg.norm(case.plain.X, axis=1)
    slopes = radius * lengths + np.abs(case.plain.y) if case.plain.family == "gaussian" else 1
    b = np.max(slopes * lengths) + case.plain.l2[0] * radius
    options = {"radius": radius, "average": True, "n_iter": 2000, "record_every": 100}
    for given_bound in (b, None):
        runs = sr.many_runs(
            sr.sgd, case.problem, seeds=range(20), gradient_bound=given_bound, **options
        )
        mean = np.mean([run.trace.value[1:] for run in runs], axis=0)
        assert np.all(mean - case.least <= 3 * radius * b / np.sqrt(runs[0].trace.iteration[1:]))
        assert all(np.linalg.norm(run.x) <= radius for run in runs)


@settings(max_examples=10)
@given(convex())
def test_random_coordinate_descent(case):
    d, first = len(case.x0), case.plain.value(case.x0) - case.least
    runs = [gaps(case, sr.coordinate_descent, order="uniform", seed=seed) for seed in range(100)]
    bound = d / (d + K - 1) * ((1 - 1 / d) * first + case.Lj @ (case.x0 - case.best) ** 2 / 2)
    assert np.all(np.mean(runs, axis=0) <= bound)


@given(convex(ridge=[0.05]))
def test_exact_coordinate_descent_converges(case):
    result = sr.coordinate_descent(case.problem, case.x0, update="exact")
    np.testing.assert_allclose(result.x, case.best, atol=1e-5)
