"""A problem, with its objective and its noise floor in plain NumPy."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scors_rs as sr
from scipy import sparse
from scipy.special import expit, logsumexp


@dataclass
class Case:
    """The mean loss + l1 ‖w‖₁ + l2/2 ‖w‖², with a free intercept."""

    name: str
    family: str
    X: Any
    y: np.ndarray
    l1: float = 0.0
    l2: float = 0.0
    offset: np.ndarray | None = None

    @property
    def is_classifier(self) -> bool:
        return self.family in ("logistic", "softmax")

    @property
    def dim(self) -> int:
        classes = int(self.y.max()) + 1 if self.family == "softmax" else 1
        return classes * (self.X.shape[1] + 1)

    def estimator(self, **options: Any) -> Any:
        options |= {"alpha": self.l1 + self.l2, "l1_ratio": float(self.l1 > 0)}
        if self.is_classifier:
            return sr.GLMClassifier(**options)
        return sr.GLMRegressor(self.family, **options)

    def fit(self, model: Any) -> Any:
        return model.fit(self.X, self.y, **({} if self.offset is None else {"offset": self.offset}))

    def with_lasso(self, share: float) -> Self:
        """With this share of the least L1 penalty that keeps every coefficient at zero."""
        largest = np.abs(self.X.T @ (self.y - self.y.mean())).max() / len(self.y)
        return replace(self, name=f"{self.name}, λ = {share:g} λmax", l1=share * largest, l2=0.0)

    def margins(self, model: Any) -> np.ndarray:
        z = self.X @ np.atleast_2d(model.coef_).T + model.intercept_
        if self.family == "softmax":
            return z
        return z[:, 0] if self.offset is None else z[:, 0] + self.offset

    def objective(self, model: Any) -> float:
        z, y, w = self.margins(model), self.y, np.ravel(model.coef_)
        match self.family:
            case "gaussian":
                loss = 0.5 * (z - y) ** 2
            case "logistic":
                loss = np.logaddexp(0, z) - y * z
            case "poisson":
                loss = np.exp(z) - y * z
            case _:
                loss = logsumexp(z, axis=1) - z[np.arange(len(y)), y.astype(int)]
        return float(loss.mean() + self.l1 * np.abs(w).sum() + self.l2 / 2 * w @ w)

    def floor(self, best: Any) -> float:
        """The exact estimator's expected excess loss, tr(H⁻¹Q)/2n, taken as dispersion × dim/2n."""
        z, dispersion = self.margins(best), 1.0
        if self.family == "gaussian":
            dispersion = np.mean((z - self.y) ** 2)
        elif self.family == "poisson":
            dispersion = np.mean((np.exp(z) - self.y) ** 2 / np.exp(z))
        return dispersion * self.dim / (2 * len(self.y))

    def tolerance(self, best: Any) -> float:
        """The gap that counts as exact. A penalty that matters leaves the floor no meaning."""
        if self.l1 > 0 or sparse.issparse(self.X):
            return 1e-6 * self.objective(best)
        return 1e-4 * self.floor(best)


def respond(name: str, family: str, X: Any, z: np.ndarray, rng: np.random.Generator) -> Case:
    y = z + rng.normal(size=len(z)) if family == "gaussian" else rng.random(len(z)) < expit(z)
    return Case(f"{name} {X.shape[0]} × {X.shape[1]} {family}", family, X, y.astype(float))


def ill_conditioned(n: int, d: int) -> Case:
    """Logistic, on the streaming Newton paper's design: covariance M diag(i²/d²) Mᵀ."""
    rng = np.random.default_rng(0)
    root = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.arange(1, d + 1) / d
    X, truth = rng.normal(size=(n, d)) @ root.T, rng.normal(size=d)
    return respond("simulated", "logistic", X, X @ (2 * truth / np.linalg.norm(truth)), rng)


def few_signals(family: str, n: int, d: int) -> Case:
    """Neighbouring columns have correlation 0.6, and one in twenty matters."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d))
    for j in range(1, d):
        X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
    z = X[:, ::20] @ rng.normal(size=X[:, ::20].shape[1])
    return respond("dense", family, X, 2 * z / z.std(), rng)


def documents(family: str, n: int, d: int) -> Case:
    """Like text: 50 words a row by Zipf's law, in rows of unit length."""
    rng = np.random.default_rng(0)
    frequency = 1 / np.arange(10, d + 10)
    words = rng.choice(d, 50 * n, p=frequency / frequency.sum())
    X = sparse.csr_matrix((np.ones(50 * n), (np.arange(50 * n) // 50, words)), shape=(n, d))
    X = sparse.csr_matrix(X.multiply(1 / sparse.linalg.norm(X, axis=1)[:, None]))
    z = X @ (rng.normal(size=d) * (rng.random(d) < 0.1))
    return respond("sparse", family, X, 2 * (z - z.mean()) / z.std(), rng)
