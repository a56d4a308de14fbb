"""`n_jobs`, and the limits that a caller can set."""

import os
import sys

import joblib
import pytest
import scors_rs as sr
from scors_rs._core import thread_count
from simulate import rows
from test_process import SETUP, python
from threadpoolctl import threadpool_info, threadpool_limits

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and affinities")
POOL_SIZE = """
import glob
def pool_size():
    return sum("scors" in open(path).read() for path in glob.glob("/proc/self/task/*/comm"))
"""


@pytest.fixture(autouse=True)
def no_limit(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


@pytest.mark.parametrize("n_jobs", [3, -1, -2, -3, -1000])
@pytest.mark.parametrize("loky_limit", ["1", "1000"])
def test_n_jobs_means_what_it_does_in_joblib(n_jobs, loky_limit, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", loky_limit)
    assert thread_count(n_jobs) == joblib.effective_n_jobs(n_jobs)


def test_any_whole_number_but_zero_is_accepted():
    X, y = rows("gaussian", 50)
    assert len({sr.GLMRegressor(n_jobs=n).fit(X, y).intercept_ for n in (-(10**30), 10**30)}) == 1
    with pytest.raises(ValueError, match="n_jobs must not be 0"):
        sr.GLMRegressor(n_jobs=0).fit(X, y)


@pytest.mark.parametrize("user_api", [None, "openmp"])
def test_a_limit_binds_all_but_a_positive_n_jobs_and_leaves_no_trace(user_api, monkeypatch):
    cores = thread_count(None)
    with threadpool_limits(1, user_api):
        assert [thread_count(n) for n in (None, -1, 2)] == [1, 1, 2]
    assert thread_count(None) == cores
    monkeypatch.setenv("OMP_NUM_THREADS", "1,4")
    assert [thread_count(n) for n in (None, -1, 2)] == [1, 1, 2]


def test_threadpoolctl_lists_the_extension_once():
    listed = [info for info in threadpool_info() if info["internal_api"] == "scors_rs"]
    assert [info["filepath"] for info in listed] == [os.path.realpath(sr._core.__file__)]


@linux_only
@pytest.mark.parametrize(
    "limit",
    [
        "import threadpoolctl; threadpoolctl.threadpool_limits(1)",
        "import os; os.environ['OMP_NUM_THREADS'] = '1'",
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])",
    ],
)
def test_a_limit_set_after_the_import_starts_no_thread(limit):
    code = """
sr.minimize(sr.GLM(X, y)), sr.GeometricMedian(X), sr.FeedForward(X, y, 2)
sr.GLMClassifier(n_jobs=-1).fit(X, y).partial_fit(X, y).predict(X)
print(pool_size())
sr.minimize(sr.GLM(X, y), n_jobs=2)
print(pool_size())
"""
    assert python(SETUP + POOL_SIZE + limit + code) == "0\n1\n"
