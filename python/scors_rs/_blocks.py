"""The pieces that the solvers are made of: their very draws, and their single updates."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _core, _options
from ._arrays import Floats, floats


def as_direction(direction: Any) -> Any:
    """A name as it is, and anything else as probabilities."""
    return direction if isinstance(direction, str | None) else floats(direction, "direction")


def draw_rows(
    n_samples: int, count: int, *, order: str = "replacement", seed: int | None = 0
) -> NDArray[np.intp]:
    """The first `count` rows that a solver with this `order` and `seed` visits.

    >>> draw_rows(3, 5, order="sequential").tolist()
    [0, 1, 2, 0, 1]
    """
    options = {"n_samples": n_samples, "count": count, "order": order, "seed": _options.seed(seed)}
    return _core.draw_rows(options).view(np.intp)


def draw_directions(
    dim: int, count: int, *, direction: str | ArrayLike = "uniform", seed: int | None = 0
) -> Floats:
    """The first `count` directions V that `scors` uses with this seed, of shape (count, dim).

    The gaussian ones are also the noise in `streaming_newton`'s Hessian factors.
    """
    law = as_direction(direction)
    return _core.draw_directions(
        {"dim": dim, "count": count, "direction": law, "seed": _options.seed(seed)}
    )


def draw_uniforms(count: int, *, seed: int | None = 0) -> Floats:
    """The numbers in [0, 1) that pick adaptive directions, or rows for the streaming Hessian."""
    return _core.draw_uniforms({"count": count, "seed": _options.seed(seed)})


def scors_update(x: ArrayLike, gradient: ArrayLike, direction: ArrayLike, step: float) -> Floats:
    """One SCORS update, x − step · V Vᵀ gradient, with V = `direction`.

    >>> scors_update([0.0, 0.0], [1.0, 1.0], [2.0, 0.0], 0.25).tolist()
    [-1.0, 0.0]
    """
    vectors = floats(x, "x"), floats(gradient, "gradient"), floats(direction, "direction")
    return _core.scors_update(*vectors, _options.number(step, "step"))


def conditioned_step(
    x: ArrayLike, gradient: ArrayLike, conditioner: ArrayLike, step: float
) -> Floats:
    """One conditioned update, x − step · conditioner @ gradient."""
    arrays = floats(x, "x"), floats(gradient, "gradient"), floats(conditioner, "conditioner", (2,))
    return _core.conditioned_step(*arrays, _options.number(step, "step"))


def sherman_morrison(inverse: ArrayLike, factor: ArrayLike, weight: float = 1.0) -> Floats:
    """Given the inverse of a positive definite H, the inverse of H + weight · factor factorᵀ.

    >>> sherman_morrison([[1.0]], [1.0], 3.0).round(12).tolist()
    [[0.25]]
    """
    arrays = floats(inverse, "inverse", (2,)), floats(factor, "factor")
    return _core.sherman_morrison(*arrays, _options.number(weight, "weight"))
