"""The option `stream`, and `merge`, `compact`, `predict_then_fit` and `stream_error_`."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scors_rs as sr
from simulate import estimator, floors, parameters, rows, stream
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from test_forgetting import declared, shops

both_kinds = pytest.mark.parametrize("kind", [sr.Pooled(300), sr.Forgetting(100)], ids=repr)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: sr.Pooled(0), ValueError, "max_rows"),
        (lambda: sr.Pooled(2.5), ValueError, "max_rows"),
        (lambda: sr.Pooled(np.nan), ValueError, "max_rows"),
        (lambda: sr.Pooled("all"), TypeError, "max_rows"),
        (lambda: sr.Pooled(shuffled="no"), TypeError, "shuffled"),
        (lambda: sr.Forgetting(0.99), ValueError, "half_life"),
        (lambda: sr.Forgetting(np.inf), ValueError, "half_life"),
        (lambda: sr.Forgetting(None), TypeError, "half_life"),
        (lambda: sr.GLMRegressor(stream="pooled").fit([[1]], [1]), TypeError, "stream must be"),
        (lambda: sr.GLMRegressor(stream=sr.Pooled).partial_fit([[1]], [1]), TypeError, "stream"),
    ],
)
def test_a_bad_option_is_refused_by_name(make, error, message):
    with pytest.raises(error, match=message):
        make()


@both_kinds
def test_the_option_is_cloned_and_pickled_under_its_public_name(kind):
    model = sr.GLMRegressor(stream=kind).partial_fit(*rows("gaussian", 200))
    assert clone(model).stream == pickle.loads(pickle.dumps(model)).stream == kind
    assert b"_options" not in pickle.dumps(model)
    assert repr(kind) in repr(model)


@pytest.mark.parametrize(("old", "new"), [(None, sr.Forgetting(9)), (sr.Forgetting(9), None)])
def test_the_kind_of_stream_cannot_change_until_the_next_fit(old, new):
    X, y = rows("gaussian", 200)
    model = sr.GLMRegressor(stream=old).partial_fit(X, y).set_params(stream=new)
    with pytest.raises(ValueError, match="kind of stream"):
        pickle.loads(pickle.dumps(model)).partial_fit(X, y)
    assert model.fit(X, y).partial_fit(X, y).n_samples_seen_ == 400


def test_max_rows_may_change_in_mid_stream():
    X, y = rows("logistic", 40_000)
    model = stream(sr.GLMClassifier(), X[:20_000], y[:20_000])
    size = len(pickle.dumps(model))
    stream(model.set_params(stream=sr.Pooled(1000)), X[20_000:], y[20_000:])
    assert len(pickle.dumps(model)) < size / 3
    assert floors(model, sr.GLMClassifier().fit(X, y), X, y, "logistic") < 0.1


def test_stream_error_is_zero_while_exact_and_absent_when_forgetting():
    X, y = rows("logistic", 20_000)
    assert sr.GLMClassifier().fit(X, y).stream_error_ < 1e-6
    model = stream(sr.GLMClassifier(stream=sr.Pooled(1000)), X[:900], y[:900])
    assert model.stream_error_ == 0
    assert 0 < stream(model, X[900:], y[900:]).stream_error_ < 0.1
    assert not hasattr(sr.GLMClassifier(), "stream_error_")
    with pytest.raises(AttributeError, match="Forgetting"):
        _ = model.set_params(stream=sr.Forgetting(50)).fit(X, y).stream_error_


def test_a_model_saved_without_a_stream_error_works_it_out():
    model = stream(sr.GLMClassifier(stream=sr.Pooled(1000)), *rows("logistic", 9000))
    error = model.stream_error_
    del model.stream_error_
    assert pickle.loads(pickle.dumps(model)).stream_error_ == error


@both_kinds
@pytest.mark.parametrize("family", ["poisson", "probit", "softmax"])
@pytest.mark.parametrize("form", ["array", "frame"])
@pytest.mark.filterwarnings("ignore::scors_rs.DataWarning")
def test_predict_then_fit_is_the_loop(kind, family, form):
    X, y = shops(family, 420) if form == "frame" else rows(family, 420)
    offset = np.random.default_rng(1).normal(size=(420, 3) if family == "softmax" else 420) / 5
    one, loop = (estimator(family, stream=kind, alpha=0.01) for _ in range(2))
    together = one.predict_then_fit(X, y, offset=offset, **declared(one, y))
    stream(loop, X[:280], y[:280], classes=np.unique(y), offset=offset[:280])
    predict = loop.predict if family == "poisson" else loop.predict_proba
    for row in map(slice, range(280, 420), range(281, 421)):
        np.testing.assert_allclose(predict(X[row], offset[row]), together[row], rtol=1e-6)
        loop.partial_fit(X[row], y[row], offset=offset[row])
    np.testing.assert_array_equal(parameters(one), parameters(loop))


@both_kinds
def test_predict_then_fit_starts_from_zero_and_takes_empty_and_weightless_rows(kind):
    X, y = rows("softmax", 50)
    model = sr.GLMClassifier(stream=kind, alpha=0.1)
    assert model.predict_then_fit(X[:0], y[:0], classes=[0, 1, 2]).shape == (0, 3)
    assert sr.GLMRegressor(stream=kind).predict_then_fit(X[:0], y[:0]).shape == (0,)
    X[7] = np.nan
    predicted = model.predict_then_fit(X, y, sample_weight=np.arange(50) != 7)
    assert predicted[0] == pytest.approx([1 / 3] * 3)
    assert np.isnan(predicted).any(axis=1).nonzero()[0].tolist() == [7]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "softmax"])
def test_merging_unites_levels_by_value(family):
    X, y = shops(family, 3000)
    order = np.argsort(X.shop.values, kind="stable")[::-1]
    X, y = X.iloc[order], y[order]
    model, *others = (
        stream(estimator(family, covariance="model"), X.iloc[part], y[part], classes=np.unique(y))
        for part in np.split(np.arange(3000), 3)
    )
    saved = pickle.dumps(others)
    assert model.merge(others[0]).merge(others[1]) is model
    exact = estimator(family, covariance="model").fit(X, y)
    assert model.coef_names_.tolist() == exact.coef_names_.tolist()
    np.testing.assert_allclose(parameters(model), parameters(exact), atol=1e-5)
    np.testing.assert_allclose(model.standard_errors_, exact.standard_errors_, rtol=1e-3)
    assert model.n_samples_seen_ == 3000
    assert pickle.dumps(others) == saved


def test_fits_and_empty_models_merge_and_an_old_answer_goes():
    X, y = rows("gaussian")
    first, second = sr.GLMRegressor().fit(X[:900], y[:900]), sr.GLMRegressor().fit(X[900:], y[900:])
    model = sr.GLMRegressor(n_jobs=1).merge(sr.GLMRegressor()).merge(first)
    np.testing.assert_array_equal(model.merge(sr.GLMRegressor()).coef_, first.coef_)
    np.testing.assert_allclose(model.merge(second).coef_, sr.GLMRegressor().fit(X, y).coef_, 1e-5)
    assert (model.n_jobs, model.n_samples_seen_, first.n_samples_seen_) == (1, 2000, 900)


def test_a_merge_that_is_refused_names_the_difference_and_changes_nothing():
    X, y = shops("logistic", 300)

    def fitted(X=X, y=y, **options):
        return stream(sr.GLMClassifier(**options), X, y)

    model = fitted()
    before = model.coef_, pickle.dumps(model)
    for other, error, message in [
        (model, ValueError, "this very model"),
        (sr.GLMRegressor(), TypeError, "must be a GLMClassifier"),
        (fitted(alpha=1), ValueError, "penalty"),
        (fitted(alpha=1).set_params(alpha=0), ValueError, "penalty"),
        (fitted(y=y + 1), ValueError, "classes"),
        (fitted(X[["x", "shop"]]), ValueError, "has 2 columns"),
        (fitted(X[["shop", "x", "day"]]), ValueError, "same order"),
        (fitted(X.assign(day=1.0 * (X.day == "mon"))), ValueError, "'day'"),
        (fitted(stream=sr.Forgetting(9)), ValueError, "needs Pooled"),
        (sr.GLMClassifier(absorb=["shop"]).fit(X, y), ValueError, "absorb"),
    ]:
        with pytest.raises(error, match=message):
            model.merge(other)
    assert pickle.dumps(model) == before[1]


def test_two_threads_may_merge_each_model_into_the_other():
    models = [sr.GLMRegressor().fit(*rows("gaussian", 100, seed=seed)) for seed in range(2)]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(sr.GLMRegressor.merge, models, models[::-1], timeout=60))
    assert sorted(model.n_samples_seen_ for model in models) == [200, 300]


@pytest.mark.parametrize("family", ["poisson", "softmax"])
def test_a_compact_model_has_no_rows_and_predicts_and_goes_on(family):
    X, y = rows(family, 20_000)
    frame = pd.DataFrame(X).add_prefix("x")
    model = stream(estimator(family, covariance="robust"), frame[:10_000], y[:10_000])
    before = pickle.loads(pickle.dumps(model))
    saved = pickle.dumps(model.compact())
    assert len(saved) < 20_000
    assert not any(value.tobytes() in saved for value in X[9000:10_000].ravel())
    model = pickle.loads(saved)
    np.testing.assert_array_equal(model.predict(frame), before.predict(frame))
    np.testing.assert_array_equal(model.standard_errors_, before.standard_errors_)
    stream(model, frame[10_000:], y[10_000:])
    assert floors(model, estimator(family).fit(X, y), X, y, family) < 0.05
    with pytest.raises(NotFittedError):
        estimator(family).compact()
