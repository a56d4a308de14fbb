"""Logistic, probit and softmax classification."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin

from .._arrays import Floats
from .base import BaseGLM
from .dask_collections import blockwise
from .targets import Labels


class GLMClassifier(ClassifierMixin, BaseGLM):  # type: ignore[misc]
    """A linear classifier for raw, unscaled columns, fitted exactly or in one pass.

    More than two classes use softmax, whose coefficients sum to zero over the classes unless
    there is an L1 penalty. scikit-learn's `C` is `alpha = 1 / (C * n_samples)`.

    Args:
        link: "logit", or for two classes "probit". The other arguments are `GLMRegressor`'s.

    Attributes:
        classes_: The sorted labels, which may be of any type.
        coef_: The slopes, of shape (1, n_features), or for softmax (n_classes, n_features).
        intercept_: An intercept for each row of `coef_`.

    >>> model = GLMClassifier().fit([[0], [0], [0], [1], [1], [1]], list("aababb"))
    >>> model.predict([[0], [1]]).tolist()
    ['a', 'b']
    """

    classes_: Labels
    intercept_: Floats

    _is_classifier = True

    def __init__(
        self,
        link: str = "logit",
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
        if not isinstance(self.link, str) or self.link not in ("logit", "probit"):
            raise ValueError(f"link must be 'logit' or 'probit', got {self.link!r}")
        if classes is None:
            raise ValueError("classes must be passed on the first call to partial_fit")
        if len(classes) < 2:
            raise ValueError(
                f"y has {len(classes)} class, {classes.tolist()}, and a classifier needs at least 2"
            )
        if len(classes) == 2:
            return {"family": "logistic" if self.link == "logit" else "probit"}
        if self.link == "probit":
            raise ValueError(
                f"Only binary classification is supported by link='probit', and y has "
                f"{len(classes)} classes; use link='logit'"
            )
        return {"family": "softmax", "parameter": len(classes)}

    def partial_fit(
        self,
        X: Any,
        y: Any,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Takes one more chunk of a stream, which should come in random order.

        The result depends only on the rows and their order. A chunk that is refused changes
        nothing. After `fit` the stream goes on from that fit. The first call must list all the
        `classes`; the other arguments are those of `fit`.
        """
        return self._partial_fit(X, y, classes, sample_weight, offset)

    @blockwise
    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """The margin of the second class, or for softmax a column of margins for each class."""
        margins = self._predict(X, offset, scale="linear")
        return margins[:, 0] if margins.shape[1] == 1 else margins

    @blockwise
    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """A column of probabilities for each class."""
        return self._predict(X, offset, scale="response")

    @blockwise
    def predict_log_proba(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """The logarithm of `predict_proba`, accurate even where that rounds to 0 or 1."""
        return self._predict(X, offset, scale="log_response")

    @blockwise
    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """The likeliest class of each row."""
        margins = self._predict(X, offset, scale="linear")
        binary = margins.shape[1] == 1
        return self.classes_[(margins[:, 0] > 0).astype(np.intp) if binary else margins.argmax(1)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.link != "probit"
        return tags
