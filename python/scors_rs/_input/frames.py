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
from .._locks import cached
from . import factors
from .factors import Factor

# "objects" are Python objects of any type; a "factor" is text, categories or a dictionary.
Kind: TypeAlias = Literal["number", "objects", "factor", "date", "other"]

_NUMBER_TYPES = (numbers.Real, decimal.Decimal, np.bool_)
# Up to this many rows, a copy into one array costs less than fetching the columns one by one.
_FEW_ROWS = 4096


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

    @abstractmethod
    def _factor(self, at: int) -> Factor:
        """A column of any kind as a factor, by the library's own fastest way."""

    def block(self) -> Any:
        """Numeric columns as one array or sparse matrix, if that is cheap; else None."""
        return None

    def is_factor(self, at: int, weights: Floats | None) -> bool:
        """Whether a column holds text or categories. Objects are judged by the rows with weight."""
        kind = self.kind(at)
        if kind != "objects":
            return kind == "factor"
        values, skipped = self.column(at), _arrays.weightless(weights, self.rows)
        if skipped.any() and not skipped.all():
            values = values[~skipped]
        if isinstance(values[0], str):
            return True
        return any(issubclass(found, str | bytes) for found in set(map(type, values)))

    def factor(self, at: int, argument: str) -> Factor:
        column = f"column {self.names[at]!r} of {argument}"
        if self.kind(at) == "other":
            raise ValueError(f"{column} is {self.dtype(at)}, and cannot be a factor; drop it")
        try:
            return self._factor(at)
        except TypeError as error:
            raise TypeError(f"{column} must hold one hashable level in each row: {error}") from None

    def numbers(self, at: int, argument: str, weights: Floats | None) -> NDArray[Any]:
        """A column as numbers of a type that the extension reads. Any other is refused by name."""
        kind = self.kind(at)
        if kind == "number":
            values = self.column(at)
            if values.dtype.isnative and values.dtype.char not in "eg":
                return values
            with np.errstate(over="ignore"):
                return values.astype(np.float64)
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
            "factor": self.text_remedy(),
            "date": "convert it to a number, such as the days since a fixed date, or to fit each "
            "date as a level name it in an estimator's categorical",
            "other": "convert it to real numbers, or drop it",
        }
        raise ValueError(
            f"column {self.names[at]!r} of {argument} is not numeric but {self.dtype(at)}; "
            f"{remedies[kind]}"
        )

    def text_remedy(self) -> str:
        return (
            "use GLMRegressor or GLMClassifier, which take factors, or encode it as numbers first, "
            f"{self.encoding}"
        )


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
        if hasattr(dtype, "pyarrow_dtype"):
            return _arrow_kind(dtype.pyarrow_dtype)
        if dtype.kind in "fiub":
            return "number"
        if dtype.name == "object":
            return "objects"
        if dtype.kind in "mM" or dtype.name.startswith("period"):
            return "date"
        return "other" if dtype.kind == "c" else "factor"

    @cached
    def _columns(self) -> list[Any]:
        return [column for _, column in self._frame.items()]

    def _factor(self, at: int) -> Factor:
        return factors.of_pandas(self._columns[at])

    def dtype(self, at: int) -> object:
        return self._dtypes[at]

    def column(self, at: int) -> NDArray[Any]:
        column = self._columns[at]
        values: NDArray[Any]
        if isinstance(column.dtype, np.dtype):
            values = column.to_numpy()
        elif hasattr(column.dtype, "pyarrow_dtype"):
            values = _arrow_numbers(column.array.__arrow_array__())
        else:
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return values

    def block(self) -> Any:
        dtypes, sparse = set(self._dtypes), sys.modules["pandas"].SparseDtype
        if not all(dtype.kind in "fiub" for dtype in dtypes):
            return None
        if all(isinstance(dtype, np.dtype) for dtype in dtypes):
            cheap = self.rows <= _FEW_ROWS or (len(dtypes) == 1 and self._is_one_block())
            return self._frame.to_numpy(dtype=np.result_type(*dtypes)) if cheap else None
        if all(isinstance(dtype, sparse) and _is_zero(dtype.fill_value) for dtype in dtypes):
            return self._sparse_block()
        return None

    def _is_one_block(self) -> bool:
        row, column = self._frame.iloc[:1].to_numpy(), self._frame.iloc[:, 0].to_numpy()
        return np.may_share_memory(row, column)

    def _sparse_block(self) -> Any:
        """pandas's own `to_coo` fails on a mix of boolean and float columns."""
        import scipy.sparse

        columns = [column.array for column in self._columns]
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
        integers = polars.Int8, polars.Int16, polars.Int32, polars.Int64, polars.Boolean
        unsigned = polars.UInt8, polars.UInt16, polars.UInt32, polars.UInt64
        as_it_is = column.dtype in (polars.Float64, polars.Float32, polars.Object) or (
            column.dtype in (*integers, *unsigned) and not column.null_count()
        )
        if not as_it_is:
            column = column.cast(polars.Float64)
        values: NDArray[Any] = column.to_numpy()
        return values

    def block(self) -> Any:
        uniform = set(self._dtypes) in ({self._polars.Float64}, {self._polars.Float32})
        try:
            return self._frame.to_numpy(allow_copy=self.rows <= _FEW_ROWS) if uniform else None
        except RuntimeError:
            return None

    def _factor(self, at: int) -> Factor:
        return factors.of_polars(self._frame.to_series(at))


class ArrowFrame(Frame):
    """A Table or a RecordBatch."""

    encoding = "for example with OneHotEncoder on the table's to_pandas()"

    def __init__(self, table: Any) -> None:
        self._table, self._dtypes = table, table.schema.types
        self.names, self.rows = table.schema.names, table.num_rows

    def kind(self, at: int) -> Kind:
        return _arrow_kind(self._dtypes[at])

    def dtype(self, at: int) -> object:
        return self._dtypes[at]

    def column(self, at: int) -> NDArray[Any]:
        return _arrow_numbers(self._table.column(at))

    def _factor(self, at: int) -> Factor:
        return factors.of_arrow(self._table.column(at))


def _arrow_kind(dtype: Any) -> Kind:
    types = sys.modules["pyarrow"].types
    tests = types.is_floating, types.is_integer, types.is_boolean, types.is_decimal
    if any(test(dtype) for test in tests) or types.is_null(dtype):
        return "number"
    if types.is_dictionary(dtype) or "string" in str(dtype).partition("<")[0]:
        return "factor"
    return "date" if types.is_temporal(dtype) else "other"


def _arrow_numbers(column: Any) -> NDArray[Any]:
    arrow = sys.modules["pyarrow"]
    whole = arrow.types.is_integer(column.type) or arrow.types.is_boolean(column.type)
    if not (arrow.types.is_floating(column.type) or (whole and not column.null_count)):
        # A "safe" cast refuses integers above 2⁵³, which NumPy's rounds.
        column = column.cast(arrow.float64(), safe=False)
    values: NDArray[Any] = column.to_numpy(zero_copy_only=False)
    return values


class ArrayFrame(Frame):
    """A NumPy array of which some columns are factors. Its names are its positions."""

    def __init__(self, array: NDArray[Any]) -> None:
        self._array, self.names, self.rows = array, list(range(array.shape[1])), len(array)

    def kind(self, at: int) -> Kind:
        kind = self._array.dtype.kind
        return "number" if kind in "fiub" else "objects" if kind in "OUST" else "other"

    def dtype(self, at: int) -> object:
        return self._array.dtype

    def column(self, at: int) -> NDArray[Any]:
        return self._array[:, at]

    def _factor(self, at: int) -> Factor:
        return factors.of_array(self._array[:, at])

    def is_factor(self, at: int, weights: Floats | None) -> bool:
        return False

    def text_remedy(self) -> str:
        return "convert it to numbers, or add its position to categorical"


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
