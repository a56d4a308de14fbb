"""Lasso paths: against a loop of warm-started fits, and against glmnet if it is installed."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
import scors_rs as sr
from measure import Line, timed, versus


def one_by_one(X: np.ndarray, y: np.ndarray, alphas: np.ndarray) -> None:
    model = sr.GLMClassifier(l1_ratio=1, warm_start=True)
    for alpha in alphas:
        model.set_params(alpha=alpha).fit(X, y)


def compare(rows: int) -> Iterator[Line]:
    rng, model = np.random.default_rng(0), sr.GLMClassifier(l1_ratio=1)
    for n, d in ((100, 6000), (rows // 20, 200)):
        X = np.asfortranarray(rng.normal(size=(n, d)) + rng.normal(size=(n, 1)))
        y = rng.logistic(size=n) < X[:, :20] @ rng.normal(size=20) / 3
        alphas = model.path(X, y, n_alphas=1).alphas[0] * np.geomspace(1, 0.01, 100)
        work = f"100 L1 logistic fits: {n} × {d}"
        ours = timed(partial(model.path, X, y, alphas=alphas))[0]
        yield versus(work, ours, "a loop of `fit`", timed(partial(one_by_one, X, y, alphas))[0])
        if find_spec("glmnet"):
            from glmnet import LogitNet

            peer = LogitNet(n_splits=0, lambda_path=alphas, standardize=False)
            yield versus(work, ours, "glmnet", timed(partial(peer.fit, X, y))[0])
