"""Responses and class labels."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import DataConversionWarning

from .. import _arrays
from .._arrays import Data, Floats, is_missing
from .._input.chunks import Chunk
from . import class_weights
from .class_weights import ClassWeight

Labels: TypeAlias = NDArray[Any]


def required(y: Any) -> Any:
    if y is None:
        raise ValueError("the estimator requires y to be passed, but the target y is None")
    return y


def column(y: Any) -> Labels:
    """`y` as a one-dimensional array."""
    array = y if type(y) is np.ndarray else _arrays.as_array(y, "y")
    if array.ndim == 2 and array.shape[1] == 1:
        message = "A column-vector y was passed when a 1d array was expected; use y.ravel()"
        warnings.warn(message, DataConversionWarning, stacklevel=5)
        return array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"y should be a 1d array, got shape {array.shape}; fit one at a time")
    return array


def _refuse_missing(y: Labels, start: int = 0) -> None:
    for row, label in enumerate(y, start):
        if is_missing(label) or (isinstance(label, numbers.Real) and np.isinf(float(label))):
            raise ValueError(f"y is missing, NaN or infinity at row {row}; drop that row")


def distinct(y: Labels) -> Labels:
    """The sorted labels that occur."""
    kind = y.dtype.kind
    if kind == "c":
        raise ValueError("Complex data not supported: y must hold class labels")
    if kind == "O":
        try:
            found = set(y.tolist())
        except TypeError as error:
            raise TypeError(f"y must hold one hashable label in each row: {error}") from None
        if any(map(is_missing, found)):
            _refuse_missing(y)
        return _sorted_objects(found)
    if kind in "fiub" and len(y) > 0:
        ends = np.array([y.min(), y.max()])
        if not np.isfinite(ends).all():
            _refuse_missing(y)
        # Two classes are the usual case, and need no sort.
        if np.count_nonzero(y == ends[0]) + np.count_nonzero(y == ends[1]) == len(y):
            return ends
    classes: Labels = np.unique(y)
    if kind in "mM" and np.isnat(classes).any():
        _refuse_missing(y)
    return classes


def _sorted_objects(labels: Iterable[Any]) -> Labels:
    try:
        ordered = sorted(labels)
    except TypeError:
        ordered = sorted(labels, key=lambda label: (type(label).__name__, repr(label)))
    return np.fromiter(ordered, dtype=object, count=len(ordered))


def union(parts: Iterable[Labels]) -> Labels:
    """The sorted labels in any of `parts`."""
    found = [part for part in parts if len(part)]
    if len({part.dtype.kind in "fiub" for part in found}) > 1:
        found = [part.astype(object) for part in found]
    return distinct(np.concatenate(found)) if found else np.empty(0)


def declared(classes: Any, known: Labels | None) -> Labels:
    """The sorted `classes` of a stream, which must be the `known` ones if there are any."""
    if known is not None:
        listed = classes if isinstance(classes, list) else np.ravel(classes).tolist()
        if listed == known.tolist():
            return known
    found = distinct(column(list(classes) if isinstance(classes, set | range) else classes))
    if known is not None and found.tolist() != known.tolist():
        raise ValueError(
            f"classes={found.tolist()} is not the same as on the first call, "
            f"{known.tolist()}; pass those, or start again with sklearn.clone"
        )
    return found if known is None else known


def refuse_continuous(classes: Labels) -> None:
    if classes.dtype.kind == "f" and np.any(classes != np.round(classes)):
        raise ValueError(
            "Unknown label type: y is continuous, and a classifier needs classes; use GLMRegressor"
        )


def encode(y: Labels, classes: Labels) -> Floats:
    """Each label's position in `classes`."""
    if len(y) == 1 and y.dtype.kind != "O" and (label := y.item()) in (listed := classes.tolist()):
        return np.array([float(listed.index(label))])
    numeric = y.dtype.kind in "fiub" and classes.dtype.kind in "fiub"
    if len(y) > 16 and numeric and len(classes) == 2:
        second = y == classes[1]
        if np.count_nonzero(second) + np.count_nonzero(y == classes[0]) == len(y):
            return np.asarray(second, dtype=np.float64)
    elif len(y) > 16 and (numeric or y.dtype.kind == classes.dtype.kind != "O"):
        order = np.argsort(classes)
        at = order[np.searchsorted(classes[order][:-1], y)]
        if np.array_equal(classes[at], y):
            return at.astype(np.float64)
    codes = {label: code for code, label in enumerate(classes.tolist())}
    labels = y.tolist()
    try:
        return np.array([codes[label] for label in labels], dtype=np.float64)
    except (KeyError, TypeError):
        distinct(y)
        row = next(row for row, label in enumerate(labels) if label not in codes)
        raise ValueError(
            f"y has the label {labels[row]!r} at row {row}, which is not among the classes "
            f"{classes.tolist()[:20]}; every class must be known from the first call"
        ) from None


def filled(chunk: Chunk) -> Labels | None:
    """The labels, with those of weight zero replaced by one that counts; None if none counts.

    A replacement keeps the row numbers in messages right, which dropping the rows would not.
    """
    y = chunk.y = column(chunk.y)
    if chunk.weights is None or chunk.weights.all():
        return y
    skipped = chunk.weightless()
    if skipped.all():
        return None
    first = int(skipped.argmin())
    if first:
        # Were this label missing, its copies in earlier rows would be blamed.
        _refuse_missing(y[first : first + 1], first)
    return y[np.where(skipped, first, np.arange(len(y)))]


def classes_in(chunk: Chunk) -> Labels:
    """The sorted labels of the rows that have weight."""
    y = filled(chunk)
    classes = np.empty(0) if y is None else distinct(y)
    refuse_continuous(classes)
    return classes


def dataset(chunk: Chunk, classes: Labels | None, class_weight: ClassWeight = None) -> Data:
    """What the extension fits: a regressor's numbers, or a classifier's codes."""
    if classes is None:
        return chunk.data(_arrays.floats(column(chunk.y), "y", (1,), chunk.weights))
    y = filled(chunk)
    codes = np.zeros(chunk.X.rows) if y is None else encode(y, classes)
    if chunk.weights is not None:
        # Every pass over batches must give a row the same code, however they are cut.
        codes[chunk.weights == 0] = 0
    if class_weight is not None:
        weights = class_weights.applied(class_weight, codes, classes, chunk.weights)
        chunk = replace(chunk, weights=weights)
    return chunk.data(codes)


def class_totals(chunk: Chunk) -> class_weights.Table:
    """The weight of each class's rows."""
    classes = classes_in(chunk)
    return class_weights.totals(dataset(chunk, classes)[1], classes, chunk.weights)
