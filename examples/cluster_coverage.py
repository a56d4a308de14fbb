"""How often 95% intervals hold the truth, with clusters and for the negative binomial."""

import warnings
from functools import partial

import numpy as np
import scors_rs as sr
from study import Study, print_table

study = Study(__doc__)
RUNS, ROWS, KEPT = 40 if study.quick else 500, 5000, 1000
TRUTH = np.array([0.2, 0.4, -0.3, 0.0])
# A run counts whether or not it warns.
warnings.simplefilter("ignore", sr.DataWarning)


def covers(model: sr.GLMRegressor) -> np.ndarray:
    lower, upper = model.conf_int().T
    return (lower < TRUTH) & (upper > TRUTH)


def clustered(clusters: int, run: int) -> dict[str, np.ndarray]:
    """Poisson counts in the order of their clusters, which share a part of X and a factor of y."""
    rng, label = np.random.default_rng([clusters, run]), np.arange(ROWS) * clusters // ROWS
    X = (rng.normal(size=(ROWS, 3)) + rng.normal(size=(clusters, 3))[label]) / np.sqrt(2)
    y = rng.poisson(np.exp(TRUTH[0] + X @ TRUTH[1:]) * rng.gamma(10, 0.1, clusters)[label])
    model = partial(sr.GLMRegressor, "poisson", n_jobs=1, stream=sr.Pooled(KEPT))
    return {
        "cluster, exact": covers(model(covariance="cluster").fit(X, y, clusters=label)),
        "cluster, streamed": covers(model(covariance="cluster").partial_fit(X, y, clusters=label)),
        "HC1": covers(model(covariance="HC1").fit(X, y)),
    }


def overdispersed(rows: int, run: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng([rows, run])
    X = rng.normal(size=(rows, 3))
    y = rng.poisson(np.exp(TRUTH[0] + X @ TRUTH[1:]) * rng.gamma(2, 0.5, rows))
    families = {"negative binomial": sr.NegativeBinomial(), "Poisson": "poisson"}
    model = partial(sr.GLMRegressor, covariance="model", n_jobs=1)
    return {name: covers(model(family).fit(X, y)) for name, family in families.items()}


table = []
for work, unit, sizes in (clustered, "clusters", (50, 500)), (overdispersed, "rows", (100, 2000)):
    for size in sizes:
        runs = study.map(partial(work, size), range(RUNS), f"{size} {unit}")
        for name in runs[0]:
            each = 100 * np.mean([run[name] for run in runs], axis=0)
            shares = f"{each.mean():.1f}%", f"{each.min():.1f} to {each.max():.1f}"
            table.append([f"{size} {unit}", name, *shares])
print_table(["Data", "Errors", "Coverage", "By coefficient"], table)
