"""The routes to an exact fit that both estimators share: in memory, and by partitions."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays, _core, _locks, _run
from .._arrays import Floats
from .._input import roles, slips
from .._input.coding import Coding
from .._options import Forgetting
from . import class_weights, layout, terms
from .batches import Batches
from .dask_fit import DaskPasses
from .fitted import FitConvergenceWarning, Stream
from .inference import Inference
from .path import Paths
from .streaming import warn_of_slips
from .targets import Labels


class BaseGLM(Paths, Inference):
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        clusters: Any = None,
    ) -> Self:
        """Finds the optimum. A fit that fails leaves the estimator as it was.

        Args:
            X: An array, a SciPy sparse matrix, a pandas, Polars or Arrow frame, or a Dask
                collection. A frame's text and category columns are factors.
            y: The responses or labels.
            sample_weight: Weights, which count as repeated rows. A row of weight zero is left out,
                whatever it holds.
            offset: A known term of each row's linear predictor, such as the log of an exposure.
                For more than two classes it has a column for each.
            clusters: For `covariance="cluster"`, one or two columns of labels of any type.
        """
        if _arrays.is_dask(X):
            named, threads = roles.of(self.categorical, self.absorb), _run.threads(self.n_jobs)
            others = {
                "y": y,
                "sample_weight": sample_weight,
                "offset": offset,
                "clusters": clusters,
            }
            return self._fit_partitions(DaskPasses(X, others, named, threads))
        given = X, y, sample_weight, offset, clusters
        settings, data, rows, coding, classes = self._problem(given, None)
        coding = warn_of_slips(coding, rows.rows, slips.SMALL_TABLE)
        with _locks.of(self), _run.progress(self.verbose, "fit", "it") as show:
            start = self._warm_start(rows.columns, coding, classes)
            run = self._run(show, coding.column_names(rows.names))
            stream: Stream
            if isinstance(self.stream, Forgetting):
                stream = _core.Forgetting.start(settings, rows.columns - len(coding.levels))
                stream.check(data)
                fit, _ = _core.fit(settings, data, start, run)
                stream.start_from((fit["coef"], fit["intercept"]), data, self._run(None, run[2]))
            else:
                fit, stream = _core.fit(settings, data, start, run)
            if show:
                show(fit["n_iter"], fit["n_iter"])
            self._adopt(
                stream, settings, rows, coding, classes, fit, with_offset=offset is not None
            )
        _run.warn(fit["warnings"], FitConvergenceWarning)
        return self

    def fit_batches(self, source: Callable[[], Iterable[tuple[Any, ...]]]) -> Self:
        """Finds the optimum of data that can be read again, in a few passes and bounded memory.

        Args:
            source: Returns a fresh iterable of `(X, y)` or `(X, y, sample_weight, offset)` each
                time it is called, with any `clusters` as a fifth item. The rows must be the same
                each time, in any order.
        """
        named = roles.of(self.categorical, self.absorb)
        return self._fit_partitions(Batches(source, named, _run.threads(self.n_jobs)))

    def _fit_partitions(self, parts: Batches | DaskPasses) -> Self:
        # Bad settings are refused before the first pass, which may be long.
        seed = self._settings(np.arange(2) if self._is_classifier else None)["random_state"]
        if isinstance(self.stream, Forgetting):
            raise ValueError(
                "a Forgetting stream cannot go on from fit_batches or a fit with Dask, which take "
                "rows in any order; use partial_fit or fit on rows in memory, or set stream=None"
            )
        if self.standardize:
            raise ValueError(
                "standardize needs the rows in memory; with fit_batches or Dask, give the columns' "
                "standard deviations as a lasso's penalty_factor, or their variances as a ridge's"
            )
        if len(roles.of(self.categorical, self.absorb).absorb) > 1:
            raise ValueError(
                "absorb takes only one factor in fit_batches and with Dask; absorb the one with "
                "most levels and move the others to categorical, or use fit on rows in memory"
            )
        with _locks.of(self), _run.progress(self.verbose, "fit", parts.unit) as show:
            option = self._class_weight(None)
            parts.class_weight = (
                class_weights.balanced(parts.class_totals(show))
                if isinstance(option, str)
                else option
            )
            survey, rows, classes = parts.survey(seed, self._is_classifier, show)
            self._class_weight(classes)
            settings = self._settings(classes) | {"random_state": seed}
            settings |= terms.settings(self, rows.columns, rows.names, parts.coding)
            coding = warn_of_slips(parts.coding, parts.total_rows or 0, slips.SMALL_TABLE)

            def each_pass(task: _core.Task) -> _core.Partial:
                return parts.run(task, classes, show)

            with parts.own_remedies():
                run = self._run(None, coding.column_names(rows.names))
                fit, stream = _core.fit_partitions(settings, survey, each_pass, run)
            self._adopt(stream, settings, rows, coding, classes, fit, with_offset=parts.has_offset)
        _run.warn(fit["warnings"], FitConvergenceWarning)
        return self

    def _warm_start(self, n_columns: int, coding: Coding, classes: Labels | None) -> Floats | None:
        if not (self.warm_start and self.__sklearn_is_fitted__()):
            return None
        same_classes = classes is None or np.array_equal(classes, self.classes_)
        same_factors = coding.levels.keys() == self._coding.levels.keys()
        if not (n_columns == self.n_features_in_ and same_classes and same_factors):
            return None
        self._solve()
        slopes = self._slopes()
        if coding.levels:
            slopes = layout.carried_over(slopes, self._coding, coding)
        return self._parameters(slopes, self.fit_intercept)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
