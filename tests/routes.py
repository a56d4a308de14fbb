"""Every route to a fit behind one call, so that a test of input can try them all."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scors_rs as sr

every_route = pytest.mark.parametrize("route", ["fit", "partial_fit", "fit_batches", "dask"])
CHUNK = 100


def lazy(values, chunk=CHUNK):
    """A Dask collection of a pandas or NumPy object, with its rows in the same order."""
    if isinstance(values, pd.DataFrame | pd.Series):
        pieces = [values.iloc[at : at + chunk] for at in range(0, len(values), chunk)]
        return dd.from_map(lambda piece: piece, pieces, meta=values.iloc[:0])
    if isinstance(values, np.ndarray):
        return da.from_array(values, chunks=chunk, asarray=False)
    return values


def fit_by(route, model, X, y, weights=None, offset=None, classes=(0, 1), clusters=None):
    arguments = X, y, weights, offset
    if route == "fit":
        return model.fit(*arguments, clusters=clusters)
    if route == "dask":
        # The cuts of y differ from those of X.
        return model.fit(lazy(X), lazy(y, 70), lazy(weights), offset, clusters=lazy(clusters))
    parts = [
        [
            None if a is None else getattr(a, "iloc", a)[at : at + CHUNK]
            for a in (*arguments, clusters)
        ]
        for at in range(0, len(y), CHUNK)
    ]
    if route == "fit_batches":
        return model.fit_batches(lambda: parts)
    more = {"classes": list(classes)} if isinstance(model, sr.GLMClassifier) else {}
    for rows, responses, *others in parts:
        named = dict(zip(("sample_weight", "offset", "clusters"), others, strict=True))
        model.partial_fit(rows, responses, **named, **more)
    return model
