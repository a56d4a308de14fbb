"""A pooled stream with one linear predictor, from the equations in docs/streams.md.

It makes its own draws, never fuses pools, and has none of the safeguards for degenerate data. So it
matches the Rust stream in distribution, and not bit for bit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats

SIZE_SHARES, RESIDUAL_SHARE, LEFT = np.array([0.15, 0.35, 0.15, 0.35]), 0.5, 0.85
LEAST_ROWS, RIDGE, LEAST_CURVATURE = 15, 1e-4, 0.05

Derivatives = Callable[[Floats, Floats], tuple[Floats, Floats]]


@dataclass
class _Pool:
    """Over its dropped rows: Σ c x for the controls c = (1, y, s₀, a₀), Σ a₀xxᵀ, and the origin."""

    totals: Floats
    gram: Floats
    origin: Floats


def pooled(
    X: Floats, y: Floats, derivatives: Derivatives, max_rows: int, seed: int = 0
) -> tuple[Floats, float]:
    """The estimate after one pass over rows of weight 1, and its error in noise floors.

    `derivatives(eta, y)` gives each row's score and curvature. `X` includes any intercept.
    """
    rng, d = np.random.default_rng(seed), X.shape[1]
    kept, pools = np.arange(min(max_rows, len(y))), list[_Pool]()
    stands_for, pool_of, theta, seen = (
        np.zeros(len(y)),
        np.zeros(len(y), int),
        np.zeros(d),
        len(kept),
    )

    def controls(rows: np.ndarray, pool: _Pool) -> Floats:
        return np.column_stack(
            [np.ones(len(rows)), y[rows], *derivatives(X[rows] @ pool.origin, y[rows])]
        )

    def correct(theta: Floats, inverse: Floats) -> tuple[Floats, Floats, Floats]:
        """The estimated gradient, a Hessian no smaller than its slope, and the residuals."""
        score, curvature = np.zeros((2, len(y)))
        score[kept], curvature[kept] = derivatives(X[kept] @ theta, y[kept])
        gradient, hessian, residuals = X.T @ score, X.T * curvature @ X, np.zeros(len(y))
        for p, pool in enumerate(pools):
            rows = kept[(pool_of[kept] == p) & (stands_for[kept] > 0)]
            x, u, c, move = X[rows], stands_for[rows], controls(rows, pool), theta - pool.origin
            c, totals = np.c_[c, c[:, 3] * (x @ move)], np.vstack([pool.totals, pool.gram @ move])
            beta = np.array([0, 0, 1.0, 0, 1])  # The expansion itself.
            if len(rows) >= LEAST_ROWS:
                weighted = c.T * (u * (1 + u) * np.sum(x @ inverse * x, axis=1))
                normal = weighted @ c * (1 + RIDGE * np.eye(5))
                scale = np.where(normal.diagonal() > 0, normal.diagonal(), np.inf) ** -0.5
                right = scale * (weighted @ (score[rows] - c @ beta))
                beta += scale * np.linalg.lstsq(normal * np.outer(scale, scale), right)[0]
            residuals[rows], share = score[rows] - c @ beta, max(beta[4], LEAST_CURVATURE)
            gradient += beta @ totals + x.T @ (u * residuals[rows])
            hessian += (
                share * pool.gram + x.T * (u * (curvature[rows] - share * c[:, 3]).clip(0)) @ x
            )
        return gradient, hessian, residuals[kept]

    def measures(rows: np.ndarray, inverse: Floats) -> Floats:
        score, curvature = derivatives(X[rows] @ theta, y[rows])
        leverage = np.sum(X[rows] @ inverse * X[rows], axis=1)
        return np.column_stack(
            [np.ones(len(rows)), curvature * leverage, score**2 * leverage, leverage**0.5]
        )

    def sieve(rows: np.ndarray, chances: Floats) -> np.ndarray:
        """Keeps each row with its chance, and adds the others to their pools."""
        pool_of[rows[stands_for[rows] == 0]] = len(pools) - 1
        stays = np.diff(np.floor(np.r_[0, np.cumsum(chances)] + rng.random())) > 0
        stands_for[rows] = (1 + stands_for[rows]) / chances - 1
        for p, pool in enumerate(pools):
            gone = rows[~stays & (pool_of[rows] == p)]
            pool.totals += controls(gone, pool).T @ X[gone]
            pool.gram += X[gone].T * controls(gone, pool)[:, 3] @ X[gone]
        return np.asarray(rows[stays])

    inverse: Floats = np.eye(d)
    while True:
        for _ in range(100):
            gradient, hessian, residuals = correct(theta, inverse)
            inverse = np.asarray(np.linalg.inv(hessian), float)
            step = inverse @ gradient
            theta = theta - step / max(1, np.abs(X[kept] @ step).max() / 4)
            if step @ gradient < 1e-8:
                break
        u, values = stands_for[kept], measures(kept, inverse)
        errors = np.abs(residuals) * values[:, 3]
        if seen == len(y):
            return theta, float(u * (1 + u) @ errors**2 / ((1 + u) @ values[:, 2]))
        rates = SIZE_SHARES / ((1 + u) @ values)
        sizes = (1 + u) * (
            values @ rates + RESIDUAL_SHARE * errors / (float((1 + u) @ errors) or 1.0)
        )
        factor = 1.0
        for _ in range(100):
            factor *= LEFT * max_rows / np.minimum(1, factor * sizes).sum()
        pools.append(_Pool(np.zeros((4, d)), np.zeros((d, d)), theta))
        kept, thinned_at = sieve(kept, np.minimum(1, factor * sizes)), seen
        while seen < min(len(y), 2 * thinned_at) and len(kept) + max_rows // 16 <= max_rows:
            block = np.arange(seen, seen := min(len(y), seen + max_rows // 16))
            kept = np.r_[
                kept, sieve(block, np.minimum(1, measures(block, inverse) @ rates * factor))
            ]
