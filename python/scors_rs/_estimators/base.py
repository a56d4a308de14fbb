"""The routes to a fit that both estimators share: in memory, by partitions, and as a stream."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays, _core, _locks, _run
from .._arrays import Floats
from .._input import chunks, columns, roles, slips
from .._input.chunks import Chunk
from .._input.coding import Coding
from .._input.matrices import Matrix
from . import layout, options, targets
from .batches import Batches
from .dask_fit import DaskPasses
from .fitted import SOLVED_STATE, FitConvergenceWarning, FittedState
from .targets import Labels

# The search for slips reads every level, so a stream with more levels than this, and than its chunk
# has rows, repeats it only when their number has doubled.
_FEW_LEVELS = 1000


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
                collection. A frame's text and category columns are factors.
            y: The responses or labels.
            sample_weight: Weights, which count as repeated rows. A row of weight zero is left out,
                whatever it holds.
            offset: A known term of each row's linear predictor, such as the log of an exposure.
                For more than two classes it has a column for each.
        """
        named = roles.of(self.categorical, self.absorb)
        if _arrays.is_dask(X):
            threads = _run.threads(self.n_jobs)
            return self._fit_partitions(DaskPasses(X, y, sample_weight, offset, named, threads))
        chunk = chunks.read(X, targets.required(y), sample_weight, offset, roles=named)
        coding, chunk.X = Coding.start(chunk.X, named).learn(chunk.X, chunk.weights)
        rows, classes = chunk.X, targets.classes_in(chunk) if self._is_classifier else None
        data, settings = targets.dataset(chunk, classes), self._settings(classes)
        coding = _warn_of_slips(coding, rows.rows, slips.SMALL_TABLE)
        with _locks.of(self), _run.progress(self.verbose, "fit", "it") as show:
            start = self._warm_start(rows.columns, coding, classes)
            run = self._run(show, coding.column_names(rows.names))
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
                time it is called. The rows must be the same each time, in any order.
        """
        named = roles.of(self.categorical, self.absorb)
        return self._fit_partitions(Batches(source, named, _run.threads(self.n_jobs)))

    def _fit_partitions(self, parts: Batches | DaskPasses) -> Self:
        # Bad settings are refused before the first pass, which may be long.
        seed = self._settings(np.arange(2) if self._is_classifier else None)["random_state"]
        if len(roles.of(self.categorical, self.absorb).absorb) > 1:
            raise ValueError(
                "absorb takes only one factor in fit_batches and with Dask; absorb the one with "
                "most levels and move the others to categorical, or use fit on rows in memory"
            )
        with _locks.of(self), _run.progress(self.verbose, "fit", parts.unit) as show:
            survey, rows, classes = parts.survey(seed, self._is_classifier, show)
            settings = self._settings(classes) | {"random_state": seed}
            coding = _warn_of_slips(parts.coding, parts.total_rows or 0, slips.SMALL_TABLE)

            def each_pass(task: _core.Task) -> _core.Partial:
                return parts.run(task, classes, show)

            with parts.own_remedies():
                run = self._run(None, coding.column_names(rows.names))
                fit, stream = _core.fit_partitions(settings, survey, each_pass, run)
            self._adopt(stream, settings, rows, coding, classes, fit, with_offset=parts.has_offset)
        _run.warn(fit["warnings"], FitConvergenceWarning)
        return self

    def _partial_fit(self, X: Any, y: Any, classes: Any, sample_weight: Any, offset: Any) -> Self:
        # With one row at a time this method is most of the cost, so its usual path is kept short.
        plain = self.categorical is None and self.absorb is None
        named = roles.NO_ROLES if plain else self._stream_roles()
        reading = self._coding.reading if "_stream" in self.__dict__ else named
        chunk = chunks.read(
            X, targets.required(y), sample_weight, offset, empty_ok=True, roles=reading
        )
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
                coding = Coding.start(rows, named)
                stream = _core.Stream.start(settings, rows.columns - len(coding.levels))
            else:
                coding = self._coding
                known_columns = self.n_features_in_, self._names()
                if (rows.columns, rows.names) != known_columns:
                    columns.check(rows, *known_columns, type(self).__name__)
                if named is not coding.roles or self._model() != self._fitted_model:
                    self._check_unchanged(classes, named)
            if rows.factors or coding.levels:
                coding = _learn_levels(coding, chunk, stream.n_samples_seen())
            data = targets.dataset(chunk, classes)
            if "_stream" not in state:
                self._push(stream, data, rows, coding)
                with_offset = offset is not None
                self._adopt(stream, settings, rows, coding, classes, None, with_offset=with_offset)
                return self
            if "coef_" in state or coding is not self._coding:
                self._push_changing_state(stream, data, rows, coding)
            else:
                self._push(stream, data, rows, coding)
            if offset is not None:
                self._fitted_with_offset = True
        return self

    def _stream_roles(self) -> roles.Roles:
        named = roles.of(self.categorical, self.absorb)
        if named.absorb:
            raise ValueError(
                "absorb does not work in partial_fit; move those columns to categorical, or use "
                "fit or fit_batches"
            )
        return named

    def _push_changing_state(
        self, stream: _core.Stream, data: _arrays.Data, rows: Matrix, coding: Coding
    ) -> None:
        """Drops the old answer and adds the new levels first, and undoes what no row bears out.

        So no interruption can leave an old answer, or too few levels, beside new rows.
        """
        state, seen = self.__dict__, stream.n_samples_seen()
        before = {name: state.pop(name) for name in SOLVED_STATE if name in state}
        try:
            if coding.levels:
                before["_coding"] = self._coding
                self._coding = coding
            self._push(stream, data, rows, coding)
        except BaseException:
            if stream.n_samples_seen() == seen:
                state.update(before)
            elif coding.levels:
                self._coding = coding.truncated(stream.level_counts())
            raise

    def _push(self, stream: _core.Stream, data: _arrays.Data, rows: Matrix, coding: Coding) -> None:
        names = coding.column_names(rows.names) if coding.levels else rows.names
        if not self.verbose:
            return stream.push(data, (_run.threads(self.n_jobs), None, names))
        with _run.progress(True, "partial_fit", "row") as show:
            stream.push(data, self._run(show, names))
            if show:
                show(rows.rows, rows.rows)

    def _settings(self, classes: Labels | None) -> dict[str, Any]:
        return options.settings(self) | self._family(classes)

    def _check_unchanged(self, classes: Labels | None, named: roles.Roles) -> None:
        if named != self._coding.roles:
            raise ValueError(
                "categorical or absorb has changed since this stream began; set it back, or start "
                "again with fit or sklearn.clone"
            )
        if self._model() != self._fitted_model and not self._stream.has_settings(
            self._settings(classes)
        ):
            raise ValueError(
                "the family, penalty, intercept or covariance has changed since this stream began; "
                "set it back, or start again with fit or sklearn.clone"
            )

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


def _warn_of_slips(coding: Coding, rows: int, small: int) -> Coding:
    coding, found = coding.find_slips(rows, small)
    _run.warn([(slip, False) for slip in found])
    return coding


def _learn_levels(old: Coding, chunk: Chunk, seen: int) -> Coding:
    """Puts a stream's next chunk in the model's codes, and gives the coding with its levels."""
    new, chunk.X = old.learn(chunk.X, chunk.weights)
    before, after = old.starts[-1], new.starts[-1]
    cheap = after <= max(_FEW_LEVELS, chunk.X.rows)
    if after > before and (cheap or after.bit_length() > before.bit_length()):
        return _warn_of_slips(new, seen + chunk.X.rows, slips.SHORT_STREAM)
    return new
