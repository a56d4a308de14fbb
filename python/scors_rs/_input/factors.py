"""A categorical column of some rows, in the integer codes that its own library gave it."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _arrays, _core
from .._arrays import Floats

Codes: TypeAlias = NDArray[np.integer[Any]]
# Numbers and booleans have their NumPy type, and everything else is a Python object.
Values: TypeAlias = NDArray[Any]

# Whole numbers are their own codes if a table with an entry for each is no longer than the
# column, or than this. That spares the sort.
_SMALL_RANGE = 4096
# Polars shares one list of categories among all its columns, which is dear to fetch for a few rows.
_FEW_ROWS = 1000


@dataclass(slots=True)
class Factor:
    """A categorical column. Its codes mean nothing outside these rows.

    Attributes:
        codes: One for each row, from 0 to `count` - 1, or negative where the value is missing.
        take: Gives the values of some codes. A few rows may come with millions of categories, so
            these are converted only when asked for.
        declared: Whether the user put the categories in this order.
    """

    codes: Codes
    count: int
    take: Callable[[Codes], Values]
    declared: bool = False

    def occurring(self, weights: Floats | None, column: str) -> tuple[Codes, Values]:
        """The codes in rows that have weight, in order of first appearance, and their values."""
        if self.codes.dtype.kind == "i" and self.codes.min() < 0:
            _refuse_missing(self.codes < 0, weights, column)
        used = np.asarray(_core.levels_in_order(self.codes, self.count, weights), dtype=np.intp)
        values = self.take(used)
        if values.dtype.kind == "f" and np.isnan(values).any():
            _refuse_missing(np.isin(self.codes, used[np.isnan(values)]), weights, column)
        return used, values

    def first_row(self, code: int, weights: Floats | None) -> int:
        """The first row that has weight and this code."""
        return int(((self.codes == code) & ~_arrays.weightless(weights, len(self.codes))).argmax())


def _refuse_missing(missing: NDArray[np.bool_], weights: Floats | None, column: str) -> None:
    missing &= ~_arrays.weightless(weights, len(missing))
    if missing.any():
        raise ValueError(
            f"{column} has a missing value at row {missing.argmax()}; drop that row, or fill in a "
            "level of its own, such as 'missing'"
        )


def objects(values: list[Any]) -> Values:
    """A one-dimensional array, even of tuples."""
    return np.fromiter(values, dtype=object, count=len(values))


def of_array(column: NDArray[Any]) -> Factor:
    """The factor of a NumPy column of numbers, text or other objects."""
    if column.dtype.kind not in "fiub":
        return _of_objects(column.astype(object, copy=False))
    low, high = column.min().item(), column.max().item()
    if high - low <= max(len(column), _SMALL_RANGE) and -(2**31) < low <= high < 2**31:
        whole = column.astype(np.int64, copy=False)
        if column.dtype.kind != "f" or np.array_equal(whole, column):
            start, dtype = int(low), column.dtype
            codes = whole - start if start else whole
            return Factor(codes, int(high) - start + 1, lambda at: (at + start).astype(dtype))
    values, codes = np.unique(column, return_inverse=True)
    return Factor(codes, len(values), values.take)


def _of_objects(column: NDArray[Any]) -> Factor:
    if pandas := sys.modules.get("pandas"):
        codes, values = pandas.factorize(column)
        return Factor(codes, len(values), values.take)
    listed = column.tolist()
    values = objects(list(dict.fromkeys(listed)))
    missing = (values != values) | np.equal(values, np.array(None))
    code_of = dict(zip(values, np.where(missing, -1, np.arange(len(values))).tolist(), strict=True))
    codes = np.fromiter(map(code_of.__getitem__, listed), dtype=np.int64, count=len(listed))
    return Factor(codes, len(values), values.take)


def of_pandas(column: Any) -> Factor:
    pandas, array = sys.modules["pandas"], column.array
    if isinstance(array, pandas.Categorical):
        return _of_pandas_codes(array.codes, array.categories, declared=True)
    if isinstance(array, pandas.arrays.ArrowExtensionArray):
        return of_arrow(array.__arrow_array__())
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubO":
        return of_array(column.to_numpy())
    return _of_pandas_codes(*pandas.factorize(column), declared=False)


def _of_pandas_codes(codes: Codes, categories: Any, *, declared: bool) -> Factor:
    def convert(index: Any) -> Values:
        values: Values = index.to_numpy(dtype=None if index.dtype.kind in "fiub" else object)
        return values

    if len(categories) <= len(codes):
        return Factor(codes, len(categories), convert(categories).take, declared)
    return Factor(codes, len(categories), lambda at: convert(categories.take(at)), declared)


def of_polars(column: Any) -> Factor:
    polars, dtype = sys.modules["polars"], column.dtype
    is_number = dtype.is_integer() or dtype.is_float() or dtype == polars.Boolean
    if dtype in (polars.Object, polars.Null) or (is_number and not column.null_count()):
        return of_array(column.to_numpy())
    if dtype == polars.Enum:
        values, codes = dtype.categories, column.to_physical()
    elif dtype == polars.Categorical and hasattr(dtype, "categories") and len(column) > _FEW_ROWS:
        values, codes = dtype.categories.to_series(), column.to_physical()
    elif dtype in (polars.String, polars.Categorical):
        column = column.cast(polars.String)
        # A cast to Categorical would add the values to the user's global categories.
        values = column.unique().drop_nulls()
        codes = column.cast(polars.Enum(values)).to_physical()
    else:
        values, codes = column.unique().drop_nulls().sort(), column.rank("dense") - 1

    def convert(some: Any) -> Values:
        array: Values = some.to_numpy() if is_number else objects(some.to_list())
        return array

    if codes.null_count() or codes.dtype == polars.UInt64:
        codes = codes.cast(polars.Int64).fill_null(-1)
    array, declared = codes.to_numpy(), dtype == polars.Enum
    if len(values) <= len(array):
        return Factor(array, len(values), convert(values).take, declared)
    return Factor(array, len(values), lambda at: convert(values.gather(at)), declared)


def of_arrow(column: Any) -> Factor:
    """The factor of an Array, or of a ChunkedArray whose chunks may have their own dictionaries."""
    arrow = sys.modules["pyarrow"]
    chunks = [chunk for chunk in getattr(column, "chunks", [column]) if len(chunk)]
    if arrow.types.is_dictionary(column.type):
        # Encoding the dictionaries end to end unites them, and removes their repeats and nulls.
        shared = all(chunk.dictionary.equals(chunks[0].dictionary) for chunk in chunks[1:])
        entries = [chunk.dictionary for chunk in (chunks[:1] if shared else chunks)]
        values, recodes = _arrow_encoded(entries)
        indices = [chunk.indices for chunk in chunks]
        if not shared or len(values) < len(entries[0]):
            recode = arrow.concat_arrays(recodes)
            starts = np.cumsum([0, *(0 if shared else len(c.dictionary) for c in chunks[:-1])])
            indices = [recode[at:].take(some) for at, some in zip(starts, indices, strict=True)]
    else:
        values, indices = _arrow_encoded(chunks)
    codes = indices[0] if len(indices) == 1 else arrow.concat_arrays(indices)
    if codes.null_count or codes.type == arrow.uint64():
        codes = codes.cast(arrow.int64()).fill_null(-1)

    def take(at: Codes) -> Values:
        some = values.take(at)
        if arrow.types.is_temporal(some.type):
            return objects(some.to_pylist())
        return np.array(some.to_numpy(zero_copy_only=False))

    return Factor(codes.to_numpy(), len(values), take, getattr(column.type, "ordered", False))


def _arrow_encoded(chunks: list[Any]) -> tuple[Any, list[Any]]:
    """The distinct values of some arrays, and the arrays' codes, with nulls where missing."""
    arrow, whole = sys.modules["pyarrow"], sys.modules["pyarrow"].chunked_array(chunks)
    if str(whole.type) in ("string_view", "null"):
        whole = whole.cast(arrow.large_string())  # Arrow cannot `take` from these types.
    encoded = whole.dictionary_encode().chunks or [whole.combine_chunks().dictionary_encode()]
    return encoded[-1].dictionary, [chunk.indices for chunk in encoded]
