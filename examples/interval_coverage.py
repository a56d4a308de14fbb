"""How often 95% intervals hold the truth, for streams and for random scaling, in 25 minutes."""

from functools import partial

import numpy as np
import scors_rs as sr
from scipy.special import expit
from study import Study, print_table

study = Study(__doc__)
RUNS, ROWS, WIDE, STEPS = (20, 10_000, 20, 10_000) if study.quick else (1000, 50_000, 100, 10**5)


def draw_design(name: str, rows: int, rng: np.random.Generator) -> np.ndarray:
    if name == "correlated":
        return (rng.normal(size=(rows, 10)) + rng.normal(size=(rows, 1))) / np.sqrt(2)
    rotation, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(WIDE, WIDE)))
    return rng.normal(size=(rows, WIDE)) @ (rotation * np.arange(1, WIDE + 1) / WIDE).T


def covers(intervals: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return (intervals[:, 0] < truth) & (truth < intervals[:, 1])


def one_stream_each(design: str, run: int) -> dict[tuple[str, str], np.ndarray]:
    rng = np.random.default_rng([1, run])
    X = draw_design(design, ROWS, rng)
    truth = np.append(-0.5, np.linspace(-2, 2, X.shape[1]) / np.sqrt(X.shape[1]))
    z, noise = truth[0] + X @ truth[1:], rng.normal(size=ROWS)
    cases = {
        ("linear", "model"): ("gaussian", z + noise),
        ("logistic", "model"): (None, rng.random(ROWS) < expit(z)),
        ("Poisson", "model"): ("poisson", rng.poisson(np.exp(z))),
    }
    if design == "correlated":
        uneven, counts = z + noise * np.exp(X[:, 0]), rng.poisson(rng.gamma(2, np.exp(z) / 2))
        for covariance in ("robust", "model"):
            cases["linear, heteroscedastic", covariance] = "gaussian", uneven
            cases["Poisson, overdispersed", covariance] = "poisson", counts
    covered = {}
    for (name, covariance), (family, y) in cases.items():
        options = {"covariance": covariance, "n_jobs": 1}
        model = sr.GLMRegressor(family, **options) if family else sr.GLMClassifier(**options)
        declared = {} if family else {"classes": [False, True]}
        for at in range(0, ROWS, 5000):
            model.partial_fit(X[at : at + 5000], y[at : at + 5000], **declared)
        covered[name, covariance] = covers(model.conf_int(), truth)
    return covered


def shares(covered: list[np.ndarray]) -> list[str]:
    each = 100 * np.mean(covered, axis=0)
    return [f"{each.mean():.1f}%", f"{each.min():.1f} to {each.max():.1f}"]


table = []
for design in ("correlated", "ill-conditioned"):
    runs = study.map(partial(one_stream_each, design), range(RUNS), design)
    for name, covariance in runs[0]:
        covered = [run[name, covariance] for run in runs]
        table.append([f"{name} stream", design, covariance, *shares(covered)])

rng = np.random.default_rng(2)
X = draw_design("correlated", 10_000, rng)[:, :5]
problem = sr.GLM(X, rng.random(len(X)) < expit(X @ np.linspace(-0.6, 0.6, 5)), "logistic")
best = sr.minimize(problem).x
for law in (None, "uniform", "spherical"):
    solver, options = (sr.scors, {"direction": law}) if law else (sr.sgd, {})
    options |= {"seeds": range(RUNS), "random_scaling": True, "verbose": not study.quick}
    for steps in (STEPS, (100 if law else 25) * STEPS):
        results = sr.many_runs(solver, problem, n_iter=steps, **options)
        covered = [covers(result.conf_int(), best) for result in results]
        name = f"logistic, {steps} steps of " + (f"{law} SCORS" if law else "SGD")
        table.append([name, "correlated", "random scaling", *shares(covered)])

print_table(["Estimate", "Design", "Errors", "Coverage", "By coefficient"], table)
