"""One Dask graph for X and the arguments that go with it, so that they share each shuffle."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .. import _run
from .._arrays import has_rows, is_dask

# The tasks that deliver a partition's rows in an order that changes from one run to the next.
_SHUFFLE = re.compile("diskshuffle|p2pshuffle|hashjoinp2p")


def is_array(collection: Any) -> bool:
    return is_dask(collection) and hasattr(type(collection), "rechunk")


def in_one_graph(arguments: dict[str, Any]) -> tuple[dict[str, list[Any]], dict[str, set[str]]]:
    """Each collection's delayed runs of rows, and the names of the tasks behind them.

    Dask optimises a collection by itself, which would repeat a step that X and y share, such as a
    shuffle, with another row order for each. So those that share tasks are optimised as one, or not
    at all. The gain from optimising is that a file is read for the wanted columns only.
    """
    import dask

    lazy = {name: values for name, values in arguments.items() if is_dask(values)}
    blocks = {name: _delayed(values, optimise=False) for name, values in lazy.items()}
    tasks = {name: _task_names(runs[0]) for name, runs in blocks.items()}
    _check_shuffles(arguments, tasks)
    sharing = {}
    for name, values in lazy.items():
        if any(tasks[name] & tasks[other] for other in lazy if other != name):
            sharing[name] = values
        else:
            blocks[name] = _delayed(values, optimise=True)
    # Even within one collection, the optimiser may repeat a shuffle for each use of it.
    if sharing and not any(map(_shuffles, tasks.values())) and _are_one_frame(sharing):
        blocks |= _optimised_as_one(sharing)
    for name, values in lazy.items():
        if not is_array(values) and values.ndim == 2:
            by_name, columns = dask.delayed(_by_name), values.columns
            blocks[name] = [by_name(run, columns, name, at) for at, run in enumerate(blocks[name])]
    return blocks, tasks


def _delayed(collection: Any, *, optimise: bool) -> list[Any]:
    if not is_array(collection):
        return list(collection.to_delayed(optimize_graph=optimise))
    if any(count > 1 for count in collection.numblocks[1:]):
        collection = collection.rechunk(dict.fromkeys(range(1, collection.ndim), -1))
    return list(np.ravel(collection.to_delayed(optimize_graph=optimise)))


def _are_one_frame(collections: dict[str, Any]) -> bool:
    """Whether Dask itself would combine these partition by partition."""
    if any(map(is_array, collections.values())):
        return False
    try:
        from dask.dataframe.dask_expr._expr import are_co_aligned
    except ImportError:  # The name is private to Dask, and without it only speed is lost.
        return False
    return bool(are_co_aligned(*(frame.expr for frame in collections.values())))


def _optimised_as_one(frames: dict[str, Any]) -> dict[str, list[Any]]:
    import dask.dataframe

    first, *_ = frames.values()
    as_given = {"enforce_metadata": False, "align_dataframes": False, "transform_divisions": False}
    joint = dask.dataframe.map_partitions(_as_tuple, *frames.values(), meta=first._meta, **as_given)
    runs = joint.to_delayed()
    return {name: [run[at] for run in runs] for at, name in enumerate(frames)}


def _as_tuple(*blocks: Any) -> tuple[Any, ...]:
    return blocks


def _task_names(block: Any) -> set[str]:
    return {str(key[0] if isinstance(key, tuple) else key) for key in block.__dask_graph__()}


def _shuffles(tasks: set[str]) -> set[str]:
    """The shuffles still to be run. Once persisted they keep their names, but have no barrier."""
    if not any("barrier" in name for name in tasks):
        return set()
    return set(filter(_SHUFFLE.search, tasks))


def _check_shuffles(arguments: dict[str, Any], tasks: dict[str, set[str]]) -> None:
    """An argument that does not come out of X's own shuffles may be in another order."""
    of_x = _shuffles(tasks.get("X", set()))
    for name, values in arguments.items():
        own = _shuffles(tasks.get(name, set()))
        if own == of_x or not has_rows(values):
            continue
        message = (
            f"X and {name} do not come out of the same Dask shuffle, sort or merge, whose row "
            "order can change each time it runs; pass columns of one Dask frame, or persist() "
            "that frame before taking arrays from it"
        )
        # Dask gives every array that is taken from a frame a shuffle of its own.
        if own and of_x and not own & of_x and (is_array(arguments["X"]) or is_array(values)):
            raise ValueError(message)
        _run.warn([(message, False)])


def _by_name(frame: Any, columns: Any, argument: str, index: int) -> Any:
    """A partition with its columns in the collection's order, since Dask matches them by name."""
    found = getattr(frame, "columns", columns)
    if found.equals(columns) or len(frame) == 0:
        return frame
    if len(found) == len(columns) and found.is_unique and set(found) == set(columns):
        return frame.loc[:, columns]
    raise ValueError(
        f"in partition {index}: {argument} has the columns {found.tolist()}, and the collection "
        f"has {columns.tolist()}; give every partition the same ones, or correct its meta"
    )
