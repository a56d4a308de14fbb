"""Data frames, read column by column. No library is imported unless the user has done so.

A library is one subclass of `Frame`, and a line in `wrap`.
"""

from __future__ import annotations

import decimal
import numbers
import sys
from abc import ABC, abstractmethod
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _arrays
from .._arrays import Floats, is_instance

# "objects" are Python objects of any type; a "factor" is text, categories or a dictionary.
Kind: TypeAlias = Literal["number", "objects", "factor", "date", "other"]

_NUMBER_TYPES = (numbers.Real, decimal.Decimal, np.bool_)


class Frame(ABC):
    """What is asked of a frame. Columns go by position, since their names may repeat."""

    names: list[Any]
    rows: int
    # How this library's users turn a factor into numbers.
    encoding: str

    @abstractmethod
    def kind(self, at: int) -> Kind:
        """What a column holds."""

    @abstractmethod
    def dtype(self, at: int) -> object:
        """The library's own type of a column, for messages."""

    @abstractmethod
    def column(self, at: int) -> NDArray[Any]:
        """A column of numbers, with NaN where missing, or of objects; a view where possible."""

    def block(self) -> Any:
        """All columns as one array or sparse matrix, if the library has a quick way; else None."""
        return None

    def numbers(self, at: int, argument: str, weights: Floats | None) -> NDArray[Any]:
        """A column as numbers. Any other is refused by name."""
        kind = self.kind(at)
        if kind == "number":
            return self.column(at)
        if kind == "objects":
            values = self.column(at).astype(object)
            values[_arrays.weightless(weights, self.rows)] = None
            examples = dict(zip(map(type, values), values, strict=True)).values()
            strays = [value for value in examples if not _is_number_or_missing(value)]
            if not strays:
                return _arrays.numeric(values, f"column {self.names[at]!r} of {argument}")
            dated = hasattr(strays[0], "isoformat")
            kind = "factor" if isinstance(strays[0], str | bytes) else "date" if dated else "other"
        remedies = {
            "factor": f"encode it as numbers first, {self.encoding}",
            "date": "convert it to a number, such as the days since a fixed date",
            "other": "convert it to real numbers, or drop it",
        }
        raise ValueError(
            f"column {self.names[at]!r} of {argument} is not numeric but {self.dtype(at)}; "
            f"{remedies[kind]}"
        )

    def matrix(self, argument: str, weights: Floats | None) -> Any:
        """The frame as one array or sparse matrix."""
        shape = self.rows, len(self.names)
        # A file with a header and no rows is read with columns of any type.
        if 0 in shape:
            return np.empty(shape)
        block = self.block()
        if block is not None:
            return block
        columns = [self.numbers(at, argument, weights) for at in range(shape[1])]
        single = all(column.dtype == np.float32 for column in columns)
        return np.array(columns, dtype=np.float32 if single else np.float64).T


def _is_number_or_missing(value: Any) -> bool:
    return value is None or isinstance(value, _NUMBER_TYPES) or _is_pandas_missing(value)


def _is_pandas_missing(value: Any) -> bool:
    return type(value).__name__ in ("NAType", "NaTType")


class PandasFrame(Frame):
    encoding = "for example with OneHotEncoder or pandas.get_dummies"

    def __init__(self, frame: Any) -> None:
        self._frame, self._dtypes = frame, frame.dtypes.tolist()
        self.names, self.rows = frame.columns.tolist(), len(frame)

    def kind(self, at: int) -> Kind:
        dtype = self._dtypes[at]
        name = str(dtype)
        if dtype.kind in "fiub" or name.startswith("decimal"):
            return "number"
        if name in ("object", "null[pyarrow]"):
            return "objects"
        if dtype.kind in "mM" or name.startswith("period"):
            return "date"
        return "other" if dtype.kind == "c" else "factor"

    def dtype(self, at: int) -> object:
        return self._dtypes[at]

    def column(self, at: int) -> NDArray[Any]:
        column = self._frame.iloc[:, at]
        values: NDArray[Any]
        if isinstance(column.dtype, np.dtype) or self.kind(at) == "objects":
            values = column.to_numpy()
        else:
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return values

    def block(self) -> Any:
        dtypes, sparse = set(self._dtypes), sys.modules["pandas"].SparseDtype
        if not all(dtype.kind in "fiub" for dtype in dtypes):
            return None
        if all(isinstance(dtype, np.dtype) for dtype in dtypes):
            return self._frame.to_numpy(dtype=np.result_type(*dtypes))
        if all(isinstance(dtype, sparse) and _is_zero(dtype.fill_value) for dtype in dtypes):
            return self._sparse_block()
        return None

    def _sparse_block(self) -> Any:
        """pandas's own `to_coo` fails on a mix of boolean and float columns."""
        import scipy.sparse

        columns = [column.array for _, column in self._frame.items()]
        values = np.concatenate([column.sp_values for column in columns])
        rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
        starts = np.cumsum([0, *(column.npoints for column in columns)])
        return scipy.sparse.csc_array((values, rows, starts), shape=self._frame.shape)


def _is_zero(value: Any) -> bool:
    return not _is_pandas_missing(value) and bool(value == 0)


class PolarsFrame(Frame):
    encoding = "for example with OneHotEncoder or the frame's to_dummies"

    def __init__(self, frame: Any) -> None:
        self._frame, self._dtypes, self._polars = frame, frame.dtypes, sys.modules["polars"]
        self.names, self.rows = frame.columns, frame.height

    def kind(self, at: int) -> Kind:
        dtype, polars = self._dtypes[at], self._polars
        if dtype.is_numeric() or dtype in (polars.Boolean, polars.Null):
            return "number"
        if dtype == polars.Object:
            return "objects"
        if dtype in (polars.String, polars.Categorical, polars.Enum):
            return "factor"
        return "date" if dtype.is_temporal() else "other"

    def dtype(self, at: int) -> object:
        return self._dtypes[at]

    def column(self, at: int) -> NDArray[Any]:
        column, polars = self._frame.to_series(at), self._polars
        if column.dtype not in (polars.Float64, polars.Float32, polars.Object):
            column = column.cast(polars.Float64)
        values: NDArray[Any] = column.to_numpy()
        return values

    def block(self) -> Any:
        uniform = set(self._dtypes) in ({self._polars.Float64}, {self._polars.Float32})
        return self._frame.to_numpy() if uniform else None


class ArrowFrame(Frame):
    """A Table or a RecordBatch."""

    encoding = "for example with OneHotEncoder on the table's to_pandas()"

    def __init__(self, table: Any) -> None:
        self._table, self._dtypes, self._arrow = table, table.schema.types, sys.modules["pyarrow"]
        self.names, self.rows = table.schema.names, table.num_rows

    def kind(self, at: int) -> Kind:
        dtype, types = self._dtypes[at], self._arrow.types
        tests = types.is_floating, types.is_integer, types.is_boolean, types.is_decimal
        if any(test(dtype) for test in tests) or types.is_null(dtype):
            return "number"
        if types.is_dictionary(dtype) or "string" in str(dtype).partition("<")[0]:
            return "factor"
        return "date" if types.is_temporal(dtype) else "other"

    def dtype(self, at: int) -> object:
        return self._dtypes[at]

    def column(self, at: int) -> NDArray[Any]:
        column = self._table.column(at)
        if not self._arrow.types.is_floating(column.type):
            # A "safe" cast refuses integers above 2⁵³, which NumPy's rounds.
            column = column.cast(self._arrow.float64(), safe=False)
        values: NDArray[Any] = column.to_numpy(zero_copy_only=False)
        return values


def wrap(X: Any, argument: str) -> Frame | None:
    """The `Frame` of a data frame, or None for anything else."""
    if is_instance(X, "pandas", "DataFrame"):
        return PandasFrame(X)
    if is_instance(X, "polars", "DataFrame"):
        return PolarsFrame(X)
    if is_instance(X, "pyarrow", "Table", "RecordBatch"):
        return ArrowFrame(X)
    if isinstance(X, Frame):
        return X
    if is_instance(X, "polars", "LazyFrame"):
        raise TypeError(f"{argument} is a LazyFrame; collect() it, or use fit_batches")
    if is_instance(X, "pyarrow", "RecordBatchReader"):
        raise TypeError(f"{argument} is a RecordBatchReader; read_all() it, or use fit_batches")
    if is_instance(X, "pyarrow.dataset", "Dataset"):
        raise TypeError(f"{argument} is an Arrow Dataset; call to_table(), or use fit_batches")
    return None
