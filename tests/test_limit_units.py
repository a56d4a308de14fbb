"""The limit covariance follows a change of units, and is not otherwise affected by it."""

import numpy as np
import pytest
import scors_rs as sr
from scipy.special import expit
from simulate import rows

SPREADS = {"small": (-7, -7), "large": (6, 6), "huge": (70, 70), "mixed": (-8, 8)}
each_spread = pytest.mark.parametrize("spread", SPREADS.values(), ids=SPREADS)


def in_units(d, spread):
    X, y = rows("logistic", 20 * d, d)
    X = X + X[:, :1]
    units = np.random.default_rng(0).permutation(np.logspace(*spread, d))
    return X, y, sr.minimize(sr.GLM(X, y)).x, units


def assert_close(found, expected, tolerance):
    roots = np.sqrt(np.diag(expected))
    assert abs((found - expected) / roots / roots[:, None]).max() < tolerance


@each_spread
@pytest.mark.parametrize("d", [5, 130])
def test_the_covariance_in_any_units(d, spread):
    X, y, x, units = in_units(d, spread)
    plain = sr.asymptotic_covariance(sr.GLM(X, y), x, direction=None, average=True)
    problem, x = sr.GLM(X * units, y), x / units
    average = sr.asymptotic_covariance(problem, x, direction=None, average=True)
    assert_close(average * np.outer(units, units), plain, 1e-9)

    last = sr.asymptotic_covariance(problem, x, direction=None, step=sr.PowerStep(1.0, 0.75))
    drift = problem.hessian(x) @ last
    size = abs(problem.hessian(x)) @ abs(last)
    assert (abs(drift + drift.T - sr.gradient_noise(problem, x)) / (size + size.T)).max() < 1e-9


@pytest.mark.parametrize("spread", [(-12, -12), (6, 6), (-8, 8)])
def test_a_hessian_by_differences_in_any_units(spread):
    X, y, x, units = in_units(4, spread)
    X, x = X * units, x / units
    problem = sr.FiniteSum(len(y), 4, gradient=lambda x, k: (expit(X[k] @ x) - y[k]) * X[k])
    expected = sr.asymptotic_covariance(sr.GLM(X, y), x, average=True)
    assert_close(sr.asymptotic_covariance(problem, x, average=True), expected, 1e-5)


@each_spread
def test_a_redundant_column_is_refused_in_any_units(spread):
    X, y, x, units = in_units(5, spread)
    X[:, 0] = X[:, 1] - X[:, 2]
    with pytest.raises(ValueError, match="not positive definite"):
        sr.asymptotic_covariance(sr.GLM(X * units, y), x / units, average=True)
