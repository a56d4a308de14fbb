"""What the regressor and the classifier share: fitting, streaming and predicting."""

from __future__ import annotations

import math
import operator
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import sklearn.exceptions
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .. import _arrays, _core, _options, _run
from .._arrays import Floats, Matrix
from . import batches, dask_collections, saving, targets
from .summary import Summary
from .targets import Labels

# The attributes that a stream works out only when they are read.
_SOLVED = ("coef_", "intercept_", "n_iter_", "covariance_", "standard_errors_", "dispersion_")

# The arguments that a stream cannot change, for a regressor and for a classifier.
_MODEL = [
    operator.itemgetter(kind, "alpha", "l1_ratio", "fit_intercept", "covariance")
    for kind in ("family", "link")
]

_locks: weakref.WeakKeyDictionary[Any, threading.RLock] = weakref.WeakKeyDictionary()


class FitConvergenceWarning(_run.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):  # type: ignore[misc]
    """Caught by a filter for either library's ConvergenceWarning."""


class BaseGLM(BaseEstimator):  # type: ignore[misc]
    alpha: float
    l1_ratio: float
    fit_intercept: bool
    tol: float | None
    max_iter: int
    covariance: str | None
    warm_start: bool
    n_jobs: int | None
    random_state: int | np.random.RandomState | np.random.Generator | None
    verbose: bool

    coef_: Floats
    n_iter_: int
    covariance_: Floats
    standard_errors_: Floats
    dispersion_: float
    n_features_in_: int
    _stream: _core.Stream
    _fitted_family: dict[str, Any]

    _is_classifier = False

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Stores a constructor's arguments unchanged, as scikit-learn requires."""
        self.__dict__.update((name, value) for name, value in arguments.items() if name != "self")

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
            X: An array, a SciPy sparse matrix, a pandas or Polars frame, or a Dask collection.
            y: The responses or labels.
            sample_weight: Weights, which count as repeated rows.
            offset: A known term of each row's margin, such as the log of an exposure. For more
                than two classes it has a column for each.
        """
        if dask_collections.is_dask(X):
            return self._fit_partitions(dask_collections.Partitions(X, y, sample_weight, offset))
        rows, y = _arrays.matrix(X), targets.column(y)
        classes = targets.distinct(y) if self._is_classifier else None
        data = _arrays.data(rows, targets.responses(y, classes), sample_weight, offset)
        settings = self._settings(classes, found=True)
        with self._lock(), _run.progress(self.verbose, "fit", "it") as show:
            start = self._warm_start(rows.columns, classes)
            fit, stream = _core.fit(settings, data, start, self._run(show, rows.names))
            if show:
                show(fit["n_iter"], fit["n_iter"])
            self._adopt(stream, settings, rows, classes, fit)
        _run.warn(fit["warnings"], FitConvergenceWarning)
        return self

    def fit_batches(self, source: Callable[[], Iterable[tuple[Any, ...]]]) -> Self:
        """Finds the optimum of data that can be read again, in a few passes and bounded memory.

        Args:
            source: Returns a fresh iterable of `(X, y)` or `(X, y, sample_weight, offset)` each
                time it is called. The rows must be the same each time, in any order.
        """
        return self._fit_partitions(batches.Batches(source, _run.threads(self.n_jobs)))

    def _fit_partitions(self, parts: batches.Batches | dask_collections.Partitions) -> Self:
        # Bad settings are refused before the first pass, which may be long.
        seed = self._settings(np.arange(2) if self._is_classifier else None)["random_state"]
        with self._lock(), _run.progress(self.verbose, "fit", parts.unit) as show:
            survey, rows, classes = parts.survey(seed, self._is_classifier, show)
            settings = self._settings(classes, found=True) | {"random_state": seed}

            def each_pass(task: _core.Task) -> _core.Partial:
                return parts.run(task, classes, show)

            run = self._run(None, rows.names)
            fit, stream = _core.fit_partitions(settings, survey, each_pass, run)
            self._adopt(stream, settings, rows, classes, fit)
        _run.warn(fit["warnings"], FitConvergenceWarning)
        return self

    def _partial_fit(self, X: Any, y: Any, classes: Any, sample_weight: Any, offset: Any) -> Self:
        # With one row at a time this method is most of the cost, so its usual path is kept short.
        with self._lock():
            state, rows = self.__dict__, _arrays.matrix(X)
            known, stream = state.get("classes_"), state.get("_stream")
            classes = known if classes is None else targets.declared(classes, known)
            if stream is None:
                settings = self._settings(classes)
                stream = _core.Stream.start(settings, rows.columns)
            else:
                self._check_columns(X, rows)
                self._check_unchanged(classes)
            responses = targets.responses(targets.column(y), classes)
            data = _arrays.data(rows, responses, sample_weight, offset)
            if "coef_" in state:
                self._push_unsolving(stream, data, rows)
            else:
                self._push(stream, data, rows)
            if "_stream" not in state:
                self._adopt(stream, settings, rows, classes, None)
        return self

    def _push_unsolving(self, stream: _core.Stream, data: _arrays.Data, rows: Matrix) -> None:
        """The old answer goes first, so that no interruption can leave it beside new rows."""
        state, seen = self.__dict__, stream.n_samples_seen()
        solved = {name: state.pop(name) for name in _SOLVED if name in state}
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

    def _lock(self) -> threading.RLock:
        """Kept outside the estimator, whose attributes are cloned and pickled."""
        return _locks.get(self) or _locks.setdefault(self, threading.RLock())

    def _run(self, show: _run.Show | None, names: Any) -> _run.Run:
        return _run.threads(self.n_jobs), show, names

    def _settings(self, classes: Labels | None, *, found: bool = False) -> dict[str, Any]:
        """`found` says that the classes were taken from y, and were not declared."""
        if classes is not None and found:
            targets.refuse_continuous(classes)
        alpha = _options.number(self.alpha, "alpha")
        ratio = _options.number(self.l1_ratio, "l1_ratio")
        if not 0 <= alpha < math.inf:
            raise ValueError(f"alpha must be finite and not negative, got {alpha}")
        if not 0 <= ratio <= 1:
            raise ValueError(f"l1_ratio must be from 0 to 1, got {ratio}")
        state = self.random_state
        if isinstance(state, np.random.RandomState | np.random.Generator):
            state = int.from_bytes(state.bytes(8))
        return self._family(classes) | {
            "l1": alpha * ratio,
            "l2": alpha * (1 - ratio),
            "fit_intercept": self.fit_intercept,
            "covariance": self.covariance,
            "tol": self.tol,
            "max_iter": self.max_iter,
            "random_state": 0 if state is None else _options.seed(state, "random_state"),
        }

    def _model(self) -> tuple[Any, ...]:
        model: tuple[Any, ...] = _MODEL[self._is_classifier](self.__dict__)
        return model

    def _check_unchanged(self, classes: Labels | None) -> None:
        if self._model() != self._fitted_model and not self._stream.has_settings(
            self._settings(classes)
        ):
            raise ValueError(
                "the family, penalty, intercept or covariance has changed since this stream began; "
                "set it back, or start again with fit or sklearn.clone"
            )

    def _warm_start(self, columns: int, classes: Labels | None) -> Floats | None:
        if not (self.warm_start and self.__sklearn_is_fitted__()):
            return None
        same_classes = classes is None or np.array_equal(classes, self.classes_)
        fits = columns == self.n_features_in_ and same_classes
        return self._parameters(self.fit_intercept) if fits else None

    def _parameters(self, intercept: bool) -> Floats:
        """The parameters as one vector: for each output, its intercept and then its slopes."""
        slopes = np.atleast_2d(self.coef_)
        return (
            np.column_stack([np.ravel(self.intercept_), slopes]) if intercept else slopes
        ).ravel()

    def _adopt(
        self,
        stream: _core.Stream,
        settings: dict[str, Any],
        rows: Matrix,
        classes: Labels | None,
        fit: dict[str, Any] | None,
    ) -> None:
        new = {
            "_stream": stream,
            "_fitted_family": {key: settings.get(key) for key in ("family", "parameter")},
            "_fitted_model": self._model(),
            "n_features_in_": rows.columns,
        }
        if classes is not None:
            new["classes_"] = classes
        if rows.names is not None and all(isinstance(name, str) for name in rows.names):
            new["feature_names_in_"] = np.array(rows.names, dtype=object)
        new |= self._attributes(fit) if fit else {}
        old = (*_SOLVED, "feature_names_in_")
        self.__dict__ = {key: value for key, value in self.__dict__.items() if key not in old} | new

    def _attributes(self, fit: dict[str, Any]) -> dict[str, Any]:
        if not self._is_classifier:
            fit = fit | {"coef": fit["coef"][0], "intercept": float(fit["intercept"][0])}
        return {name: fit[name[:-1]] for name in _SOLVED if fit[name[:-1]] is not None}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in _SOLVED and "_stream" in self.__dict__:
                self._solve()
                if name in self.__dict__:
                    return self.__dict__[name]
                raise AttributeError(f"{name} needs a fit with covariance='model' or 'robust'")
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _solve(self) -> None:
        """Works out the fitted attributes, if rows have come since they were last read."""
        if not self.__sklearn_is_fitted__():
            raise sklearn.exceptions.NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet; call fit or partial_fit"
            )
        with self._lock():
            if "coef_" in self.__dict__:
                return
            fit = self._stream.read(self._run(None, self.__dict__.get("feature_names_in_")))
            self.__dict__.update(self._attributes(fit))
        _run.warn(fit["warnings"], FitConvergenceWarning)

    @property
    def n_samples_seen_(self) -> int:
        """The rows taken so far."""
        with self._lock():
            return self._stream.n_samples_seen() if self.__sklearn_is_fitted__() else 0

    def _check_columns(self, X: Any, rows: Matrix) -> None:
        known = self.__dict__.get("feature_names_in_")
        same_names = rows.names == (None if known is None else known.tolist())
        if not same_names or rows.columns != self.n_features_in_:
            validate_data(self, X, skip_check_array=True, reset=False)

    def _predict(self, X: Any, offset: Any, *, scale: str) -> Floats:
        """Columns of predictions on the scale "linear", "response" or "log_response"."""
        with self._lock():
            self._solve()
            slopes = _arrays.floats(np.atleast_2d(self.coef_), "coef_", (2,))
            model = (
                self._fitted_family,
                slopes,
                _arrays.floats(np.ravel(self.intercept_), "intercept_"),
            )
        rows = _arrays.matrix(X, empty_ok=True)
        self._check_columns(X, rows)
        if offset is not None:
            offset = _arrays.per_row(offset, "offset", rows.rows, (1, 2))
            offset = offset[:, np.newaxis] if offset.ndim == 1 else offset
        return _core.predict(model, rows.stored, offset, scale, self._run(None, rows.names))

    def conf_int(self, level: float = 0.95) -> Floats:
        """Normal intervals, of shape (parameters, 2), with the intercept first."""
        table = self.summary(level)
        return np.column_stack([table.lower, table.upper])

    def summary(self, level: float = 0.95) -> Summary:
        """A table of estimates, standard errors, z, p and intervals, as text or HTML."""
        with self._lock():
            self._solve()
            if "covariance_" not in self.__dict__:
                raise ValueError("error bars need a fit with covariance='model' or 'robust'")
            *_, intercept, kind = self._fitted_model
            columns = [f"x{j}" for j in range(self.n_features_in_)]
            names = ["intercept"] * intercept + list(
                self.__dict__.get("feature_names_in_", columns)
            )
            if self._fitted_family["family"] == "softmax":
                names = [f"{label}: {name}" for label in self.classes_ for name in names]
            title = (
                f"{self._fitted_family['family']}, {self.n_samples_seen_} rows, {kind} covariance"
            )
            estimates = self._parameters(intercept)
            return Summary(title, names, estimates, self.standard_errors_, _options.level(level))

    def __sklearn_is_fitted__(self) -> bool:
        return "_stream" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        with self._lock():
            return saving.pack(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(saving.unpack(state))
