"""A run cut into pieces is the whole run."""

import dataclasses
import itertools
import pickle
import warnings
import zlib

import numpy as np
import pytest
import scipy.sparse as sp
import scors_rs as sr
from simulate import rows

pytestmark = pytest.mark.filterwarnings("ignore:the run ended far")
STEP = sr.PowerStep(0.05, 0.6, 10)


def wide(**options):
    X, y = rows("logistic", 300, 150)
    return sr.GLM(sp.csr_array(X * (np.abs(X) > 1.7)), y, **options)


def callbacks():
    X, y = rows("gaussian", 60, 3)
    return sr.FiniteSum(
        60,
        3,
        gradient=lambda x, k: (X[k] @ x - y[k]) * X[k],
        hessian_factor=lambda x, k: (1.0, X[k]),
    )


PROBLEMS = {
    "plain": lambda: sr.GLM(*rows("logistic", 200)),
    "softmax": lambda: sr.GLM(*rows("softmax", 200), "softmax", l2=0.01, fit_intercept=True),
    "sparse": lambda: wide(l2=0.01, fit_intercept=True),
    "median": lambda: sr.GeometricMedian(rows("gaussian", 100)[0]),
    "network": lambda: sr.FeedForward(*rows("softmax", 50), hidden=3),
    "callbacks": callbacks,
}
RUNS = [
    (sr.scors, {}),
    (sr.scors, {"direction": "spherical", "random_scaling": True, "burn_in": 3}),
    (sr.scors, {"direction": "adaptive", "average": "log"}),
    (sr.scors, {"direction": "frozen", "order": "shuffled", "average": True}),
    (sr.sgd, {}),
    (sr.sgd, {"batch_size": 3, "average": True, "order": "sequential"}),
    (sr.adagrad, {"batch_size": 2, "average": True}),
]


def stored(result):
    return pickle.loads(pickle.dumps(result))


def assert_pieces_make_the_whole(solver, problem, **options):
    whole = solver(problem, n_iter=6000, seed=5, **options)
    result = solver(problem, n_iter=7, seed=5, **options)
    for n_iter in (0, 121, 1, 3000, 2871):
        result = solver(problem, n_iter=n_iter, resume=stored(result))
    assert result.n_iter == 6000
    np.testing.assert_allclose(result.x, whole.x, atol=1e-9)
    if whole.random_scale is not None:
        np.testing.assert_allclose(result.conf_int(), whole.conf_int(), atol=1e-9)


@pytest.mark.parametrize("step", [None, STEP], ids=["default", "given"])
@pytest.mark.parametrize(("solver", "options"), RUNS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_steps_can_be_cut_anywhere(name, solver, options, step):
    assert_pieces_make_the_whole(solver, PROBLEMS[name](), step=step, **options)


@pytest.mark.parametrize("options", [{}, {"step": STEP}, {"radius": 0.5}, {"average": True}])
def test_proximal_steps_can_be_cut_anywhere(options):
    for problem in (wide(l1=0.002, l2=0.01), sr.GLM(*rows("logistic", 200), l1=0.02)):
        assert_pieces_make_the_whole(sr.sgd, problem, **options)


def part_of(kind, rows_):
    X, y = rows("poisson" if kind == "median" else kind, 3000, 5)
    if kind == "median":
        return sr.GeometricMedian(X[rows_])
    X[:, 0], rng = np.arange(3000) % 400 == 399, np.random.default_rng(0)
    weights, offset = rng.uniform(0, 2, 3000) * np.linspace(1, 5, 3000), rng.normal(size=3000) / 4
    extra = {"sample_weight": weights[rows_], "offset": offset[rows_]} if kind == "poisson" else {}
    return sr.GLM(X[rows_], y[rows_], kind, fit_intercept=True, **extra)


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "softmax", "median"])
@pytest.mark.parametrize(
    "options",
    [{}, {"average": True}, {"block_growth": 0.5}, {"hessian_probability": 1, "warm_up": 500}],
)
def test_streaming_newton_does_not_depend_on_the_cuts(kind, options):
    """The first pieces fill neither a block nor the warm-up."""
    result, options = None, {"shuffle": False, **options}
    for start, end in itertools.pairwise([0, 13, 50, 701, 720, 733, 3000]):
        result = sr.streaming_newton(part_of(kind, slice(start, end)), resume=result, **options)
        result = stored(result)
    whole = sr.streaming_newton(part_of(kind, slice(None)), **options)
    assert result.n_iter == whole.n_iter
    np.testing.assert_allclose(result.x, whole.x, atol=1e-4 if kind == "softmax" else 1e-7)


def test_the_state_of_streaming_newton_does_not_grow():
    sizes, result = [], None
    for seed in range(12):
        result = sr.streaming_newton(sr.GLM(*rows("logistic", 5003, 20, seed)), resume=result)
        sizes.append(len(pickle.dumps(result)))
    assert max(sizes) < 4 * 8 * 20**2


@pytest.mark.parametrize("solver", [sr.sgd, sr.scors, sr.streaming_newton])
def test_new_rows_add_to_what_was_learnt(solver):
    X, y = rows("gaussian", 40_000, 4)
    X, result = X * [1, 1e3, 1e-3, 1] + [0, 5e3, 0, 0], None
    steps = {sr.sgd: {"n_iter": 500}, sr.scors: {"n_iter": 2500}}.get(solver, {})
    for at in range(0, 40_000, 500):
        part = sr.GLM(X[at : at + 500], y[at : at + 500], "gaussian", fit_intercept=True)
        result = solver(part, resume=result, **steps)
    problem = sr.GLM(X, y, "gaussian", fit_intercept=True)
    # The last piece alone would leave 80 floors.
    assert problem.value(result.x) - problem.value(sr.minimize(problem).x) < 5 * 5 / 80_000


def test_the_trace_and_the_calls_count_from_the_first_call():
    first = sr.sgd(callbacks(), n_iter=50, step=STEP, seed=None)
    second = sr.sgd(callbacks(), n_iter=25, record_every=10, resume=first, seed=None)
    assert second.trace.iteration.tolist() == [50, 60, 70, 75]
    assert (first.n_calls, second.n_calls) == (50, 75)
    np.testing.assert_array_equal(second.trace.x[0], first.x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"average": False}, "average was uniform, but here it is none"),
        ({"step": None}, "step was 0.05/.* the default"),
        ({"seed": 1}, "seed was 0"),
        ({"batch_size": 2}, "batch_size was 1"),
        ({"x0": np.zeros(4)}, "x0 cannot be given"),
        ({"problem": sr.GLM(*rows("logistic", 20, 3))}, "4 parameters, but .* 3 parameters"),
        ({"problem": sr.GLM(*rows("logistic", 20), "gaussian")}, "here it is a gaussian model"),
        ({"resume": sr.adagrad(PROBLEMS["plain"](), n_iter=1)}, "a run of adagrad"),
        ({"resume": sr.minimize(PROBLEMS["plain"]())}, "without a state .* as x0"),
    ],
)
def test_what_contradicts_the_run_is_refused(options, message):
    problem = PROBLEMS["plain"]()
    first = sr.sgd(problem, n_iter=10, step=STEP, average=True)
    with pytest.raises(ValueError, match=message):
        sr.sgd(**{"problem": problem, "resume": first} | options)


@pytest.mark.parametrize(
    ("solver", "name", "options"),
    [
        (sr.scors, "plain", {"direction": "adaptive", "random_scaling": True, "n_iter": 150}),
        (sr.sgd, "median", {"order": "shuffled", "n_iter": 150}),
        (sr.streaming_newton, "softmax", {}),
        (sr.streaming_newton, "median", {"warm_up": 8, "block_size": 7}),
    ],
)
def test_damage_behind_a_right_checksum_does_no_harm(solver, name, options):
    problem = PROBLEMS[name]()
    first, rng, refused = solver(problem, **options), np.random.default_rng(0), 0
    for _ in range(200):
        body = bytearray(first._checkpoint[11:])
        body[rng.integers(len(body))] = rng.choice([0, 1, 23, 127, 255])
        spoiled = first._checkpoint[:7] + zlib.crc32(body).to_bytes(4, "little") + body
        try:
            with warnings.catch_warnings(action="ignore"):
                run = dataclasses.replace(first, _checkpoint=spoiled)
                assert np.isfinite(solver(problem, resume=run, **options).x).all()
        except ValueError:
            refused += 1
    assert refused > 0
    with pytest.raises(ValueError, match="wrong checksum"):
        solver(problem, resume=dataclasses.replace(first, _checkpoint=first._checkpoint[:-1]))


def test_a_run_does_not_go_on_under_another_link():
    X, y = np.arange(20.0)[:, None] / 20, np.arange(20) % 2
    first = sr.sgd(sr.GLM(X, y, "logistic"), n_iter=10)
    with pytest.raises(ValueError, match="resume is a run whose"):
        sr.sgd(sr.GLM(X, y, "cloglog"), resume=first)
