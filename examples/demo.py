"""Fits the RAND health insurance table, from statsmodels, in three ways beside scikit-learn.

The rows stay in the file's order, which is far from random.
"""

import time
import warnings

import numpy as np
import pandas as pd
import scors_rs as sr
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression, SGDClassifier

CHUNK = KEPT_ROWS = 2000
table = sm.datasets.randhie.load_pandas().data
visited, features = table.mdvis > 0, table.drop(columns="mdvis")
X, y = np.ascontiguousarray(features), visited.to_numpy(float)
problem = sr.GLM(X, y, family="logistic", fit_intercept=True)
least = problem.value(sm.Logit(y, sm.add_constant(X)).fit(disp=0).params)
floor = problem.dim / (2 * len(y))


def parameters(model):
    return np.append(model.intercept_, model.coef_)


def one_pass(rows, **options):
    model = sr.GLMClassifier(stream=sr.Pooled(max_rows=KEPT_ROWS), **options)
    for at in range(0, len(y), CHUNK):
        model.partial_fit(rows[at : at + CHUNK], y[at : at + CHUNK], classes=[0, 1])
    return model


def peer(model):
    return lambda: parameters(model.fit(X, y))


runs = {
    "scors-rs, exact fit": lambda: parameters(sr.GLMClassifier().fit(X, y)),
    "scors-rs, one pass": lambda: parameters(one_pass(X)),
    "scors-rs, SCORS (2e6 steps)": lambda: sr.scors(problem, n_iter=2_000_000).x,
    "scikit-learn, newton-cholesky": peer(LogisticRegression(C=1e12, solver="newton-cholesky")),
    "scikit-learn, lbfgs": peer(LogisticRegression(C=1e12)),
    "scikit-learn, one SGD epoch": peer(
        SGDClassifier("log_loss", max_iter=1, tol=None, random_state=0)
    ),
}
print(
    f"Who saw a doctor? {X.shape[0]} rows, {X.shape[1]} raw columns. SIMD path: {sr.simd_path()}\n"
)
print(f"{'':32}{'time (ms)':>10}   distance from the optimum, in noise floors")
for name, run in runs.items():
    times = []
    for _ in range(3):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="sklearn")
            start, x = time.perf_counter(), run()
            times.append(time.perf_counter() - start)
    print(f"{name:32}{1e3 * min(times):10.1f}   {abs(problem.value(x) - least) / floor:.1e}")
print("\nOne noise floor is the exact estimator's own expected excess loss.\n")

# The file codes health as three dummies. As a text column it is a factor.
dummies = {"hlthg": "good", "hlthf": "fair", "hlthp": "poor"}
health = pd.from_dummies(
    features[list(dummies)].rename(columns=dummies), default_category="excellent"
)
frame = features.drop(columns=list(dummies)).assign(health=health)
streamed = one_pass(frame, covariance="robust")
exact = sr.GLMClassifier(covariance="robust").fit(frame, y)
print(f"One pass over the frame in file order, keeping {KEPT_ROWS} rows, beside the exact fit:\n")
columns = {
    (name, column): values
    for name, summary in (("one pass", streamed.summary()), ("exact", exact.summary()))
    for column, values in (("estimate", summary.estimate), ("std error", summary.standard_error))
}
print(pd.DataFrame(columns, index=exact.summary().names).round(4))
print(f"\nThe stream puts its distance at {streamed.stream_error_:.1e} floors.")
