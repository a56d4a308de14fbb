"""Arrays that are read in place: odd layouts, and changes in the middle of a call."""

import numpy as np
import pytest
import scors_rs as sr
from test_process import SETUP, python

VALUES = np.array([1.0, 2.0, 3.0])


def field(values, before, after):
    """The values as a field of packed records, between this many bytes."""
    record = np.zeros(values.shape, [("a", "u1", before), ("x", values.dtype), ("b", "u1", after)])
    record["x"] = values
    return record["x"]


LAYOUTS = {
    "odd stride": lambda a: field(a, 0, 4),
    "unaligned": lambda a: field(a, 1, 7),
    "odd and reversed": lambda a: field(a[::-1], 0, 3)[::-1],
    "big-endian": lambda a: a.astype(">f8"),
    "single": lambda a: field(a.astype("f4"), 0, 1),
    "objects": lambda a: a.astype(object),
    "list": lambda a: a.tolist(),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_every_argument_and_a_callback_may_have_any_layout(layout):
    def results(form):
        X, v = form(np.eye(3) + 1), form(VALUES)
        problem = sr.GLM(X, v, "gaussian", sample_weight=v, offset=v)
        return [
            sr.FiniteSum(1, 3, gradient=lambda x, k: v).gradient(v),
            problem.hessian(v),
            sr.sgd(problem, x0=v, n_iter=5).x,
            sr.scors_update(v, v, v, 0.1),
            sr.sherman_morrison(X, v, 1.0),
            sr.GLMRegressor(alpha=1.0).fit(X, v, v, v).predict(X, offset=v),
        ]

    for found, expected in zip(results(layout), results(np.array), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("returned", [np.zeros((1,) * 40), np.zeros((3, 1)), np.zeros(0), None])
def test_a_gradient_of_another_shape_is_refused(returned):
    with pytest.raises(ValueError, match="must return 3 numbers"):
        sr.FiniteSum(1, 3, gradient=lambda x, k: returned).gradient(VALUES)


def test_overlapping_views_with_zero_strides():
    code = """
cell = np.ones(1)
y = np.broadcast_to(cell.reshape(()), (1,))
for kind in ("f8", "f4", "u1"):
    X = np.broadcast_to(cell.view(kind)[:1], (1, 3))
    plain = sr.GLM(X.copy(), y.copy(), "gaussian").value([1, 2, 3])
    print(sr.GLM(X, y, "gaussian", sample_weight=y).value([1, 2, 3]) == plain)
print(sr.FiniteSum(1, 1, gradient=lambda x, k: y).gradient(y) == 1)
"""
    assert python(SETUP + code) == "True\nTrue\nTrue\n[ True]\n"


def test_an_array_reshaped_in_place_during_a_call():
    code = """
x = np.ones(2)
def gradient(point, k):
    x.dtype = np.uint8
    return point
print(sr.FiniteSum(1, 2, gradient=gradient).gradient(x))
"""
    assert python(SETUP + code) == "[1. 1.]\n"


@pytest.mark.parametrize("spoilt", ["X.indices[199::200]", "X.indptr[1:]", "y"])
def test_arrays_changed_by_another_thread_give_an_answer_or_an_exception(spoilt):
    code = f"""
import contextlib, threading, time, scipy.sparse as sp
X, y = sp.csr_array(rng.normal(size=(500, 200))), np.arange(500) % 3.0
problem, spoilt = sr.GLM(X, y, "softmax"), {spoilt}
def spoil(good):
    while True:
        time.sleep(0.001)
        spoilt[:] = 2**30
        time.sleep(0)
        spoilt[:] = good
threading.Thread(target=spoil, args=(spoilt.copy(),), daemon=True).start()
for call in [problem.hessian, problem.gradient, lambda x: sr.sgd(problem, n_iter=2000)] * 30:
    with contextlib.suppress(ValueError, RuntimeError, MemoryError):
        call(np.zeros(600))
print("alive")
"""
    assert python(SETUP + code) == "alive\n"
