"""Generalised linear regression."""

from __future__ import annotations

from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from .. import _options
from .._arrays import Floats
from .._options import NegativeBinomial, Tweedie
from . import scores
from .base import BaseGLM
from .options import RegressorOptions, documented
from .targets import Labels

_FAMILIES = ("gaussian", "binomial", "poisson", "gamma", "inverse_gaussian")


@documented
class GLMRegressor(RegressorOptions, RegressorMixin, BaseGLM):  # type: ignore[misc]
    """A generalised linear model for raw, unscaled columns, fitted exactly or in one pass.

    It minimises the weighted mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²).

    Attributes:
        coef_: The slopes, of shape (n_features,), where a factor has one for each level but
            its base.
        coef_names_: The name of each slope; a level's is `column[level]`.
        deviance_: As in R's `glm`, like `null_deviance_`, `log_likelihood_` and `aic_`.
        effects_: For each absorbed factor, `(levels, values)`.
        intercept_: The intercept, a float.
        n_iter_: Newton iterations in the last solve.
        n_samples_seen_: The rows taken so far.
        stream_error_: A pooled stream's estimate of its distance from the exact fit, in noise
            floors.
        theta_: A negative binomial's shape; infinite if the counts are not overdispersed.

    >>> model = GLMRegressor(family="poisson").fit([[0], [0], [1], [1]], [1, 3, 5, 7])
    >>> model.predict([[0], [1]]).round(6).tolist()
    [2.0, 6.0]
    """

    intercept_: float
    theta_: float

    def _family(self, classes: Labels | None) -> dict[str, Any]:
        return _options.family(self.family, _FAMILIES) | {"link": self.link}

    def partial_fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        clusters: Any = None,
    ) -> Self:
        """Takes one more chunk of rows, in the way that the option `stream` says.

        The result depends only on the rows and their order. A chunk that is refused changes
        nothing. After `fit` the stream goes on from that fit. The arguments are those of `fit`.
        """
        return self._partial_fit(X, y, None, sample_weight, offset, clusters)

    def predict_then_fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        clusters: Any = None,
    ) -> Floats:
        """`partial_fit`, which returns each row's mean as predicted before that row was learnt.

        A stream's first row is predicted from coefficients of zero. A row of weight zero is not
        read, and gets NaN.
        """
        return self._predict_then_fit(X, y, None, sample_weight, offset, clusters)[:, 0]

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """The mean response of each row."""
        lean = self._predict_lean(X, offset)
        return self._predictor().predict("mean", X, offset) if lean is None else lean[:, 0]

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """The R² of `predict(X, offset)`. The arguments are those of `fit`."""
        return scores.score(self, scores.RSquared, X, y, sample_weight, offset)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tweedie = isinstance(self.family, Tweedie) and self.family.power > 0
        counts = isinstance(self.family, NegativeBinomial)
        tags.target_tags.positive_only = tweedie or counts or self.family in _FAMILIES[1:]
        return tags
