"""Passes over the partitions of Dask arrays and data frames.

Every task is a pure function of one partition, and results are merged in a fixed tree, so a task
that is run again after a worker's death changes nothing.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from .. import _core
from .._input import chunks, dask_blocks, matrices
from .._input.coding import NUMERIC, Coding
from .._input.matrices import Matrix
from .._input.roles import Roles
from .._run import Show
from . import targets, workers
from .class_weights import Table
from .targets import Labels

# A merging task holds this many results, each of which may be a Hessian.
_FAN_IN = 8


def _describe(
    release: workers.Release, classify: bool, roles: Roles, index: int, *part: Any
) -> tuple[int, Labels | None, Coding | None, list[str]]:
    """A partition's rows, its classes, its levels if it has weight, and any doubts."""
    doubts: list[str] = []
    with workers.reading(release, index, part, doubts, roles) as chunk:
        X, coding = chunk.X, None
        if not chunk.weightless().all():
            coding, _ = Coding.start(X, roles).learn(X, chunk.weights)
        return X.rows, targets.classes_in(chunk) if classify else None, coding, doubts


def _class_totals(release: workers.Release, roles: Roles, index: int, *part: Any) -> Table:
    with workers.reading(release, index, part, [], roles) as chunk:
        return targets.class_totals(chunk) if chunk.X.rows else {}


def _united(codings: Iterable[Coding | None]) -> Coding:
    total = None
    for index, coding in enumerate(codings):
        if coding is not None:
            with chunks.located(f"partition {index}"):
                total = coding if total is None else total.united(coding)[0]
    if total is None:
        raise ValueError("sample_weight is zero for every row; give some rows a positive weight")
    return total


def _visit(
    release: workers.Release,
    message: _core.Task | tuple[int, int, int],
    classes: Labels | None,
    class_weight: Table | None,
    coding: Coding,
    index: int,
    *part: Any,
) -> _core.Survey | _core.Partial:
    """Runs a task on one partition, or surveys it given (seed, numeric columns, all rows)."""
    with workers.reading(release, index, part, [], coding.reading) as chunk:
        chunk.X = coding.apply(chunk.X, chunk.weights, "changed")
        # Dask runs partitions side by side, so each gets one thread.
        run, empty = (1, None, coding.column_names(chunk.X.names)), chunk.X.rows == 0
        if isinstance(message, _core.Task):
            return (
                _core.Partial.empty()
                if empty
                else message.run(targets.dataset(chunk, classes, class_weight), run)
            )
        survey = _core.Survey.empty(*message)
        if not empty:
            survey.add(targets.dataset(chunk, classes, class_weight), index, run)
        return survey


def _merge(first: Any, *rest: Any) -> Any:
    total = copy.copy(first)
    for other in rest:
        total.merge(other)
    return total


class DaskPasses:
    unit = "round"

    def __init__(self, X: Any, others: dict[str, Any], roles: Roles, threads: int | None) -> None:
        """`others` are y, sample_weight, offset and clusters, by name."""
        self._outline = matrices.outline_of_dask(X)
        roles.positions(self._outline.names, self._outline.columns)  # Refuses a wrong name now.
        targets.required(others["y"])
        workers.check_all()
        self._partitions = dask_blocks.Partitions(X, others)
        self._scheduling, self._rounds = workers.scheduling(threads), 0
        self._roles, self.coding = roles, NUMERIC
        self.total_rows: int | None = None
        self.has_offset = others["offset"] is not None
        self.class_weight: Table | None = None

    @contextmanager
    def own_remedies(self) -> Iterator[None]:
        """Rewords the extension's refusal of a source of batches that changes."""
        try:
            yield
        except ValueError as error:
            if getattr(error, "argument", None) != "source":
                raise
            raise ValueError(
                "the Dask collections gave different rows on a later pass; persist() the frame or "
                "array that they come from, and take X and y from that"
            ) from None

    def class_totals(self, show: Show | None) -> list[Table]:
        """A round for the weight of each class in each partition."""
        count = functools.partial(_class_totals, workers.release(), self._roles)
        self._rounds += 1
        return self._partitions.compute(count, **self._scheduling)

    def survey(
        self, seed: int, classify: bool, show: Show | None
    ) -> tuple[_core.Survey, Matrix, Labels | None]:
        """One round for the sizes, classes and levels, and one to draw the sample."""
        describe = functools.partial(_describe, workers.release(), classify, self._roles)
        outcomes = self._partitions.compute(describe, **self._scheduling)
        sizes, found, codings, doubts = zip(*outcomes, strict=True)
        chunks.warn([doubt for some in doubts for doubt in some])
        if sum(sizes) == 0:
            raise ValueError("X is empty; it needs at least one row")
        classes = targets.union(found) if classify else None
        self.coding, self.total_rows = _united(codings), sum(sizes)
        self._rounds += 1
        numeric = self._outline.columns - len(self.coding.levels)
        survey = self._round((seed, numeric, sum(sizes)), classes, show)
        return survey, self._outline, classes

    def run(self, task: _core.Task, classes: Labels | None, show: Show | None) -> _core.Partial:
        return cast(_core.Partial, self._round(task, classes, show))

    def _round(self, message: Any, classes: Labels | None, show: Show | None) -> Any:
        import dask

        sent = message, self.class_weight, self.coding
        message, class_weight, coding = (dask.delayed(part, traverse=False) for part in sent)
        shared = workers.release(), message, classes, class_weight, coding
        visit, parts = dask.delayed(_visit), self._partitions.parts
        level = [visit(*shared, index, *part) for index, part in enumerate(parts)]
        while len(level) > 1:
            groups = range(0, len(level), _FAN_IN)
            level = [dask.delayed(_merge)(*level[at : at + _FAN_IN]) for at in groups]
        outcome = level[0].compute(**self._scheduling)
        self._rounds += 1
        if show:
            show(self._rounds, None)
        return outcome
