"""Solvers that read every term in each iteration, and stop at a tolerance."""

from __future__ import annotations

from numpy.typing import ArrayLike

from .._problems import Problem
from .._result import Result
from . import solve


def minimize(
    problem: Problem,
    x0: ArrayLike | None = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    record_every: int | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Result:
    """The optimum, by the fastest exact method. Pass the last answer as `x0` along a path.

    | Problem | Method | `tol` bounds |
    |---|---|---|
    | `GLM` | (proximal) Newton, as the estimators' `fit` | the gap, over the deviance; 1e-10 |
    | `GeometricMedian` | Weiszfeld | the shortest subgradient; 1e-8 |
    | any other | L-BFGS; with L1, `nesterov` | the KKT residual, over the terms' gradients; 1e-8 |

    >>> from scors_rs import GLM
    >>> lasso = GLM([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], family="gaussian", l1=0.5)
    >>> minimize(lasso).x.round(6).tolist()
    [2.0, 0.0]
    """
    return solve("minimize", locals())


def gradient_descent(
    problem: Problem,
    x0: ArrayLike | None = None,
    *,
    step: float | str | None = None,
    initial_step: float = 1.0,
    shrink: float = 0.5,
    tol: float = 1e-8,
    max_iter: int = 10_000,
    record_every: int | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Result:
    """Gradient descent: x ← prox(x − η ∇f(x)), with soft thresholding for an L1 penalty.

    Args:
        step: η. A number; "backtracking", which starts at `initial_step` and multiplies by
            `shrink`; or "exact" line search. By default 1/L with L estimated, for a `GLM` of
            bounded curvature, and otherwise backtracking from twice the last step.
        tol: Stops when each parameter's optimality (KKT) residual is this share of the mean size
            of the terms' gradients. With 0 it makes all `max_iter` iterations.
        record_every: Records the estimate and the objective in `Result.trace` this often.
        n_jobs: Threads; by default every core, but no more than OMP_NUM_THREADS.
        verbose: Shows a progress bar.

    >>> from scors_rs import GLM
    >>> gradient_descent(GLM([[1.0], [2.0]], [2.0, 4.0], family="gaussian")).x.round(6).tolist()
    [2.0]
    """
    return solve("gradient_descent", locals())


def nesterov(
    problem: Problem,
    x0: ArrayLike | None = None,
    *,
    momentum: str | None = None,
    strong_convexity: float | None = None,
    step: float | str | None = None,
    initial_step: float = 1.0,
    shrink: float = 0.5,
    tol: float = 1e-8,
    max_iter: int = 10_000,
    record_every: int | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Result:
    """Accelerated descent: v′ = prox(w − η ∇f(w)), then w = v′ + β(v′ − v). It returns v.

    The other options are those of `gradient_descent`, without the exact line search.

    Args:
        momentum: "schedule" for β = k/(k + 3), or "restart" (the default), which also sets k back
            to 0 whenever the momentum points uphill.
        strong_convexity: μ, for the constant β = (1 − √(μη))/(1 + √(μη)) instead.

    >>> from scors_rs import GLM
    >>> nesterov(GLM([[1.0], [2.0]], [2.0, 4.0], family="gaussian")).x.round(6).tolist()
    [2.0]
    """
    return solve("nesterov", locals())


def coordinate_descent(
    problem: Problem,
    x0: ArrayLike | None = None,
    *,
    order: str = "cyclic",
    update: str | None = None,
    seed: int | None = 0,
    tol: float = 1e-8,
    max_iter: int | None = None,
    record_every: int | None = None,
    verbose: bool = False,
) -> Result:
    """Moves one coordinate of a `GLM` in each iteration, at the cost of one column.

    It works on a column-major copy of X. The other options are those of `gradient_descent`.

    Args:
        order: "cyclic", "uniform", "permuted", "importance" (in proportion to Lⱼ), or
            "gauss-southwell", whose choice costs a pass over the data.
        update: "exact" minimisation, or a "gradient" step of 1/Lⱼ. By default the second, if the
            loss has bounded curvature.
        max_iter: The most coordinate steps; by default 10 000 for each parameter.

    >>> from scors_rs import GLM
    >>> lasso = GLM([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], family="gaussian", l1=0.5)
    >>> coordinate_descent(lasso).x.tolist()
    [2.0, 0.0]
    """
    return solve("coordinate_descent", locals())
