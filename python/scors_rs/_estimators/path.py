"""The fits along a path of penalties."""

from __future__ import annotations

from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from .. import _arrays, _core, _options, _run
from .._input import chunks, columns, roles, slips
from .._input.coding import Coding
from .._input.matrices import Matrix
from .._path import PenaltyPath
from . import layout, targets, terms
from .fitted import FitConvergenceWarning
from .streaming import Streaming, warn_of_slips
from .targets import Labels


class Problem(NamedTuple):
    """Rows in memory and the settings of their fit or path, as the extension takes them."""

    settings: dict[str, Any]
    data: _arrays.Data
    rows: Matrix
    coding: Coding
    classes: Labels | None


class Paths(Streaming):
    def path(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        alphas: ArrayLike | None = None,
        n_alphas: int = 100,
    ) -> PenaltyPath:
        """The optimum at each of a falling sequence of alphas. The estimator does not change.

        Its own `alpha` plays no part. A lasso needs `l1_ratio=1`. The first arguments are those of
        `fit`, for rows in memory.

        Args:
            alphas: By default they fall by equal ratios from the least alpha that zeroes every
                penalised coefficient, and end early once 99.9% of the deviance is explained.
            n_alphas: How many default alphas there are.
        """
        problem = self._path_problem((X, y, sample_weight, offset), alphas, n_alphas, None)
        rows = problem.rows
        coding = warn_of_slips(problem.coding, rows.rows, slips.SMALL_TABLE)
        with _run.progress(self.verbose, "path", "alpha") as show:
            run = self._run(show, coding.column_names(rows.names))
            path = _core.path(problem.settings, problem.data, run)
            if show:
                show(len(path["alphas"]), len(path["alphas"]))
        _run.warn(path["warnings"], FitConvergenceWarning)
        coefs, intercepts = path["coefs"], path["intercepts"]
        names = rows.names if columns.are_feature_names(rows.names) else None
        if coding.levels:
            shown = layout.shown_columns(coding, path["bases"])
            names = layout.names(coding, shown, names or [f"x{j}" for j in range(rows.columns)])
            coefs = coefs.take(shown, axis=2)
        if not self._is_classifier:
            coefs, intercepts = coefs[:, 0], intercepts[:, 0]
        ratio = path["deviance_ratio"]
        return PenaltyPath(path["alphas"], coefs, intercepts, ratio, problem.classes, names)

    def _path_problem(
        self, given: tuple[Any, Any, Any, Any], alphas: Any, n_alphas: Any, doubts: list[str] | None
    ) -> Problem:
        """Reads `(X, y, sample_weight, offset)`. For `doubts` see `chunks.read`."""
        X, y, sample_weight, offset = given
        if _arrays.is_dask(X):
            raise TypeError(
                "X is a Dask collection, but paths and their cross-validation need the rows in "
                "memory; compute X or a sample of it, and fit the chosen alpha with Dask"
            )
        problem = self._problem((X, y, sample_weight, offset, None), doubts)
        problem.settings.update(
            l1_ratio=_options.number(self.l1_ratio, "l1_ratio"),
            alphas=None if alphas is None else _arrays.floats(alphas, "alphas"),
            n_alphas=n_alphas,
        )
        return problem

    def _problem(self, given: tuple[Any, Any, Any, Any, Any], doubts: list[str] | None) -> Problem:
        """Reads and codes all the rows `(X, y, sample_weight, offset, clusters)`."""
        X, y, sample_weight, offset, clusters = given
        named, y = roles.of(self.categorical, self.absorb), targets.required(y)
        chunk = chunks.read(
            X, y, sample_weight, offset, clusters, doubts=doubts, roles=named, is_all_rows=True
        )
        coding, chunk.X = Coding.start(chunk.X, named).learn(chunk.X, chunk.weights)
        rows, classes = chunk.X, targets.classes_in(chunk) if self._is_classifier else None
        data = targets.dataset(chunk, classes, self._class_weight(classes))
        settings = self._settings(classes) | terms.settings(self, rows.columns, rows.names, coding)
        return Problem(settings, data, rows, coding, classes)
