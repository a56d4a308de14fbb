"""The central limit theorems of SCORS and SGD. In each, `x` should be the problem's minimiser."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from . import _core
from ._arrays import Floats, floats
from ._blocks import as_direction
from ._options import PowerStep
from ._problems import Problem, spec_of


def _theory(what: str, problem: Problem, x: ArrayLike, **options: Any) -> Floats:
    options["direction"] = as_direction(options.get("direction"))
    return _core.limit_theory(what, spec_of(problem), floats(x, "x"), options)


def gradient_noise(
    problem: Problem, x: ArrayLike, *, direction: str | ArrayLike | None = None
) -> Floats:
    """Q = mean of ∇fₖ ∇fₖᵀ at `x` or, given a direction V, Γ = E[V Vᵀ Q V Vᵀ]."""
    return _theory("noise", problem, x, direction=direction)


def asymptotic_covariance(
    problem: Problem,
    x: ArrayLike,
    *,
    direction: str | ArrayLike | None = "uniform",
    step: PowerStep | None = None,
    average: bool = False,
) -> Floats:
    """The limit covariance of `scors`, or of `sgd` if `direction` is None, for γₙ = c/n^α.

    | Run | Covariance of | Needs |
    |---|---|---|
    | α = 1 | √n (xₙ − x*) | c λ_min(H) > 1/2 |
    | 1/2 < α < 1 | (xₙ − x*)/√γₙ | |
    | `average=True` | √n (x̄ₙ − x*) | 1/2 < α < 1; `step` may be left out |

    It is that of a run with a given step, since a default one works in other coordinates.
    Raises ValueError where the theorem does not apply.
    """
    return _theory("covariance", problem, x, direction=direction, step=step, average=average)


def optimal_probabilities(
    problem: Problem, x: ArrayLike, *, step: PowerStep | None = None, average: bool = True
) -> Floats:
    """The coordinate probabilities that give `asymptotic_covariance` its least trace.

    For the averaged iterate they are in proportion to √(Qⱼⱼ (H⁻²)ⱼⱼ).
    """
    return _theory("probabilities", problem, x, step=step, average=average).ravel()
