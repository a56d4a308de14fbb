"""Interruption, threads, forks and imports."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scors_rs as sr
from simulate import parameters, rows, stream

SETUP = """
import numpy as np, scors_rs as sr
rng = np.random.default_rng(0)
X, y = rng.normal(size=(100_000, 20)), 1.0 * rng.integers(2, size=100_000)
"""
ENDLESS = {
    "scors": "sr.scors(p, n_iter=10**15)",
    "sgd": "sr.sgd(p, n_iter=10**15, batch_size=50_000)",
    "adagrad": "sr.adagrad(p, n_iter=10**15)",
    "gradient_descent": "sr.gradient_descent(p, tol=0, max_iter=10**15)",
    "nesterov": "sr.nesterov(p, tol=0, max_iter=10**15)",
    "coordinate_descent": "sr.coordinate_descent(p, tol=0, max_iter=10**15)",
    "many_runs": "sr.many_runs(sr.sgd, p, seeds=range(9), n_iter=10**15, n_jobs=2)",
    "streaming_newton": "sr.streaming_newton(tall, hessian_probability=1)",
    "minimize": "sr.minimize(sr.FiniteSum(10**15, 2, gradient=lambda x, k: x))",
    "fit": "sr.GLMClassifier(covariance='robust').fit(wide, y)",
}


def python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    ).stdout


def interrupt_soon():
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.15)


@pytest.fixture(scope="module")
def scope():
    scope = {}
    exec(SETUP, scope)
    X, y = scope["X"], scope["y"]
    # Overlapping windows make a large matrix out of little memory.
    wide = np.lib.stride_tricks.sliding_window_view(X.ravel(), 1500)[: len(y)]
    return scope | {"p": sr.GLM(X, y), "wide": wide, "tall": sr.GLM(wide[:, :500], y)}


@pytest.mark.parametrize("name", ENDLESS)
def test_ctrl_c_stops_any_solver(name, scope):
    interrupt_soon()
    with pytest.raises(KeyboardInterrupt):
        exec(ENDLESS[name], scope)


@pytest.mark.parametrize("d", [300, 2500])
def test_ctrl_c_leaves_a_stream_with_the_rows_that_it_counts(d):
    rng, n = np.random.default_rng(0), 1_500_000
    X, y = (
        np.lib.stride_tricks.sliding_window_view(rng.normal(size=n + d - 1), d),
        rng.normal(size=n),
    )
    if d > 2048:
        X, y = X[:30_000], y[:30_000]
    model = sr.GLMRegressor(alpha=1.0).partial_fit(X[:100], y[:100])
    interrupt_soon()
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(X[100:], y[100:])
    seen = model.n_samples_seen_
    assert 100 <= seen < len(y)
    model.partial_fit(X[seen : seen + 50], y[seen : seen + 50])
    whole = sr.GLMRegressor(alpha=1.0).partial_fit(X[: seen + 50], y[: seen + 50])
    np.testing.assert_array_equal(parameters(model), parameters(whole))


def test_ctrl_c_leaves_a_stream_with_only_the_levels_of_the_rows_it_took():
    rng, n = np.random.default_rng(0), 1_500_000
    X, y = np.lib.stride_tricks.sliding_window_view(rng.normal(size=n + 299), 300), rng.random(n)
    # The level that sorts first comes last.
    frame = pd.DataFrame(X, copy=False).assign(g=-(np.arange(n) // 50_000))
    model, whole = (sr.GLMRegressor(alpha=1.0, categorical=["g"]) for _ in range(2))
    model.partial_fit(frame[:100], y[:100])
    interrupt_soon()
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(frame[100:], y[100:])
    seen = model.n_samples_seen_
    assert 100 <= seen < n
    whole.partial_fit(frame[:seen], y[:seen])
    assert model.coef_names_.tolist() == whole.coef_names_.tolist()
    np.testing.assert_array_equal(parameters(model), parameters(whole))


def test_a_solver_lets_other_threads_run():
    """The run can only end when another thread has had the GIL, and sends the signal."""
    problem = sr.GLM(*rows("logistic"))
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    threading.Timer(0.1, signal.raise_signal, [signal.SIGALRM]).start()
    with pytest.raises(KeyboardInterrupt):
        sr.sgd(problem, n_iter=10**15)


def test_fits_in_several_threads_give_their_own_answers():
    def fit(seed):
        return parameters(sr.GLMClassifier().fit(*rows("logistic", 50_000, 30, seed)))

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(
            list(pool.map(fit, range(8))), [fit(seed) for seed in range(8)]
        )


def test_threads_on_one_estimator_take_turns():
    X, y = rows("gaussian", 40_000)
    model = sr.GLMRegressor()

    def work(part):
        return stream(model, X[part], y[part], 500).predict(X[:1])

    with ThreadPoolExecutor(4) as pool:
        assert np.isfinite(list(pool.map(work, np.split(np.arange(len(y)), 8)))).all()
    assert model.n_samples_seen_ == len(y)
    np.testing.assert_allclose(model.coef_, sr.GLMRegressor().fit(X, y).coef_, atol=1e-10)


def test_a_forked_child_can_fit():
    code = """
import os, signal
coef = sr.GLMClassifier(n_jobs=2).fit(X, y).coef_
if os.fork() == 0:
    signal.alarm(60)
    os._exit(int(not np.array_equal(coef, sr.GLMClassifier(n_jobs=2).fit(X, y).coef_)))
print(os.wait()[1])
"""
    assert python(SETUP + code) == "0\n"


def test_a_fit_does_not_wait_for_a_run_in_another_thread():
    code = """
import os, threading, time
endless = lambda: sr.many_runs(sr.sgd, sr.GLM(X, y), seeds=range(2), n_iter=10**15, n_jobs=2)
threading.Thread(target=endless, daemon=True).start()
time.sleep(0.3)
print(sr.GLMClassifier(n_jobs=2).fit(X, y).n_samples_seen_, flush=True)
os._exit(0)
"""
    assert python(SETUP + code) == "100000\n"


def test_a_child_forked_while_a_stream_is_in_use_has_whole_chunks_of_it():
    code = """
import os, signal, threading
model = sr.GLMClassifier(n_jobs=2).partial_fit(X[:5000], y[:5000], classes=[0, 1])
def learn():
    while True:
        model.partial_fit(X[:5000], y[:5000]).coef_
threading.Thread(target=learn, daemon=True).start()
for _ in range(20):
    if os.fork() == 0:
        signal.alarm(60)
        twin = sr.GLMClassifier()  # The same stream, under a lock of its own.
        vars(twin).update(vars(model))
        seen = twin.partial_fit(X, y).n_samples_seen_
        os._exit(int(seen % 5000 != 0 or not np.isfinite(twin.coef_).all()))
    print(os.wait()[1], end="", flush=True)
os._exit(0)
"""
    assert python(SETUP + code) == "0" * 20


def test_another_thread_may_change_the_environment():
    code = """
import os, threading, time
problems = sr.GLM([[1.0]], [1.0], "gaussian"), sr.GeometricMedian([[1.0]])
def work(problem):
    while True:
        problem.value([0.0])
for problem in problems * 2:
    threading.Thread(target=work, args=(problem,), daemon=True).start()
for j in range(2000):
    os.environ[f"VARIABLE_{j}"] = "1"
    time.sleep(0)
print("alive", flush=True)
os._exit(0)
"""
    assert python(SETUP + code) == "alive\n"


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_omp_num_threads_limits_the_threads():
    code = "import os; sr.minimize(sr.GLM(X, y)); print(len(os.listdir('/proc/self/task')))"
    assert python(SETUP + code, OMP_NUM_THREADS="1") == "1\n"


def test_the_scalar_fallback_gives_the_same_fit():
    code = SETUP + "print(sr.simd_path(), *sr.minimize(sr.GLM(X, y)).x)"
    path, *scalar = python(code, SCORS_RS_SIMD="scalar").split()
    assert path == "scalar"
    np.testing.assert_allclose(
        np.array(scalar, float), np.array(python(code).split()[1:], float), atol=1e-6
    )


def test_importing_and_solving_need_only_numpy_and_threadpoolctl():
    code = """
import sys, numpy
before = set(sys.modules)
import scors_rs as sr, scors_rs.reference
sr.minimize(sr.GLM([[1.0], [2.0]], [1.0, 2.0], "gaussian"))
new = {name.split(".")[0] for name in set(sys.modules) - before}
print(new - sys.stdlib_module_names - {"numpy", "threadpoolctl"})
"""
    assert python(code) == "{'scors_rs'}\n"
