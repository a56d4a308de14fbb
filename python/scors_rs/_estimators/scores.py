"""R² and accuracy, as sums that merge, so that a Dask collection is scored where it lies."""

from __future__ import annotations

import functools
import math
import warnings
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from .. import _arrays
from .._arrays import Floats
from .._input import chunks, dask_blocks
from .._input.chunks import Chunk
from . import targets, workers
from .fitted import FittedState
from .predictor import Predictor


class RSquared:
    """One minus the residual sum of squares over the total one, as scikit-learn's `r2_score`."""

    def __init__(self, predictor: Predictor, chunk: Chunk, weights: Floats) -> None:
        y = _arrays.floats(targets.column(chunk.y), "y", (1,), weights)
        y = np.where(weights == 0, y[weights.argmax()], y)
        _refuse_unless(np.isfinite(y) | (weights == 0), "y is NaN or infinity", "drop that row")
        residuals = np.where(weights == 0, 0, y - predictor.of_chunk("mean", chunk))
        self.rows, self.weight = len(y), float(weights.sum())
        # Measuring from one of its values gives a constant y a total of exactly zero.
        self.mean = float(y[0] + weights @ (y - y[0]) / self.weight)
        self.total = float(weights @ (y - self.mean) ** 2)
        self.residual = float(weights @ residuals**2)

    def merge(self, other: Self) -> Self:
        share, gap = other.weight / (self.weight + other.weight), other.mean - self.mean
        self.total += other.total + self.weight * share * gap**2
        self.mean += share * gap
        self.residual += other.residual
        self.rows, self.weight = self.rows + other.rows, self.weight + other.weight
        return self

    def value(self) -> float:
        if self.rows < 2:
            message = "R^2 score is not well-defined with less than two samples."
            warnings.warn(message, UndefinedMetricWarning, stacklevel=4)
            return math.nan
        return 1 - self.residual / self.total if self.total else float(self.residual == 0)


class Accuracy:
    """The weighted share of right classes. A label that the fit never saw counts as wrong."""

    def __init__(self, predictor: Predictor, chunk: Chunk, weights: Floats) -> None:
        y, found = targets.filled(chunk), targets.classes_in(chunk)
        assert y is not None, "a chunk without weight is not scored"
        assert predictor.classes is not None
        known = predictor.classes.tolist()
        if not {isinstance(k, str) for k in found.tolist()} <= {isinstance(k, str) for k in known}:
            raise ValueError(
                f"y has labels such as {found.tolist()[:3]}, and the classes are {known[:20]}; "
                "convert y to the type that it had in the fit"
            )
        # Labels are compared as Python values, since their dtypes may differ.
        code_of = {label: code for code, label in enumerate(known)}
        codes = np.array([code_of.get(label, -1) for label in found.tolist()])
        actual = codes[targets.encode(y, found).astype(np.intp)]
        right = actual == predictor.of_chunk("code", chunk)
        self.right, self.weight = float(weights[right].sum()), float(weights.sum())

    def merge(self, other: Self) -> Self:
        self.right, self.weight = self.right + other.right, self.weight + other.weight
        return self

    def value(self) -> float:
        return self.right / self.weight


_Metric = TypeVar("_Metric", RSquared, Accuracy)


def score(
    model: FittedState, metric: type[_Metric], X: Any, y: Any, sample_weight: Any, offset: Any
) -> float:
    predictor, y = model._predictor(), targets.required(y)
    if model._fitted_with_offset and offset is None:
        chunks.warn(
            [
                "the model was fitted with an offset, and is scored without one; pass offset, or "
                "offset=0 if none is meant. In cross-validation, enable scikit-learn's metadata "
                "routing and call set_fit_request(offset=True).set_score_request(offset=True)"
            ]
        )
    if _arrays.is_dask(X):
        task = functools.partial(
            _of_partition, workers.release(), predictor.for_partitions(X), metric
        )
        others = {"y": y, "sample_weight": sample_weight, "offset": offset}
        partitions = dask_blocks.Partitions(X, others)
        outcomes = partitions.compute(task, **workers.scheduling(predictor.threads))
        chunks.warn([doubt for _, doubts in outcomes for doubt in doubts])
        sums = [part for parts, _ in outcomes for part in parts]
    else:
        chunk = chunks.read(X, y, sample_weight, offset, roles=predictor.coding.reading)
        predictor.check(chunk.X)
        sums = _of_chunk(predictor, metric, chunk)
    if not sums:
        raise ValueError("X is empty, or sample_weight is zero for every row; score some rows")
    total: _Metric = functools.reduce(metric.merge, sums)
    return total.value()


def _of_partition(
    release: workers.Release, predictor: Predictor, metric: type[_Metric], index: int, *part: Any
) -> tuple[list[_Metric], list[str]]:
    doubts: list[str] = []
    with workers.reading(release, index, part, doubts, predictor.coding.reading) as chunk:
        return _of_chunk(predictor, metric, chunk), doubts


def _of_chunk(predictor: Predictor, metric: type[_Metric], chunk: Chunk) -> list[_Metric]:
    """The chunk's sums, or none if it has no weight."""
    weights = np.ones(chunk.X.rows) if chunk.weights is None else chunk.weights
    valid = np.isfinite(weights) & (weights >= 0)
    _refuse_unless(valid, "sample_weight is negative, NaN or infinity", "use 0 to drop a row")
    skipped = weights == 0
    if skipped.all():
        return []
    if skipped.any():
        # A prediction knows no weights, and would refuse what such rows may hold.
        offset = None if chunk.offset is None else np.where(skipped, 0, chunk.offset.T).T.copy()
        chunk = replace(chunk, X=chunk.X.zeroed(skipped), offset=offset)
    return [metric(predictor, chunk, weights)]


def _refuse_unless(valid: Any, fault: str, remedy: str) -> None:
    if not valid.all():
        raise ValueError(f"{fault} at row {valid.argmin()}; {remedy}")
