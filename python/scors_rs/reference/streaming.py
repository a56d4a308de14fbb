"""Streaming Newton, with H built by its definition and never inverted."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._arrays import Floats
from .objectives import Objective


def sherman_morrison(inverse: Floats, factor: Floats, weight: float = 1.0) -> Floats:
    """(H + weight · Φ Φᵀ)⁻¹, from H⁻¹."""
    image = inverse @ factor
    return np.asarray(inverse - weight * np.outer(image, image) / (1 + weight * factor @ image))


def streaming_newton(
    problem: Objective,
    x0: Floats,
    rows: Any,
    uniforms: Floats,
    noise: Floats,
    *,
    block_size: int,
    hessian_probability: float,
    block_growth: float = 0.0,
    hessian_power: float = 2.0,
    ridge: float | None = None,
    ridge_power: float = 0.25,
    initial_hessian: Floats | None = None,
    warm_up: int | None = None,
    safeguard: bool = True,
    step: Callable[[int], float] | None = None,
    average_power: float | None = None,
) -> Floats:
    """The start and the estimate after each block: the iterate, or its average if one is asked for.

    `rows` is the order of the pass, `uniforms` has a number for each row, and `noise` has a row for
    each Hessian factor, those of the warm-up first. Without `step`, γₜ is the block's share of the
    rows seen and d more. The other options are those of `scors_rs.streaming_newton`.

    With `step`, `initial_hessian` and `ridge` given and no `safeguard`, this is the paper's method.
    Otherwise it repeats the solver's own choices, and so cannot tell whether those are good.
    """
    d, draws = len(x0), iter(noise)
    if initial_hessian is None:
        first = rows[: 20 * d if warm_up is None else warm_up]
        hessian, total = _warm_hessian(problem, x0, first, draws), float(max(len(first), 1))
    else:
        hessian, total = initial_hessian, 1.0
    ridges = (
        0.01 / (total * np.diag(np.linalg.inv(hessian))) if ridge is None else np.full(d, ridge)
    )

    x, estimates, weights = x0, [x0], 0.0
    seen, t, count, last_loss = 0, 0, 1, 0.0
    while seen < len(rows):
        t += 1
        nominal = int(block_size * t**block_growth)
        block, coins = rows[seen : seen + nominal], uniforms[seen : seen + nominal]
        seen += len(block)
        gamma = len(block) / (seen + d) if step is None else step(t) * len(block) / nominal
        gradient = problem.gradient(x, block)
        direction = np.linalg.solve(hessian / total, gradient)
        suspect = gamma * gradient @ direction > 0.01 * abs(last_loss) or t & (t - 1) == 0
        if safeguard and suspect:
            last_loss = _excess(problem, x, block)
            while not _excess(problem, x - gamma * direction, block) <= last_loss * (1 + 1e-12):
                gamma /= 2

        for k in block[coins < hessian_probability]:
            weight, count = math.log(t + 1) ** hessian_power, count + 1
            j, total = count % d, total + weight
            iota = ridges[j] * count**-ridge_power + d * problem.l2[j]
            alpha, factor = problem.hessian_factor(estimates[-1], k, next(draws))
            hessian = hessian + weight * (
                iota * np.diag(np.eye(d)[j]) + alpha * np.outer(factor, factor)
            )

        x = x - gamma * direction
        if average_power is None:
            estimates.append(x)
        else:
            weight = len(block) * math.log(t + 1) ** average_power
            weights += weight
            estimates.append(estimates[-1] + weight / weights * (x - estimates[-1]))
    return np.array(estimates)


def _warm_hessian(problem: Objective, x: Floats, rows: Any, draws: Iterator[Floats]) -> Floats:
    if len(rows) == 0:
        return np.eye(len(x))
    factors = [problem.hessian_factor(x, k, next(draws)) for k in rows]
    hessian = sum(alpha * np.outer(f, f) for alpha, f in factors) + len(rows) * np.diag(problem.l2)
    diagonal = np.diag(hessian)
    unseen = diagonal.mean() / len(rows) or 1.0
    return np.asarray(hessian + np.diag(np.where(diagonal > 0, 1e-8 * diagonal, unseen)))


def _excess(problem: Objective, x: Floats, rows: Any) -> float:
    """The mean of these terms above their least values, with the ridge."""
    try:
        terms = [problem.term_value(x, k) - problem.term_floor(k) for k in rows]
    except (ArithmeticError, ValueError):
        return math.inf
    return float(np.mean(terms) + problem.l2 @ x**2 / 2)
