"""Names, indexes, masks, empty chunks and rows of weight zero, by every route."""

import decimal
import fractions
import pickle

import dask
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import scors_rs as sr
from routes import every_route, fit_by, lazy
from simulate import parameters

RNG = np.random.default_rng(0)
NAMES, SLOPES = list("abc"), np.array([1.0, 2.0, 3.0])
X = RNG.normal(size=(300, 3))
Y = X @ SLOPES
LABELS = 1 * (4 * RNG.logistic(size=300) < Y)
FRAME = pd.DataFrame(X, columns=NAMES)
SKIPPED = (np.arange(300) % 7 == 0) | (np.arange(300) >= 200)
WEIGHTS = np.where(SKIPPED, 0.0, 1.0)
LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "table": pa.Table.from_pandas,
    "record batch": pa.RecordBatch.from_pandas,
    "dask": lazy,
}
every_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)


@pytest.fixture(autouse=True)
def _keep_objects():
    with dask.config.set({"dataframe.convert-string": False}):
        yield


@every_library
def test_names_are_kept_and_checked_by_every_method(convert):
    right, swapped = convert(FRAME), convert(FRAME[NAMES[::-1]])
    models = [
        sr.GLMClassifier().fit(right, LABELS),
        sr.GLMClassifier().partial_fit(right, LABELS, [0, 1]),
        sr.GLMClassifier().fit_batches(lambda: [(right, LABELS)]),
    ]
    for model in models:
        assert model.feature_names_in_.tolist() == NAMES
        for name in ("predict", "predict_proba", "predict_log_proba", "decision_function"):
            with pytest.raises(ValueError, match="same order"):
                getattr(model, name)(swapped)
        for name in ("score", "partial_fit"):
            with pytest.raises(ValueError, match="same order"):
                getattr(model, name)(swapped, LABELS)
    with pytest.raises(ValueError, match=r"batch 1: X has different columns.*'c', 'b', 'a'"):
        sr.GLMRegressor().fit_batches(lambda: [(right, Y), (swapped, Y)])
    network = sr.FeedForward(right, LABELS, 2)
    with pytest.raises(ValueError, match="same order"):
        network.predict_proba(network.start(), swapped)


@every_route
@pytest.mark.parametrize("names", [["a", 1, "c"], [0, 1, 2], [("a", 1), ("a", 2), ("b", 1)]])
def test_names_that_are_not_all_strings_are_checked_too(route, names):
    frame = FRAME.set_axis(pd.Index(names), axis=1)
    model = pickle.loads(pickle.dumps(fit_by(route, sr.GLMRegressor(), frame, Y)))
    assert not hasattr(model, "feature_names_in_")
    for rows in (frame, X):
        np.testing.assert_allclose(model.predict(rows), Y, atol=1e-8)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, ::-1])


@every_library
def test_a_refusal_names_the_column_and_suits_the_container(convert, request):
    remedy = {"pandas": "pandas.get_dummies", "polars": "to_dummies", "dask": "categorize"}.get(
        request.node.callspec.id, "to_pandas"
    )
    with pytest.raises(ValueError, match=f"column 'b' of X is not numeric.*GLMRegressor.*{remedy}"):
        sr.GLM(convert(FRAME.assign(b="red")), Y, "gaussian")
    for column, message in [
        (pd.Timestamp("2020-01-01"), "column 'b' of X is not numeric.*days since"),
        (pd.array([1] * 299 + [None]), r"NaN at row \d+, column 'b'"),
        (pd.array([True] * 299 + [None]), r"NaN at row \d+, column 'b'"),
    ]:
        for call in (sr.GLMRegressor().fit, sr.GLMRegressor().partial_fit):
            with pytest.raises(ValueError, match=message):
                call(convert(FRAME.assign(b=column)), Y)


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        (FRAME.a, "to_frame"),
        (lazy(FRAME.a), "to_frame"),
        (pa.array(Y), "select"),
        (pl.from_pandas(FRAME).lazy(), "collect"),
        (pa.Table.from_pandas(FRAME).to_reader(), "read_all"),
    ],
)
def test_what_is_not_a_table_in_memory_gets_its_own_remedy(given, remedy):
    with pytest.raises((ValueError, TypeError), match=remedy):
        sr.GLMRegressor().fit(given, Y)


@every_library
def test_integers_booleans_and_decimals(convert):
    frame = pd.DataFrame(
        {"a": np.arange(300), "b": X[:, 1] > 0, "c": [decimal.Decimal(f"{x:.3f}") for x in X[:, 2]]}
    )
    model = sr.GLMRegressor().fit(convert(frame), frame.to_numpy(float) @ SLOPES)
    np.testing.assert_allclose(model.coef_, SLOPES)


@every_route
def test_object_columns_may_mix_any_numbers(route):
    mix = [True, 2, 0.5, decimal.Decimal("1.5"), fractions.Fraction(1, 3), np.float32(3)] * 50
    frame = FRAME.assign(b=np.array(mix, dtype=object))
    y = pd.Series(frame.to_numpy(float) @ SLOPES, dtype=object)
    np.testing.assert_allclose(fit_by(route, sr.GLMRegressor(), frame, y).coef_, SLOPES)


@pytest.mark.parametrize("route", ["fit", "partial_fit", "fit_batches"])
def test_sparse_booleans_beside_sparse_floats(route):
    level = np.arange(300) % 3
    frame = pd.get_dummies(level, sparse=True, prefix="g")
    frame["a"] = pd.arrays.SparseArray(X[:, 0], fill_value=0.0, kind="block")
    model = fit_by(route, sr.GLMRegressor(fit_intercept=False), frame, level + 5 * X[:, 0])
    np.testing.assert_allclose(model.coef_, [0, 1, 2, 5], atol=1e-9)


def test_a_null_among_arrow_labels_is_not_taken_for_a_level():
    labels = pa.chunked_array([pa.array(["a", "b", None] * 100).dictionary_encode()])
    with pytest.raises(ValueError, match=r"y is missing.* at row 2"):
        sr.GLMClassifier().fit(X, labels)


@every_route
@pytest.mark.parametrize("at", range(4), ids=["X", "y", "sample_weight", "offset"])
def test_a_masked_value_is_refused(route, at):
    arguments = [X, Y, np.ones(300), np.zeros(300)]
    arguments[at] = np.ma.array(arguments[at], copy=True)
    arguments[at][50] = np.ma.masked
    with pytest.raises(ValueError, match="has a masked value at row 50"):
        fit_by(route, sr.GLMRegressor(), *arguments)


def test_masks_survive_lists_and_dask_arrays_in_memory():
    masked = np.ma.masked_greater(X, 2)
    for rows in (list(masked), lazy(masked)):
        with pytest.raises(ValueError, match="X has a masked value"):
            sr.GLM(rows, Y, "gaussian")
    with pytest.raises(ValueError, match="y has a masked value"):
        sr.GLMRegressor().fit(X, lazy(np.ma.masked_greater(Y, 2)))


@every_route
@pytest.mark.parametrize("name", ["y", "sample_weight", "offset"])
def test_an_index_in_another_order_is_warned_of(route, name):
    others = {"y": Y, "sample_weight": np.ones(300), "offset": np.zeros(300)}
    others[name] = pd.Series(others[name]).sample(frac=1, random_state=0)
    with pytest.warns(sr.DataWarning, match=rf"index of {name} differs.*\.loc\[X.index\]"):
        fit_by(route, sr.GLMRegressor(), FRAME, *others.values())


def test_an_index_in_another_order_outside_a_fit():
    model, turned = sr.GLMRegressor().fit(FRAME, Y), pd.Series(Y)[::-1]
    for call in (model.predict, model.score, lambda *pair: sr.GLM(*pair, "gaussian")):
        with pytest.warns(sr.DataWarning, match="differs from that of X"):
            call(FRAME, turned)
    with pytest.raises(ValueError, match="index of offset differs"):
        model.predict(lazy(FRAME), turned).compute()


def test_an_index_that_was_reset_is_no_disagreement():
    some = FRAME.sample(200, random_state=0)
    y = some @ SLOPES
    for pair in [(some, y), (some, y.reset_index(drop=True)), (some.reset_index(drop=True), y)]:
        np.testing.assert_allclose(sr.GLMRegressor().fit(*pair).coef_, SLOPES)


@pytest.mark.parametrize(
    "empty",
    [[], X[:0], sp.csr_array(X[:0]), FRAME[:0].astype(str), pd.DataFrame(), pl.DataFrame()],
    ids=lambda empty: type(empty).__name__,
)
def test_empty_chunks_change_nothing_even_at_the_start(empty):
    expected = parameters(sr.GLMClassifier().fit(FRAME, LABELS))
    model = sr.GLMClassifier().partial_fit(empty, [], classes=[0, 1])
    assert model.n_samples_seen_ == 0
    model.partial_fit(FRAME, LABELS).partial_fit(empty, [], sample_weight=[], offset=0.0)
    np.testing.assert_allclose(parameters(model), expected, atol=1e-6)
    model.fit_batches(lambda: [(empty, []), (FRAME, LABELS), (empty, [])])
    np.testing.assert_allclose(parameters(model), expected, atol=1e-6)
    with pytest.raises(ValueError, match="y has 300 rows but X has 0"):
        model.partial_fit(empty, LABELS)


def spoiled(values, junk):
    values = values.astype(object)
    values[SKIPPED] = junk
    return values


@every_route
@pytest.mark.parametrize("junk", [None, np.nan, "other", 0.5, 7])
def test_labels_of_weight_zero_are_no_classes(route, junk):
    model = fit_by(route, sr.GLMClassifier(), X, spoiled(LABELS, junk), WEIGHTS)
    expected = sr.GLMClassifier().fit(X[~SKIPPED], LABELS[~SKIPPED])
    assert model.classes_.tolist() == [0, 1]
    np.testing.assert_allclose(parameters(model), parameters(expected), atol=1e-5)


@every_route
def test_masked_values_of_weight_zero_are_left_out(route):
    rows = np.ma.array(X, mask=np.outer(SKIPPED, [1, 0, 1]))
    y, offset = np.ma.array(Y + 9 * SKIPPED, mask=SKIPPED), np.ma.array(0 * Y, mask=SKIPPED)
    model = fit_by(route, sr.GLMRegressor(), rows, y, WEIGHTS, offset)
    np.testing.assert_allclose(model.coef_, SLOPES)


@every_route
@pytest.mark.parametrize("junk", [None, pd.NA, "n/a"])
@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame])
def test_objects_of_weight_zero_are_left_out(route, junk, form):
    rows, y, offset = form(spoiled(X, junk)), spoiled(Y, junk), spoiled(0 * Y, junk)
    model = fit_by(route, sr.GLMRegressor(), rows, y, WEIGHTS, offset)
    np.testing.assert_allclose(model.coef_, SLOPES)


def test_a_softmax_problem_counts_the_classes_that_have_weight():
    assert sr.GLM(X, np.where(SKIPPED, 9, LABELS), "softmax", sample_weight=WEIGHTS).dim == 6
