"""X with its responses, weights, offset and clusters, paired row by row."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _arrays, _run
from .._arrays import Data, Floats, Keys
from . import dask_blocks, indexes, matrices
from .clusters import keys
from .matrices import Matrix
from .roles import Roles

# These have no index and are not lazy, so that a call with one row can skip both questions.
_PLAIN = frozenset({np.ndarray, type(None), list, float, int})


@dataclass(slots=True)
class Chunk:
    """Some rows in memory. `y` is as it was given: numbers or labels, or None in a prediction."""

    X: Matrix
    y: Any
    weights: Floats | None
    offset: Floats | None
    clusters: Keys | None = None

    def data(self, responses: Floats) -> Data:
        """The dataset for the extension, which refuses the values that a fit cannot use."""
        return self.X.stored, responses, self.weights, self.offset, self.clusters

    def numeric_data(self) -> Data:
        """The dataset, for a y that is numbers already."""
        return self.data(_arrays.floats(self.y, "y", weights=self.weights))

    def weightless(self) -> NDArray[np.bool_]:
        """Which rows have weight zero, and so may hold anything."""
        return _arrays.weightless(self.weights, self.X.rows)


def read(
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    clusters: Any = None,
    *,
    empty_ok: bool = False,
    doubts: list[str] | None = None,
    roles: Roles | None = None,
    is_all_rows: bool = False,
) -> Chunk:
    """Reads any containers. A single number as a weight or an offset stands for every row.

    A doubt about the pairing of the rows is warned of at once, or is added to `doubts` if given.
    Factors are refused unless there are `roles`, and must then pass through a `Coding`.
    `is_all_rows` says that no other rows will join these.
    """
    if not _PLAIN.issuperset((type(X), type(y), type(sample_weight), type(offset), type(clusters))):
        others = {"y": y, "sample_weight": sample_weight, "offset": offset, "clusters": clusters}
        if _arrays.is_dask(X) or any(map(_arrays.is_dask, others.values())):
            X, y, sample_weight, offset, clusters = dask_blocks.collect(X, others)
            others = {
                "y": y,
                "sample_weight": sample_weight,
                "offset": offset,
                "clusters": clusters,
            }
        if doubt := indexes.disagreement({"X": X} | others):
            if doubts is None:
                warn([doubt])
            else:
                doubts.append(doubt)
    weights = None
    if sample_weight is not None:
        weights = _arrays.floats(sample_weight, "sample_weight", (0, 1))
    matrix = matrices.read(X, empty_ok=empty_ok, weights=weights, roles=roles)
    if weights is not None:
        weights = _for_each_row(weights, "sample_weight", matrix.rows)
    if offset is not None:
        offset = _arrays.floats(offset, "offset", (0, 1, 2), weights)
        offset = _for_each_row(offset, "offset", matrix.rows)
    if y is not None:
        y = y if type(y) is np.ndarray else _arrays.as_array(y, "y", weights)
        if y.ndim and len(y) != matrix.rows:
            raise _arrays.wrong_length("y", len(y), matrix.rows)
    labels = None if clusters is None else keys(clusters, matrix.rows, weights, is_all_rows)
    return Chunk(matrix, y, weights, offset, labels)


def _for_each_row(values: Floats, argument: str, rows: int) -> Floats:
    if values.ndim == 0:
        return np.full(rows, values)
    if len(values) != rows:
        raise _arrays.wrong_length(argument, len(values), rows)
    return values


def warn(doubts: list[str]) -> None:
    """Warns of the first doubt, since those of other chunks would say the same."""
    _run.warn([(doubt, False) for doubt in doubts[:1]])


@contextmanager
def located(place: str) -> Iterator[None]:
    """Adds `place` to the message of an error about some rows, whose numbers are within it."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raised = TypeError if isinstance(error, TypeError) else ValueError
        raise raised(f"in {place}: {error}") from None
