"""Dask collections keep their rows paired, and mean what they would in memory."""

import threading

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scors_rs as sr
from dask.callbacks import Callback
from routes import lazy

RNG = np.random.default_rng(0)
NAMES, SLOPES = list("abc"), np.array([1.0, 2.0, 3.0])
TABLE = pd.DataFrame(RNG.normal(size=(600, 5)), columns=[*NAMES, "shift", "unused"])
TABLE["y"], TABLE["key"] = TABLE[NAMES] @ SLOPES + TABLE["shift"], RNG.integers(20, size=600)
TABLE["w"] = 1.0 + TABLE.key % 3
X, Y = TABLE[NAMES], TABLE[NAMES] @ SLOPES
STEPS = {
    "shuffle": lambda frame: frame.shuffle("key"),
    "sort": lambda frame: frame.sort_values("key"),
    "index": lambda frame: frame.set_index("key"),
    "merge": lambda frame: frame.merge(
        dd.from_pandas(pd.DataFrame({"key": range(20)}), 3), on="key", broadcast=False
    ),
    "filter": lambda frame: (shuffled := frame.shuffle("key"))[shuffled.unused > 0],
}


@pytest.mark.parametrize("step", STEPS)
def test_rows_stay_paired_after_a_shuffle(step):
    frame = STEPS[step](dd.from_pandas(TABLE, npartitions=4))
    rows, y, weights, offset = frame[NAMES], frame.y, 2 * frame.w, frame["shift"]
    for call in (sr.GLMRegressor().partial_fit, sr.GLMRegressor().fit):
        model = call(rows, y, weights, offset)
        np.testing.assert_allclose(model.coef_, SLOPES)
    assert model.score(rows, y, weights, offset) == pytest.approx(1)
    np.testing.assert_allclose(
        model.predict(rows, y - offset).compute().std(), 2 * (y - offset).std(ddof=0).compute()
    )
    problem = sr.GLM(rows, y, "gaussian", offset=offset)
    assert problem.value(SLOPES) == pytest.approx(0)


def test_a_function_that_reorders_at_random_runs_once_for_x_and_y():
    frame = dd.from_pandas(TABLE.assign(y=Y), npartitions=4)
    frame = frame.map_partitions(lambda part: part.sample(frac=1).reset_index(drop=True))
    np.testing.assert_allclose(sr.GLMRegressor().fit(frame[NAMES], frame.y).coef_, SLOPES)


def test_what_cannot_be_paired_with_a_shuffle_is_noticed():
    frame = dd.from_pandas(TABLE.assign(y=Y), npartitions=4).shuffle("key")
    with pytest.raises(ValueError, match=r"same Dask shuffle.*persist"):
        sr.GLMRegressor().fit(frame[NAMES].values, frame.y.values)
    with pytest.warns(sr.DataWarning, match="same Dask shuffle"):
        sr.GLMRegressor().partial_fit(frame[NAMES], Y.to_numpy())
    kept = frame.persist()
    np.testing.assert_allclose(
        sr.GLMRegressor().fit(kept[NAMES].values, kept.y.values).coef_, SLOPES
    )


def test_a_file_is_read_for_the_wanted_columns_only(tmp_path):
    dd.from_pandas(TABLE.assign(y=Y), npartitions=3).to_parquet(tmp_path)
    frame, seen = dd.read_parquet(tmp_path), set()

    def note(key, result, *_):
        seen.update(result.columns if isinstance(result, pd.DataFrame) else ())

    with Callback(posttask=note):
        np.testing.assert_allclose(sr.GLMRegressor().fit(frame[NAMES], frame.y).coef_, SLOPES)
    assert "a" in seen
    assert "unused" not in seen


def test_partitions_are_matched_by_name(tmp_path):
    X[:300].to_csv(tmp_path / "0.csv", index=False)
    X[NAMES[::-1]][300:].to_csv(tmp_path / "1.csv", index=False)
    rows = dd.read_csv(tmp_path / "*.csv")
    model = sr.GLMRegressor().fit(rows, Y.to_numpy())
    np.testing.assert_allclose(model.coef_, SLOPES)
    np.testing.assert_allclose(model.predict(rows).compute(), Y)
    X[300:].rename(columns={"b": "z"}).to_csv(tmp_path / "1.csv", index=False)
    with pytest.raises(ValueError, match=r"partition 1: X has the columns \['a', 'z', 'c'\]"):
        sr.GLMRegressor().fit(dd.read_csv(tmp_path / "*.csv"), Y.to_numpy())


@pytest.mark.parametrize("form", [lambda values: values, pd.Series.to_numpy])
def test_as_many_partitions_with_other_cuts(form):
    rows, y, offset = lazy(X, 300), lazy(form(TABLE.y), 500), lazy(form(TABLE["shift"]), 400)
    model = sr.GLMRegressor().fit(rows, y, offset=offset)
    np.testing.assert_allclose(model.predict(rows, offset).compute(), TABLE.y)
    assert model.score(rows, y, offset=offset) == pytest.approx(1)
    with pytest.raises(ValueError, match="y has 599 rows but X has 600"):
        model.fit(rows, lazy(form(Y[1:]), 300))


def test_a_prediction_from_one_frame_computes_nothing_until_asked():
    frame, model, runs = dd.from_pandas(TABLE, npartitions=4), sr.GLMRegressor().fit(X, Y), []
    with Callback(start=runs.append):
        prediction = model.predict(frame[NAMES], frame["shift"])
    model.fit(X, -Y)
    assert not runs
    np.testing.assert_allclose(prediction.compute(), TABLE.y)


@pytest.mark.parametrize(
    "two",
    [2, np.float32(2), np.array(2), da.ones(2).sum(), lazy(pd.Series([2.0])).mean(), [2] * 600],
    ids=lambda two: type(two).__name__,
)
def test_one_number_stands_for_every_row(two):
    expected = sr.GLMRegressor(covariance="model").fit(X, TABLE.y, 2.0, 2.0)
    for rows in (X, lazy(X)):
        model = sr.GLMRegressor(covariance="model").fit(rows, TABLE.y, two, two)
        np.testing.assert_allclose(model.conf_int(), expected.conf_int())


@pytest.mark.parametrize("n_jobs", [1, -10_000])
def test_n_jobs_limits_a_local_scheduler(n_jobs):
    threads = set()

    def note(block):
        threads.add(threading.get_ident())
        return block

    rows = lazy(X.to_numpy(), 20).map_blocks(note, meta=np.empty((0, 3)))
    with dask.config.set(scheduler="threads", num_workers=4):
        sr.GLMRegressor(n_jobs=n_jobs).fit(rows, Y.to_numpy())
    assert len(threads) == 1


def test_rows_that_change_between_rounds_get_dasks_remedy():
    rows = lazy(X.to_numpy()).map_blocks(lambda block: block + RNG.normal())
    with pytest.raises(ValueError, match=r"different rows on a later pass; persist\(\)"):
        sr.GLMRegressor().fit(rows, Y.to_numpy())
