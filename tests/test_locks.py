"""A forked child is not kept waiting by a lock that a thread of its parent held."""

import os

import pytest
from test_process import SETUP, python

FORK = """
import os, signal, threading, tqdm.auto
X, y, model = X[:500], y[:500], sr.GLMRegressor(n_jobs=1, verbose=True)
model.fit(X, y)
inside = threading.Event()
def wait():
    inside.set()
    threading.Event().wait()
def draw():
    with tqdm.auto.tqdm.get_lock():
        wait()
threading.Thread(target={holder}, daemon=True).start()
inside.wait()
if os.fork() == 0:
    signal.alarm(20)
    os._exit(int(len(model.fit(X, y).predict(X)) != 500))
print(os.wait()[1], flush=True)
os._exit(0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
@pytest.mark.parametrize("holder", ["lambda: model.fit_batches(wait)", "draw"])
def test_a_child_forked_in_mid_fit_can_use_the_estimator(holder):
    assert python(SETUP + FORK.format(holder=holder)) == "0\n"
