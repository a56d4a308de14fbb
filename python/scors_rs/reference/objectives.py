"""The objectives, term by term. The arguments are those of their namesakes in `scors_rs`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats
from .._options import Family, Huber, NegativeBinomial, Tweedie


class Objective:
    """The mean of `n_samples` terms, plus Σ l1ⱼ|xⱼ| + l2ⱼ xⱼ²/2."""

    n_samples: int
    l1: Floats
    l2: Floats

    def term_value(self, x: Floats, k: int) -> float:
        raise NotImplementedError

    def term_gradient(self, x: Floats, k: int) -> Floats:
        raise NotImplementedError

    def term_floor(self, k: int) -> float:
        """The least value that term k can have."""
        return 0.0

    def hessian_factor(self, x: Floats, k: int, noise: Floats) -> tuple[float, Floats]:
        """α and Φ with E[α Φ Φᵀ] = ∇²fₖ(x), given standard normal `noise`."""
        raise NotImplementedError

    def smooth_value(self, x: Floats) -> float:
        terms = [self.term_value(x, k) for k in range(self.n_samples)]
        return float(np.mean(terms) + self.l2 @ x**2 / 2)

    def value(self, x: Floats) -> float:
        return self.smooth_value(x) + float(self.l1 @ np.abs(x))

    def gradient(self, x: Floats, rows: Any = None) -> Floats:
        """The mean gradient of `rows`, by default all, with the ridge term."""
        rows = range(self.n_samples) if rows is None else rows
        return np.asarray(np.mean([self.term_gradient(x, k) for k in rows], axis=0) + self.l2 * x)

    def prox(self, x: Floats, step: float) -> Floats:
        return np.asarray(np.sign(x) * np.maximum(np.abs(x) - step * self.l1, 0))


def _normal_cdf(t: float) -> float:
    return math.erfc(-t / math.sqrt(2)) / 2


def _softmax(z: Floats) -> Floats:
    shifted = np.exp(z - z.max())
    return np.asarray(shifted / shifted.sum())


def _relative(sample_weight: ArrayLike | None, n: int) -> Floats:
    weights = np.ones(n) if sample_weight is None else np.asarray(sample_weight, float)
    return np.asarray(weights / weights.mean())


def _loss(family: Family, z: float, y: float) -> tuple[float, float, float]:
    """The loss, and its first two derivatives in z."""
    if isinstance(family, Huber):
        r, delta = z - y, family.delta
        if abs(r) <= delta:
            return r * r / 2, r, 1.0
        return delta * (abs(r) - delta / 2), math.copysign(delta, r), 0.0
    if family in ("gaussian", Tweedie(0)):
        return (z - y) ** 2 / 2, z - y, 1.0
    if isinstance(family, NegativeBinomial):
        theta = family.theta or math.nan
        p = 1 / (1 + theta * math.exp(-z))
        value = (y + theta) * math.log1p(math.exp(z) / theta) - y * z
        return value, (y + theta) * p - y, (y + theta) * p * (1 - p)
    if family == "cloglog":
        hazard = math.exp(z)
        if y == 0:
            return hazard, hazard, hazard
        ratio = hazard * math.exp(-hazard) / -math.expm1(-hazard)
        return -math.log(-math.expm1(-hazard)), -ratio, ratio * (ratio + hazard - 1)
    if family in ("logistic", "binomial"):
        p = (1 + math.tanh(z / 2)) / 2
        return float(np.logaddexp(0, z)) - y * z, p - y, p * (1 - p)
    if family == "probit":
        sign = 2 * y - 1
        ratio = math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / _normal_cdf(sign * z)
        return -math.log(_normal_cdf(sign * z)), -sign * ratio, ratio * (ratio + sign * z)
    power = _power(family)
    fitted, seen = math.exp((2 - power) * z), y * math.exp((1 - power) * z)
    value = (z if power == 2 else fitted / (2 - power)) - (
        y * z if power == 1 else seen / (1 - power)
    )
    return value, fitted - seen, (2 - power) * fitted - (1 - power) * seen


def _power(family: Any) -> float:
    """The Tweedie power of a family with a log link, and 0 for any other."""
    powers = {"poisson": 1, "gamma": 2, "inverse_gaussian": 3}
    return family.power if isinstance(family, Tweedie) else powers.get(family, 0)


class GLM(Objective):
    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        family: Family = "logistic",
        *,
        l1: float = 0.0,
        l2: float = 0.0,
        fit_intercept: bool = False,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        self.X, self.y, self.family = np.asarray(X, float), np.asarray(y, float), family
        self.n_samples = n = len(self.y)
        self.fit_intercept, penalised = fit_intercept, np.ones(self.X.shape[1])
        if fit_intercept:
            self.X, penalised = np.column_stack([np.ones(n), self.X]), np.append(0, penalised)
        self.outputs = int(self.y.max()) + 1 if family == "softmax" else 1
        self.l1, self.l2 = (np.tile(strength * penalised, self.outputs) for strength in (l1, l2))
        self.weights = _relative(sample_weight, n)
        self.offset = np.zeros((n, self.outputs)) if offset is None else np.reshape(offset, (n, -1))

    def _margins(self, x: Floats, k: int) -> Floats:
        return np.asarray(x.reshape(self.outputs, -1) @ self.X[k] + self.offset[k])

    def _derivatives(self, x: Floats, k: int) -> tuple[float, Floats, Floats]:
        """The loss of row k, and its gradient and Hessian in the row's linear predictors."""
        z = self._margins(x, k)
        if self.family != "softmax":
            value, slope, curvature = _loss(self.family, z[0], self.y[k])
            return value, np.array([slope]), np.array([[curvature]])
        p, label = _softmax(z), int(self.y[k])
        return -math.log(p[label]), p - np.eye(len(p))[label], np.diag(p) - np.outer(p, p)

    def term_value(self, x: Floats, k: int) -> float:
        return float(self.weights[k] * self._derivatives(x, k)[0])

    def term_gradient(self, x: Floats, k: int) -> Floats:
        return np.asarray(self.weights[k] * np.outer(self._derivatives(x, k)[1], self.X[k]).ravel())

    def term_floor(self, k: int) -> float:
        y, family = self.y[k], self.family
        if family == "binomial" and 0 < y < 1:
            return float(self.weights[k] * _loss(family, math.log(y / (1 - y)), y)[0])
        if y == 0 or not (_power(family) or isinstance(family, NegativeBinomial)):
            return 0.0
        return float(self.weights[k] * _loss(family, math.log(y), y)[0])

    def hessian_factor(self, x: Floats, k: int, noise: Floats) -> tuple[float, Floats]:
        z, power = self._margins(x, k), _power(self.family)
        if self.family == "softmax":
            p = _softmax(z)
            drawn = np.searchsorted(np.cumsum(p)[:-1], _normal_cdf(noise[0]), side="right")
            return self.weights[k], np.outer(np.eye(len(p))[drawn] - p, self.X[k]).ravel()
        # Above power 2 the curvature can be negative, so its mean under the model stands in.
        curvature = math.exp((2 - power) * z[0]) if power > 2 else self._derivatives(x, k)[2][0, 0]
        return self.weights[k] * curvature, self.X[k]

    def hessian(self, x: Floats) -> Floats:
        terms = [
            self.weights[k] * np.kron(self._derivatives(x, k)[2], np.outer(self.X[k], self.X[k]))
            for k in range(self.n_samples)
        ]
        return np.asarray(np.mean(terms, axis=0) + np.diag(self.l2))


class GeometricMedian(Objective):
    def __init__(self, points: ArrayLike) -> None:
        self.points = np.asarray(points, float)
        self.n_samples = len(self.points)
        self.l1 = self.l2 = np.zeros(self.points.shape[1])

    def term_value(self, x: Floats, k: int) -> float:
        return float(np.linalg.norm(x - self.points[k]))

    def term_gradient(self, x: Floats, k: int) -> Floats:
        return np.asarray((x - self.points[k]) / (self.term_value(x, k) or 1))

    def hessian_factor(self, x: Floats, k: int, noise: Floats) -> tuple[float, Floats]:
        distance, u = self.term_value(x, k), self.term_gradient(x, k)
        return (1 / distance if distance else 0.0), noise - u * (u @ noise)


class FeedForward(Objective):
    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        hidden: int = 64,
        *,
        activation: str = "relu",
        l1: float = 0.0,
        l2: float = 0.0,
        sample_weight: ArrayLike | None = None,
    ) -> None:
        self.y, self.activation = np.asarray(y).astype(int), activation
        self.n_samples = len(self.y)
        self.X = np.column_stack([np.ones(self.n_samples), np.asarray(X, float)])
        self.shapes = (hidden, self.X.shape[1]), (max(self.y.max() + 1, 2), hidden + 1)
        penalised = np.concatenate(
            [np.tile(np.arange(width) > 0, rows) for rows, width in self.shapes]
        )
        self.l1, self.l2 = l1 * penalised, l2 * penalised
        self.weights = _relative(sample_weight, self.n_samples)

    def _forward(self, x: Floats, k: int) -> tuple[Floats, Floats, Floats, Floats]:
        """The output weights, the hidden layer after a one, its slopes, and the probabilities."""
        first, second = np.split(x, [math.prod(self.shapes[0])])
        z, output = first.reshape(self.shapes[0]) @ self.X[k], second.reshape(self.shapes[1])
        hidden, slope = {
            "relu": (np.maximum(z, 0), 1.0 * (z > 0)),
            "tanh": (np.tanh(z), 1 - np.tanh(z) ** 2),
            "sigmoid": ((1 + np.tanh(z / 2)) / 2, (1 - np.tanh(z / 2) ** 2) / 4),
        }[self.activation]
        hidden = np.append(1, hidden)
        return output, hidden, slope, _softmax(output @ hidden)

    def term_value(self, x: Floats, k: int) -> float:
        return float(-self.weights[k] * math.log(self._forward(x, k)[3][self.y[k]]))

    def term_gradient(self, x: Floats, k: int) -> Floats:
        output, hidden, slope, p = self._forward(x, k)
        error = self.weights[k] * (p - np.eye(len(p))[self.y[k]])
        first = np.outer((error @ output)[1:] * slope, self.X[k])
        return np.append(first, np.outer(error, hidden))
