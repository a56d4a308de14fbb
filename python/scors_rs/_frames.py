"""The numbers in pandas and Polars frames. Neither library is imported unless the user has."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

ENCODE = "encode it as numbers first, for example with OneHotEncoder or get_dummies"


def _is_frame_of(library: str, X: Any) -> bool:
    frame = getattr(sys.modules.get(library), "DataFrame", None)
    return frame is not None and isinstance(X, frame)


def is_frame(X: Any) -> bool:
    return _is_frame_of("pandas", X) or _is_frame_of("polars", X)


def values(frame: Any, argument: str) -> Any:
    """An array or a sparse matrix, with NaN for what is missing; a view where the frame allows."""
    if frame.shape[1] == 0:
        return np.empty(frame.shape)
    return _pandas(frame, argument) if _is_frame_of("pandas", frame) else _polars(frame, argument)


def _refuse(argument: str, name: Any, dtype: Any) -> ValueError:
    return ValueError(f"column {name!r} of {argument} is not numeric but {dtype}; {ENCODE}")


def _pandas(frame: Any, argument: str) -> Any:
    pandas, dtypes = sys.modules["pandas"], list(frame.dtypes)
    for at, dtype in enumerate(dtypes):
        if dtype.kind in "fiub":
            continue
        numbers = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")
        if pandas.api.types.infer_dtype(frame.iloc[:, at]) not in numbers:
            raise _refuse(argument, frame.columns[at], dtype)
    distinct = set(dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in distinct):
        return frame.to_numpy(dtype=np.result_type(*distinct))
    if all(isinstance(dtype, pandas.SparseDtype) and dtype.fill_value == 0 for dtype in distinct):
        return frame.sparse.to_coo()
    out = np.empty(frame.shape, order="F")
    for at in range(frame.shape[1]):
        out[:, at] = frame.iloc[:, at].to_numpy(dtype=np.float64, na_value=np.nan)
    return out


def _polars(frame: Any, argument: str) -> Any:
    polars = sys.modules["polars"]
    for name, dtype in frame.schema.items():
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)):
            raise _refuse(argument, name, dtype)
    if set(frame.dtypes) != {polars.Float32}:
        frame = frame.cast(polars.Float64)
    return frame.to_numpy()
