"""X as a dense matrix, a sparse one or a list of columns, which the extension reads in place."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _arrays
from .._arrays import FLOAT32, FLOAT64, Floats
from . import dask_blocks, frames
from .dask_graphs import is_array
from .factors import Factor
from .roles import NO_ROLES, Roles


@dataclass(slots=True)
class Matrix:
    """The rows of X.

    Attributes:
        stored: An array, `(bytes, kind, big_endian)`, `(columns, indptr, indices, values)`, or
            `(rows, numeric columns, coded factors)`.
        factors: By position, the columns that a `Coding` has yet to add to `stored`.
    """

    stored: Any
    rows: int
    columns: int
    names: list[Any] | None = None
    factors: dict[int, Factor] | None = None

    def outline(self) -> Matrix:
        """The shape and names alone."""
        return replace(self, stored=None, factors=None)

    def zeroed(self, rows: NDArray[np.bool_]) -> Matrix:
        """A copy with zeros in the numeric columns of these rows."""
        return replace(self, stored=_zeroed(self.stored, rows))

    def refuse_empty(self, argument: str = "X") -> None:
        if self.rows == 0 or self.columns == 0:
            what = "sample(s)" if self.rows == 0 else "feature(s)"
            raise ValueError(
                f"{argument} is empty: 0 {what} (shape={(self.rows, self.columns)}) while a "
                "minimum of 1 is required."
            )


def _zeroed(stored: Any, rows: NDArray[np.bool_]) -> Any:
    if isinstance(stored, list):
        return [np.where(rows, 0, column) for column in stored]
    if isinstance(stored, np.ndarray):
        return np.where(rows[:, None], 0, stored)
    if isinstance(stored[0], np.ndarray):
        encoded, *encoding = stored
        return np.where(rows[:, None, None], 0, encoded), *encoding
    if len(stored) == 3:
        count, numeric, factors = stored
        return count, _zeroed(numeric, rows), factors
    columns, indptr, indices, values = stored
    values = values.copy()
    values[indptr[0] : indptr[-1]][np.repeat(rows, np.diff(indptr))] = 0
    return columns, indptr, indices, values


def read(
    X: Any,
    argument: str = "X",
    *,
    empty_ok: bool = False,
    weights: Floats | None = None,
    roles: Roles | None = None,
) -> Matrix:
    """Numbers are not copied, in an array, a CSR matrix of floats or the columns of a frame.

    `empty_ok` allows no rows. Factors are refused unless there are `roles`, which may be empty.
    """
    given, names = X, None
    has_roles = roles is not NO_ROLES and roles is not None and any(roles)
    if type(X) is not np.ndarray:
        if _arrays.is_dask(X):
            X, *_ = dask_blocks.collect(X, {})
        frame = frames.wrap(X, argument)
        if frame is not None:
            names = frame.names
            if not (frame.rows and names):
                # A file with a header and no rows is read with columns of any type.
                X = np.empty((frame.rows, len(names)))
            elif has_roles or (X := frame.block()) is None:
                return _by_column(frame, names, argument, weights, roles)
        elif not _arrays.is_sparse(X):
            X = _arrays.as_array(X, argument, weights)
            if has_roles and X.dtype.kind in "US" and isinstance(given, list | tuple):
                X = np.array(given, dtype=object)  # NumPy has turned the numbers into text too.
        elif has_roles:
            raise ValueError(
                f"{argument} is a sparse matrix, whose columns cannot be factors; pass a data "
                "frame or a dense array, or fit without categorical and absorb"
            )
    shape = X.shape
    if has_roles and len(shape) == 2 and 0 not in shape:
        return _by_column(frames.ArrayFrame(X), None, argument, weights, roles)
    if len(shape) != 2:
        if shape == (0,) and empty_ok:
            return Matrix(np.empty((0, 0)), 0, 0)
        raise _wrong_dimensions(given, shape, argument)
    stored = _dense(X, argument, weights) if isinstance(X, np.ndarray) else _sparse(X, argument)
    matrix = Matrix(stored, shape[0], shape[1], names)
    if 0 in shape and not (empty_ok and shape[0] == 0):
        matrix.refuse_empty(argument)
    return matrix


def _by_column(
    frame: frames.Frame,
    names: list[Any] | None,
    argument: str,
    weights: Floats | None,
    roles: Roles | None,
) -> Matrix:
    columns = len(frame.names)
    named = set() if roles is None else roles.positions(names, columns)
    numeric, factors = [], {}
    for at in range(columns):
        if at in named or (roles is not None and frame.is_factor(at, weights)):
            factors[at] = frame.factor(at, argument)
        else:
            numeric.append(frame.numbers(at, argument, weights))
    return Matrix((frame.rows, numeric, []), frame.rows, columns, names, factors)


def outline_of_dask(X: Any) -> Matrix:
    """The columns of a Dask collection, which are known without computing it."""
    dimensions = getattr(X, "ndim", None)
    if not isinstance(dimensions, int):
        raise TypeError(f"X must be a Dask array or data frame, got {type(X).__name__}")
    if dimensions != 2:
        raise _wrong_dimensions(X, X.shape if is_array(X) else ("rows",))
    if not is_array(X):
        return Matrix(None, 0, len(X.columns), X.columns.tolist())
    if np.isnan(X.shape[1]):
        raise ValueError("X has an unknown number of columns; call X.compute_chunk_sizes()")
    return Matrix(None, 0, X.shape[1])


def _wrong_dimensions(X: Any, shape: tuple[Any, ...], argument: str = "X") -> ValueError:
    if hasattr(X, "to_frame"):
        remedy = f"{argument}.to_frame() for one column, or select one row as a frame"
    elif _arrays.is_instance(X, "pyarrow", "Array", "ChunkedArray"):
        remedy = "table.select([name]) for one column"
    else:
        array = argument if hasattr(X, "reshape") else f"np.array({argument})"
        remedy = f"{array}.reshape(-1, 1) for one column, or {array}.reshape(1, -1) for one row"
    return ValueError(
        f"{argument} must have 2 dimensions, got shape {shape}. Reshape your data with {remedy}"
    )


def _dense(X: NDArray[Any], argument: str, weights: Floats | None) -> object:
    if X.dtype is FLOAT64 and X.flags.carray:
        return X
    X = _arrays.numeric(X, argument, weights)
    size = X.itemsize
    whole_steps = X.strides[0] % size == 0 and X.strides[1] % size == 0
    if X.dtype in (FLOAT64, FLOAT32) and X.flags.aligned and whole_steps:
        return X
    if size > 8:
        with np.errstate(over="ignore"):
            return X.astype(np.float64)
    big_endian = X.dtype.str[0] == ">"
    return X[..., np.newaxis].view(np.uint8), X.dtype.kind, big_endian


def _sparse(X: Any, argument: str) -> object:
    if X.format != "csr":
        X = _to_csr(X, argument)
    parts = [np.asarray(part) for part in (X.indptr, X.indices, X.data)]
    indptr, indices, values = parts
    shaped = all(part.ndim == 1 for part in parts) and len(indptr) == X.shape[0] + 1
    if not shaped or indptr.dtype.kind not in "iu" or indices.dtype.kind not in "iu":
        raise _malformed(argument, "its index arrays have the wrong shape or type")
    index = np.int32 if indptr.dtype == indices.dtype == np.int32 else np.int64
    values = _arrays.numeric(values, argument)
    single = values.dtype == FLOAT32 or values.itemsize <= 2
    return (
        X.shape[1],
        np.require(indptr, index, ["C", "A"]),
        np.require(indices, index, ["C", "A"]),
        np.require(values, FLOAT32 if single else FLOAT64, ["C", "A"]),
    )


def _to_csr(X: Any, argument: str) -> Any:
    """SciPy's conversions trust the structure and can crash on a bad one, so check a twin first."""
    try:
        if X.format in ("csc", "bsr"):
            X = type(X)((X.data, X.indices, X.indptr), shape=X.shape)
            X.check_format(full_check=True)
            if np.any(X.indptr[1:] < X.indptr[:-1]):
                raise ValueError("indptr decreases")
        elif X.format == "coo":
            X = type(X)((X.data, (X.row, X.col)), shape=X.shape)
        return X.tocsr()
    except (ValueError, IndexError) as error:
        raise _malformed(argument, str(error)) from None


def _malformed(argument: str, fault: str) -> ValueError:
    return ValueError(f"{argument} is a malformed sparse matrix: {fault}; build it again")
