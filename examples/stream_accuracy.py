"""A pooled stream that keeps a tenth of its rows: how often its 95% intervals hold the truth, and
how well `stream_error_` tracks its distance from the exact fit. It takes a few minutes."""

import warnings
from functools import partial

import numpy as np
import scors_rs as sr
from scipy.special import expit
from study import Study, print_table

study = Study(__doc__)
RUNS, ROWS, COLUMNS = (4, 4000, 3) if study.quick else (400, 10_000, 5)
TRUTH = np.append(-0.5, np.linspace(-2, 2, COLUMNS) / np.sqrt(COLUMNS))
MODELS = {
    "linear, heteroscedastic": ("gaussian", "robust"),
    "logistic": ("logistic", "model"),
    "Poisson, overdispersed": ("poisson", "robust"),
}


def one_run(name: str, order: str, run: int) -> tuple[float, float, float]:
    """The share of intervals that cover, the true distance in noise floors, and the claimed one."""
    (family, covariance), rng = MODELS[name], np.random.default_rng([3, run])
    X = (rng.normal(size=(ROWS, COLUMNS)) + rng.normal(size=(ROWS, 1))) / np.sqrt(2)
    eta = TRUTH[0] + X @ TRUTH[1:]
    y = {
        "gaussian": eta + rng.normal(size=ROWS) * np.exp(X[:, 0] / 2),
        "logistic": 1.0 * (rng.random(ROWS) < expit(eta)),
        "poisson": rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
    }[family]
    key = {"random": np.arange(ROWS), "by a column": X[:, 0], "by the response": y}[order]
    X, y = X[np.argsort(key, kind="stable")], y[np.argsort(key, kind="stable")]

    options = {"covariance": covariance, "n_jobs": 1, "random_state": run}
    options["stream"] = sr.Pooled(max_rows=ROWS // 10)
    if family == "logistic":
        model = sr.GLMClassifier(**options).partial_fit(X, y, classes=[0, 1])
    else:
        model = sr.GLMRegressor(family, **options).partial_fit(X, y)
    with warnings.catch_warnings(action="ignore", category=sr.DataWarning):
        low, high = model.conf_int().T
    problem = sr.GLM(X, y, family, fit_intercept=True)
    best = sr.minimize(problem).x
    noise = np.linalg.solve(problem.hessian(best), sr.gradient_noise(problem, best))
    gap = problem.value(np.append(model.intercept_, model.coef_)) - problem.value(best)
    covered = np.mean((low < TRUTH) & (high > TRUTH))
    return covered, max(gap, 0) / (np.trace(noise) / (2 * ROWS)), model.stream_error_


table = []
for name in MODELS:
    for order in ("random", "by a column", "by the response"):
        runs = study.map(partial(one_run, name, order), range(RUNS), f"{name}, {order}")
        covered, true, claimed = np.mean(runs, axis=0)
        table.append([name, order, f"{covered:.1%}", f"{round(true, 6):.2g}", f"{claimed:.2g}"])
print_table(["Model", "Order", "Coverage", "Mean floors", "Mean `stream_error_`"], table)
