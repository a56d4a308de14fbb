"""Whole trajectories of the Rust solvers against the NumPy reference, on the same draws."""

import numpy as np
import pytest
import scipy.sparse as sp
import scors_rs as sr
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scors_rs import reference
from simulate import (
    FAMILIES,
    assert_same_path,
    glm_arguments,
    glms,
    medians,
    problems,
    seeds,
    twins,
)

# These runs are too short and their steps too arbitrary to converge.
pytestmark = pytest.mark.filterwarnings("ignore:the run ended far")
N = 70
BOUNDED = {"gaussian": 1, "logistic": 0.25, "probit": 1, "softmax": 0.5, sr.Huber(0.8): 1}
orders = st.sampled_from(["replacement", "shuffled", "sequential"])
averages = st.sampled_from([(False, None), ("uniform", 0.0), ("log", 2.0), ("log", 0.7)])
schedules = st.sampled_from(
    [sr.PowerStep(0.2, 1, 40), sr.PowerStep(0.02, 0.6, 3), sr.PowerStep(0.02, 0.5)]
)


def sizes(step, count=N):
    return step.scale / (np.arange(1, count + 1) + step.offset) ** step.power


def run(solver, ours, x0, averaging, **options):
    """The recorded run, and a function that averages a reference path in the same way."""
    kind, power = averaging
    options |= {"average": kind, "average_power": power, "burn_in": 5, "n_iter": N}
    result = solver(ours, x0, record_every=1, **options)
    return result, lambda path: reference.average(path, power, burn_in=5) if kind else path


@pytest.mark.parametrize("direction", ["uniform", "weighted", "gaussian", "spherical"])
@given(twins=problems(), step=schedules, order=orders, averaging=averages, seed=seeds)
def test_scors(direction, twins, step, order, averaging, seed):
    ours, plain, x0 = twins
    if direction == "weighted":
        direction = np.linspace(1, 2, ours.dim) / np.linspace(1, 2, ours.dim).sum()
    options = {"direction": direction, "step": step, "order": order, "seed": seed}
    result, averaged = run(sr.scors, ours, x0, averaging, **options)
    drawn = sr.draw_rows(ours.n_samples, N, order=order, seed=seed)
    directions = sr.draw_directions(ours.dim, N, direction=direction, seed=seed)
    assert_same_path(result, averaged(reference.scors(plain, x0, drawn, directions, sizes(step))))
    np.testing.assert_allclose(result.trace.value[-1], plain.value(result.x))


@given(twins=problems(), step=schedules, averaging=averages, seed=seeds)
def test_adaptive_scors(twins, step, averaging, seed):
    ours, plain, x0 = twins
    result, averaged = run(
        sr.scors, ours, x0, averaging, direction="adaptive", step=step, seed=seed
    )
    draws = sr.draw_rows(ours.n_samples, N, seed=seed), sr.draw_uniforms(N, seed=seed)
    assert_same_path(result, averaged(reference.adaptive_scors(plain, x0, *draws, sizes(step))))


@given(twins=problems(), step=schedules, seed=seeds)
def test_frozen_probabilities_are_equation_36_at_the_start(twins, step, seed):
    ours, plain, x0 = twins
    d, size = ours.dim, np.abs(plain.gradient(x0) - plain.l2 * x0)
    assume(d > 1 and np.sort(size)[-2] < 0.999 * size.max())
    top = min(size.max() / size.sum(), 1 - 0.1 * (d - 1) / d)
    p = np.where(size == size.max(), top, (1 - top) / (d - 1))
    result = sr.scors(ours, x0, direction="frozen", step=step, n_iter=N, seed=seed, record_every=1)
    directions = sr.draw_directions(d, N, direction=p, seed=seed)
    drawn = sr.draw_rows(ours.n_samples, N, seed=seed)
    assert_same_path(result, reference.scors(plain, x0, drawn, directions, sizes(step)))


@settings(max_examples=60)
@given(
    problems(lasso=True),
    schedules,
    st.sampled_from([1, 3]),
    st.sampled_from([None, 0.2]),
    averages,
    seeds,
)
def test_sgd(twins, step, batch_size, radius, averaging, seed):
    ours, plain, x0 = twins
    options = {"step": step, "batch_size": batch_size, "radius": radius, "seed": seed}
    result, averaged = run(sr.sgd, ours, x0, averaging, **options)
    drawn = sr.draw_rows(ours.n_samples, N * batch_size, seed=seed)
    assert_same_path(result, averaged(reference.sgd(plain, x0, drawn, sizes(step), radius=radius)))


@settings(max_examples=80)
@given(
    glm_arguments(tuple(BOUNDED), True, (0.0, 0.3, 2.0, 5.0)),
    st.sampled_from([1, 4]),
    averages,
    seeds,
)
def test_lazy_and_eager_updates_agree_to_rounding(drawn, batch_size, averaging, seed):
    (X, y, family), options = drawn
    X = X * (np.random.default_rng(seed).random(X.shape) < 0.2)
    step = {"step": sr.PowerStep(0.3, 0.5), "batch_size": batch_size, "seed": seed, "n_iter": 400}
    step |= {"average": averaging[0], "average_power": averaging[1], "record_every": 37}
    eager, _, x0 = twins("GLM", (X, y, family), options)
    lazy = sr.sgd(sr.GLM(sp.csr_array(X), y, family, **options), x0, **step)
    expected = sr.sgd(eager, x0, **step)
    assert_same_path(lazy, expected.trace.x, 1e-11)
    if options["l1"] and not averaging[0]:
        np.testing.assert_array_equal(lazy.x == 0, expected.x == 0)


@given(problems(), schedules, st.sampled_from([1, 3]), averages, seeds)
def test_adagrad(twins, step, batch_size, averaging, seed):
    ours, plain, x0 = twins
    result, averaged = run(
        sr.adagrad, ours, x0, averaging, step=step, batch_size=batch_size, seed=seed
    )
    drawn = sr.draw_rows(ours.n_samples, N * batch_size, seed=seed)
    assert_same_path(result, averaged(reference.adagrad(plain, x0, drawn, sizes(step))))


@given(problems(), schedules, seeds)
def test_random_scale(twins, step, seed):
    ours, _, x0 = twins
    path = sr.scors(ours, x0, step=step, n_iter=N, seed=seed, record_every=1).trace.x
    result = sr.scors(ours, x0, step=step, n_iter=N, seed=seed, random_scaling=True)
    np.testing.assert_allclose(result.random_scale, reference.random_scale(path), atol=1e-12)


def newton_draws(plain, n, shuffle, seed):
    width = len(plain.l2) if isinstance(plain, reference.GeometricMedian) else 1
    return (
        sr.draw_rows(n, n, order="shuffled" if shuffle else "sequential", seed=seed),
        sr.draw_uniforms(n, seed=seed),
        sr.draw_directions(width, 2 * n, direction="gaussian", seed=seed),
    )


def papers_newton(plain, x, draws, n, p, power, steps, average):
    """Equations 8, 9, 11 and 12 of the paper, with H₀ = 60 I, ι = N^−0.4 / 2 and w = 2."""
    (order, uniforms, noise), d = draws, len(x)
    hessian, total, count, noise = 60 * np.eye(d), 1.0, 1, iter(noise)
    iterates, estimates = [], [x]
    for t, (block, coins) in enumerate(
        zip(order.reshape(-1, n), uniforms.reshape(-1, n), strict=True), 1
    ):
        x = x - steps[t - 1] * np.linalg.solve(hessian / total, plain.gradient(x, block))
        for k in block[coins < p]:
            weight, count = np.log(t + 1) ** power, count + 1
            alpha, phi = plain.hessian_factor(estimates[-1], k, next(noise))
            e = np.eye(d)[count % d]
            iota = 0.5 * count**-0.4 + d * plain.l2 @ e
            hessian = hessian + weight * (iota * np.outer(e, e) + alpha * np.outer(phi, phi))
            total += weight
        iterates.append(x)
        weights = np.log(np.arange(2, t + 2)) ** 2
        estimates.append(np.average(iterates, axis=0, weights=weights) if average else x)
    return np.array(estimates)


newton_twins = glms(n=(150, 150), ridge=(0.05, 0.3)) | medians(150)


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize(("n", "p", "power"), [(1, 1.0, 0.0), (5, 0.3, 2.0), (10, 1.0, 1.0)])
@given(twins=newton_twins, seed=seeds, shuffle=st.booleans())
def test_streaming_newton_is_the_papers(n, p, power, average, twins, seed, shuffle):
    ours, plain, x0 = twins
    step = sr.PowerStep(0.3, 0.75, 2) if average else sr.PowerStep(1.0, 1.0, 5)
    options = {"block_size": n, "hessian_probability": p, "hessian_power": power}
    options |= {"initial_hessian": 60 * np.eye(ours.dim), "ridge": 0.5, "ridge_power": 0.4}
    options |= {"step": step, "average": average, "average_power": 2.0, "safeguard": False}
    result = sr.streaming_newton(ours, x0, shuffle=shuffle, seed=seed, record_every=1, **options)
    draws = newton_draws(plain, 150, shuffle, seed)
    assert_same_path(
        result, papers_newton(plain, x0, draws, n, p, power, sizes(step, 150), average)
    )


@pytest.mark.parametrize("options", [{}, {"block_growth": 0.5, "warm_up": 30}])
@given(twins=newton_twins, seed=seeds)
def test_the_reference_has_the_same_warm_up_and_safeguard(options, twins, seed):
    ours, plain, x0 = twins
    options = {"block_size": 4, "hessian_probability": 0.25, **options}
    result = sr.streaming_newton(ours, x0, seed=seed, record_every=1, **options)
    expected = reference.streaming_newton(
        plain, x0, *newton_draws(plain, 150, True, seed), **options
    )
    # Softmax's intercepts have a direction with almost no curvature, which magnifies rounding.
    assert_same_path(result, expected, 1e-5 if getattr(plain, "outputs", 1) > 1 else 1e-8)


@given(st.integers(1, 8), seeds)
def test_the_maintained_inverse_is_the_inverse_of_the_defining_sum(d, seed):
    rng = np.random.default_rng(seed)
    hessian = ours = plain = np.eye(d)
    for count in range(2, 300):
        weight = np.log(count // 5 + 2) ** 2
        for alpha, factor in (
            (count**-0.25, np.eye(d)[count % d]),
            (rng.random(), rng.normal(size=d)),
        ):
            hessian = hessian + weight * alpha * np.outer(factor, factor)
            ours = sr.sherman_morrison(ours, factor, weight * alpha)
            plain = reference.sherman_morrison(plain, factor, weight * alpha)
    np.testing.assert_array_equal(ours, ours.T)
    for inverse in (ours, plain):
        np.testing.assert_allclose(inverse @ hessian, np.eye(d), atol=1e-10)


@given(problems(lasso=True), st.sampled_from([0.05, "backtracking"]))
def test_gradient_descent(twins, step):
    ours, plain, x0 = twins
    search = {"initial_step": 0.9, "shrink": 0.6}
    result = sr.gradient_descent(ours, x0, step=step, tol=0, max_iter=5, record_every=1, **search)
    assert_same_path(result, reference.gradient_descent(plain, x0, 5, step, **search))


@settings(max_examples=10)
@given(glms(families=FAMILIES[:-2], ridge=[0.3], n=(8, 12)))
def test_exact_line_search(twins):
    ours, plain, x0 = twins
    result = sr.gradient_descent(ours, x0, step="exact", tol=0, max_iter=2, record_every=1)
    assert_same_path(result, reference.gradient_descent(plain, x0, 2, "exact"), 1e-7)


@pytest.mark.parametrize(
    "momentum", [{"momentum": "schedule"}, {"momentum": "restart"}, {"strong_convexity": 0.2}]
)
@given(twins=problems(lasso=True))
def test_nesterov(momentum, twins):
    ours, plain, x0 = twins
    result = sr.nesterov(ours, x0, step=0.1, tol=0, max_iter=25, record_every=1, **momentum)
    assert_same_path(result, reference.nesterov(plain, x0, 25, 0.1, **momentum))


@pytest.mark.parametrize(
    "order", ["cyclic", "uniform", "permuted", "importance", "gauss-southwell"]
)
@settings(max_examples=15)
@given(
    twins=glms(families=tuple(BOUNDED), lasso=True, ridge=[0.3], n=(10, 14)),
    exact=st.booleans(),
    seed=seeds,
)
def test_coordinate_descent(order, twins, exact, seed):
    ours, plain, x0 = twins
    d, count = ours.dim, 3 if exact else 12
    squares = plain.weights @ plain.X**2 / plain.n_samples
    smoothness = BOUNDED[plain.family] * np.tile(squares, plain.outputs) + plain.l2
    coordinates = {
        "cyclic": np.arange(count) % d,
        "uniform": sr.draw_directions(d, count, seed=seed).argmax(1),
        "permuted": sr.draw_rows(d, count, order="shuffled", seed=seed),
        "importance": sr.draw_directions(
            d, count, direction=smoothness / smoothness.sum(), seed=seed
        ).argmax(1),
        "gauss-southwell": [None] * count,
    }[order]
    options = {"order": order, "update": "exact" if exact else "gradient", "seed": seed}
    result = sr.coordinate_descent(ours, x0, tol=0, max_iter=count, record_every=1, **options)
    expected = reference.coordinate_descent(plain, x0, coordinates, smoothness, exact=exact)
    assert_same_path(result, expected, 1e-7)


@given(glms(families=FAMILIES[:-2], ridge=[0.3], n=(25, 40)))
def test_minimize_ends_where_plain_newton_does(twins):
    ours, plain, x0 = twins
    expected = reference.newton(plain, np.zeros(ours.dim), 12)[-1]
    np.testing.assert_allclose(sr.minimize(ours, x0).x, expected, atol=1e-9)


@given(medians())
def test_the_exact_median_ends_where_plain_weiszfeld_does(twins):
    ours, plain, _ = twins
    expected = reference.weiszfeld(plain, plain.points[0], 2000)[-1]
    np.testing.assert_allclose(sr.minimize(ours, plain.points[0]).x, expected, atol=1e-5)


@pytest.mark.parametrize("direction", ["uniform", "gaussian", "spherical", [0.1, 0.2, 0.3, 0.4]])
@settings(max_examples=5)
@given(seed=seeds)
def test_directions_have_identity_second_moment(direction, seed):
    V = sr.draw_directions(4, 200_000, direction=direction, seed=seed)
    np.testing.assert_allclose(V.T @ V / len(V), np.eye(4), atol=0.03)


@given(st.integers(1, 30), seeds)
def test_each_shuffled_pass_is_a_permutation(n, seed):
    passes = sr.draw_rows(n, 3 * n, order="shuffled", seed=seed).reshape(3, n)
    np.testing.assert_array_equal(np.sort(passes), np.tile(np.arange(n), (3, 1)))


@given(seeds)
def test_single_updates(seed):
    rng = np.random.default_rng(seed)
    (x, gradient, v), A = rng.normal(size=(3, 5)), rng.normal(size=(5, 5))
    np.testing.assert_allclose(
        sr.scors_update(x, gradient, v, 0.3), x - 0.3 * np.outer(v, v) @ gradient
    )
    np.testing.assert_allclose(sr.conditioned_step(x, gradient, A, 0.3), x - 0.3 * A @ gradient)
