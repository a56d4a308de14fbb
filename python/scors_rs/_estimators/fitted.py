"""An estimator's fitted state: its attributes, their summary, and its pickled form."""

from __future__ import annotations

import operator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import sklearn.exceptions
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from .. import _arrays, _core, _locks, _run
from .._arrays import Floats
from .._input import columns
from .._input.coding import NUMERIC, Coding
from .._input.factors import Values
from .._input.matrices import Matrix
from .._options import Forgetting, Pooled
from . import layout, options, saving, terms
from .options import SharedOptions
from .predictor import Predictor
from .targets import Labels

Stream: TypeAlias = _core.Stream | _core.Forgetting

# The attributes that a stream works out only when they are read.
_ERRORS = ("covariance_", "standard_errors_", "dispersion_", "degrees_of_freedom_")
STATISTICS = ("deviance_", "null_deviance_", "log_likelihood_", "aic_")
SOLVED = ("coef_", "intercept_", "n_iter_", "stream_error_", "theta_", *_ERRORS, *STATISTICS)
# With factors, these are worked out along with them.
SOLVED_STATE = (*SOLVED, "_level_slopes", "_shown")

# The arguments that a stream cannot change, for a regressor and for a classifier.
_MODEL = [
    operator.attrgetter(*kind, "alpha", "l1_ratio", "fit_intercept", "covariance")
    for kind in (["family", "link"], ["link"])
]


class FitConvergenceWarning(_run.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):  # type: ignore[misc]
    """Caught by a filter for either library's ConvergenceWarning."""


class FittedState(SharedOptions, BaseEstimator):  # type: ignore[misc]
    coef_: Floats
    n_iter_: int
    covariance_: Floats
    standard_errors_: Floats
    dispersion_: float
    degrees_of_freedom_: float
    deviance_: float
    null_deviance_: float
    log_likelihood_: float
    aic_: float
    stream_error_: float
    n_features_in_: int
    _stream: Stream
    _fitted_family: dict[str, Any]
    _fitted_model: tuple[Any, ...]
    # With factors: the extension's slopes, which cover every level, and those that `coef_` shows.
    _level_slopes: Floats
    _shown: layout.Columns

    _is_classifier = False
    # A frame's names, where they are not all strings and so are no `feature_names_in_`.
    _other_names: list[Any] | None = None
    _fitted_with_offset = False
    _fitted_with_terms = False
    _fitted_stream: Pooled | Forgetting | None = None
    _coding = NUMERIC

    def _run(self, show: _run.Show | None, names: Any) -> _run.Run:
        return _run.threads(self.n_jobs), show, names

    def _model(self) -> tuple[Any, ...]:
        model: tuple[Any, ...] = _MODEL[self._is_classifier](self)
        return model

    def _names(self) -> list[Any] | None:
        """The names of the columns that were fitted, if they came in a frame."""
        known = self.__dict__.get("feature_names_in_")
        return self._other_names if known is None else known.tolist()

    def _slopes(self) -> Floats:
        """The slopes as the extension takes them, with whatever has been assigned to `coef_`."""
        shown = _arrays.floats(np.array(self.coef_, copy=None, ndmin=2), "coef_", (2,))
        if not self._coding.levels:
            return shown
        slopes = self._level_slopes.copy()
        if shown.shape != (len(slopes), len(self._shown)):
            raise ValueError(
                f"coef_ has shape {np.shape(self.coef_)}; it needs a value for each of the "
                f"{len(self._shown)} coef_names_, in each of {len(slopes)} row(s)"
            )
        slopes[:, self._shown] = shown
        return slopes

    def _parameters(self, slopes: Floats, intercept: bool) -> Floats:
        """The parameters as one vector: for each output, its intercept and then its slopes."""
        return (
            np.column_stack([np.ravel(self.intercept_), slopes]) if intercept else slopes
        ).ravel()

    def _adopt(
        self,
        stream: Stream,
        settings: dict[str, Any],
        X: Matrix,
        coding: Coding,
        classes: Labels | None,
        fit: dict[str, Any] | None,
        *,
        with_offset: bool,
    ) -> None:
        """Replaces the fitted state in one step, so that no interruption can leave half of it."""
        new: dict[str, Any] = {
            "_stream": stream,
            "_fitted_family": {key: settings.get(key) for key in ("family", "parameter", "link")},
            "_fitted_model": self._model(),
            "_fitted_stream": self.stream,
            "_fitted_with_offset": with_offset,
            "_fitted_with_terms": terms.are_set(self),
            "n_features_in_": X.columns,
        }
        if coding.levels:
            new["_coding"] = coding
        if classes is not None:
            new["classes_"] = classes
        if columns.are_feature_names(X.names):
            new["feature_names_in_"] = np.array(X.names, dtype=object)
        elif X.names is not None:
            new["_other_names"] = X.names
        new |= self._attributes(fit, coding, stream) if fit else {}
        old = (*SOLVED_STATE, "feature_names_in_", "_other_names", "_coding")
        self.__dict__ = {key: value for key, value in self.__dict__.items() if key not in old} | new

    def _attributes(self, fit: dict[str, Any], coding: Coding, stream: Stream) -> dict[str, Any]:
        # A stream that forgets does not aim at the exact fit.
        error = fit["stream_error"] if isinstance(stream, _core.Stream) else None
        state, fit = {}, fit | {"stream_error": error}
        if coding.levels:
            state["_level_slopes"] = fit["coef"]
            fit, state["_shown"] = layout.arranged(coding, fit)
        if not self._is_classifier:
            fit = fit | {"coef": fit["coef"][0], "intercept": float(fit["intercept"][0])}
        return state | {name: fit[name[:-1]] for name in SOLVED if fit[name[:-1]] is not None}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in SOLVED and "_stream" in self.__dict__:
                self._solve()
                if name in self.__dict__:
                    return self.__dict__[name]
                if name == "stream_error_":
                    return self._unsaved_stream_error()
                raise AttributeError(f"{name} {self._why_missing(name)}")
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _why_missing(self, name: str) -> str:
        family = self._fitted_family["family"]
        if name == "theta_":
            return "needs the family NegativeBinomial"
        if name in _ERRORS and "covariance_" not in self.__dict__:
            return "needs a fit with covariance='model', 'robust' or another"
        if name in STATISTICS and isinstance(self._stream, _core.Forgetting):
            return "is not kept by a Forgetting stream; use fit, fit_batches or a Pooled stream"
        if name in STATISTICS and "deviance_" in self.__dict__:
            if family == "huber" or (family == "tweedie" and name != "null_deviance_"):
                return f"is not given for the {family} family; compare models by deviance_"
            if name == "null_deviance_":
                return (
                    "is not known for more than two classes with an offset, for a null model with "
                    "impossible means, or for a stream that has gone on from a fit or compact with "
                    "an offset, or from format 1; read deviance_ of a fit to a constant column"
                )
        return "was not kept by the release that saved this model; fit it again"

    def _unsaved_stream_error(self) -> float:
        """For a model that was saved with an answer but, in format 1, without this part of it."""
        if isinstance(self._stream, _core.Forgetting):
            raise AttributeError(
                "stream_error_ is a Pooled stream's distance from the exact fit, at which a "
                "Forgetting stream does not aim"
            )
        with _locks.of(self):
            return float(self._stream.read(self._run(None, None))["stream_error"])

    def _solve(self) -> None:
        """Works out the fitted attributes, if rows have come since they were last read."""
        if not self.__sklearn_is_fitted__():
            raise sklearn.exceptions.NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet; call fit or partial_fit"
            )
        with _locks.of(self):
            if "coef_" in self.__dict__:
                return
            fit = self._stream.read(self._run(None, self._coding.column_names(self._names())))
            self.__dict__.update(self._attributes(fit, self._coding, self._stream))
        _run.warn(fit["warnings"], FitConvergenceWarning)

    @property
    def n_samples_seen_(self) -> int:
        """The rows taken so far."""
        with _locks.of(self):
            return self._stream.n_samples_seen() if self.__sklearn_is_fitted__() else 0

    @property
    def coef_names_(self) -> NDArray[np.object_]:
        """The name of each coefficient. A factor's are `column[level]`."""
        with _locks.of(self):
            if self._coding.levels or not self.__sklearn_is_fitted__():
                self._solve()
            numbered = (f"x{j}" for j in range(self.n_features_in_))
            names = list(self.__dict__.get("feature_names_in_", numbered))
            if self._coding.levels:
                names = layout.names(self._coding, self._shown, names)
            return np.array(names, dtype=object)

    @property
    def effects_(self) -> dict[Any, tuple[Values, Floats]]:
        """For each absorbed factor, its levels and their effects on the linear predictor."""
        with _locks.of(self):
            if self._coding.absorbed or not self.__sklearn_is_fitted__():
                self._solve()
            return layout.effects(self._coding, self._level_slopes) if self._coding.absorbed else {}

    def _predictor(self) -> Predictor:
        """The model as it is now, which later rows or fits do not change."""
        with _locks.of(self):
            self._solve()
            intercepts = _arrays.floats(np.asarray(self.intercept_).ravel(), "intercept_")
            model, coding = (self._fitted_family, self._slopes(), intercepts), self._coding
            classes, threads = self.__dict__.get("classes_"), _run.threads(self.n_jobs)
            unknown = options.handle_unknown(self) if coding.levels else "error"
            owner = type(self).__name__
            return Predictor(model, classes, coding, unknown, self._names(), owner, threads)

    def _lean_stream(self) -> _core.Forgetting | None:
        """The stream, if its lean methods can stand in for the usual checks of a few plain rows.

        They know nothing of names or factors, nor of a `coef_` that has been read or assigned.
        """
        state = self.__dict__
        stream = state.get("_stream")
        if type(stream) is not _core.Forgetting or "coef_" in state or "_coding" in state:
            return None
        return None if "feature_names_in_" in state or "_other_names" in state else stream

    def _predict_lean(self, X: Any, offset: Any) -> Floats | None:
        """The means or probabilities, if there is a short way to them."""
        stream = self._lean_stream()
        return stream.predict_lean(X) if stream and offset is None else None

    def __sklearn_is_fitted__(self) -> bool:
        return "_stream" in self.__dict__

    def __getstate__(self) -> dict[str, Any]:
        with _locks.of(self):
            return saving.pack(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(saving.unpack(state))
