"""Predictions from fixed coefficients, in memory or lazily on Dask collections."""

from __future__ import annotations

import copy
import functools
import math
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _arrays, _core
from .._arrays import Floats
from .._input import chunks, columns, dask_blocks, matrices
from .._input.chunks import Chunk
from .._input.coding import Coding, Unknown
from .._input.matrices import Matrix
from . import workers
from .targets import Labels

# A "code" is the position of the likeliest class, and a "label" is that class.
Quantity: TypeAlias = Literal[
    "mean", "interval", "linear", "probabilities", "log_probabilities", "code", "label"
]

_SCALES = {
    "mean": "response",
    "interval": "linear",
    "linear": "linear",
    "probabilities": "response",
    "log_probabilities": "log_response",
    "code": "linear",
    "label": "linear",
}

# The linear predictor at which the cloglog link makes both classes as likely.
_EVEN_CLOGLOG = math.log(math.log(2))


class Predictor:
    """All that a prediction needs, so that no stream, with its raw rows, travels to a worker.

    Attributes:
        model: The family, the slopes with a row for each output, and the intercepts.
        coding: The factors, every level of which has a slope.
        unknown: What to do with other levels.
        names: The names of the fitted columns.
        owner: The estimator's name, for messages.
        errors: For intervals, the covariance of the intercept and every slope, and the quantile.
    """

    errors: tuple[Floats, float] | None = None

    def __init__(
        self,
        model: tuple[dict[str, Any], Floats, Floats],
        classes: Labels | None,
        coding: Coding,
        unknown: Unknown,
        names: list[Any] | None,
        owner: str,
        threads: int | None,
    ) -> None:
        self.model, self.classes, self.names = model, classes, names
        self.coding, self.unknown, self.owner, self.threads = coding, unknown, owner, threads

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays that came over the network may lie unaligned in the message's buffer.
        family, slopes, intercepts = state["model"]
        self.__dict__.update(state, model=(family, slopes.copy(), intercepts.copy()))
        if self.errors:
            self.errors = self.errors[0].copy(), self.errors[1]

    def predict(self, quantity: Quantity, X: Any, offset: Any) -> Any:
        """A NumPy array, or a lazy Dask array for a Dask collection."""
        if _arrays.is_dask(X):
            return self._lazily(quantity, X, offset)
        chunk = chunks.read(X, None, None, offset, empty_ok=True, roles=self.coding.reading)
        self.check(chunk.X)
        return self.of_chunk(quantity, chunk)

    def check(self, X: Matrix) -> None:
        columns.check(X, self.coding.columns or self.model[1].shape[1], self.names, self.owner)

    def of_chunk(self, quantity: Quantity, chunk: Chunk) -> NDArray[Any]:
        """The prediction for rows whose columns have been checked."""
        X = self.coding.apply(chunk.X, chunk.weights, self.unknown)
        offset, run = chunk.offset, (self.threads, None, self.coding.column_names(X.names))
        if offset is not None and offset.ndim == 1:
            offset = offset[:, np.newaxis]
        values = _core.predict(self.model, X.stored, offset, _SCALES[quantity], run)
        if quantity == "interval" and self.errors:
            return _core.mean_interval(self.model[0], X.stored, values, self.errors, run)
        single = values.shape[1] == 1
        if quantity in ("code", "label") and self.classes is not None:
            even = _EVEN_CLOGLOG if self.model[0]["family"] == "cloglog" else 0
            codes = (values[:, 0] > even).astype(np.intp) if single else values.argmax(1)
            return self.classes[codes] if quantity == "label" else codes
        return values[:, 0] if single else values

    def for_partitions(self, X: Any) -> Predictor:
        """Checks a Dask collection's columns now, and gives a copy for its workers."""
        self.check(matrices.outline_of_dask(X))
        workers.check_all()
        # Its arrays are copied too. Dask runs partitions side by side, so each gets one thread.
        twin = copy.copy(self)
        twin.threads = 1
        return twin

    def of_no_rows(self, quantity: Quantity) -> NDArray[Any]:
        """An empty array of a prediction's type and shape."""
        return self.of_chunk(
            quantity, chunks.read(np.empty((0, self.model[1].shape[1])), empty_ok=True)
        )

    def _lazily(self, quantity: Quantity, X: Any, offset: Any) -> Any:
        import dask.array

        task = functools.partial(_predict, workers.release(), self.for_partitions(X), quantity)
        partitions, empty = dask_blocks.Partitions(X, {"offset": offset}), self.of_no_rows(quantity)
        calls = partitions.lazily(task)
        lengths = partitions.lengths or [np.nan] * len(calls)
        return dask.array.concatenate(
            [
                dask.array.from_delayed(call, (length, *empty.shape[1:]), meta=empty)
                for call, length in zip(calls, lengths, strict=True)
            ]
        )


def _predict(
    release: workers.Release,
    predictor: Predictor,
    quantity: Quantity,
    index: int,
    X: Any,
    offset: Any,
) -> NDArray[Any]:
    doubts: list[str] = []
    part = X, None, None, offset
    with workers.reading(release, index, part, doubts, predictor.coding.reading) as chunk:
        if doubts:
            # A warning on a worker would not reach the user.
            raise ValueError(doubts[0])
        if chunk.X.rows == 0:
            return predictor.of_no_rows(quantity)
        return predictor.of_chunk(quantity, chunk)
