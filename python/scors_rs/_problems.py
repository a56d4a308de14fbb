"""The objectives that the solvers minimise. They hold the caller's arrays, and never copy them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays, _core, _options
from ._arrays import Floats
from ._input import chunks, columns, matrices
from ._options import Family

_FAMILIES = (
    "gaussian",
    "logistic",
    "probit",
    "cloglog",
    "binomial",
    "poisson",
    "gamma",
    "inverse_gaussian",
    "softmax",
)


class Problem:
    """A mean of `n_samples` terms in `dim` parameters, plus any penalty."""

    n_samples: int
    dim: int

    def _define(self, arguments: dict[str, Any], names: Any = None, **spec: Any) -> None:
        self.n_samples, self.dim = _core.check(spec, (None, None, names))
        self._arguments = {name: value for name, value in arguments.items() if name != "self"}
        self._spec, self._names = {**spec, "checked": True}, names

    def value(self, x: ArrayLike) -> float:
        """The objective at `x`, with its penalty."""
        return _core.value(self._spec, _arrays.floats(x, "x"))

    def gradient(self, x: ArrayLike) -> Floats:
        """The gradient at `x`, with the ridge term. The L1 term has none and is left out."""
        return _core.gradient(self._spec, _arrays.floats(x, "x"))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.n_samples} terms, {self.dim} parameters>"

    # A problem is saved as its constructor's arguments, which every release understands.
    def __getstate__(self) -> dict[str, Any]:
        return self._arguments

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        type(self).__init__(self, **arguments)


def spec_of(problem: Any) -> dict[str, Any]:
    if not isinstance(problem, Problem):
        raise TypeError(
            "problem must be a GLM, GeometricMedian, FeedForward or FiniteSum, got "
            f"{type(problem).__name__}"
        )
    return problem._spec


class GLM(Problem):
    """The weighted mean loss of a linear model + l1·‖w‖₁ + l2/2·‖w‖².

    The intercept is the first parameter and is never penalised. Softmax has one such block of
    parameters for each class, so that `x.reshape(n_classes, -1)` has a row for each.

    Args:
        X: An array, a SciPy sparse matrix or a data frame.
        y: The responses. Classes are coded 0, 1, 2 and so on.
        family: "gaussian", "logistic", "probit", "cloglog", "binomial", "poisson", "gamma",
            "inverse_gaussian", "softmax", `NegativeBinomial(theta)`, `Tweedie(power)` or
            `Huber(delta)`.
        sample_weight: Weights, which count as repeated rows.
        offset: A known term of each linear predictor; for softmax, a column for each class.

    >>> GLM([[1.0], [2.0]], [1.0, 3.0], family="gaussian").value([1.0])
    0.25
    """

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        family: Family = "logistic",
        *,
        l1: float = 0.0,
        l2: float = 0.0,
        fit_intercept: bool = False,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        arguments = dict(locals())
        spec = _options.family(family, _FAMILIES)
        chunk = chunks.read(X, y, sample_weight, offset)
        _, responses, *_ = data = chunk.numeric_data()
        if family == "softmax":
            counted = np.isfinite(responses) & ~chunk.weightless()
            spec["parameter"] = np.max(responses, initial=0, where=counted) + 1
        spec |= {"l1": l1, "l2": l2, "fit_intercept": fit_intercept}
        self._define(arguments, chunk.X.names, kind="glm", data=data, **spec)

    def hessian(self, x: ArrayLike) -> Floats:
        """The Hessian at `x`, with the ridge term."""
        return _core.hessian(self._spec, _arrays.floats(x, "x"))


class GeometricMedian(Problem):
    """The mean Euclidean distance from `x` to the rows of `points`.

    >>> GeometricMedian([[0.0, 0.0], [6.0, 8.0]]).value([0.0, 0.0])
    5.0
    """

    def __init__(self, points: Any) -> None:
        rows = matrices.read(points, "points")
        self._define({"points": points}, rows.names, kind="median", points=rows.stored)


class FeedForward(Problem):
    """The mean cross-entropy of a network with one hidden layer and a softmax output.

    The parameters are a row for each hidden unit and then a row for each class, and each row
    begins with its bias, which is not penalised. Solvers start from random weights.

    Args:
        X: The inputs, best scaled to about one.
        y: Classes coded 0, 1, 2 and so on.
        hidden: The number of hidden units.
        activation: "relu", "tanh" or "sigmoid".
    """

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        hidden: int = 64,
        *,
        activation: str = "relu",
        l1: float = 0.0,
        l2: float = 0.0,
        sample_weight: ArrayLike | None = None,
    ) -> None:
        arguments = dict(locals())
        chunk = chunks.read(X, y, sample_weight)
        spec = {"hidden": hidden, "activation": activation, "l1": l1, "l2": l2}
        self._define(arguments, chunk.X.names, kind="network", data=chunk.numeric_data(), **spec)

    def start(self, seed: int | None = 0) -> Floats:
        """The random weights from which a solver with this seed starts."""
        return _core.start(self._spec, {"seed": _options.seed(seed)})

    def predict_proba(self, x: ArrayLike, X: Any) -> Floats:
        """The probability of each class for each row of `X`, under the parameters `x`."""
        rows = matrices.read(X)
        columns.check_names(rows.names, self._names)
        return _core.network_probabilities(self._spec, _arrays.floats(x, "x"), rows.stored)


class FiniteSum(Problem):
    """The mean of `n_samples` terms fₖ, given by Python functions. Any one is enough for `scors`.

    An exception in a function ends the run and reaches the caller unchanged.

    Args:
        gradient: `gradient(x, k)` gives ∇fₖ(x).
        directional: `directional(x, k, v)` gives v·∇fₖ(x).
        value: `value(x, k)` gives fₖ(x). On its own, SCORS calls it twice a step.
        hessian_factor: `hessian_factor(x, k)` gives a number α ≥ 0 and a vector Φ, such that
            α Φ Φᵀ is the Hessian of fₖ, or has that mean if Φ is random. With `gradient`, it opens
            `streaming_newton`, whose safeguard also needs `value`.

    >>> FiniteSum(2, 1, value=lambda x, k: (x[0] - k) ** 2).value([0.0])
    0.5
    """

    def __init__(
        self,
        n_samples: int,
        dim: int,
        *,
        gradient: Callable[[Floats, int], ArrayLike] | None = None,
        directional: Callable[[Floats, int, Floats], float] | None = None,
        value: Callable[[Floats, int], float] | None = None,
        hessian_factor: Callable[[Floats, int], tuple[float, ArrayLike]] | None = None,
    ) -> None:
        callbacks: dict[str, Any] = {
            "gradient": gradient,
            "directional": directional,
            "value": value,
        }
        if all(callback is None for callback in callbacks.values()):
            raise ValueError("FiniteSum needs at least one of gradient, directional and value")
        callbacks["hessian_factor"] = hessian_factor
        for name, callback in callbacks.items():
            if callback is not None and not callable(callback):
                raise TypeError(f"{name} must be a function, got {callback!r}")
        arguments = {"n_samples": n_samples, "dim": dim, **callbacks}
        self._define(arguments, kind="callbacks", **arguments)
