"""L1 fits with too many columns for a Hessian, against the optimality conditions in NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scors_rs import reference
from simulate import FAMILIES, estimator, every_pair, parameters, respond

N, D = 250, 400


def design(kind, rng):
    X = rng.normal(size=(N, D))
    if kind == "correlated":
        return X / 4 + rng.normal(size=(N, 3)) @ rng.normal(size=(3, D))
    if kind == "raw":
        return (X + rng.uniform(-20, 20, D)) * np.exp(rng.normal(size=D))
    X = 1.0 * (X - np.linspace(0, 2.5, D) > 0)
    X[:, 1], X[:, 2], X[:, 3], X[:, 4] = X[:, 0], 1 - X[:, 0], 1, 0
    return X


@every_pair(
    variant=["plain", "weighted elastic net", "no intercept"],
    kind=["correlated", "raw", "dummies", "sparse dummies"],
    family=FAMILIES,
)
def test_the_fit_is_optimal(family, kind, variant):
    rng = np.random.default_rng(0)
    X = design(kind, rng)
    z = (X - X.mean(0))[:, ::40] @ rng.normal(size=D // 40)
    y = respond(family, z / z.std(), rng)
    weights = rng.integers(3, size=N) if "weighted" in variant else None
    l1, l2, intercept = 0.02, 0.02 * ("net" in variant), variant != "no intercept"
    model = estimator(family, alpha=l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=intercept)
    model.fit(sp.csr_array(X) if "sparse" in kind else X, y, sample_weight=weights)

    smooth = reference.GLM(X, y, family, l2=l2, fit_intercept=True, sample_weight=weights)
    gradient, w = smooth.gradient(parameters(model)).reshape(-1, D + 1), np.atleast_2d(model.coef_)
    slopes = gradient[:, 1:]
    violation = np.where(w == 0, np.abs(slopes) - l1, np.abs(slopes + l1 * np.sign(w)))
    assert np.max(violation / np.sqrt(1 + np.mean(X**2, axis=0))) < 2e-5
    assert not intercept or np.abs(gradient[:, 0]).max() < 2e-5
    assert 0 < np.count_nonzero(w) < w.size


def test_fits_with_few_columns_in_the_model_are_optimal():
    """Their sweeps end at once, and the moves that are left to extrapolate are rounding."""
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(40, 300)) + rng.normal(size=(40, 1))
        X, y = (X - X.mean(0)) / X.std(0), 1.0 * (X[:, 0] > 0)
        for alpha in np.abs(X.T @ y).max() / 40 * np.geomspace(0.99, 0.4, 20):
            model = estimator("gaussian", alpha=alpha, l1_ratio=1).fit(X, y)
            assert np.abs(X.T @ (model.predict(X) - y)).max() / 40 == pytest.approx(alpha, rel=1e-4)
