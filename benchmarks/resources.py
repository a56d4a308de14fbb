"""How time and memory grow with threads, rows and columns."""

import multiprocessing
import re
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import scors_rs as sr
from case import Case, ill_conditioned
from measure import Line, duration, timed, versus
from streams import stream


def peak_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def added_by(run: Callable[[], object]) -> int:
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = peak_bytes()
    run()
    return peak_bytes() - before


def added_by_fit(rows: int, dtype: str) -> tuple[int, int]:
    rng, model = np.random.default_rng(0), sr.GLMClassifier()
    X = rng.standard_normal((rows, 100), dtype)
    y = X[:, 0] + rng.logistic(size=rows) > 0
    return added_by(partial(model.fit, X, y)), X.nbytes


def memory(rows: int) -> Iterator[Line]:
    for n, dtype in ((rows // 10, "float64"), (rows, "float64"), (rows, "float32")):
        # In a fresh process, where no freed memory can be used again unseen.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            added, size = pool.apply(added_by_fit, (n, dtype))
        work = f"memory that `fit` adds: {n} × 100 {dtype}"
        yield Line(work, f"{added / 1e6:.1f} MB", "", f"{added / size:.1%} of X")


def in_batches(case: Case) -> Line:
    """On one core, as a Dask worker runs."""
    starts = []

    def source() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        starts.append(time.perf_counter())
        return zip(np.array_split(case.X, 10), np.array_split(case.y, 10), strict=True)

    case.estimator(n_jobs=1).fit_batches(source)
    took = duration((time.perf_counter() - starts[0]) / len(case.y))
    return Line(
        f"`fit_batches` on one core: {case.name}", f"{took} a row", "", f"{len(starts)} passes"
    )


def compare(case: Case) -> Iterator[Line]:
    rows = len(case.y)
    fits = [timed(partial(case.fit, case.estimator(n_jobs=n)))[0] for n in (2, 1)]
    yield versus(f"`fit` on two threads: {case.name}", fits[0], "one thread", fits[1])
    by_columns = replace(case, X=np.asfortranarray(case.X))
    took = timed(partial(by_columns.fit, case.estimator(n_jobs=2)))[0]
    del by_columns
    yield versus("`fit` on the same X, column-major", took, "row-major", fits[0])
    problem = sr.GLM(case.X, case.y)
    descend = partial(sr.gradient_descent, problem, step=1.0, max_iter=10)
    passes = [timed(partial(descend, n_jobs=n))[0] for n in (2, 1)]
    yield versus("ten gradient steps on two threads", passes[0], "one thread", passes[1])

    tenth = replace(case, X=case.X[: rows // 10], y=case.y[: rows // 10])
    for name, run in (("`fit`", lambda c: c.fit(c.estimator())), ("one pass", stream)):
        small, large = (timed(partial(run, part))[0] for part in (tenth, case))
        other = f"a tenth of the rows, {duration(small)}"
        yield Line(
            f"{name} on all the rows", duration(large), other, f"{large / small:.1f} of that"
        )

    for part in (ill_conditioned(rows, 10), case, ill_conditioned(rows // 5, 1000)):
        yield in_batches(part)

    cells = []
    for d in (400, 50):
        wide = ill_conditioned(100 * rows // d, d)
        cells.append(timed(partial(sr.streaming_newton, sr.GLM(wide.X, wide.y)))[0] / wide.X.size)
    yield versus("`streaming_newton`, a cell at d = 400", cells[0], "at d = 50", cells[1])
    if sys.platform == "linux":
        yield from memory(rows)
