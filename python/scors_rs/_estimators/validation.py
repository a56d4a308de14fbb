"""Estimators that choose their alpha by cross-validation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.model_selection import check_cv

from .. import _core, _locks, _run
from .._arrays import Floats
from .base import BaseGLM
from .classifier import GLMClassifier
from .fitted import FitConvergenceWarning
from .options import ClassifierCVOptions, CVOptions, RegressorCVOptions, documented
from .regressor import GLMRegressor


class _Absent:
    """Hides an inherited method, even from `hasattr`."""

    def __get__(self, instance: object, owner: type) -> NoReturn:
        raise AttributeError("a model that is cross-validated takes all its rows at once, in fit")


class CrossValidated(CVOptions, BaseGLM):
    alpha_: float
    alphas_: Floats
    cv_deviance_: Floats

    # The estimator that is refitted.
    _plain: type[BaseGLM]

    if not TYPE_CHECKING:
        partial_fit = predict_then_fit = merge = fit_batches = _Absent()

    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Chooses `alpha_` and refits all rows. A fit that fails leaves the estimator as it was.

        Args:
            X: An array, a SciPy sparse matrix, or a pandas, Polars or Arrow frame.
            y: The responses or labels.
            sample_weight: Weights, which count as repeated rows in each fit and in its deviance.
            offset: A known term of each row's linear predictor.
            groups: Each row's group, for a splitter such as `GroupKFold`.
        """
        if not isinstance(self.rule, str) or self.rule not in ("min", "1se"):
            raise ValueError(f"rule must be 'min' or '1se', got {self.rule!r}")
        # The refit warns of any doubts about the rows.
        problem = self._path_problem((X, y, sample_weight, offset), self.alphas, self.n_alphas, [])
        folds = self._folds(X, problem.data[1], groups)
        with _run.progress(self.verbose, "cross-validation", "fit") as show:
            run = self._run(show, problem.coding.column_names(problem.rows.names))
            found = _core.cross_validate(problem.settings, problem.data, folds, run)
            if show:
                show(found["deviance"].size, found["deviance"].size)
        _run.warn(found["warnings"], FitConvergenceWarning)
        alpha, options = float(found["alphas"][found[self.rule]]), self.get_params(deep=False)
        shared = options.keys() & self._plain().get_params(deep=False).keys()
        model = self._plain(alpha=alpha, **{name: options[name] for name in shared})
        unfitted = set(vars(model))
        model.fit(X, y, sample_weight, offset)
        fitted = {name: value for name, value in vars(model).items() if name not in unfitted}
        fitted |= {"alpha_": alpha, "alphas_": found["alphas"], "cv_deviance_": found["deviance"]}
        with _locks.of(self):
            old = self.__dict__.get("_refitted", ())
            kept = {name: value for name, value in self.__dict__.items() if name not in old}
            self.__dict__ = kept | fitted | {"_refitted": tuple(fitted)}
        return self

    def _folds(self, X: Any, y: Floats, groups: Any) -> list[tuple[NDArray[np.uintp], ...]]:
        """`y` is a classifier's codes, which any splitter can stratify."""
        splitter = check_cv(self.cv, y, classifier=self._is_classifier)
        # Splitters may read X, but cannot count the rows of every container that has no shape.
        rows = X if hasattr(X, "shape") else np.empty((len(y), 0))
        return [
            (_positions(train, len(y)), _positions(test, len(y)))
            for train, test in splitter.split(rows, y, groups)
        ]


def _positions(given: Any, rows: int) -> NDArray[np.uintp]:
    listed = np.asarray(given)
    if listed.dtype == bool and listed.shape == (rows,):
        listed = np.flatnonzero(listed)
    if listed.ndim != 1 or (listed.size and (listed.dtype.kind not in "iu" or listed.min() < 0)):
        raise ValueError(f"cv must give the positions of rows, from 0 to {rows - 1}, or masks")
    return listed.astype(np.uintp)


@documented
class GLMRegressorCV(RegressorCVOptions, CrossValidated, GLMRegressor):
    """A `GLMRegressor` whose alpha is chosen by cross-validation; by default a lasso.

    Attributes:
        alpha_: The chosen alpha, with which all rows were refitted. That fit gives `coef_` and
            the other attributes of a `GLMRegressor`.
        alphas_: The alphas that were tried, falling.
        cv_deviance_: The weighted mean deviance of the held-out rows, for each alpha and fold.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(100, 4))
    >>> np.flatnonzero(GLMRegressorCV().fit(X, X[:, 2]).coef_).tolist()
    [2]
    """

    _plain = GLMRegressor


@documented
class GLMClassifierCV(ClassifierCVOptions, CrossValidated, GLMClassifier):
    """A `GLMClassifier` whose alpha is chosen by cross-validation; by default a lasso.

    Attributes:
        alpha_: The chosen alpha, with which all rows were refitted. That fit gives `coef_` and
            the other attributes of a `GLMClassifier`.
        alphas_: The alphas that were tried, falling.
        cv_deviance_: The weighted mean deviance of the held-out rows, which is twice their log
            loss, for each alpha and fold.
    """

    _plain = GLMClassifier
