"""The full-gradient, coordinate and exact methods. Each returns x₀, x₁, … as rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Floats
from .objectives import GLM, GeometricMedian, Objective


def _root(rising: Callable[[float], float], start: float) -> float:
    """Where a function that never falls crosses zero, by bisection."""
    low, high = start - 0.1, start + 0.1
    while rising(low) > 0:
        low -= high - low
    while rising(high) < 0:
        high += high - low
    for _ in range(55):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return high


def _backtrack(problem: Objective, x: Floats, step: float, shrink: float) -> float:
    gradient, value = problem.gradient(x), problem.smooth_value(x)
    while True:
        change = problem.prox(x - step * gradient, step) - x
        bound = value + gradient @ change + change @ change / (2 * step)
        if problem.smooth_value(x + change) <= bound:
            return step
        step *= shrink


def gradient_descent(
    problem: Objective,
    x0: Floats,
    n_iter: int,
    step: float | str,
    *,
    initial_step: float = 1.0,
    shrink: float = 0.5,
) -> Floats:
    """x ← prox(x − η ∇f(x)), where η is `step`, or is found by "backtracking" or "exact" search."""

    def advance(x: Floats) -> Floats:
        gradient = problem.gradient(x)
        if step == "exact":
            eta = _root(lambda eta: -float(problem.gradient(x - eta * gradient) @ gradient), 0.1)
        else:
            eta = _backtrack(problem, x, initial_step, shrink) if isinstance(step, str) else step
        return problem.prox(x - eta * gradient, eta)

    path = [x0]
    for _ in range(n_iter):
        path.append(advance(path[-1]))
    return np.array(path)


def nesterov(
    problem: Objective,
    x0: Floats,
    n_iter: int,
    step: float,
    *,
    momentum: str = "restart",
    strong_convexity: float | None = None,
) -> Floats:
    """The sequence v of v′ = prox(w − η ∇f(w)), w = v′ + β(v′ − v), from v = w = x₀."""
    path, w, k = [x0], x0, 0
    for _ in range(n_iter):
        v = problem.prox(w - step * problem.gradient(w), step)
        if momentum == "restart" and (w - v) @ (v - path[-1]) > 0:
            k = 0
        beta = k / (k + 3)
        if strong_convexity is not None:
            ratio = np.sqrt(strong_convexity * step)
            beta = (1 - ratio) / (1 + ratio)
        w, k = v + beta * (v - path[-1]), k + 1
        path.append(v)
    return np.array(path)


def coordinate_descent(
    problem: Objective, x0: Floats, coordinates: Any, smoothness: Floats, *, exact: bool = False
) -> Floats:
    """Moves each of `coordinates` in turn, by a step of 1/Lⱼ or to the minimum along it.

    A coordinate of None is picked by the Gauss–Southwell rule.
    """

    def advance(x: Floats, j: int | None) -> Floats:
        forward = x - problem.gradient(x) / smoothness
        stepped = np.sign(forward) * np.maximum(np.abs(forward) - problem.l1 / smoothness, 0)
        if j is None:
            j = int(np.argmax(smoothness * (stepped - x) ** 2))
        moved = x.copy()

        def slope(value: float) -> float:
            moved[j] = value
            return float(problem.gradient(moved)[j] + problem.l1[j] * np.sign(value))

        moved[j] = _root(slope, x[j]) if exact else stepped[j]
        return moved

    path = [x0]
    for j in coordinates:
        path.append(advance(path[-1], j))
    return np.array(path)


def newton(problem: GLM, x0: Floats, n_iter: int = 30) -> Floats:
    """Newton's method, halving any step that does not descend. It ignores an L1 penalty."""
    path = [x0]
    for _ in range(n_iter):
        x = path[-1]
        step = np.linalg.lstsq(problem.hessian(x), problem.gradient(x), rcond=1e-12)[0]
        while problem.smooth_value(x - step) > problem.smooth_value(x) + 1e-13:
            step = step / 2
        path.append(x - step)
    return np.array(path)


def weiszfeld(problem: GeometricMedian, x0: Floats, n_iter: int) -> Floats:
    """Weiszfeld's iteration, with Vardi and Zhang's shorter step from a data point."""
    path = [x0]
    for _ in range(n_iter):
        offsets = problem.points - path[-1]
        distances = np.linalg.norm(offsets, axis=1)
        away = distances > 1e-15
        pull = (offsets[away] / distances[away, np.newaxis]).sum(axis=0)
        strength, resting = float(np.linalg.norm(pull)), np.count_nonzero(~away)
        if strength <= resting:
            path.append(path[-1])
        else:
            path.append(path[-1] + (1 - resting / strength) * pull / np.sum(1 / distances[away]))
    return np.array(path)
