"""Frames with factors: against glum, fereg and pyfixest, and as their rows and levels grow."""

import multiprocessing
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import scors_rs as sr
from measure import Line, at_its_best, duration, timed, versus
from resources import added_by


def counts(rows: int, levels: list[int]) -> tuple[pd.DataFrame, np.ndarray]:
    """Five numeric columns and some factors, with a Poisson response."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 5))).add_prefix("x")
    eta = 1 + 0.1 * frame.to_numpy().sum(axis=1)
    for at, count in enumerate(levels):
        codes = rng.integers(count, size=rows)
        frame[f"f{at}"] = pd.Categorical.from_codes(codes, pd.RangeIndex(count))
        eta += rng.normal(0, 0.3, count)[codes]
    return frame, rng.poisson(np.exp(eta))


def absorbing(rows: int, levels: int) -> tuple[float, int]:
    """The time and the added memory of a fit with two absorbed factors."""
    model = sr.GLMRegressor("poisson", absorb=["f0", "f1"])
    fit = partial(model.fit, *counts(rows, [levels, levels // 20]))
    added = added_by(fit) if sys.platform == "linux" else 0
    return timed(fit)[0], added


def with_effects(rows: int) -> Iterator[Line]:
    """Two absorbed factors, and errors that are clustered by the first."""
    import fereg
    import pyfixest

    X, y = counts(rows // 2, [rows // 20, rows // 400])
    frame, formula = X.assign(y=y), "y ~ x0 + x1 + x2 + x3 + x4 | f0 + f1"
    for family, function in (("gaussian", "feols"), ("poisson", "fepois")):
        model = sr.GLMRegressor(family, absorb=["f0", "f1"], covariance="cluster")
        ours = timed(partial(model.fit, X, y, clusters=X.f0))[0]
        for peer in (fereg, pyfixest):
            run = partial(getattr(peer, function), formula, data=frame, vcov={"CRV1": "f0"})
            run()  # Numba compiles
            theirs, fit = at_its_best(run)
            assert np.allclose(model.coef_, fit.coef(), atol=1e-5)
            work = f"{family}, absorbed and clustered: {len(y)} rows, {rows // 20} levels"
            yield versus(work, ours, peer.__name__, theirs)


def compare(rows: int) -> Iterator[Line]:
    from glum import GeneralizedLinearRegressor

    X, y = counts(rows // 2, [3, 10, 30, 100])
    for name, ratio in (("ridge", 0.0), ("lasso", 1.0)):
        ours = sr.GLMRegressor("poisson", alpha=1e-4, l1_ratio=ratio)
        peer = GeneralizedLinearRegressor(family="poisson", alpha=1e-4, l1_ratio=ratio)
        times = timed(partial(ours.fit, X, y))[0], at_its_best(partial(peer.fit, X, y))[0]
        yield versus(f"Poisson {name}: {len(y)} rows, four factors", times[0], "glum", times[1])
    yield from with_effects(rows)

    for n, levels in ((rows // 5, rows // 100), (2 * rows, rows // 100), (2 * rows, rows // 10)):
        # In a fresh process, where no freed memory can be used again unseen.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            took, added = pool.apply(absorbing, (n, levels))
        work = f"absorbed: {n} rows, {levels} and {levels // 20} levels"
        each = f"{duration(took / n)} and {added / n:.0f} bytes a row"
        yield Line(work, f"{duration(took)}, {added / 1e6:.0f} MB", "", each)
