"""Whatever comes in, what comes out is a finite answer or an exception with a clear message."""

import inspect

import numpy as np
import pytest
import scipy.sparse as sp
import scors_rs as sr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from simulate import FAMILIES, estimator, rows

pytestmark = pytest.mark.filterwarnings(
    "ignore:A column-vector", "ignore::scors_rs.DataWarning", "ignore::scors_rs.ConvergenceWarning"
)

EXTREMES = [0.0, -1.0, 1e-320, 1e-160, 1e-30, 1e30, 1e99, 1e160, 1.7e308, -1.7e308, np.inf, np.nan]
junk = st.sampled_from(
    [None, "text", b"x", -1, 0, 1, 2, 0.5, True, 2**70, [], [[1]], {}, 1j, *EXTREMES]
)
odd_arrays = arrays.arrays(
    arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=4)
)


def sometimes(usual, odd=junk, one_in=6):
    return st.integers(1, one_in).flatmap(lambda roll: odd if roll == one_in else usual)


@st.composite
def spoiled(draw, array):
    """The array, or a version of it with an extreme value or scale, or something else entirely."""
    array, fault = np.array(array, float), draw(st.integers(0, 11))
    with np.errstate(all="ignore"):
        if fault in (8, 9):
            array.flat[draw(st.integers(0, array.size - 1))] = draw(st.sampled_from(EXTREMES))
        elif fault == 10:
            array *= draw(st.sampled_from(EXTREMES))
    return draw(odd_arrays | junk) if fault == 11 else array


@st.composite
def matrices(draw, X):
    X = draw(spoiled(X))
    if not (isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype == float and draw(st.booleans())):
        return X
    X = draw(st.sampled_from([sp.csr_array, sp.csc_array, sp.coo_array]))(X)
    part = getattr(
        X, draw(st.sampled_from(["row", "col"] if X.format == "coo" else ["indices", "indptr"]))
    )
    if len(part) and draw(st.integers(0, 3)) == 3:
        part[draw(st.integers(0, len(part) - 1))] = draw(st.sampled_from([-1, 0, 3, 2**31 - 1]))
    return X


@st.composite
def datasets(draw, sizes=(3, 4, 30)):
    family, n = draw(st.sampled_from(FAMILIES)), draw(st.sampled_from(sizes))
    X, y = rows(family, n, draw(st.integers(1, 5)), draw(st.integers(0, 9)))
    offset = np.zeros((n, 3) if family == "softmax" else n) + 0.1
    extras = {
        "sample_weight": draw(st.none() | spoiled(np.ones(n))),
        "offset": draw(st.none() | spoiled(offset)),
    }
    return family, draw(matrices(X)), draw(spoiled(y)), extras


def finite_or_refused(call):
    try:
        answer = call()
    except (ValueError, TypeError, MemoryError) as error:
        assert len(str(error).split()) >= 4  # noqa: PT017
    else:
        assert np.isfinite(getattr(answer, "x", answer)).all()


def options_of(draw, function, usual):
    """`usual`, with up to two of the function's options replaced by junk."""
    parameters = inspect.signature(function).parameters
    names = [
        name for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY and name != "verbose"
    ]
    options = {name: value for name, value in usual.items() if name in parameters}
    for name in draw(st.lists(st.sampled_from(names), max_size=2)):
        value = draw(junk)
        # Many iterations are no error, only slow.
        options[name] = options[name] if value is None and name in options else value
    return options


@settings(max_examples=500)
@given(
    datasets((3, 4, 30, 30, 6000)),
    st.sampled_from(["fit", "partial_fit", "fit_batches"]),
    st.data(),
)
def test_estimators(dataset, method, data):
    family, X, y, extras = dataset
    usual = {
        "alpha": data.draw(st.sampled_from([0, 0.1])),
        "l1_ratio": data.draw(st.sampled_from([0, 0, 1])),
        "covariance": data.draw(st.sampled_from([None, None, "model", "robust"])),
    }
    model = estimator(family, **options_of(data.draw, sr.GLMRegressor, usual))

    def call():
        if method == "fit_batches":
            model.fit_batches(lambda: [(X, y, *extras.values())])
        elif method == "partial_fit" and isinstance(model, sr.GLMClassifier):
            model.partial_fit(X, y, [0, 1, 2] if family == "softmax" else [0, 1], **extras)
        else:
            getattr(model, method)(X, y, **extras)
        if model.covariance:
            assert not np.isnan(model.covariance_).any()
            assert "nan" not in str(model.summary())
        return np.append(model.coef_, getattr(model, "predict_proba", model.predict)(X))

    finite_or_refused(call)


@st.composite
def makers(draw):
    family, X, y, extras = draw(datasets())
    penalty = {
        name: draw(sometimes(st.sampled_from([0, 0, 0.1]), one_in=12)) for name in ("l1", "l2")
    }
    size, returned = sometimes(st.just(2), junk | st.just(10**14), 3), draw(spoiled(np.ones(2)))
    first, second = draw(size), draw(size)
    return draw(
        st.sampled_from(
            [
                *[lambda: sr.GLM(X, y, family, fit_intercept=True, **penalty, **extras)] * 4,
                lambda: sr.GeometricMedian(X),
                lambda: sr.FeedForward(X, y, first, **penalty),
                lambda: sr.FiniteSum(
                    3, second, gradient=lambda x, k: returned, value=lambda x, k: first
                ),
            ]
        )
    )


SOLVERS = [
    sr.scors,
    sr.sgd,
    sr.adagrad,
    sr.streaming_newton,
    sr.gradient_descent,
    sr.nesterov,
    sr.coordinate_descent,
    sr.minimize,
]


@settings(max_examples=500)
@given(makers(), st.sampled_from(SOLVERS), st.data())
def test_solvers(make, solver, data):
    options = options_of(data.draw, solver, {"n_iter": 50, "max_iter": 20})

    def call():
        problem = make()
        return solver(
            problem, data.draw(st.none() | spoiled(np.ones(min(problem.dim, 99)))), **options
        )

    finite_or_refused(call)


@settings(max_examples=200)
@given(
    makers(),
    st.sampled_from(
        [
            "value",
            "gradient",
            "hessian",
            sr.gradient_noise,
            sr.asymptotic_covariance,
            sr.optimal_probabilities,
        ]
    ),
    st.data(),
)
def test_functions_of_a_point(make, function, data):
    def call():
        problem = make()
        x = data.draw(spoiled(np.ones(min(problem.dim, 99))))
        if isinstance(function, str):
            return getattr(problem, function, problem.value)(x)
        return function(problem, x, **options_of(data.draw, function, {"average": True}))

    finite_or_refused(call)


@settings(max_examples=200)
@given(st.data())
def test_building_blocks(data):
    def draw_options(function):
        return options_of(data.draw, function, {})

    def vector():
        return data.draw(spoiled(np.ones(3)))

    count, other = (data.draw(sometimes(st.just(3), junk | st.just(10**15), 3)) for _ in range(2))
    matrix, number = data.draw(spoiled(np.eye(3))), data.draw(sometimes(st.just(0.5), one_in=2))
    problem = sr.GLM(*rows("logistic", 10))
    for call in [
        lambda: sr.draw_rows(other, count, **draw_options(sr.draw_rows)),
        lambda: sr.draw_directions(other, count, **draw_options(sr.draw_directions)),
        lambda: sr.draw_uniforms(count, **draw_options(sr.draw_uniforms)),
        lambda: sr.scors_update(vector(), vector(), vector(), number),
        lambda: sr.conditioned_step(vector(), vector(), matrix, number),
        lambda: sr.sherman_morrison(matrix, vector(), number),
        lambda: sr.PowerStep(number, other, count).scale * 1.0,
        lambda: sr.Huber(number).delta * 1.0 + sr.Tweedie(other).power,
        lambda: sr.sgd(problem, n_iter=20, random_scaling=True).conf_int(number),
        lambda: [
            run.x for run in sr.many_runs(sr.sgd, problem, seeds=[other], n_jobs=count, n_iter=5)
        ],
    ]:
        finite_or_refused(call)


@pytest.mark.parametrize(
    "call",
    [
        lambda: sr.GLMRegressor().fit(sp.csr_array((2, 10**12)), [0, 1]),
        lambda: sr.GLMRegressor().partial_fit(sp.csr_array((2, 2**31 - 2)), [0, 1]),
        lambda: sr.GLM([[1.0]] * 2, [0, 1e15], "softmax"),
        lambda: sr.FeedForward([[1.0]] * 2, [0, 1], hidden=10**13),
        lambda: sr.many_runs(sr.sgd, sr.GLM([[1.0]], [1]), seeds=range(10**15)),
        lambda: sr.draw_directions(10**9, 10**9),
    ],
)
def test_absurd_sizes_are_refused_at_once(call):
    with pytest.raises((ValueError, MemoryError), match=r"limit|would take|more than"):
        call()
