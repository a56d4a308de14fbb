"""Generalised linear regression."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from .. import _options
from .._options import Huber, Tweedie
from .base import BaseGLM
from .dask_collections import blockwise
from .targets import Labels


class GLMRegressor(RegressorMixin, BaseGLM):  # type: ignore[misc]
    """A generalised linear model for raw, unscaled columns, fitted exactly or in one pass.

    It minimises the weighted mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²).

    Args:
        family: "gaussian" or `Huber(delta)`; or with a log link "poisson", "gamma" or
            `Tweedie(power)`.
        alpha: The penalty's strength. The intercept is never penalised.
        l1_ratio: The penalty's lasso share.
        fit_intercept: Whether to fit an intercept.
        tol: Stops at an estimated gap of this share of the objective, measured from the saturated
            model. By default 1e-10, and small problems go on to rounding error.
        max_iter: The most Newton iterations.
        covariance: "model" or "robust" (HC0) adds `covariance_`, `standard_errors_`,
            `dispersion_`, `conf_int` and `summary`, each with the intercept first.
        warm_start: Starts `fit` from the last answer, as along a path of penalties.
        n_jobs: Threads; by default every core, but no more than OMP_NUM_THREADS.
        random_state: Seeds the sampling of rows into the Hessian. None is the same as 0.
        verbose: Shows a progress bar.

    Attributes:
        coef_: The slopes, of shape (n_features,).
        intercept_: The intercept, a float.
        n_iter_: Newton iterations in the last solve.
        n_samples_seen_: The rows taken so far.

    >>> model = GLMRegressor(family="poisson").fit([[0], [0], [1], [1]], [1, 3, 5, 7])
    >>> model.predict([[0], [1]]).round(6).tolist()
    [2.0, 6.0]
    """

    intercept_: float

    def __init__(
        self,
        family: str | Tweedie | Huber = "gaussian",
        *,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int = 200,
        covariance: str | None = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        verbose: bool = False,
    ) -> None:
        self._keep(locals())

    def _family(self, classes: Labels | None) -> dict[str, Any]:
        return _options.family(self.family, ("gaussian", "poisson", "gamma"))

    def partial_fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Takes one more chunk of a stream, which should come in random order.

        The result depends only on the rows and their order. A chunk that is refused changes
        nothing. After `fit` the stream goes on from that fit. The arguments are those of `fit`.
        """
        return self._partial_fit(X, y, None, sample_weight, offset)

    @blockwise
    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """The mean response of each row."""
        return self._predict(X, offset, scale="response")[:, 0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tweedie = isinstance(self.family, Tweedie) and self.family.power > 0
        tags.target_tags.positive_only = tweedie or self.family in ("poisson", "gamma")
        return tags
