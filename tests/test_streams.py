"""A stream's accuracy, its independence of how it is fed, and its saved state."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import scors_rs as sr
from hypothesis import given, settings
from hypothesis import strategies as st
from simulate import FAMILIES, estimator, floors, parameters, rows, stream


@pytest.mark.parametrize("family", [*FAMILIES, sr.Huber(0.01)], ids=str)
@pytest.mark.parametrize(("d", "l1_ratio"), [(4, None), (4, 0.5), (40, None)])
def test_one_pass_is_as_good_as_the_exact_fit(family, d, l1_ratio):
    X, y = rows(family, 50_000, d)
    unit = family.delta if isinstance(family, sr.Huber) else 1
    strength = 0.01 * unit if l1_ratio else 0.0
    options = {"alpha": 2 * strength, "l1_ratio": 0.5}
    model = stream(estimator(family, stream=sr.Pooled(5000), **options), X, y)
    best = estimator(family, **options).fit(X, y)
    assert floors(model, best, X, y, family, l1=strength, l2=strength) < 0.1 * unit
    assert abs(np.sum(model.coef_ == 0) - np.sum(best.coef_ == 0)) <= 2


@settings(max_examples=15)
@given(
    family=st.sampled_from(FAMILIES),
    shape=st.sampled_from([(9000, 3), (9000, 40), (300, 2100)]),
    form=st.sampled_from([np.array, sp.csr_array]),
    pooling=st.sampled_from([{"max_rows": 200}, {"max_rows": 2000, "shuffled": True}, {}]),
    weighted=st.booleans(),
    cuts=st.lists(st.floats(0.01, 0.99), min_size=1, max_size=5),
)
@pytest.mark.filterwarnings("ignore::scors_rs.DataWarning")
def test_chunks_reads_copies_and_threads_do_not_change_a_bit(
    family, shape, form, pooling, weighted, cuts
):
    X, y = rows(family, *shape)
    X, n = X.astype(np.float32).astype(float), shape[0]
    weights = np.arange(n) % 5 if weighted else np.ones(n)
    options = {"alpha": 1e-3, "covariance": "robust" if shape[1] < 100 else None}
    options["stream"] = sr.Pooled(**pooling)
    whole = stream(estimator(family, n_jobs=1, **options), form(X), y, n, sample_weight=weights)
    model = estimator(family, n_jobs=3, **options)
    for turn, part in enumerate(np.split(np.arange(n), sorted({int(cut * n) for cut in cuts}))):
        chunk = form(np.asfortranarray(X[part], np.float32) if turn % 2 else X[part])
        size = 1 if len(part) < 200 else n
        stream(model, chunk, y[part], size, np.unique(y), sample_weight=weights[part])
        model.predict(chunk)
        model = pickle.loads(pickle.dumps(model)) if turn % 2 else copy.deepcopy(model)
    np.testing.assert_array_equal(parameters(model), parameters(whole))
    np.testing.assert_array_equal(
        getattr(model, "covariance_", 0), getattr(whole, "covariance_", 0)
    )
    assert model.n_samples_seen_ == n


@pytest.mark.parametrize(("n", "d"), [(30_000, 4), (400, 2100)])
@pytest.mark.parametrize("first", [0.001, 0.4])
@pytest.mark.parametrize("fault", ["nan", "huge", "label", "weight", "columns"])
def test_a_refused_chunk_changes_nothing(n, d, first, fault):
    X, y = rows("poisson", n, d)
    at = int(first * n) + 1
    model = sr.GLMRegressor("poisson", alpha=0.1, stream=sr.Pooled(n // 5)).partial_fit(
        X[:at], y[:at]
    )
    before, bad = pickle.dumps(model), [X[at:].copy(), y[at:].copy(), np.ones(n - at)]
    if fault == "columns":
        bad[0] = bad[0][:, 1:]
    else:
        which, value = {
            "nan": (0, np.nan),
            "huge": (0, 1e200),
            "label": (1, -1),
            "weight": (2, -1),
        }[fault]
        bad[which][-len(bad[1]) // 3] = value
    with pytest.raises(ValueError, match=r"at row|features"):
        model.partial_fit(*bad)
    assert pickle.dumps(model) == before


def test_memory_does_not_grow_with_the_rows():
    model, sizes = sr.GLMClassifier(covariance="robust"), []
    for seed in range(16):
        model.partial_fit(*rows("logistic", 50_000, 10, seed), classes=[0, 1])
        sizes.append(len(pickle.dumps(model)))
    assert max(sizes) < 16e6


def test_adding_a_row_solves_nothing_and_reading_reflects_it():
    X, y = rows("gaussian", 6000)
    model = stream(sr.GLMRegressor(), X, y)
    before = model.coef_
    model.partial_fit(X[:1], [100.0])
    assert "coef_" not in vars(model)
    expected = sr.GLMRegressor().fit(np.vstack([X, X[:1]]), np.append(y, 100)).coef_
    np.testing.assert_allclose(model.coef_, expected, atol=1e-10)
    assert not np.allclose(before, expected)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_a_stream_goes_on_from_a_fit(family):
    X, y = rows(family, 30_000, 20)
    model = estimator(family, covariance="model").fit(X[:10_000], y[:10_000])
    stream(model, X[10_000:], y[10_000:])
    best = estimator(family, covariance="model").fit(X, y)
    assert floors(model, best, X, y, family) < 0.05
    np.testing.assert_allclose(model.standard_errors_, best.standard_errors_, rtol=0.08)
    assert model.n_samples_seen_ == 30_000


def test_changing_the_model_in_mid_stream_is_refused():
    X, y = rows("gaussian")
    model = sr.GLMRegressor().partial_fit(X, y)
    with pytest.raises(ValueError, match="has changed since"):
        model.set_params(alpha=1.0).partial_fit(X, y)


@given(st.data())
def test_damaged_state_gives_a_clear_error(data):
    state = stream(sr.GLMClassifier(), *rows("logistic", 5500, 2)).__getstate__()
    saved = bytearray(state["_stream"])
    at = data.draw(st.integers(0, len(saved) - 1))
    saved[at] ^= data.draw(st.integers(1, 255))
    for damaged in (bytes(saved), state["_stream"][:at]):
        with pytest.raises(ValueError, match="saved state cannot be read"):
            sr.GLMClassifier().__setstate__(state | {"_stream": damaged})


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match=r"newer.* upgrade"):
        sr.GLMRegressor().__setstate__(sr.GLMRegressor().__getstate__() | {"_format": 3})
