"""Logistic, probit, cloglog and softmax classification."""

from __future__ import annotations

from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin

from .._arrays import Floats
from . import class_weights, scores
from .base import BaseGLM
from .options import ClassifierOptions, documented
from .targets import Labels


@documented
class GLMClassifier(ClassifierOptions, ClassifierMixin, BaseGLM):  # type: ignore[misc]
    """A linear classifier for raw, unscaled columns, fitted exactly or in one pass.

    More than two classes use softmax, whose coefficients sum to zero over the classes unless
    there is an L1 penalty. scikit-learn's `C` is `alpha = 1 / (C * n_samples)`.

    Attributes:
        classes_: The sorted labels, which may be of any type.
        coef_: The slopes, of shape (1, n_features), or for softmax (n_classes, n_features),
            where a factor has a column for each level but its base.
        coef_names_: The name of each column of `coef_`; a level's is `column[level]`.
        deviance_: As in R's `glm`, like `null_deviance_`, `log_likelihood_` and `aic_`.
        effects_: For each absorbed factor, `(levels, values)`.
        intercept_: An intercept for each row of `coef_`.
        stream_error_: A pooled stream's estimate of its distance from the exact fit, in noise
            floors.

    >>> model = GLMClassifier().fit([[0], [0], [0], [1], [1], [1]], list("aababb"))
    >>> model.predict([[0], [1]]).tolist()
    ['a', 'b']
    """

    classes_: Labels
    intercept_: Floats

    _is_classifier = True

    def _family(self, classes: Labels | None) -> dict[str, Any]:
        if not isinstance(self.link, str) or self.link not in ("logit", "probit", "cloglog"):
            raise ValueError(f"link must be 'logit', 'probit' or 'cloglog', got {self.link!r}")
        if classes is None:
            raise ValueError("classes must be passed on the first call to partial_fit")
        if len(classes) == 0:
            raise ValueError(
                "there are no classes: they were declared empty, or sample_weight is zero for "
                "every row; give some rows of each class a positive weight"
            )
        if len(classes) == 1:
            raise ValueError(
                f"y has 1 class, {classes.tolist()}, in the rows that have weight, and a "
                "classifier needs at least 2"
            )
        if len(classes) == 2:
            return {"family": "logistic" if self.link == "logit" else self.link}
        if self.link != "logit":
            raise ValueError(
                f"Only binary classification is supported by link={self.link!r}, and y has "
                f"{len(classes)} classes; use link='logit'"
            )
        return {"family": "softmax", "parameter": len(classes)}

    def _class_weight(self, classes: Labels | None) -> class_weights.ClassWeight:
        option = class_weights.checked(self.class_weight)
        if classes is not None:
            class_weights.check_labels(option, classes)
        return option

    def partial_fit(
        self,
        X: Any,
        y: Any,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        clusters: Any = None,
    ) -> Self:
        """Takes one more chunk of rows, in the way that the option `stream` says.

        The result depends only on the rows and their order. A chunk that is refused changes
        nothing. After `fit` the stream goes on from that fit. The first call must list all the
        `classes`; the other arguments are those of `fit`.
        """
        return self._partial_fit(X, y, classes, sample_weight, offset, clusters)

    def predict_then_fit(
        self,
        X: Any,
        y: Any,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        clusters: Any = None,
    ) -> Floats:
        """`partial_fit`, which returns each row's probabilities from before that row was learnt.

        A stream's first row is predicted from coefficients of zero. A row of weight zero is not
        read, and gets NaN.
        """
        return self._predict_then_fit(X, y, classes, sample_weight, offset, clusters)

    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """The linear predictor of the second class, or for softmax a column for each class."""
        return self._predictor().predict("linear", X, offset)

    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """A column of probabilities for each class."""
        lean = self._predict_lean(X, offset)
        return self._predictor().predict("probabilities", X, offset) if lean is None else lean

    def predict_log_proba(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """The logarithm of `predict_proba`, accurate even where that rounds to 0 or 1."""
        return self._predictor().predict("log_probabilities", X, offset)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """The likeliest class of each row."""
        return self._predictor().predict("label", X, offset)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """The weighted share of rows whose class is `predict(X, offset)`."""
        return scores.score(self, scores.Accuracy, X, y, sample_weight, offset)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.link not in ("probit", "cloglog")
        return tags
