"""Passes over a source of batches that can be read again."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .. import _core
from .._input import chunks
from .._input.chunks import Chunk
from .._input.coding import NUMERIC, Coding
from .._input.matrices import Matrix
from .._input.roles import Roles
from .._run import Show
from . import targets
from .class_weights import Table
from .targets import Labels


class Batches:
    unit = "row"

    def __init__(
        self, source: Callable[[], Iterable[tuple[Any, ...]]], roles: Roles, threads: int | None
    ) -> None:
        if not callable(source):
            raise TypeError(
                "source must be a function that returns a fresh iterable of batches each time it "
                f"is called, got {type(source).__name__}; try fit_batches(lambda: batches)"
            )
        self._source, self._roles, self._threads = source, roles, threads
        self._first: Matrix | None = None
        self.total_rows: int | None = None
        self.coding, self.has_offset = NUMERIC, False
        self.class_weight: Table | None = None

    def own_remedies(self) -> AbstractContextManager[None]:
        """The extension's messages are already about a source of batches."""
        return nullcontext()

    def _each(self, visit: Callable[[int, Chunk], None], show: Show | None) -> list[str]:
        """One pass, which returns its doubts. The source's own errors are passed on unchanged."""
        doubts: list[str] = []
        batches, done = self._source(), 0
        if not isinstance(batches, Iterable):
            raise TypeError(
                f"source must return an iterable of batches, got {type(batches).__name__}"
            )
        for index, batch in enumerate(batches):
            with chunks.located(f"batch {index}"):
                if not isinstance(batch, tuple | list) or not 2 <= len(batch) <= 5:
                    raise TypeError(
                        "source must yield (X, y) or (X, y, sample_weight, offset), with any "
                        "clusters as a fifth item"
                    )
                X, y, *others = batch
                roles = self._roles if self._first is None else self.coding.reading
                chunk = chunks.read(
                    X, targets.required(y), *others, empty_ok=True, doubts=doubts, roles=roles
                )
                rows = chunk.X
                if rows.rows == 0:
                    continue
                self.has_offset |= chunk.offset is not None
                if self._first is None:
                    self._first, self.coding = rows.outline(), Coding.start(rows, roles)
                first = self._first
                if (rows.columns, rows.names) != (first.columns, first.names):
                    raise ValueError(
                        f"X has different columns from the first batch ({_describe(rows)} against "
                        f"{_describe(first)}); every batch needs the same ones, in the same order"
                    )
                visit(index, chunk)
            done += rows.rows
            if show:
                show(done, self.total_rows)
        self.total_rows = done
        return doubts

    def class_totals(self, show: Show | None) -> list[Table]:
        """A pass for the weight of each class in each batch."""
        found: list[Table] = []
        self._each(lambda _, chunk: found.append(targets.class_totals(chunk)), show)
        return found

    def survey(
        self, seed: int, classify: bool, show: Show | None
    ) -> tuple[_core.Survey, Matrix, Labels | None]:
        """The first pass. Levels and classes are coded as they appear, and classes then sorted."""
        survey, seen = _core.Survey.empty(seed, 0, None), np.empty(0, dtype=object)
        classes: Labels = np.empty(0)

        def visit(index: int, chunk: Chunk) -> None:
            nonlocal classes, seen
            if classify:
                found = targets.classes_in(chunk)
                classes, known = targets.union([classes, found]), set(seen.tolist())
                new = [label not in known for label in found.tolist()]
                seen = np.concatenate([seen, found[new].astype(object)])
            self.coding, chunk.X = self.coding.learn(chunk.X, chunk.weights)
            data = targets.dataset(chunk, seen if classify else None, self.class_weight)
            survey.add(data, index, (self._threads, None, self.coding.column_names(chunk.X.names)))

        chunks.warn(self._each(visit, show))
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

        def visit(index: int, chunk: Chunk) -> None:
            chunk.X = self.coding.apply(chunk.X, chunk.weights, "changed")
            run = self._threads, None, self.coding.column_names(chunk.X.names)
            total.merge(task.run(targets.dataset(chunk, classes, self.class_weight), run))

        self._each(visit, show)
        return total


def _describe(X: Matrix) -> str:
    return f"{X.columns} without names" if X.names is None else reprlib.repr(X.names)
