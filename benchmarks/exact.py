"""The time to an exact fit, against the fastest peer at the loosest tolerance that is exact."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import skglm
from case import Case
from glum import GeneralizedLinearRegressor
from measure import Line, at_its_best, duration, timed, versus
from scipy import sparse
from sklearn import linear_model as lm

TOLERANCES = 10.0 ** -np.arange(2, 11)
# Beyond this many parameters a peer that stores the Hessian has no chance.
MOST_FOR_HESSIAN = 2000
Peers = dict[str, Callable[..., Any]]


def liblinear(peers: Peers, name: str, **options: Any) -> None:
    """It penalises the intercept, less so the larger the constant column, but then it is slower."""
    for scaling in (1, 10, 100, 1000):
        peers[f"{name} (intercept scaling {scaling})"] = partial(
            lm.LogisticRegression, solver="liblinear", intercept_scaling=scaling, **options
        )


def smooth_peers(case: Case) -> Peers:
    peers: Peers = {}
    is_sparse, C = sparse.issparse(case.X), 1 / (case.l2 * len(case.y)) if case.l2 else np.inf
    solvers = ["newton-cholesky"] * (case.dim <= MOST_FOR_HESSIAN) + ["lbfgs"]
    if case.family == "gaussian":
        peers["Ridge"] = lambda tol: lm.Ridge(1e-12, tol=tol)
        peers["LinearRegression"] = lambda tol: lm.LinearRegression(tol=tol)
    elif case.is_classifier:
        for solver in solvers + ["newton-cg"] * is_sparse:
            peers[solver] = partial(lm.LogisticRegression, C=C, solver=solver, max_iter=500)
    elif case.offset is None:
        for solver in solvers:
            peers[solver] = partial(lm.PoissonRegressor, alpha=0, solver=solver, max_iter=500)
    if is_sparse:
        liblinear(peers, "liblinear", C=C)
        liblinear(peers, "dual liblinear", C=C, dual=True, max_iter=200)
    if case.family != "softmax" and case.dim <= MOST_FOR_HESSIAN:
        family = {"gaussian": "normal", "logistic": "binomial"}.get(case.family, case.family)
        peers["glum"] = lambda tol: GeneralizedLinearRegressor(
            family=family, alpha=case.l2, gradient_tol=tol
        )
    return peers


def lasso_peers(case: Case) -> Peers:
    if case.family == "logistic":
        peers: Peers = {"skglm": partial(skglm.SparseLogisticRegression, case.l1, max_iter=200)}
        liblinear(peers, "liblinear", C=1 / (case.l1 * len(case.y)), l1_ratio=1, random_state=0)
        return peers
    peers = {
        "skglm": partial(skglm.Lasso, case.l1),
        "Lasso": partial(lm.Lasso, case.l1, max_iter=10_000),
    }
    if not sparse.issparse(case.X) and case.dim < len(case.y):
        peers["Lasso (Gram)"] = partial(peers["Lasso"], precompute=True)
    return peers


def in_best_layout(case: Case, peer: str) -> Case:
    """Coordinate descent wants columns, and is given them before the clock starts."""
    if not peer.startswith(("skglm", "Lasso")):
        return case
    return replace(case, X=case.X.tocsc() if sparse.issparse(case.X) else np.asfortranarray(case.X))


def fastest_peer(case: Case, goal: float) -> tuple[float, str]:
    best = np.inf, "no peer is exact"
    for name, make in (lasso_peers if case.l1 else smooth_peers)(case).items():
        given, last = in_best_layout(case, name), None
        if name == "skglm":
            given.fit(make(tol=1.0))  # Numba compiles
        for tol in TOLERANCES:
            run = partial(given.fit, make(tol=tol))
            took, model = at_its_best(run, budget=0)
            value = case.objective(model)
            if took > 2 * best[0] or (tol < 1e-6 and value == last):
                break
            if value <= goal:
                best = min(best, (min(took, at_its_best(run)[0]), name))
                break
            last = value
    return best


def compare(label: str, cases: list[Case]) -> Iterator[Line]:
    """Our estimator has its defaults, which are tighter than what the peers must reach."""
    leads = []
    for case in cases:
        ours, model = timed(partial(case.fit, case.estimator()))
        best = case.fit(case.estimator(tol=1e-14))
        goal = case.objective(best) + case.tolerance(best)
        assert case.objective(model) <= goal, f"our fit of {case.name} is not exact"
        theirs, peer = fastest_peer(case, goal)
        if np.isfinite(theirs):
            leads.append(theirs / ours)
            yield versus(f"{label}: {case.name}", ours, peer, theirs)
        else:
            yield Line(f"{label}: {case.name}", duration(ours), peer, "")
    if len(leads) > 1:
        yield Line(
            f"**{label}: geometric mean**", "", "", f"**{np.exp(np.log(leads).mean()):.1f}×**"
        )
