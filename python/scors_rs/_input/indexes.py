"""Noticing pandas indexes that pair the rows otherwise than their positions do."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import is_instance
from .dask_blocks import DaskPartition


def disagreement(arguments: dict[str, Any]) -> str | None:
    """A warning's text if two arguments have different indexes.

    Rows are paired by position, as in scikit-learn. Aligning them instead would spoil a y that
    was built in X's order with a fresh index.
    """
    indexes = [
        (name, values.index)
        for name, values in arguments.items()
        if is_instance(values, "pandas", "Series", "DataFrame") or isinstance(values, DaskPartition)
    ]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) != len(first) or index.equals(first):
            continue
        if not (_is_renumbering(first, index) or _is_renumbering(index, first)):
            return (
                f"the index of {name} differs from that of {first_name}, and their rows are paired "
                f"by position; pass {name}.loc[{first_name}.index] to pair them by label, or "
                f"{name}.values if their order is right"
            )
    return None


def _is_renumbering(index: Any, other: Any) -> bool:
    """Whether `index` is only 0, 1, 2, …, as after `reset_index`, and names none of `other`'s."""
    positions = np.arange(len(index))
    if index.dtype.kind not in "iu" or not np.array_equal(index, positions):
        return False
    return other.dtype.kind not in "iu" or not np.array_equal(np.sort(other), positions)
