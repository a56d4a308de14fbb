import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import scors_rs as sr
from hypothesis import given, settings
from scipy.special import log_ndtr
from scors_rs import reference
from simulate import glm_arguments, glms, medians, networks, problems, rows


def differences(function, x, h=1e-6):
    return np.array([function(x + h * e) - function(x - h * e) for e in np.eye(len(x))]) / (2 * h)


@settings(max_examples=100)
@given(problems(lasso=True))
def test_values_and_gradients_agree_with_the_reference(twins):
    ours, plain, x = twins
    assert ours.value(x) == pytest.approx(plain.value(x), rel=1e-12)
    np.testing.assert_allclose(ours.gradient(x), plain.gradient(x), atol=1e-12)


@settings(max_examples=60)
@given(problems())
def test_gradients_agree_with_finite_differences(twins):
    ours, _, x = twins
    np.testing.assert_allclose(ours.gradient(x), differences(ours.value, x), atol=1e-6)


@settings(max_examples=60)
@given(glms())
def test_hessians_agree_with_the_reference_and_with_finite_differences(twins):
    ours, plain, x = twins
    np.testing.assert_allclose(ours.hessian(x), plain.hessian(x), atol=1e-12)
    np.testing.assert_allclose(ours.hessian(x), differences(ours.gradient, x), atol=1e-6)


@given(glm_arguments())
def test_sparse_rows_give_what_dense_ones_do(drawn):
    (X, y, family), options = drawn
    X = X * (np.abs(X) > 0.5)
    dense, sparse = (sr.GLM(form, y, family, **options) for form in (X, sp.csr_array(X)))
    x = np.linspace(-0.3, 0.3, dense.dim)
    np.testing.assert_allclose(sparse.gradient(x), dense.gradient(x), atol=1e-13)
    np.testing.assert_allclose(sparse.hessian(x), dense.hessian(x), atol=1e-13)


@pytest.mark.parametrize("d", [3, 17, 70, 150])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_threaded_pass_over_many_tiles_agrees_with_numpy(d, intercept):
    X, y = rows("poisson", 30_011, d)
    problem = sr.GLM(X, y, "poisson", fit_intercept=intercept)
    Z = np.column_stack([np.ones(len(y)), X]) if intercept else X
    x = np.cos(np.arange(problem.dim)) / d
    mean = np.exp(Z @ x)
    np.testing.assert_allclose(problem.gradient(x), Z.T @ (mean - y) / len(y), atol=1e-12)
    np.testing.assert_allclose(problem.hessian(x), (Z.T * mean) @ Z / len(y), atol=1e-12)


@settings(max_examples=5)
@given(glms(families=["softmax"], ridge=[0.0], n=(8, 8)) | medians(4))
def test_rank_one_factors_are_unbiased(twins):
    ours, plain, x = twins
    noise = np.random.default_rng(0).normal(size=(4000, len(x)))
    factors = (plain.hessian_factor(x, i % ours.n_samples, z) for i, z in enumerate(noise))
    mean = np.mean([alpha * np.outer(f, f) for alpha, f in factors], axis=0)
    hessian = differences(ours.gradient, x)
    assert np.linalg.norm(mean - hessian) < 0.15 * np.linalg.norm(hessian)


@pytest.mark.parametrize("z", [-200.0, -30.0, -8.1, -7.9, 0.0, 9.0])
def test_losses_are_accurate_far_into_the_tails(z):
    def value(family):
        return sr.GLM([[1.0]], [1], family).value([z])

    assert value("probit") == pytest.approx(-log_ndtr(z), rel=1e-12, abs=0)
    assert value("logistic") == pytest.approx(np.logaddexp(0, -z), rel=1e-14, abs=0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16, bool, ">f8"])
def test_the_matrix_is_not_copied(dtype):
    X, y = np.ones((20_000, 100), dtype), np.zeros(20_000)
    sr.GLMRegressor()
    tracemalloc.start()
    problem = sr.GLM(X, y, "gaussian")
    sr.GLMRegressor(alpha=1.0).fit(X, y).partial_fit(X, y).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 4
    X[:] = 0
    assert problem.value(np.ones(100)) == 0


@given(glms() | networks() | medians())
def test_problems_pickle(twins):
    ours, _, x = twins
    assert pickle.loads(pickle.dumps(ours)).value(x) == ours.value(x)


def test_a_median_has_a_subgradient_at_a_data_point():
    points = np.array([[0.0, 0.0], [2.0, 0.0]])
    for module in (sr, reference):
        assert module.GeometricMedian(points).gradient(points[0]).tolist() == [-0.5, 0]
