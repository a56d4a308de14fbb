"""Passes over a source of batches that can be read again."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .. import _arrays, _core
from .._arrays import Matrix
from .._run import Show
from . import targets
from .targets import Labels


@contextmanager
def located(place: str) -> Iterator[None]:
    """Adds `place` to the message of an error about some rows, whose numbers are within it."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raised = TypeError if isinstance(error, TypeError) else ValueError
        raise raised(f"in {place}: {error}") from None


class Batches:
    unit = "row"

    def __init__(
        self, source: Callable[[], Iterable[tuple[Any, ...]]], threads: int | None
    ) -> None:
        if not callable(source):
            raise TypeError(
                "source must be a function that returns a fresh iterable of batches each time it "
                f"is called, got {type(source).__name__}; try fit_batches(lambda: batches)"
            )
        self._source, self._threads = source, threads
        self._first: Matrix | None = None
        self._total: int | None = None

    def _each(
        self, visit: Callable[[int, Matrix, Labels, Any, Any], None], show: Show | None
    ) -> None:
        """One pass. An error of the source's own is passed on unchanged."""
        batches, done = self._source(), 0
        if not isinstance(batches, Iterable):
            raise TypeError(
                f"source must return an iterable of batches, got {type(batches).__name__}"
            )
        for index, batch in enumerate(batches):
            with located(f"batch {index}"):
                if not isinstance(batch, tuple | list) or not 2 <= len(batch) <= 4:
                    raise TypeError("source must yield (X, y) or (X, y, sample_weight, offset)")
                X, y, sample_weight, offset = (*batch, None, None)[:4]
                if np.shape(y)[:1] == (0,) and np.shape(X)[:1] == (0,):
                    continue
                rows = _arrays.matrix(X)
                first = self._first = self._first or rows.outline()
                if (rows.columns, rows.names) != (first.columns, first.names):
                    raise ValueError(
                        f"X has different columns from the first batch ({rows.columns} against "
                        f"{first.columns}); every batch needs the same ones, in the same order"
                    )
                visit(index, rows, targets.column(y), sample_weight, offset)
            done += rows.rows
            if show:
                show(done, self._total)
        self._total = done

    def survey(
        self, seed: int, classify: bool, show: Show | None
    ) -> tuple[_core.Survey, Matrix, Labels | None]:
        """The first pass. Classes are coded as they appear, and put in order at its end."""
        survey, seen = _core.Survey.empty(seed, 0, None), np.empty(0, dtype=object)
        classes: Labels = np.empty(0)

        def visit(index: int, rows: Matrix, y: Labels, sample_weight: Any, offset: Any) -> None:
            nonlocal classes, seen
            if classify:
                found = targets.distinct(y)
                targets.refuse_continuous(found)
                classes, known = targets.union([classes, found]), set(seen.tolist())
                new = [label not in known for label in found.tolist()]
                seen = np.concatenate([seen, found[new].astype(object)])
            codes = targets.responses(y, seen if classify else None)
            data = _arrays.data(rows, codes, sample_weight, offset)
            survey.add(data, index, (self._threads, None, rows.names))

        self._each(visit, show)
        if self._first is None:
            raise ValueError(
                "source yielded no rows; each call must return a fresh iterable with at least one"
            )
        if not classify:
            return survey, self._first, None
        survey.relabel(targets.encode(seen, classes).astype(int).tolist())
        return survey, self._first, classes

    def run(self, task: _core.Task, classes: Labels | None, show: Show | None) -> _core.Partial:
        total = _core.Partial.empty()

        def visit(index: int, rows: Matrix, y: Labels, sample_weight: Any, offset: Any) -> None:
            data = _arrays.data(rows, targets.responses(y, classes), sample_weight, offset)
            total.merge(task.run(data, (self._threads, None, rows.names)))

        self._each(visit, show)
        return total
