"""Dask collections as runs of rows in which X, y, the weights and the offset stay paired."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _arrays
from .._arrays import has_rows, is_dask, is_instance, wrong_length
from .dask_graphs import in_one_graph, is_array
from .frames import PandasFrame


class DaskPartition(PandasFrame):
    """A partition of a Dask frame, whose refusals give Dask's remedies."""

    encoding = (
        "for example with dask.dataframe.get_dummies(X.categorize()); if it holds numbers, which "
        "Dask stores as text when they come as objects, convert it with astype(float)"
    )

    def __init__(self, frame: Any) -> None:
        super().__init__(frame)
        self.index = frame.index


class Partitions:
    """X's runs of rows, each with the same rows of the other arguments, which may be in memory.

    Attributes:
        parts: For each run, X and then the others, as delayed objects or values.
        lengths: The rows in each run, if they are known.
    """

    def __init__(self, X: Any, others: dict[str, Any]) -> None:
        arguments = {name: _in_memory_if_scalar(values) for name, values in others.items()}
        self._arguments = {"X": X} | arguments
        lazy = {name: values for name, values in self._arguments.items() if is_dask(values)}
        self._blocks, tasks = in_one_graph(self._arguments)
        self._lengths = {name: _known_lengths(values) for name, values in lazy.items()}
        self._per_row = [name for name, values in arguments.items() if has_rows(values)]
        # Columns of one frame share tasks, and their rows need no counting to be paired.
        self._trust_cuts = all(tasks["X"] & tasks.get(name, set()) for name in self._per_row)
        self.lengths = self._lengths["X"]
        count = len(self._blocks["X"])
        same_count = all(len(self._blocks.get(name, ())) == count for name in self._per_row)
        if same_count and len(set(self._lengths.values()) - {None}) <= 1:
            self._pair(self._blocks)
        else:
            self._recut()

    def _pair(self, runs: dict[str, list[Any]]) -> None:
        count = len(runs["X"])
        columns = (runs.get(name, [values] * count) for name, values in self._arguments.items())
        self.parts = list(zip(*columns, strict=True))

    def _recut(self) -> None:
        """Cuts the others where X is cut, after counting the rows where those are not known."""
        import dask

        unknown = [name for name, lengths in self._lengths.items() if lengths is None]
        counts = (tuple(map(dask.delayed(_count), self._blocks[name])) for name in unknown)
        self._lengths |= zip(unknown, dask.compute(*counts), strict=True)
        self.lengths = wanted = self._lengths["X"] or ()
        runs = {"X": self._blocks["X"]}
        for name in self._per_row:
            if name in self._blocks:
                blocks, lengths, cut = self._blocks[name], self._lengths[name], dask.delayed(_cut)
            else:
                blocks = [_sliceable(self._arguments[name], name)]
                lengths, cut = (len(blocks[0]),), _cut
            runs[name] = _runs(name, blocks, lengths or (), wanted, cut)
        self._pair(runs)

    def lazily(self, function: Callable[..., Any]) -> list[Any]:
        """The delayed `function(index, X, *others)` of each run."""
        import dask

        if not self._trust_cuts and None in self._lengths.values():
            self._recut()
        return [dask.delayed(function)(index, *part) for index, part in enumerate(self.parts)]

    def compute(self, function: Callable[..., Any], **options: Any) -> list[Any]:
        """`function(index, X, *others)` of each run, which must not return None.

        As many partitions nearly always means the same cuts, so this checks that as it goes, and
        spends a pass on counting only if it is not so.
        """
        import dask

        def attempt() -> list[Any]:
            call = dask.delayed(_if_same_lengths)
            calls = (call(function, index, *part) for index, part in enumerate(self.parts))
            return list(dask.compute(*calls, **options))

        outcomes = attempt()
        if any(outcome is None for outcome in outcomes):
            self._recut()
            outcomes = attempt()
        self._trust_cuts = True
        return outcomes


def collect(X: Any, others: dict[str, Any]) -> list[Any]:
    """X and the others in memory. Those that are lazy are computed in one graph."""
    import dask

    arguments = {name: _in_memory_if_scalar(values) for name, values in ({"X": X} | others).items()}
    blocks, _ = in_one_graph(arguments)
    for name, computed in zip(blocks, dask.compute(*blocks.values()), strict=True):
        arguments[name] = _concatenate(computed)
    arguments["X"] = partition(arguments["X"]) if is_dask(X) else X
    return list(arguments.values())


def partition(X: Any) -> Any:
    """A computed block of X, ready for `chunks.read`."""
    return DaskPartition(X) if is_instance(X, "pandas", "DataFrame") else X


def _in_memory_if_scalar(values: Any) -> Any:
    """Computes what has no runs of rows, such as a Dask mean or a delayed object."""
    if not is_dask(values):
        return values
    dimensions = getattr(values, "ndim", 0)
    return values if isinstance(dimensions, int) and dimensions > 0 else values.compute()


def _known_lengths(collection: Any) -> tuple[int, ...] | None:
    known = is_array(collection) and not np.isnan(collection.shape[0])
    return collection.chunks[0] if known else None


def _count(block: Any) -> int:
    return int(block.shape[0])


def _if_same_lengths(function: Callable[..., Any], index: int, *part: Any) -> Any:
    lengths = {_count(values) for values in part if has_rows(values)}
    return function(index, *part) if len(lengths) == 1 else None


def _sliceable(values: Any, argument: str) -> Any:
    """An argument in memory, with its mask or its index if it has one."""
    kept = isinstance(values, np.ndarray) or is_instance(values, "pandas", "Series", "DataFrame")
    array = values if kept else _arrays.as_array(values, argument)
    if array.ndim == 0:
        raise TypeError(f"{argument} must have a value for each row, got {type(values).__name__}")
    return array


def _runs(
    argument: str,
    blocks: list[Any],
    lengths: tuple[int, ...],
    wanted: tuple[int, ...],
    cut: Callable[[list[Any], int, int], Any],
) -> list[Any]:
    """`blocks` of these `lengths`, cut again into runs of the `wanted` lengths."""
    if sum(lengths) != sum(wanted):
        raise wrong_length(argument, sum(lengths), sum(wanted))
    if lengths == wanted:
        return blocks
    starts, runs, begin = np.cumsum([0, *lengths]), [], 0
    for length in wanted:
        first = min(int(np.searchsorted(starts, begin, side="right")) - 1, len(blocks) - 1)
        last = max(int(np.searchsorted(starts, begin + length)), first + 1)
        runs.append(cut(blocks[first:last], begin - int(starts[first]), length))
        begin += length
    return runs


def _cut(blocks: list[Any], skip: int, length: int) -> Any:
    whole = _concatenate(blocks)
    return getattr(whole, "iloc", whole)[skip : skip + length]


def _concatenate(blocks: list[Any]) -> Any:
    """Keeps masks, indexes and sparsity. An empty block is left out, as its type may be off."""
    blocks = [block for block in blocks if _count(block)] or blocks[:1]
    if len(blocks) == 1:
        return blocks[0]
    if is_instance(blocks[0], "pandas", "Series", "DataFrame"):
        import pandas

        return pandas.concat(blocks)
    if any(map(_arrays.is_sparse, blocks)):
        import scipy.sparse

        return scipy.sparse.vstack(blocks)
    masked = any(is_instance(block, "numpy.ma", "MaskedArray") for block in blocks)
    library: Any = np.ma if masked else np
    return library.concatenate(blocks)
