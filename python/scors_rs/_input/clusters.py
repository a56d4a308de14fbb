"""Cluster labels of any type, as 64-bit keys that agree in every chunk and every process."""

from __future__ import annotations

import datetime
import decimal
import hashlib
import numbers
from typing import Any

import numpy as np

from .. import _arrays
from .._arrays import Floats, Keys, is_instance
from . import factors
from .factors import Factor, Values


def keys(given: Any, rows: int, weights: Floats | None, is_all_rows: bool) -> Keys:
    """A key for each row and each column of labels. Rows of weight zero may hold anything.

    If these are all the rows, their keys need agree with no others, and text is not hashed.
    """
    columns = _columns(given, rows)
    if len(columns) not in (1, 2):
        raise ValueError(f"clusters has {len(columns)} columns; give one, or two for two ways")
    out = np.empty((rows, len(columns)), dtype=np.uint64)
    for way, column in enumerate(columns):
        if len(column) != rows:
            raise _arrays.wrong_length("clusters", len(column), rows)
        if rows:
            factor = _factor(column)
            used, values = factor.occurring(weights, "clusters")
            table = np.zeros(factor.count + 1, dtype=np.uint64)
            is_text = values.dtype.kind in "OU" and set(map(type, values.tolist())) == {str}
            table[used] = np.arange(len(values)) if is_all_rows and is_text else _keys_of(values)
            out[:, way] = table[factor.codes]
    return out


def _columns(given: Any, rows: int) -> list[Any]:
    if not _arrays.has_rows(given):
        raise TypeError(
            f"clusters must be one or two columns with a label for each row, got {given!r}; pass "
            "the column itself, such as frame['firm']"
        )
    if is_instance(given, "pandas", "DataFrame"):
        return [given.iloc[:, at] for at in range(given.shape[1])]
    if is_instance(given, "polars", "DataFrame"):
        return list(given.get_columns())
    if is_instance(given, "pyarrow", "Table", "RecordBatch"):
        return list(given.columns)
    if _is_column(given):
        return [given]
    is_list = isinstance(given, list | tuple)
    if is_list and len(given) != rows and all(map(_arrays.has_rows, given)):
        return [column for item in given for column in _columns(item, rows)]
    array = _arrays.as_array(given, "clusters")
    if is_list and array.dtype.kind in "US":
        array = np.array(given, dtype=object)  # NumPy has turned NaN and numbers into text.
    if array.ndim not in (1, 2):
        raise ValueError(f"clusters has shape {array.shape}; give one or two columns of labels")
    return [array] if array.ndim == 1 else list(array.T)


def _is_column(given: Any) -> bool:
    return (
        is_instance(given, "pandas", "Series", "Index", "Categorical")
        or is_instance(given, "polars", "Series")
        or is_instance(given, "pyarrow", "Array", "ChunkedArray")
    )


def _factor(column: Any) -> Factor:
    if is_instance(column, "polars", "Series"):
        return factors.of_polars(column)
    if is_instance(column, "pyarrow", "Array", "ChunkedArray"):
        return factors.of_arrow(column)
    if is_instance(column, "pandas", "Series", "Index"):
        return factors.of_pandas(column)
    array = np.asarray(column)
    # As objects, times in nanoseconds would become plain numbers.
    unit = {"M": "M8[us]", "m": "m8[us]"}.get(array.dtype.kind)
    return factors.of_array(array.astype(unit) if unit else array)


def _keys_of(labels: Values) -> Keys:
    """A whole number is its own key, whatever its type, and any other number has its bits."""
    if labels.dtype.kind in "iub":
        return labels.astype(np.int64).view(np.uint64)
    if labels.dtype.kind == "f":
        floats = labels.astype(np.float64)
        whole = (floats == np.round(floats)) & (np.abs(floats) < 2.0**63)
        own = np.where(whole, floats, 0).astype(np.int64).view(np.uint64)
        return np.where(whole, own, floats.view(np.uint64))
    return np.fromiter(map(_key, labels.tolist()), dtype=np.uint64, count=len(labels))


def _key(label: Any) -> int:
    if isinstance(label, str):
        text = "text " + label
    elif isinstance(label, numbers.Integral | np.bool_) and -(2**63) <= int(label) < 2**64:
        return int(label) % 2**64
    elif isinstance(label, float | np.floating):
        return int(_keys_of(np.array([label]))[0])
    elif isinstance(label, decimal.Decimal):
        return _key(int(label) if label.is_finite() and label == int(label) else float(label))
    elif isinstance(label, datetime.datetime):
        instant = label.astimezone(datetime.UTC) if label.tzinfo else label
        text = instant.isoformat().removesuffix("T00:00:00")
    elif isinstance(label, datetime.date):
        text = label.isoformat()
    elif isinstance(label, datetime.timedelta):
        text = f"seconds {label.total_seconds()}"
    elif isinstance(label, tuple):
        text = repr([_key(part) for part in label])
    else:
        text = repr(label)
    # Python's own hash of text differs from one process to the next.
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest)
