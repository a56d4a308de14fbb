"""Reads a Dask frame once: each partition is a stream of its own, and the streams are merged.

`fit` on the same frame is exact, but reads every partition once for each Newton step.
"""

import copy
import functools

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import scors_rs as sr
from sklearn.base import clone

YEARS, ROWS, FAN_IN = range(2010, 2022), 20_000, 4
reads = []


def read_year(year):
    """Stands for a file. The ages drift, and electric cars come late."""
    reads.append(year)
    rng = np.random.default_rng(year)
    fuel = rng.choice(["diesel", "gas"] + ["electric"] * (year >= 2018), ROWS)
    age = rng.uniform(18, 60, ROWS) + 2 * (year - 2010)
    claims = rng.poisson(np.exp(0.3 * (fuel == "electric") - age / 50))
    return pd.DataFrame({"age": age, "fuel": fuel, "claims": claims})


def stream(template, partition):
    return clone(template).partial_fit(partition.drop(columns="claims"), partition.claims)


def merge(first, *others):
    # Dask may run a task again, so its arguments must not change.
    return functools.reduce(sr.GLMRegressor.merge, others, copy.deepcopy(first))


def one_pass(template, frame):
    models = [dask.delayed(stream)(template, partition) for partition in frame.to_delayed()]
    while len(models) > 1:
        groups = range(0, len(models), FAN_IN)
        models = [dask.delayed(merge)(*models[at : at + FAN_IN]) for at in groups]
    return models[0].compute()


frame = dd.from_map(read_year, YEARS, meta={"age": float, "fuel": object, "claims": int})
# Dask runs the partitions side by side, so each gets one thread.
template = sr.GLMRegressor("poisson", covariance="robust", stream=sr.Pooled(5000), n_jobs=1)
merged, reads_to_merge = one_pass(template, frame), len(reads)
exact = clone(template).fit(frame[["age", "fuel"]], frame.claims)

print(f"Merged streams, after {reads_to_merge} reads of a partition:\n{merged.summary()}\n")
print(f"The exact fit, after {len(reads) - reads_to_merge}:\n{exact.summary()}\n")
print(f"The streams put themselves {merged.stream_error_:.1e} noise floors from the exact fit.")
