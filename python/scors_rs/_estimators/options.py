"""The estimators' options, each declared and documented once.

To add one, give it a line and an `Args` entry in its class, and pass it on in `settings`. Its
default is also a class attribute, which is what a model that was saved before it existed gets.
"""

from __future__ import annotations

import dataclasses
import inspect
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, Literal, TypeAlias, TypeVar, dataclass_transform

import numpy as np
from numpy.typing import ArrayLike

from .. import _options
from .._options import Family, Forgetting, Pooled

ByColumn: TypeAlias = ArrayLike | Mapping[Any, float]
_Class = TypeVar("_Class", bound=type)


@dataclass_transform(eq_default=False)
def _with_constructor(cls: _Class) -> _Class:
    """Gives `cls` a dataclass's `__init__`, which stores its arguments as scikit-learn requires.

    The class must not itself be a dataclass: Dask would identify and rebuild a fitted model by its
    options alone.
    """
    fields = {}
    for owner in reversed(cls.__mro__):
        keyword_only = False
        for name, hint in inspect.get_annotations(owner).items():
            if hint == "KW_ONLY":
                keyword_only = True
            elif name not in getattr(cls, "_omitted", ()):
                field = dataclasses.field(default=getattr(cls, name), kw_only=keyword_only)
                fields[name] = name, hint, field
    constructor = vars(dataclasses.make_dataclass(cls.__name__, fields.values()))["__init__"]
    hints = {name: hint for name, hint, _ in fields.values()}
    constructor.__annotations__ = hints | {"return": None}
    constructor.__module__ = __name__
    type.__setattr__(cls, "__init__", constructor)
    return cls


def documented(estimator: _Class) -> _Class:
    """Puts the `Args` of an estimator's options into its docstring, before its `Attributes`."""
    owners = [owner for owner in estimator.__mro__ if owner.__module__ == __name__]
    listed = "".join(inspect.cleandoc(o.__doc__ or "").partition("Args:")[2] for o in owners)
    by_name = {found[1]: found[0] for found in re.finditer(r"\n {4}(\w+): .*(\n {8}.*)*", listed)}
    entries = "".join(by_name.get(name, "") for name in inspect.signature(estimator).parameters)
    text = inspect.cleandoc(estimator.__doc__ or "")
    estimator.__doc__ = text.replace("Attributes:", f"Args:{entries}\n\nAttributes:", 1)
    return estimator


@_with_constructor
class SharedOptions:
    """The options of every estimator.

    Args:
        alpha: The penalty's strength. The intercept is never penalised.
        l1_ratio: The penalty's lasso share.
        standardize: Penalises each coefficient times its column's standard deviation, so that
            units do not matter. `coef_` stays on the raw scale. It needs `fit` on rows in memory.
        penalty_factor: Multiplies each column's penalty, and is not rescaled. It is a value for
            each column of X, or a dictionary of some of them. A factor's applies to all its levels.
        bounds: `(lower, upper)` for the slopes. Each is None, a number, or like `penalty_factor`.
        fit_intercept: Whether to fit an intercept.
        categorical: More columns to fit as factors, by name, or by position in an array. A frame's
            text and category columns are factors anyway.
        absorb: Factors with very many levels, whose effects go to `effects_`. They and the
            intercept are left out of `coef_` and its errors.
        handle_unknown: In prediction, a level that the fit did not see is an "error", or with
            "ignore" has no effect.
        tol: Stops at an estimated gap of this share of the objective, measured from the saturated
            model. By default 1e-10, and small problems go on to rounding error.
        max_iter: The most Newton iterations.
        covariance: Adds `covariance_`, `standard_errors_`, `dispersion_`, `degrees_of_freedom_`,
            `summary`, intervals and tests, with the intercept first. "model" trusts the family,
            "quasi" all but its dispersion, and "robust" only that rows are independent. So do
            "HC0", "HC1" and "HC3", in which a row is one observation whatever its weight, and
            "cluster" trusts only that the `clusters` are.
        stream: How `partial_fit` learns. `Pooled()`, for which None stands, aims at the exact fit
            of all rows. `Forgetting(half_life)` follows data that drift.
        warm_start: Starts `fit` from the last answer, as along a path of penalties. Batches and
            Dask collections always start from the fit of a sample, and reach the same optimum.
        n_jobs: Threads; by default every core, but no more than OMP_NUM_THREADS. With Dask, the
            partitions that a local scheduler works on at once.
        random_state: Seeds the sampling of rows into the Hessian. None is the same as 0.
        verbose: Shows a progress bar.
    """

    _: KW_ONLY
    alpha: float = 0.0
    l1_ratio: float = 0.0
    standardize: bool = False
    penalty_factor: ByColumn | None = None
    bounds: tuple[ByColumn | None, ByColumn | None] | None = None
    fit_intercept: bool = True
    categorical: Sequence[Any] | None = None
    absorb: Sequence[Any] | None = None
    handle_unknown: str = "error"
    tol: float | None = None
    max_iter: int = 200
    covariance: str | None = None
    stream: Pooled | Forgetting | None = None
    warm_start: bool = False
    n_jobs: int | None = None
    random_state: int | np.random.RandomState | np.random.Generator | None = None
    verbose: bool = False


@_with_constructor
class RegressorOptions(SharedOptions):
    """The options of `GLMRegressor`.

    Args:
        family: "gaussian" or `Huber(delta)`; "binomial", for shares weighted by their trials; or
            with a log link "poisson", "gamma", "inverse_gaussian", `NegativeBinomial(theta)` or
            `Tweedie(power)`.
        link: In place of the family's own: "identity", "log", "logit", "probit", "cloglog",
            "inverse" or "sqrt".
    """

    family: Family = "gaussian"
    _: KW_ONLY
    link: str | None = None


@_with_constructor
class ClassifierOptions(SharedOptions):
    """The options of `GLMClassifier`.

    Args:
        link: "logit", or for two classes "probit" or "cloglog".
        class_weight: Multiplies the weights of each class's rows. It is a dictionary by label, or
            "balanced" for the same total in every class.
    """

    link: str = "logit"
    _: KW_ONLY
    class_weight: str | dict[Any, float] | None = None


@_with_constructor
class CVOptions(SharedOptions):
    """The options of the estimators that cross-validate.

    Args:
        alphas: The alphas to try. By default they fall by equal ratios from the least one that
            zeroes every penalised coefficient.
        n_alphas: How many default alphas there are.
        cv: A number of folds, a scikit-learn splitter, or pairs of training and test rows. None
            is five folds, which are not shuffled, and are stratified for a classifier.
        rule: "min" takes the alpha of least mean deviance, and "1se" the largest within one
            standard error of that.
    """

    _omitted = ("alpha", "stream", "warm_start", "covariance")

    _: KW_ONLY
    l1_ratio: float = 1.0
    alphas: ArrayLike | None = None
    n_alphas: int = 100
    cv: Any = None
    rule: str = "min"


@_with_constructor
class RegressorCVOptions(CVOptions, RegressorOptions):
    """The options of `GLMRegressorCV`."""


@_with_constructor
class ClassifierCVOptions(CVOptions, ClassifierOptions):
    """The options of `GLMClassifierCV`."""


def handle_unknown(options: SharedOptions) -> Literal["error", "ignore"]:
    value = options.handle_unknown
    if not isinstance(value, str) or value not in ("error", "ignore"):
        raise ValueError(f"handle_unknown must be 'error' or 'ignore', got {value!r}")
    return "error" if value == "error" else "ignore"


def settings(options: SharedOptions) -> dict[str, Any]:
    """The shared options as the extension takes them. It checks those that are not checked here."""
    alpha = _options.number(options.alpha, "alpha")
    ratio = _options.number(options.l1_ratio, "l1_ratio")
    if not 0 <= alpha < math.inf:
        raise ValueError(f"alpha must be finite and not negative, got {alpha}")
    if not 0 <= ratio <= 1:
        raise ValueError(f"l1_ratio must be from 0 to 1, got {ratio}")
    handle_unknown(options)
    state = options.random_state
    if isinstance(state, np.random.RandomState | np.random.Generator):
        state = int.from_bytes(state.bytes(8))
    return _options.stream(options.stream) | {
        "l1": alpha * ratio,
        "l2": alpha * (1 - ratio),
        "standardize": options.standardize,
        "fit_intercept": options.fit_intercept,
        "covariance": options.covariance,
        "tol": options.tol,
        "max_iter": options.max_iter,
        "random_state": 0 if state is None else _options.seed(state, "random_state"),
    }
