"""Lasso paths, against glmnet and adelie, and against a loop of warm-started fits."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
import scors_rs as sr
from glmnet import LogitNet
from measure import Line, duration, timed, versus

# The slopes, with a row for each alpha, and the intercepts.
Fits = tuple[np.ndarray, np.ndarray]


def by_path(X: np.ndarray, y: np.ndarray, alphas: np.ndarray) -> Fits:
    path = sr.GLMClassifier(l1_ratio=1).path(X, y, alphas=alphas)
    return path.coefs[:, 0], path.intercepts[:, 0]


def by_glmnet(X: np.ndarray, y: np.ndarray, alphas: np.ndarray) -> Fits:
    model = LogitNet(n_splits=0, lambda_path=alphas, standardize=False).fit(X, y)
    return model.coef_path_[0].T, model.intercept_path_[0]


def by_adelie(threads: int, X: np.ndarray, y: np.ndarray, alphas: np.ndarray) -> Fits:
    import adelie

    options = {"lmda_path": alphas, "early_exit": False, "progress_bar": False}
    state = adelie.grpnet(X, adelie.glm.binomial(y), n_threads=threads, **options)
    return state.betas.toarray(), state.intercepts


def one_by_one(X: np.ndarray, y: np.ndarray, alphas: np.ndarray) -> None:
    model = sr.GLMClassifier(l1_ratio=1, warm_start=True)
    for alpha in alphas:
        model.set_params(alpha=alpha).fit(X, y)


def objectives(fits: Fits, X: np.ndarray, y: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    eta = fits[0] @ X.T + fits[1][:, None]
    return (np.logaddexp(0, eta) - y * eta).mean(1) + alphas * np.abs(fits[0]).sum(1)


def compare(rows: int) -> Iterator[Line]:
    """The peers have their default tolerances, and we must end at least as low at every alpha."""
    peers: dict[str, list[Callable[..., Fits]]] = {"glmnet": [by_glmnet]}
    if find_spec("adelie"):
        peers["adelie"] = [partial(by_adelie, threads) for threads in (1, 2)]
    rng = np.random.default_rng(0)
    for n, d in ((100, 6000), (rows // 20, 200)):
        X = np.asfortranarray(rng.normal(size=(n, d)) + rng.normal(size=(n, 1)))
        y = 1.0 * (rng.logistic(size=n) < X[:, :20] @ rng.normal(size=20) / 3)
        task = X, y, np.abs(X.T @ (y - y.mean())).max() / n * np.geomspace(1, 0.01, 100)
        work, (ours, fits) = f"100 L1 logistic fits: {n} × {d}", timed(partial(by_path, *task))
        for name, runs in peers.items():
            theirs, other = min((timed(partial(run, *task)) for run in runs), key=lambda t: t[0])
            assert max(objectives(fits, *task) - objectives(other, *task)) < 1e-8
            yield versus(work, ours, name, theirs)
        yield Line(work, duration(timed(partial(one_by_one, *task))[0]), "by a loop of `fit`", "")
