"""The cost of a step of SGD and of SCORS, in the setting of the SCORS paper's Table 1."""

from collections.abc import Iterator
from functools import partial

import numba
import numpy as np
import scors_rs as sr
from measure import Line, duration, timed, versus

LAWS = ["sgd", "uniform", "gaussian", "spherical"]


@numba.njit(fastmath=True)
def compiled(X: np.ndarray, y: np.ndarray, law: int, count: int, rng: np.random.Generator) -> float:
    rows, dim = X.shape
    x, v = np.zeros(dim), np.empty(dim)
    for n in range(count):
        k = int(rows * rng.random())
        row, margin = X[k], 0.0
        for j in range(dim):
            margin += row[j] * x[j]
        move = (y[k] - 1 / (1 + np.exp(-margin))) / (n + 1001)
        if law == 1:
            j = int(dim * rng.random())
            x[j] += dim * move * row[j]
            continue
        if law > 1:
            product = length = 0.0
            for j in range(dim):
                v[j] = rng.standard_normal()
                product, length = product + v[j] * row[j], length + v[j] ** 2
            row, move = v, move * product * (1.0 if law == 2 else dim / length)
        for j in range(dim):
            x[j] += move * row[j]
    return x.sum()


def compare(count: int) -> Iterator[Line]:
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(50_000, 50)), rng.integers(2, size=50_000).astype(float)
    compiled(X, y, 0, 1, rng)
    ours = {}
    for name in [*LAWS, "adaptive"]:
        solver = sr.sgd if name == "sgd" else partial(sr.scors, direction=name)
        run = partial(solver, sr.GLM(X, y), step=sr.PowerStep(1.0, offset=1000), n_iter=count)
        ours[name] = timed(run)[0] / count
    for law, name in enumerate(LAWS):
        theirs = timed(partial(compiled, X, y, law, count, rng))[0] / count
        yield versus(f"a step, 50000 × 50: {name}", ours[name], "Numba", theirs)
    cost = f"{ours['adaptive'] / ours['uniform']:.1f} uniform steps"
    yield Line("a step, 50000 × 50: adaptive", duration(ours["adaptive"]), "", cost)
