"""Simulated problems, and the few helpers that the tests share."""

import itertools

import numpy as np
import pytest
import scors_rs as sr
from hypothesis import strategies as st
from scipy.special import expit, ndtr
from scors_rs import reference

FAMILIES = [
    "gaussian",
    "logistic",
    "probit",
    "poisson",
    "gamma",
    "softmax",
    sr.Tweedie(1.5),
    sr.Tweedie(2.5),
    sr.Huber(0.8),
]
MORE_FAMILIES = ["cloglog", "binomial", "inverse_gaussian", sr.NegativeBinomial(1.5)]
CLASSIFIERS = ("logistic", "probit", "softmax")


def respond(family, z, rng):
    n, mean = len(z), np.exp(np.minimum(z, 30))
    if family in ("logistic", "probit"):
        return 1.0 * (rng.random(n) < (expit if family == "logistic" else ndtr)(z))
    if family == "cloglog":
        return 1.0 * (rng.exponential(size=n) < mean)
    if family == "binomial":
        return rng.binomial(4, expit(z)) / 4
    if family == "inverse_gaussian":
        return rng.wald(mean, 5)
    if isinstance(family, sr.NegativeBinomial):
        return 1.0 * rng.poisson(rng.gamma(1.5, mean / 1.5))
    if family == "softmax":
        y = np.argmax(np.outer(z, [1, 0, -1]) + rng.gumbel(size=(n, 3)), axis=1)
        y[:3] = [0, 1, 2]
        return 1.0 * y
    if family == "poisson":
        return 1.0 * rng.poisson(mean)
    if family == sr.Tweedie(1.5):
        return rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)
    if family in ("gamma", sr.Tweedie(2.5)):
        return rng.gamma(4, mean / 4)
    return z + rng.normal(size=n)


def rows(family, n=2000, d=4, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    return X, respond(family, X @ np.linspace(1, -0.6, d) / np.sqrt(d) - 0.3, rng)


def estimator(family, **options):
    if family in (*CLASSIFIERS, "cloglog"):
        link = family if family in ("probit", "cloglog") else "logit"
        return sr.GLMClassifier(**{"link": link} | options)
    return sr.GLMRegressor(family, **options)


def stream(model, X, y, chunk=1000, classes=None, **columns):
    declared = {}
    if isinstance(model, sr.GLMClassifier):
        declared["classes"] = np.unique(y) if classes is None else classes
    for at in range(0, len(y), chunk):
        part = {name: values[at : at + chunk] for name, values in columns.items()}
        model.partial_fit(X[at : at + chunk], y[at : at + chunk], **declared, **part)
    return model


def parameters(model):
    return np.column_stack([np.ravel(model.intercept_), np.atleast_2d(model.coef_)]).ravel()


def floors(model, best, X, y, family, **options):
    """The gap between two fits, in units of an exact fit's expected excess loss at dispersion 1."""
    problem = sr.GLM(X, y, family, fit_intercept=True, **options)
    gap = problem.value(parameters(model)) - problem.value(parameters(best))
    return gap / (problem.dim / (2 * len(y)))


seeds = st.integers(0, 2**32)


@st.composite
def glm_arguments(
    draw, families=(*FAMILIES, *MORE_FAMILIES), lasso=False, ridge=(0.0, 0.3), n=(8, 40)
):
    family, seed = draw(st.sampled_from(families)), draw(seeds)
    n, rng = draw(st.integers(*n)), np.random.default_rng(seed + 1)
    X, y = rows(family, n, draw(st.integers(1, 6)), seed)
    offset = rng.normal(size=(n, 3) if family == "softmax" else n) / 4
    options = {
        "l1": draw(st.sampled_from([0.0, 0.05])) if lasso else 0.0,
        "l2": draw(st.sampled_from(ridge)),
        "fit_intercept": draw(st.booleans()),
        "sample_weight": draw(st.sampled_from([None, rng.uniform(0.5, 2, n)])),
        "offset": draw(st.sampled_from([None, offset])),
    }
    return (X, y, family), options


def twins(name, arguments, options):
    """A problem in Rust, the same in NumPy, and a start."""
    ours, plain = (
        getattr(sr, name)(*arguments, **options),
        getattr(reference, name)(*arguments, **options),
    )
    return ours, plain, np.random.default_rng(ours.n_samples).normal(size=ours.dim) / 5


def glms(**kinds):
    return glm_arguments(**kinds).map(lambda drawn: twins("GLM", *drawn))


@st.composite
def networks(draw, activations=("relu", "tanh", "sigmoid")):
    X, y = rows("softmax", 12, 3, draw(seeds))
    options = {"activation": draw(st.sampled_from(activations)), "l2": 0.1}
    return twins("FeedForward", (X, y, draw(st.integers(1, 4))), options)


@st.composite
def medians(draw, n=20):
    points = np.random.default_rng(draw(seeds)).normal(size=(n, draw(st.integers(2, 4))))
    return twins("GeometricMedian", (points + 1,), {})


def problems(**kinds):
    return st.one_of(glms(**kinds), glms(**kinds), networks(), medians())


def assert_same_path(result, expected, tolerance=1e-9):
    np.testing.assert_allclose(result.trace.x, expected, rtol=tolerance, atol=tolerance)
    np.testing.assert_array_equal(result.x, result.trace.x[-1])


def every_pair(**options):
    """Parametrises a test by a part of the full grid, in which any two options still meet in every
    pair of their values. The first option has the fewest, and follows from the others."""
    first, *others = (list(values) for values in options.values())
    places = itertools.product(*(range(len(values)) for values in others))
    cases = [
        (first[sum(at) % len(first)], *(values[i] for values, i in zip(others, at, strict=True)))
        for at in places
    ]
    return pytest.mark.parametrize(
        list(options), cases, ids=lambda x: getattr(x, "__name__", str(x))
    )
