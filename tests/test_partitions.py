"""Fits from batches and from Dask collections."""

import os
import pickle
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scors_rs as sr
from dask.callbacks import Callback
from distributed import Client, LocalCluster
from simulate import FAMILIES, estimator, floors, parameters, rows


def sorted_rows(family, n=50_000, d=6):
    X, y = rows(family, n, d)
    return X[np.argsort(y)] * np.geomspace(1e-3, 1e3, d) + 5, np.sort(y)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_sorted_batches_reach_the_optimum_in_a_few_passes(family, form):
    X, y = sorted_rows(family)
    weights, passes = 1 + np.arange(len(y)) % 3, []
    offset = np.cos(np.outer(np.arange(len(y)), [1, 2, 3] if family == "softmax" else [1])) / 5
    parts = np.split(np.arange(len(y)), [0, 1, 20_000, 20_000, 33_333])

    def source():
        passes.append(1)
        return (
            (form(X[at]), y[at], weights[at], offset[at]) for at in parts[:: (-1) ** len(passes)]
        )

    model = estimator(family, covariance="robust").fit_batches(source)
    best = estimator(family, covariance="robust").fit(X, y, weights, offset)
    assert floors(model, best, X, y, family, sample_weight=weights, offset=offset) < 1e-4
    np.testing.assert_allclose(model.standard_errors_, best.standard_errors_, rtol=1e-3)
    assert len(passes) <= 8


@pytest.mark.parametrize(("d", "l1_ratio"), [(300, 1.0), (2100, 0.0)])
def test_batches_with_a_lasso_or_without_a_hessian(d, l1_ratio):
    X, y = rows("logistic", 300, d)
    options = {"alpha": 0.05, "l1_ratio": l1_ratio}
    model = sr.GLMClassifier(**options).fit_batches(lambda: [(X[:99], y[:99]), (X[99:], y[99:])])
    np.testing.assert_allclose(model.coef_, sr.GLMClassifier(**options).fit(X, y).coef_, atol=1e-5)


@pytest.mark.parametrize("change", ["spent", "fewer", "features", "labels"])
@pytest.mark.parametrize("family", ["gaussian", "logistic"])
def test_a_source_that_changes_is_refused(change, family):
    X, y = rows(family)
    later = {
        "spent": [],
        "fewer": [(X[1:], y[1:])],
        "features": [(X + 1e-9, y)],
        "labels": [(X, y[::-1])],
    }
    passes = iter([[(X, y)]] + [later[change]] * 20)
    with pytest.raises(ValueError, match="different rows on a later pass"):
        estimator(family).fit_batches(lambda: next(passes))


def test_a_source_that_is_no_source_is_refused():
    X, y = rows("gaussian")
    for source, message in [
        (list, "yielded no rows"),
        ([(X, y)], "must be a function"),
        (lambda: [X], "batch 0: source must yield"),
        (lambda: [(X, y), (X[:, 1:], y)], "batch 1: X has different columns"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            sr.GLMRegressor().fit_batches(source)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


CHUNKS = (7, 0, 21_000, 3000, 0, 25_993)


@pytest.mark.parametrize("family", ["poisson", "softmax"])
def test_dask_arrays_with_uneven_empty_and_sorted_partitions(client, family):
    X, y = sorted_rows(family)
    weights, lazy = 1.0 + np.arange(len(y)) % 3, da.from_array(X, chunks=(CHUNKS, 4))
    model = estimator(family, covariance="model").fit(lazy, da.from_array(y, chunks=9000), weights)
    best = estimator(family, covariance="model").fit(X, y, weights)
    assert floors(model, best, X, y, family, sample_weight=weights) < 1e-4
    np.testing.assert_allclose(model.standard_errors_, best.standard_errors_, rtol=1e-3)
    for name in ("predict", "predict_proba") if family == "softmax" else ("predict",):
        np.testing.assert_array_equal(getattr(model, name)(lazy).compute(), getattr(model, name)(X))


def test_dask_frames_with_text_labels(client):
    X, y = sorted_rows("logistic")
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(label=np.where(y, "yes", "no"))
    kept = (frame.index < 10_000) | (frame.index >= 20_000)
    lazy = dd.from_pandas(frame.assign(kept=kept), npartitions=5)
    lazy, columns = lazy[lazy.kept], list("abcdef")
    model = sr.GLMClassifier().fit(lazy[columns], lazy.label)
    best = sr.GLMClassifier().fit(frame.loc[kept, columns], frame.label[kept])
    assert floors(model, best, X[kept], y[kept], "logistic") < 1e-4
    assert model.feature_names_in_.tolist() == columns
    np.testing.assert_array_equal(
        model.predict(lazy[columns]).compute(), model.predict(frame.loc[kept, columns])
    )
    with pytest.warns(sr.DataWarning, match="separated"):
        sr.GLMClassifier().fit(lazy, lazy.label)


@pytest.mark.parametrize("d", [10, 100])
def test_rounds_are_few_and_their_bytes_depend_on_the_columns_alone(d):
    X, y = rows("logistic", 100_000, d)
    sizes, rounds = [], []

    def weigh(key, result, *_):
        if type(result).__name__ == "Partial":
            sizes.append(len(pickle.dumps(result)))

    with dask.config.set(scheduler="sync"), Callback(start=rounds.append, posttask=weigh):
        sr.GLMClassifier().fit(da.from_array(X, chunks=(25_000, d)), y)
    assert len(rounds) <= 6
    assert 8 * (d + 1) ** 2 < max(sizes) < 8 * (d + 2) ** 2 + 600


def test_a_worker_killed_in_mid_fit_changes_nothing(client, tmp_path):
    X, y = sorted_rows("logistic")
    workers = set(client.run(os.getpid).values())

    def read(block, armed):
        if armed and os.getpid() in workers:
            with (tmp_path / "reads").open("a") as log:
                log.write(".")
            # The fourth read of this partition is in the second Newton pass.
            if (tmp_path / "reads").stat().st_size == 4:
                os.kill(os.getpid(), signal.SIGKILL)
        return block

    def fit(armed):
        blocks = enumerate(np.split(X, 5))
        parts = [
            da.from_delayed(dask.delayed(read)(block, armed and i == 2), block.shape, float)
            for i, block in blocks
        ]
        return parameters(sr.GLMClassifier().fit(da.concatenate(parts), y))

    np.testing.assert_array_equal(fit(armed=False), fit(armed=True))
    assert not workers <= set(client.run(os.getpid).values())


def test_a_shuffle_on_a_cluster_keeps_rows_paired(client):
    X, _ = rows("gaussian", 2000, 2)
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(y=X @ [1, 2], key=np.arange(2000) % 9)
    lazy = dd.from_pandas(frame, npartitions=4).shuffle("key")
    model = sr.GLMRegressor(n_jobs=1).fit(lazy[["a", "b"]], lazy.y)
    np.testing.assert_allclose(model.coef_, [1, 2])
    assert model.score(lazy[["a", "b"]], lazy.y) == pytest.approx(1)


@pytest.mark.parametrize("differs", ["version", "format"])
def test_workers_of_another_release_are_refused(client, differs):
    def pretend(undo=False):
        from scors_rs import _core
        from scors_rs._estimators import saving

        if differs == "format":
            saving.FORMAT += -1 if undo else 1
        else:
            _core.version = lambda: sr.__version__ if undo else "99.0"

    X, y = rows("gaussian")
    model, lazy = sr.GLMRegressor().fit(X, y), da.from_array(X)
    made_earlier = model.predict(lazy)
    client.run(pretend)
    try:
        for call in (model.fit, model.score, model.predict, lambda *_: made_earlier.compute()):
            with pytest.raises(ValueError, match=r"worker.* has scors-rs version .*same release"):
                call(lazy, y)
    finally:
        client.run(pretend, undo=True)
