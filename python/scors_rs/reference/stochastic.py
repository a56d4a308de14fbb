"""SCORS, SGD and Adagrad. Each returns x₀, x₁, … as rows; `steps` is γ₁, γ₂, …."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Floats
from .objectives import Objective


def scors(problem: Objective, x0: Floats, rows: Any, directions: Floats, steps: Floats) -> Floats:
    """x ← x − γ V Vᵀ ∇f_U(x)."""
    path = [x0]
    for k, v, step in zip(rows, directions, steps, strict=True):
        path.append(path[-1] - step * v * (v @ problem.gradient(path[-1], [k])))
    return np.array(path)


def adaptive_scors(
    problem: Objective, x0: Floats, rows: Any, uniforms: Floats, steps: Floats
) -> Floats:
    """SCORS along coordinates whose probabilities follow the sum g of each term's last gradient.

    The largest coordinate of g gets |gⱼ|/‖g‖₁, and the others share the rest, but at least 0.1/d
    each. A uniform number picks the largest first, and then the others in order.
    """
    d, path = len(x0), [x0]
    last = np.array([problem.term_gradient(x0, k) for k in range(problem.n_samples)])
    for k, uniform, step in zip(rows, uniforms, steps, strict=True):
        size, order, p = np.abs(last.sum(axis=0)), np.arange(d), np.full(d, 1 / d)
        if d > 1 and size.any():
            top = int(size.argmax())
            order = np.append(top, np.delete(order, top))
            p[0] = min(size[top] / size.sum(), 1 - (d - 1) * 0.1 / d)
            p[1:] = (1 - p[0]) / (d - 1)
        at = np.searchsorted(np.cumsum(p)[:-1], uniform, side="right")
        v = np.eye(d)[order[at]] / np.sqrt(p[at])
        last[k] = problem.term_gradient(path[-1], k)
        path.append(scors(problem, path[-1], [k], v[np.newaxis], np.array([step]))[1])
    return np.array(path)


def sgd(
    problem: Objective, x0: Floats, rows: Any, steps: Floats, *, radius: float | None = None
) -> Floats:
    """x ← prox(x − γ g), then projection. `rows` is cut into one equal batch for each step."""
    path = [x0]
    for batch, step in zip(np.reshape(rows, (len(steps), -1)), steps, strict=True):
        x = problem.prox(path[-1] - step * problem.gradient(path[-1], batch), step)
        path.append(x if radius is None else x * radius / max(radius, float(np.linalg.norm(x))))
    return np.array(path)


def adagrad(problem: Objective, x0: Floats, rows: Any, steps: Floats) -> Floats:
    """x ← x − γₜ gₜ / √(mean of g₁², …, gₜ²), with batches as in `sgd`."""
    path, squares = [x0], []
    for batch, step in zip(np.reshape(rows, (len(steps), -1)), steps, strict=True):
        gradient = problem.gradient(path[-1], batch)
        squares.append(gradient**2)
        size = np.sqrt(np.mean(squares, axis=0))
        path.append(path[-1] - step * gradient / np.where(size > 0, size, 1))
    return np.array(path)


def average(path: Floats, power: float = 0.0, *, burn_in: int = 0) -> Floats:
    """Running means of x₁, x₂, … with weights ln(t + 1) ** power; xₜ itself until they begin."""
    t = np.arange(len(path))
    weights = (np.log(t + 1) ** power * (t > burn_in))[:, np.newaxis]
    total = np.cumsum(weights, axis=0)
    return np.where(total > 0, np.cumsum(weights * path, axis=0) / np.maximum(total, 1e-300), path)


def random_scale(path: Floats) -> Floats:
    """√(Vⱼⱼ/n), with V = n⁻² Σₛ s² (x̄ₛ − x̄ₙ)(x̄ₛ − x̄ₙ)ᵀ."""
    means, n = average(path)[1:], len(path) - 1
    s = np.arange(1, n + 1)[:, np.newaxis]
    return np.asarray(np.sqrt(np.sum((s * (means - means[-1])) ** 2, axis=0) / n**3))
