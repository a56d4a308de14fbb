"""Turning what users pass into NumPy arrays of numbers.

A function that takes `weights` lets anything pass in the rows of weight zero, which no fit reads.
"""

from __future__ import annotations

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Keys: TypeAlias = NDArray[np.uint64]
# X as stored, the responses, the weights, the offset and the clusters.
Data: TypeAlias = tuple[object, Floats, Floats | None, Floats | None, Keys | None]

FLOAT64, FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)


def is_instance(value: Any, module: str, *names: str) -> bool:
    """`isinstance` for a library that is not imported unless the user has done so."""
    library = sys.modules.get(module)
    return library is not None and any(isinstance(value, getattr(library, n, ())) for n in names)


def is_sparse(X: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(X))


def is_dask(X: Any) -> bool:
    return "dask" in sys.modules and hasattr(type(X), "__dask_graph__") and hasattr(X, "to_delayed")


def is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def has_rows(values: Any) -> bool:
    return values is not None and not np.isscalar(values) and getattr(values, "ndim", 1) > 0


def wrong_length(argument: str, length: int, rows: int) -> ValueError:
    return ValueError(f"{argument} has {length} rows but X has {rows}; give one for each row")


def weightless(weights: Floats | None, rows: int) -> NDArray[np.bool_]:
    """Which rows have weight zero. Weights of the wrong length are refused elsewhere."""
    if weights is None or weights.shape not in ((), (rows,)):
        return np.zeros(rows, dtype=bool)
    return np.broadcast_to(weights == 0, rows)


def floats(
    values: Any, argument: str, dimensions: tuple[int, ...] = (1,), weights: Floats | None = None
) -> Floats:
    """A C-ordered float64 array with one of these numbers of dimensions."""
    array = values if type(values) is np.ndarray else as_array(values, argument, weights)
    if array.ndim not in dimensions:
        wanted = " or ".join(str(count) for count in dimensions if count)
        raise ValueError(f"{argument} must have {wanted} dimension(s), got shape {array.shape}")
    if array.dtype is FLOAT64 and array.flags.c_contiguous and array.flags.aligned:
        return array
    with np.errstate(over="ignore"):
        return np.array(numeric(array, argument, weights), dtype=np.float64, order="C")


def as_array(values: Any, argument: str, weights: Floats | None = None) -> NDArray[Any]:
    """A plain array of any dtype. `np.asarray` alone would drop a mask, and keep what it hid."""
    if is_dask(values):
        values = values.compute()
    if values is None or is_sparse(values):
        raise TypeError(f"{argument} must be a dense array of numbers, got {type(values).__name__}")
    if is_instance(values, "pyarrow", "Array", "ChunkedArray"):
        # NumPy's conversion of a dictionary array can replace its nulls by a level.
        values = values.cast(values.type.value_type) if _is_dictionary(values) else values
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{argument} is not a rectangular array: {error}") from None
    if isinstance(values, list | tuple):
        if array.ndim == 1 and array.dtype.kind in "US" and not _is_all_text(values):
            return np.array(values, dtype=object)  # NumPy has turned NaN and numbers into text
        if array.ndim == 2 and values and is_instance(values[0], "numpy.ma", "MaskedArray"):
            values = np.ma.stack(values)
    if is_instance(values, "numpy.ma", "MaskedArray") and array.dtype.names is None:
        _refuse_masked(np.atleast_1d(np.ma.getmask(values)), argument, weights)
    return array


def _is_dictionary(values: Any) -> bool:
    return bool(sys.modules["pyarrow"].types.is_dictionary(values.type))


def _is_all_text(values: Any) -> bool:
    return all(isinstance(value, str | bytes) for value in values)


def _refuse_masked(mask: NDArray[np.bool_], argument: str, weights: Floats | None) -> None:
    masked_rows = mask.any(axis=tuple(range(1, mask.ndim))) & ~weightless(weights, len(mask))
    if masked_rows.any():
        raise ValueError(
            f"{argument} has a masked value at row {masked_rows.argmax()}; drop it or fill it in"
        )


def numeric(array: NDArray[Any], argument: str, weights: Floats | None = None) -> NDArray[Any]:
    """The array itself if it holds real numbers, or its objects as floats, with NaN if missing."""
    kind = array.dtype.kind
    if kind in "fiub":
        return array
    if kind == "c":
        raise ValueError(f"Complex data not supported: {argument} must hold real numbers")
    if kind not in "OUST":
        raise TypeError(f"{argument} has dtype {array.dtype}; convert it to numbers")
    if kind == "O":
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError, OverflowError):
            pass
    converted = _convert_each(array, argument, weights)
    if kind != "O" and array.size:
        raise ValueError(f"{argument} holds numbers as text; convert them with astype(float)")
    return converted


def _convert_each(array: NDArray[Any], argument: str, weights: Floats | None) -> Floats:
    """Converts value by value, so that an error can name the culprit."""
    converted = np.full(array.shape, np.nan)
    skipped = weightless(weights, len(array)) if array.ndim else None
    for index, value in np.ndenumerate(array):
        if skipped is not None and skipped[index[0]]:
            continue
        try:
            converted[index] = float(value)
        except (TypeError, ValueError, OverflowError) as error:
            if np.ndim(value) == 0 and is_missing(value):
                continue
            place = ", ".join(map("{} {}".format, ("row", "column"), index)) or "every row"
            if isinstance(value, str | bytes):
                raise ValueError(
                    f"{argument} has the text {str(value)!r} at {place}; encode it as numbers "
                    "first" + (", or name it in an estimator's categorical" * (array.ndim == 2))
                ) from None
            raised = TypeError if isinstance(error, TypeError) else ValueError
            raise raised(f"{argument} has no number at {place}: {error}") from None
    return converted
