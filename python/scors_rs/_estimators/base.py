"""The routes to a fit that both estimators share: in memory, by partitions, and as a stream."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays, _core, _locks, _run
from .._arrays import Floats
from .._input import chunks, columns
from .._input.matrices import Matrix
from . import options, targets
from .batches import Batches
from .dask_fit import DaskPasses
from .fitted import SOLVED, FitConvergenceWarning, FittedState
from .targets import Labels


class BaseGLM(FittedState):
    def _family(self, classes: Labels | None) -> dict[str, Any]:
        raise NotImplementedError

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Finds the optimum. A fit that fails leaves the estimator as it was.

        Args:
            X: An array, a SciPy sparse matrix, a pandas, Polars or Arrow frame, or a Dask
                collection.
            y: The responses or labels.
            sample_weight: Weights, which count as repeated rows. A row of weight zero is left out,
                whatever it holds.
            offset: A known term of each row's linear predictor, such as the log of an exposure.
                For more than two classes it has a column for each.
        """
        if _arrays.is_dask(X):
            threads = _run.threads(self.n_jobs)
            return self._fit_partitions(DaskPasses(X, y, sample_weight, offset, threads))
        chunk = chunks.read(X, targets.required(y), sample_weight, offset)
        classes = targets.classes_in(chunk) if self._is_classifier else None
        data, settings = targets.dataset(chunk, classes), self._settings(classes)
        with _locks.of(self), _run.progress(self.verbose, "fit", "it") as show:
            start = self._warm_start(chunk.X.columns, classes)
            fit, stream = _core.fit(settings, data, start, self._run(show, chunk.X.names))
            if show:
                show(fit["n_iter"], fit["n_iter"])
            self._adopt(stream, settings, chunk.X, classes, fit, with_offset=offset is not None)
        _run.warn(fit["warnings"], FitConvergenceWarning)
        return self

    def fit_batches(self, source: Callable[[], Iterable[tuple[Any, ...]]]) -> Self:
        """Finds the optimum of data that can be read again, in a few passes and bounded memory.

        Args:
            source: Returns a fresh iterable of `(X, y)` or `(X, y, sample_weight, offset)` each
                time it is called. The rows must be the same each time, in any order.
        """
        return self._fit_partitions(Batches(source, _run.threads(self.n_jobs)))

    def _fit_partitions(self, parts: Batches | DaskPasses) -> Self:
        # Bad settings are refused before the first pass, which may be long.
        seed = self._settings(np.arange(2) if self._is_classifier else None)["random_state"]
        with _locks.of(self), _run.progress(self.verbose, "fit", parts.unit) as show:
            survey, rows, classes = parts.survey(seed, self._is_classifier, show)
            settings = self._settings(classes) | {"random_state": seed}

            def each_pass(task: _core.Task) -> _core.Partial:
                return parts.run(task, classes, show)

            with parts.own_remedies():
                run = self._run(None, rows.names)
                fit, stream = _core.fit_partitions(settings, survey, each_pass, run)
            self._adopt(stream, settings, rows, classes, fit, with_offset=parts.has_offset)
        _run.warn(fit["warnings"], FitConvergenceWarning)
        return self

    def _partial_fit(self, X: Any, y: Any, classes: Any, sample_weight: Any, offset: Any) -> Self:
        # With one row at a time this method is most of the cost, so its usual path is kept short.
        chunk = chunks.read(X, targets.required(y), sample_weight, offset, empty_ok=True)
        with _locks.of(self):
            state, rows = self.__dict__, chunk.X
            known, stream = state.get("classes_"), state.get("_stream")
            classes = known if classes is None else targets.declared(classes, known)
            if stream is None:
                settings = self._settings(classes)
            if rows.rows == 0:
                # The classes need be listed only on the first call, which this may be.
                state.update({} if classes is None else {"classes_": classes})
                return self
            if stream is None:
                stream = _core.Stream.start(settings, rows.columns)
            else:
                columns.check(rows, self.n_features_in_, self._names(), type(self).__name__)
                self._check_unchanged(classes)
            data = targets.dataset(chunk, classes)
            if "coef_" in state:
                self._push_unsolving(stream, data, rows)
            else:
                self._push(stream, data, rows)
            if "_stream" not in state:
                self._adopt(stream, settings, rows, classes, None, with_offset=offset is not None)
            elif offset is not None:
                self._fitted_with_offset = True
        return self

    def _push_unsolving(self, stream: _core.Stream, data: _arrays.Data, rows: Matrix) -> None:
        """The old answer goes first, so that no interruption can leave it beside new rows."""
        state, seen = self.__dict__, stream.n_samples_seen()
        solved = {name: state.pop(name) for name in SOLVED if name in state}
        try:
            self._push(stream, data, rows)
        except BaseException:
            if stream.n_samples_seen() == seen:
                state.update(solved)
            raise

    def _push(self, stream: _core.Stream, data: _arrays.Data, rows: Matrix) -> None:
        if not self.verbose:
            return stream.push(data, self._run(None, rows.names))
        with _run.progress(True, "partial_fit", "row") as show:
            stream.push(data, self._run(show, rows.names))
            if show:
                show(rows.rows, rows.rows)

    def _settings(self, classes: Labels | None) -> dict[str, Any]:
        return options.settings(self) | self._family(classes)

    def _check_unchanged(self, classes: Labels | None) -> None:
        if self._model() != self._fitted_model and not self._stream.has_settings(
            self._settings(classes)
        ):
            raise ValueError(
                "the family, penalty, intercept or covariance has changed since this stream began; "
                "set it back, or start again with fit or sklearn.clone"
            )

    def _warm_start(self, n_columns: int, classes: Labels | None) -> Floats | None:
        if not (self.warm_start and self.__sklearn_is_fitted__()):
            return None
        same_classes = classes is None or np.array_equal(classes, self.classes_)
        fits = n_columns == self.n_features_in_ and same_classes
        return self._parameters(self.fit_intercept) if fits else None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
