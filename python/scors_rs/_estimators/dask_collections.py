"""Fitting and predicting on Dask arrays and data frames.

Every task is a pure function of one partition, and results are merged in a fixed tree, so a task
that is run again after a worker's death changes nothing.
"""

from __future__ import annotations

import copy
import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from .. import _arrays, _core
from .._arrays import Matrix
from .._run import Show
from . import targets
from .batches import located
from .targets import Labels

_FAN_IN = 8
_Method = TypeVar("_Method", bound=Callable[..., Any])


def is_dask(X: Any) -> bool:
    return "dask" in sys.modules and hasattr(type(X), "__dask_graph__") and hasattr(X, "to_delayed")


def _is_array(collection: Any) -> bool:
    return hasattr(type(collection), "rechunk")


def _blocks(collection: Any) -> list[Any]:
    """One delayed object for each run of rows."""
    if _is_array(collection) and any(count > 1 for count in collection.numblocks[1:]):
        collection = collection.rechunk(dict.fromkeys(range(1, collection.ndim), -1))
    return (
        list(np.ravel(collection.to_delayed()))
        if _is_array(collection)
        else collection.to_delayed()
    )


def _known_lengths(collection: Any) -> tuple[int, ...] | None:
    known = _is_array(collection) and not np.isnan(collection.shape[0])
    return collection.chunks[0] if known else None


def _lengths(collection: Any) -> tuple[int, ...]:
    import dask

    counts = (dask.delayed(_count)(block) for block in _blocks(collection))
    return _known_lengths(collection) or dask.compute(*counts)


def _count(block: Any) -> int:
    return int(block.shape[0])


def _aligned(values: Any, argument: str, X: Any, count: int) -> list[Any]:
    """`values` cut into the `count` runs of rows that X has."""
    import dask

    if values is None or isinstance(values, int | float):
        return [values] * count
    if is_dask(values):
        blocks, own, wanted = _blocks(values), _known_lengths(values), _known_lengths(X)
        if len(blocks) == count and (own == wanted or (own is None and wanted is None)):
            return blocks
        lengths = _lengths(values)
    else:
        blocks = [_arrays.as_array(values, argument)]
        lengths = (len(blocks[0]),)
    wanted = _lengths(X)
    if sum(lengths) != sum(wanted):
        raise ValueError(f"{argument} has {sum(lengths)} rows but X has {sum(wanted)}")
    starts, runs, begin = np.cumsum([0, *lengths]), [], 0
    for length in wanted:
        first = min(int(np.searchsorted(starts, begin, side="right")) - 1, len(blocks) - 1)
        last = max(int(np.searchsorted(starts, begin + length)), first + 1)
        cut = blocks[first:last], begin - starts[first], length
        runs.append(dask.delayed(_cut)(*cut) if is_dask(values) else _cut(*cut))
        begin += length
    return runs


def _cut(blocks: list[Any], skip: int, length: int) -> Any:
    whole = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    return np.asarray(whole)[skip : skip + length]


def _describe(index: int, X: Any, y: Any, classify: bool) -> tuple[Matrix, Labels | None]:
    with located(f"partition {index}"):
        rows = _arrays.matrix(X, empty_ok=True).outline()
        classes = targets.distinct(targets.column(y)) if classify else None
        if classes is not None:
            targets.refuse_continuous(classes)
        return rows, classes


def _visit(
    message: _core.Task | tuple[int, int, int], classes: Labels | None, index: int, *part: Any
) -> _core.Survey | _core.Partial:
    """Runs a task on one partition, or surveys it given (seed, columns, rows in all)."""
    X, y, sample_weight, offset = part
    outcome = (
        _core.Partial.empty() if isinstance(message, _core.Task) else _core.Survey.empty(*message)
    )
    if X.shape[0] == 0:
        return outcome
    with located(f"partition {index}"):
        rows = _arrays.matrix(X)
        responses = targets.responses(targets.column(y), classes)
        # Dask runs partitions side by side, so each gets one thread.
        data, run = _arrays.data(rows, responses, sample_weight, offset), (1, None, rows.names)
        if isinstance(message, _core.Task):
            return message.run(data, run)
        cast(_core.Survey, outcome).add(data, index, run)
    return outcome


def _merge(first: Any, *rest: Any) -> Any:
    total = copy.copy(first)
    for other in rest:
        total.merge(other)
    return total


class Partitions:
    unit = "round"

    def __init__(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> None:
        if y is None or X.ndim != 2:
            raise ValueError("a Dask fit needs a two-dimensional X, and y")
        blocks = _blocks(X)
        others = {"y": y, "sample_weight": sample_weight, "offset": offset}
        aligned = [_aligned(values, name, X, len(blocks)) for name, values in others.items()]
        self._parts, self._rounds = list(zip(blocks, *aligned, strict=True)), 0

    def survey(
        self, seed: int, classify: bool, show: Show | None
    ) -> tuple[_core.Survey, Matrix, Labels | None]:
        """One round for the sizes and classes, and one for each partition's share of the sample."""
        import dask

        describe = dask.delayed(_describe)
        calls = (describe(i, X, y, classify) for i, (X, y, *_) in enumerate(self._parts))
        shapes, found = zip(*dask.compute(*calls), strict=True)
        total = sum(shape.rows for shape in shapes)
        if total == 0:
            raise ValueError("X is empty; it needs at least one row")
        classes = targets.union(found) if classify else None
        self._rounds += 1
        return self._round((seed, shapes[0].columns, total), classes, show), shapes[0], classes

    def run(self, task: _core.Task, classes: Labels | None, show: Show | None) -> _core.Partial:
        return cast(_core.Partial, self._round(task, classes, show))

    def _round(self, message: Any, classes: Labels | None, show: Show | None) -> Any:
        import dask

        shared = dask.delayed(message, traverse=False)
        level = [
            dask.delayed(_visit)(shared, classes, i, *part) for i, part in enumerate(self._parts)
        ]
        while len(level) > 1:
            groups = range(0, len(level), _FAN_IN)
            level = [dask.delayed(_merge)(*level[at : at + _FAN_IN]) for at in groups]
        outcome = level[0].compute()
        self._rounds += 1
        if show:
            show(self._rounds, None)
        return outcome


def _predict_block(model: Any, name: str, X: Any, offset: Any) -> Any:
    return getattr(model, name)(X, offset)


def blockwise(method: _Method) -> _Method:
    """Makes a prediction method return a lazy Dask array when it is given a Dask collection."""

    @functools.wraps(method)
    def predict(self: Any, X: Any, offset: Any = None) -> Any:
        if not is_dask(X):
            return method(self, X, offset)
        import dask
        import dask.array

        # A prediction for no rows checks the columns now, and gives the shape and type.
        empty = method(self, np.empty((0, X.shape[1])) if _is_array(X) else X._meta)
        blocks, model = _blocks(X), dask.delayed(copy.copy(self), traverse=False)
        offsets = _aligned(offset, "offset", X, len(blocks))
        lengths = _known_lengths(X) or [np.nan] * len(blocks)
        calls = (
            dask.delayed(_predict_block)(model, method.__name__, block, shift)
            for block, shift in zip(blocks, offsets, strict=True)
        )
        return dask.array.concatenate(
            [
                dask.array.from_delayed(call, (length, *empty.shape[1:]), meta=empty)
                for call, length in zip(calls, lengths, strict=True)
            ]
        )

    return cast(_Method, predict)
