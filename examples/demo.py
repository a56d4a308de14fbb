"""Fits the RAND health insurance table, from statsmodels, in three ways beside scikit-learn."""

import time
import warnings

import numpy as np
import scors_rs as sr
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression, SGDClassifier

table = sm.datasets.randhie.load_pandas().data.sample(frac=1, random_state=0)
visited, features = table.mdvis > 0, table.drop(columns="mdvis")
X, y = np.ascontiguousarray(features), visited.to_numpy(float)
problem = sr.GLM(X, y, family="logistic", fit_intercept=True)
least = problem.value(sm.Logit(y, sm.add_constant(X)).fit(disp=0).params)
floor = problem.dim / (2 * len(y))


def parameters(model):
    return np.append(model.intercept_, model.coef_)


def one_pass():
    model = sr.GLMClassifier()
    for at in range(0, len(y), 2000):
        model.partial_fit(X[at : at + 2000], y[at : at + 2000], classes=[0, 1])
    return parameters(model)


def scors():
    # A first-order method needs columns of like scale, so this one is standardised by hand.
    centre, scale = X.mean(0), X.std(0)
    x = sr.scors(
        sr.GLM((X - centre) / scale, y, fit_intercept=True), n_iter=3_000_000, average=True
    ).x
    return np.append(x[0] - x[1:] @ (centre / scale), x[1:] / scale)


def peer(model):
    return lambda: parameters(model.fit(X, y))


runs = {
    "scors-rs, exact fit": lambda: parameters(sr.GLMClassifier().fit(X, y)),
    "scors-rs, one pass": one_pass,
    "scors-rs, SCORS (3e6 steps)": scors,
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
print(sr.GLMClassifier(covariance="robust").fit(features, visited).summary())
