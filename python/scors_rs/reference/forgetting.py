"""A stream that forgets, from the equations in docs/streams.md. It solves where Rust updates."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Floats
from .._options import Huber
from .objectives import GLM, _power

REFRESH_SHARE = 1 / 8
PRIOR, PRIOR_TAILS, IDENTITY_PRIOR, INTERCEPT_SHARE, JITTER = 1.0, 2.0, 1e-6, 0.01, 1e-8
TRACKING_RATE, TRACKING_CAP = 1 / 32, 100.0


def _tracked(old: Floats | float, new: Floats | float) -> Floats:
    """A running size, which one extreme value cannot carry away. Zero means not yet known."""
    moved = old + TRACKING_RATE * (np.minimum(new, TRACKING_CAP * old) - old)
    return np.where(old == 0, new, moved)


def _implicit_step(problem: GLM, i: int, weight: float, theta: Floats, matrix: Floats) -> Floats:
    """The minimum of row i's weighted loss plus (θ′ − θ)ᵀ matrix (θ′ − θ)/2, by Newton's method."""
    X = np.kron(np.eye(problem.outputs), problem.X[i])

    def value(step: Floats) -> float:
        try:
            return float(
                weight * problem._derivatives(theta + step, i)[0] + step @ matrix @ step / 2
            )
        except (OverflowError, ValueError):
            return math.inf

    step = np.zeros_like(theta)
    for _ in range(200):
        _, score, curvature = problem._derivatives(theta + step, i)
        curvature = np.abs(curvature) if problem.outputs == 1 else curvature
        gradient = weight * score @ X + matrix @ step
        move = np.linalg.solve(matrix + weight * X.T @ curvature @ X, -gradient)
        while np.abs(X @ move).max() > 1e-6 and value(step + move) > value(step):
            move /= 2
        step += move
        if np.abs(X @ move).max() < 1e-10:
            break
    return theta + step


def forgetting(problem: GLM, half_life: float) -> Floats:
    """The parameters at the start and after each row of `problem`, as `sr.Forgetting` has them."""
    family, raw, outputs = problem.family, problem.X, problem.outputs
    width, power = raw.shape[1], _power(family)
    intercept = problem.fit_intercept
    saturates = family in ("logistic", "probit", "softmax") or power > 0
    theta, H = np.zeros(outputs * width), np.zeros((outputs * width,) * 2)
    ridge, penalty = np.zeros(width), np.zeros_like(theta)
    centre = np.r_[0, raw[0, 1:]] if intercept else np.zeros(width)
    last, spread, size = centre.copy(), np.zeros(width), 0.0
    total = count = pending = age = 0.0
    path, decay, classes = [theta], 0.5 ** (1 / half_life), np.eye(outputs)

    def working_ridge() -> Floats:
        """Its precisions in centred coordinates, before the jitter."""
        scale = np.r_[INTERCEPT_SHARE, spread[1:]] if intercept else spread
        if not saturates:
            return IDENTITY_PRIOR * total / count * scale
        unit = size ** (2 - power) if power > 0 and size > 0 else 1.0
        largest = np.abs(theta.reshape(outputs, -1) @ centring().T).max(axis=0)
        squares = largest**2 * (np.r_[1, spread[1:]] if intercept else spread)
        return np.asarray(PRIOR * total / count * unit * scale / (1 + squares / PRIOR_TAILS**2))

    def centring() -> Floats:
        """Takes raw parameters to those of the centred columns."""
        return np.asarray(np.eye(width) + np.outer(np.eye(width)[0], centre))

    def matrix() -> Floats:
        """H and both ridges. A column that has not yet moved has a coefficient that cannot."""
        held = centring().T @ np.diag(np.where(ridge > 0, ridge, 1.0)) @ centring()
        return np.asarray(H + np.kron(classes, held) + np.diag(penalty))

    for i, (x, y, w) in enumerate(zip(raw, problem.y, problem.weights, strict=True)):
        H, ridge, penalty = decay * H, decay * ridge, decay * penalty
        total, count, pending = decay * total + w, decay * count + 1, decay * pending + w
        age += 1
        unmoved, moves = spread == 0, x != last
        spread, last = np.where(moves, _tracked(spread, (x - centre) ** 2), spread), x
        seen = abs(problem._margins(theta, i)[0] - y) if isinstance(family, Huber) else y
        if seen > 0:
            size = float(_tracked(size, seen))
        ridge = np.where(unmoved & moves, working_ridge(), ridge)
        if pending >= REFRESH_SHARE * total or age >= half_life:
            gram = np.einsum("kikj->ij", H.reshape(outputs, width, outputs, width))
            if intercept and gram[0, 0] > 0:
                centre = np.r_[0, gram[0, 1:] / gram[0, 0]]
            inverse = np.linalg.inv(centring())
            ridge = working_ridge() + JITTER * np.diag(inverse.T @ gram @ inverse).clip(0)
            added, penalty = total * problem.l2 - penalty, total * problem.l2
            theta = theta - np.linalg.solve(matrix(), added * theta)
            pending = age = 0.0
        residual = abs(problem._margins(theta, i)[0] - y)
        theta = _implicit_step(problem, i, w, theta, matrix())
        curvature = problem._derivatives(theta, i)[2]
        if power > 2:
            curvature = np.exp((2 - power) * problem._margins(theta, i))[None]
        elif isinstance(family, Huber):
            window = max(family.delta, size * min(1.5, 2 * (width / count) ** (1 / 3)))
            curvature = np.array([[family.delta / window * (residual <= window)]])
        H = H + w * np.kron(curvature, np.outer(x, x))
        path.append(theta)
    return np.array(path)
