"""Turning what users pass into arrays that the extension reads in place."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _frames

Floats: TypeAlias = NDArray[np.float64]
Data: TypeAlias = tuple[object, Floats, Floats | None, Floats | None]

_FLOAT64, _FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)


@dataclass(slots=True)
class Matrix:
    """`stored` is an array, `(bytes, kind, big_endian)` or `(columns, indptr, indices, values)`."""

    stored: object
    rows: int
    columns: int
    names: list[Any] | None = None

    def outline(self) -> Matrix:
        """The shape and names alone."""
        return Matrix(None, self.rows, self.columns, self.names)


def matrix(X: Any, argument: str = "X", *, empty_ok: bool = False) -> Matrix:
    """A dense or sparse matrix. An array of numbers, or a CSR matrix of floats, is not copied."""
    names = None
    if type(X) is not np.ndarray:
        if _frames.is_frame(X):
            names, X = list(X.columns), _frames.values(X, argument)
        if not is_sparse(X):
            X = as_array(X, argument)
    shape = X.shape
    if len(shape) != 2:
        raise ValueError(
            f"{argument} must have 2 dimensions, got shape {shape}. Reshape your data with "
            f"{argument}.reshape(-1, 1) for one column, or {argument}.reshape(1, -1) for one row"
        )
    if shape[1] == 0 or (shape[0] == 0 and not empty_ok):
        what = "feature(s)" if shape[1] == 0 else "sample(s)"
        raise ValueError(
            f"{argument} is empty: 0 {what} (shape={shape}) while a minimum of 1 is required."
        )
    stored = _dense(X, argument) if isinstance(X, np.ndarray) else _sparse(X, argument)
    return Matrix(stored, shape[0], shape[1], names)


def floats(values: Any, argument: str, dimensions: tuple[int, ...] = (1,)) -> Floats:
    """A C-ordered float64 array with one of these numbers of dimensions."""
    array = values if type(values) is np.ndarray else as_array(values, argument)
    if array.ndim not in dimensions:
        wanted = " or ".join(map(str, dimensions))
        raise ValueError(f"{argument} must have {wanted} dimension(s), got shape {array.shape}")
    if array.dtype is _FLOAT64 and array.flags.c_contiguous and array.flags.aligned:
        return array
    with np.errstate(over="ignore"):
        return np.array(_numeric(array, argument), dtype=np.float64, order="C")


def data(X: Matrix, y: Floats, sample_weight: Any, offset: Any) -> Data:
    """A dataset for the extension. A single number stands for the same in every row."""
    if sample_weight is not None:
        sample_weight = per_row(sample_weight, "sample_weight", X.rows, (1,))
    if offset is not None:
        offset = per_row(offset, "offset", X.rows, (1, 2))
    return X.stored, y, sample_weight, offset


def per_row(values: Any, argument: str, rows: int, dimensions: tuple[int, ...]) -> Floats:
    if isinstance(values, int | float | np.number):
        values = np.full(rows, values)
    return floats(values, argument, dimensions)


def is_sparse(X: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(X))


def as_array(values: Any, argument: str) -> NDArray[Any]:
    if values is None or is_sparse(values):
        raise TypeError(f"{argument} must be a dense array of numbers, got {type(values).__name__}")
    masked = sys.modules.get("numpy.ma")
    if masked is not None and masked.is_masked(values):
        row = np.argwhere(np.atleast_1d(values.mask))[0, 0]
        raise ValueError(f"{argument} has a masked value at row {row}; drop it or fill it in")
    try:
        return np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{argument} is not a rectangular array: {error}") from None


def _numeric(array: NDArray[Any], argument: str) -> NDArray[Any]:
    """The array itself if it holds real numbers, or its objects as floats."""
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
    # A list that mixes numbers and text arrives as all text, so look for the real culprit.
    for index, value in np.ndenumerate(array):
        try:
            float(np.nan if value is None else value)
        except (TypeError, ValueError, OverflowError) as error:
            place = ", ".join(
                f"{axis} {at}" for axis, at in zip(("row", "column"), index, strict=False)
            )
            if isinstance(value, str | bytes):
                raise ValueError(
                    f"{argument} has the text {str(value)!r} at {place}; {_frames.ENCODE}"
                ) from None
            if type(value).__name__ == "NAType":
                raise ValueError(
                    f"{argument} has a missing value (NaN) at {place}; drop it or fill it in"
                ) from None
            raised = TypeError if isinstance(error, TypeError) else ValueError
            raise raised(f"{argument} has no number at {place}: {error}") from None
    raise ValueError(f"{argument} holds numbers as text; convert them with astype(float)")


def _dense(X: NDArray[Any], argument: str) -> object:
    if X.dtype is _FLOAT64 and X.flags.carray:
        return X
    X = _numeric(X, argument)
    size = X.itemsize
    whole_steps = X.strides[0] % size == 0 and X.strides[1] % size == 0
    if X.dtype in (_FLOAT64, _FLOAT32) and X.flags.aligned and whole_steps:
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
    values = _numeric(values, argument)
    single = values.dtype == _FLOAT32 or values.itemsize <= 2
    return (
        X.shape[1],
        np.require(indptr, index, ["C", "A"]),
        np.require(indices, index, ["C", "A"]),
        np.require(values, _FLOAT32 if single else _FLOAT64, ["C", "A"]),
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
