"""Factors that are eliminated from the Hessian, against sparse algebra on their dummies."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scors_rs as sr
from routes import fit_by
from scipy.sparse.linalg import splu


def panel(shape, slopes=2, rows=8000):
    """Columns that the effects partly explain, the factors, and a linear predictor."""
    rng, worker = np.random.default_rng(0), np.arange(rows) // 8
    if shape == "chain":  # Few workers move, and only to the next firm.
        factors = {"worker": worker, "firm": worker // 4 + (np.arange(rows) % 32 == 0)}
    else:
        factors = {"worker": worker, "firm": rng.integers(250, size=rows)}
        factors |= {"job": rng.integers(210, size=rows), "year": rng.integers(5, size=rows)}
    effect = sum(rng.normal(0, 0.3, codes.max() + 1)[codes] for codes in factors.values())
    columns = rng.normal(size=(rows, slopes)) + effect[:, None]
    frame = pd.DataFrame(columns).add_prefix("x").assign(**factors)
    return frame, list(factors), columns, effect + columns.mean(axis=1) / 3


def within(frame, factors, columns, weights):
    """The columns' residuals from a weighted regression on the factors' dummies."""
    ones, rows = np.ones(len(frame)), np.arange(len(frame))
    dummies = sp.hstack([sp.csr_array((ones, (rows, frame[name]))) for name in factors])
    weighted = dummies.T @ sp.diags_array(weights)
    gram = weighted @ dummies
    factor = splu((gram + 1e-9 * sp.eye_array(gram.shape[0])).tocsc(), permc_spec="NATURAL")
    for _ in range(3):
        columns = columns - dummies @ factor.solve(weighted @ columns)
    return columns


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("shape", "slopes"), [("chain", 1), ("chain", 3), ("crossed", 9)])
def test_crossed_effects_are_optimal_and_give_the_errors_of_dummies(family, shape, slopes):
    frame, factors, columns, eta = panel(shape, slopes)
    y = np.exp(eta) * np.random.default_rng(1).gamma(5, size=len(eta))
    model = sr.GLMRegressor(family, absorb=factors, covariance="robust").fit(frame, y)
    mean = model.predict(frame)
    curvature = mean if family == "poisson" else np.ones(len(y))
    left, working = within(frame, factors, columns, curvature), (y - mean) / curvature
    # At the optimum, neither the effects nor the columns explain any of the residuals.
    np.testing.assert_allclose(within(frame, factors, working, curvature), working, atol=1e-3)
    bread = np.linalg.inv(left.T * curvature @ left)
    np.testing.assert_allclose(bread @ left.T @ (y - mean), 0, atol=1e-6)
    expected = bread @ (left.T * (y - mean) ** 2 @ left) @ bread
    np.testing.assert_allclose(model.covariance_, expected, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("shape", ["chain", "crossed"])
def test_a_column_that_two_factors_explain_together_is_named(shape):
    frame, factors, _, eta = panel(shape)
    frame["both"] = np.sin(frame.worker) + frame.firm / 100
    with pytest.warns(sr.DataWarning, match=r"columns \['both'\]"):
        sr.GLMRegressor("poisson", absorb=factors).fit(frame, np.exp(eta + np.cos(frame.index)))


@pytest.mark.parametrize(
    ("route", "role"), [("fit", "absorb"), ("fit", "categorical"), ("fit_batches", "absorb")]
)
def test_a_level_of_tiny_responses_is_not_separated(route, role):
    level = np.arange(1500) % 300
    y = np.random.default_rng(0).poisson(2, 1500) + 1.0 * (np.arange(1500) < 300)
    y *= np.where(level == 7, 1e-8, 1e4)
    frame = pd.DataFrame({"pair": level})
    model = fit_by(route, sr.GLMRegressor("poisson", **{role: ["pair"]}), frame, y)
    np.testing.assert_allclose(model.predict(frame), np.bincount(level, y)[level] / 5, rtol=1e-2)


def test_two_factors_that_separate_a_row_together_are_warned_of():
    frame, factors, _, eta = panel("chain")
    y = np.exp(eta + np.cos(frame.index.to_numpy()))
    y[3200] = 0  # The only row that links the two parts of the chain.
    with pytest.warns(sr.DataWarning, match="separated"):
        sr.GLMRegressor("poisson", absorb=factors).fit(frame, y)
