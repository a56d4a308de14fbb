"""Every form that data comes in, and every way that it can be wrong."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import scors_rs as sr
from simulate import parameters, respond, rows, stream

RNG = np.random.default_rng(0)
X = 1.0 * RNG.integers(0, 4, size=(6000, 5))
Y = respond("logistic", X @ [0.5, -0.5, 0.2, 0, -0.2], RNG)
NAMES = list("abcde")


def unaligned(X):
    packed = np.zeros(len(X), dtype=[("flag", "u1"), ("x", "f8", X.shape[1])])
    packed["x"] = X
    return packed["x"]


def untidy(X, index):
    """CSR with each value split in two, and the columns in falling order."""
    n, d = X.shape
    values, columns = np.tile(X[:, ::-1] / 2, 2).ravel(), np.tile(np.arange(d)[::-1], 2 * n)
    matrix = sp.csr_array((values, columns, np.arange(n + 1) * 2 * d), shape=X.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    return matrix


FORMS = {
    **{
        str(dtype): lambda X, dtype=dtype: X.astype(dtype)
        for dtype in ("f4", "f2", ">f8", ">f4", "i1", ">i2", "u4", "i8", "g", "O")
    },
    "fortran": np.asfortranarray,
    "fortran integers": lambda X: np.asfortranarray(X, "i4"),
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "strided": lambda X: X.repeat(2, 1)[:, ::2],
    "unaligned": unaligned,
    "list": lambda X: X.tolist(),
    **{
        form.__name__: form
        for form in (sp.csr_array, sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_array)
    },
    "csr f32": lambda X: sp.csr_array(X.astype("f4")),
    "csr integers": lambda X: sp.csr_array(X.astype("i8")),
    "untidy 32": lambda X: untidy(X, np.int32),
    "untidy 64": lambda X: untidy(X, np.int64),
    "pandas": lambda X: pd.DataFrame(X, columns=NAMES).astype(
        {"a": "int8", "b": "Float32", "c": object}
    ),
    "pandas sparse": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "polars": lambda X: pl.DataFrame(X, schema=NAMES).cast({"a": pl.Int8}),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_form_of_the_input_does_not_matter(name):
    form, expected = FORMS[name](X), sr.GLMClassifier().fit(X, Y)
    model = sr.GLMClassifier().fit(form, Y)
    np.testing.assert_allclose(parameters(model), parameters(expected), atol=1e-10)
    np.testing.assert_allclose(model.predict_proba(form), expected.predict_proba(X), atol=1e-10)
    streamed = sr.GLMClassifier().partial_fit(form, Y, classes=[0, 1])
    np.testing.assert_allclose(parameters(streamed), parameters(expected), atol=2e-3)
    assert sr.GLM(form, Y).value(np.ones(5)) == pytest.approx(sr.GLM(X, Y).value(np.ones(5)))


def test_booleans_negative_integers_and_a_read_only_memory_map(tmp_path):
    np.save(tmp_path / "x.npy", X)
    for form in (X > 1, (X - 2).astype("i2"), np.load(tmp_path / "x.npy", mmap_mode="r")):
        expected = sr.GLMClassifier().fit(np.array(form, float), Y).coef_
        np.testing.assert_array_equal(sr.GLMClassifier().fit(form, Y).coef_, expected)


def test_the_callers_arrays_are_not_changed():
    sparse = untidy(X, np.int32)
    arrays = [
        X.copy(),
        Y.copy(),
        np.linspace(1, 2, len(Y)),
        sparse.indices,
        sparse.data,
        np.ones(5),
    ]
    before = [array.copy() for array in arrays]
    for form in (arrays[0], sparse):
        sr.GLMClassifier().fit(form, arrays[1], arrays[2], arrays[2]).partial_fit(form, arrays[1])
        sr.sgd(sr.GLM(form, arrays[1], l2=0.1), arrays[5], n_iter=100)
    for array, saved in zip(arrays, before, strict=True):
        np.testing.assert_array_equal(array, saved)


@pytest.mark.parametrize("frame", [pd.DataFrame(X, columns=NAMES), pl.DataFrame(X, schema=NAMES)])
def test_feature_names_are_kept_and_checked(frame):
    for model in (sr.GLMClassifier().fit(frame, Y), stream(sr.GLMClassifier(), frame, Y)):
        assert model.feature_names_in_.tolist() == NAMES
        for call in (model.predict, lambda rows, model=model: model.partial_fit(rows, Y)):
            with pytest.raises(ValueError, match="same order"):
                call(frame[NAMES[::-1]])


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["no", "yes"]),
        np.array([False, True]),
        np.array([-1, 1]),
        np.array([b"a", b"b"]),
        np.array([1, "x"], dtype=object),
        np.array([datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)]),
        np.array(["2020-01-01", "2021-01-01"], dtype="datetime64[ns]"),
    ],
    ids=lambda labels: str(labels.tolist()),
)
def test_labels_of_any_type(labels):
    y, expected = labels[Y.astype(int)], labels[sr.GLMClassifier().fit(X, Y).predict(X).astype(int)]
    models = [
        sr.GLMClassifier().fit(X, y),
        sr.GLMClassifier().fit(X, pd.Series(y).astype("category")),
        stream(sr.GLMClassifier(), X, y, 7, classes=labels[::-1]),
        sr.GLMClassifier().fit_batches(lambda: [(X[k == Y], y[k == Y]) for k in (1, 0)]),
    ]
    for model in models:
        assert np.mean(model.predict(X) == expected) > 0.99


def with_value(value, form=np.array):
    bad = X.astype(object if isinstance(value, str) or value is None else float)
    bad[4321, 2] = value
    return form(bad)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (with_value(np.nan), "X contains NaN at row 4321, column 2; drop"),
        (with_value(None), "X contains NaN at row 4321, column 2; drop"),
        (with_value(-np.inf, sp.csr_array), "X contains infinity at row 4321, column 2"),
        (with_value("red"), "text 'red' at row 4321, column 2; encode"),
        (np.ma.masked_invalid(with_value(np.nan)), "masked value at row 4321"),
        (
            pd.DataFrame(with_value(np.nan), columns=NAMES).astype("Float64"),
            "NaN at row 4321, column 'c'",
        ),
        (
            pl.DataFrame(with_value(np.nan), schema=NAMES).fill_nan(None),
            "NaN at row 4321, column 'c'",
        ),
        (X[:, 0], "2 dimensions"),
        (X[:, :0], "X is empty"),
        (X[:-1], "y has 6000 rows but X has 5999"),
        (X + 1j, "Complex"),
        ([[1.0, 2.0], [1.0]], "not a rectangular array"),
    ],
)
def test_a_bad_matrix_is_refused_by_name(bad, message):
    calls = [
        sr.GLM,
        sr.GLMClassifier().fit,
        sr.GLMRegressor().partial_fit,
        lambda *batch: sr.GLMRegressor().fit_batches(lambda: [batch]),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=message):
            call(bad, Y)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize(
    ("part", "value"), [("indices", -1), ("indices", 10**6), ("indptr", 10**8), ("indptr", -5)]
)
def test_a_malformed_sparse_matrix_is_refused(form, part, value):
    matrix = form(X)
    getattr(matrix, part)[3] = value
    with pytest.raises(ValueError, match="malformed sparse matrix"):
        sr.GLMClassifier().fit(matrix, Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sr.GLM(X, 2 * Y - 1), "y is -1 at row .* 0 or 1"),
        (lambda: sr.GLM(X, Y + 0.5, "softmax"), r"y is \d\.5 at row"),
        (lambda: sr.GLM(X, Y, "gamma"), "gamma family needs positive"),
        (lambda: sr.GLM(X, Y, "normal"), "family must be one of"),
        (lambda: sr.GLM(X, Y * np.nan), "y contains NaN at row 0"),
        (lambda: sr.GLM(X, Y, l2=-1), "l2 must be finite and not negative"),
        (lambda: sr.GLM(X, Y, sample_weight=-Y), "sample_weight is negative at row"),
        (lambda: sr.GLM(X, Y, sample_weight=0 * Y), "sample_weight is zero for every row"),
        (lambda: sr.GLM(X, Y, offset=X), "offset has 5 column"),
        (lambda: sr.GLM(X, Y).value([1.0]), "x has length 1, but the problem has 5"),
        (lambda: sr.sgd(sr.GLM(X, Y), np.full(5, np.inf)), "x0 contains infinity"),
        (lambda: sr.sgd(sr.GLM(X, Y), n_iter=-1), "n_iter must be a whole number"),
        (lambda: sr.sgd(sr.GLM(X, Y), step="big"), "step must be a PowerStep"),
        (lambda: sr.sgd(X), "problem must be a GLM"),
        (lambda: sr.scors(sr.GLM(X, Y), direction="up"), "direction must be one of"),
        (lambda: sr.scors(sr.GLM(X, Y), direction=[1, 1, 1, 1, 1]), "add up to 5"),
        (lambda: sr.streaming_newton(sr.GLM(X, Y), hessian_probability=2), "hessian_probability"),
        (lambda: sr.PowerStep(1.0, power=2), "power must be from 0 to 1"),
        (lambda: sr.Tweedie(0.5), "0 or at least 1"),
        (lambda: sr.GLMRegressor(l1_ratio=2).fit(X, Y), "l1_ratio must be from 0 to 1"),
        (lambda: sr.GLMRegressor(covariance="hc3").fit(X, Y), "covariance must be one of"),
        (lambda: sr.GLMRegressor(n_jobs=0).fit(X, Y), "n_jobs must not be 0"),
        (lambda: sr.GLMClassifier().fit(X, 0 * Y), "y has 1 class"),
        (lambda: sr.GLMClassifier().fit(X, ["a", "b", None] * 2000), "y is missing.* at row 2"),
        (lambda: sr.GLMClassifier().fit(X, ["a", "b", np.nan] * 2000), "y is missing.* at row 2"),
        (lambda: sr.GLMClassifier().partial_fit(X, Y), "classes must be passed"),
        (lambda: sr.GLMClassifier().partial_fit(X, Y, [1, 2]), "label 0.0 at row .* not among"),
        (lambda: sr.GLMClassifier("probit").fit(*rows("softmax")), "probit.* use link='logit'"),
    ],
)
def test_a_bad_argument_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
