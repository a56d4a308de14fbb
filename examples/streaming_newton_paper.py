"""Figures 1 and 2 of the streaming Newton paper (arXiv:2311.17753), in a few minutes.

The short text gives no sample size, θ* or constants. Here θ* is standard normal, and each method
makes one pass in blocks of d. A curve is the median of the samples, in a band of the middle 80%.
"""

import itertools
import warnings
from typing import Any

import numpy as np
import scors_rs as sr
from matplotlib.figure import Figure
from scipy.special import expit
from study import Study, band, print_table

study = Study(__doc__)
N, D, SAMPLES = (20_000, 10, 4) if study.quick else (210_000, 100, 4)
SIZES = [N // 100, N // 30, N // 10, N // 3, N]
RADII = (1, 5)
# Each family, with the inverse of its greatest curvature, which is the longest stable step.
FAMILIES = {"gaussian": 1.0, "logistic": 4.0}
# The paper's method: H₀ = I, p = 1/d and the step 1/t, with no warm-up and no safeguard.
LITERAL = {"warm_up": 0, "safeguard": False, "hessian_probability": 1 / D, "ridge": 1e-4}
DIRECT = LITERAL | {"step": sr.PowerStep(1.0)}
AVERAGED = LITERAL | {"step": sr.PowerStep(1.0, 0.75), "average": True}
NEWTON = sr.streaming_newton
# The solver, its options, and the style of its curve.
METHODS: dict[str, tuple[Any, dict[str, Any], str]] = {
    "SGD": (sr.sgd, {}, "C0"),
    "Adagrad": (sr.adagrad, {}, "C1"),
    "literal Newton, w′ = 0": (NEWTON, DIRECT | {"hessian_power": 0}, "C4"),
    "literal Newton, w′ = 2": (NEWTON, DIRECT, "C5"),
    "literal averaged Newton, w′ = 0": (NEWTON, AVERAGED | {"hessian_power": 0}, "C4--"),
    "with warm-up and safeguard": (NEWTON, {"hessian_probability": 1 / D}, "C3"),
    "default Newton": (NEWTON, {}, "C2"),
    "default averaged Newton": (NEWTON, {"average": True}, "C2--"),
    "exact": (sr.minimize, {}, "k:"),
}
# A run whose squared error is beyond this has diverged, and is drawn at this height.
DIVERGED = 1e4
warnings.simplefilter("ignore", sr.ConvergenceWarning)

rng = np.random.default_rng(0)
truth = rng.normal(size=D)
root = np.linalg.qr(rng.normal(size=(D, D)))[0] * np.arange(1, D + 1) / D


def one_pass(solver: Any, parts: list[sr.GLM], x0: np.ndarray, **options: Any) -> np.ndarray:
    """‖θ − θ*‖² after each part of the rows."""
    errors, result = np.full(len(parts), DIVERGED), None
    for at, part in enumerate(parts):
        in_order = {"batch_size": D, "order": "sequential", "n_iter": part.n_samples // D}
        extent = {"shuffle": False} if solver is NEWTON else in_order
        result = solver(part, None if result else x0, resume=result, **options, **extent)
        if result.status == "diverged":
            break
        errors[at] = min(np.sum((result.x - truth) ** 2), DIVERGED)
    return errors


def squared_errors(sample: int) -> np.ndarray:
    """‖θ − θ*‖² on one fresh sample, by family, radius, method and size."""
    rng = np.random.default_rng([1, sample])
    X, direction = rng.normal(size=(N, D)) @ root.T, rng.normal(size=D)
    starts = [truth * (1 + r * direction / np.linalg.norm(direction)) for r in RADII]
    responses = X @ truth + rng.normal(size=N), rng.random(N) < expit(X @ truth)
    found = []
    for (family, longest), y in zip(FAMILIES.items(), responses, strict=True):
        parts = [sr.GLM(X[a:b], y[a:b], family) for a, b in itertools.pairwise([0, *SIZES])]
        fits = [sr.minimize(sr.GLM(X[:n], y[:n], family), n_jobs=1).x for n in SIZES]
        for x0, (solver, options, _) in itertools.product(starts, METHODS.values()):
            if solver is sr.minimize:
                found.append(np.sum((fits - truth) ** 2, axis=1))
                continue
            step = {"step": sr.PowerStep(longest, 0.5)} if solver is sr.sgd else {}
            found.append(one_pass(solver, parts, x0, seed=sample, **options, **step))
    return np.reshape(found, (len(FAMILIES), len(RADII), len(METHODS), len(SIZES)))


errors = np.array(study.map(squared_errors, range(SAMPLES), "samples"))
for number, family in enumerate(FAMILIES):
    figure = Figure(figsize=(11.5, 4.2), layout="constrained")
    for at, ax in enumerate(figure.subplots(1, 2, sharey=True)):
        for method, (name, (*_, style)) in enumerate(METHODS.items()):
            runs = errors[:, number, at, method]
            band(ax, SIZES, runs, np.median(runs, axis=0), style, name)
        ax.set(title=f"{family}, r = {RADII[at]}", xlabel="rows", ylabel="‖θ − θ*‖², median")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    study.save(figure, f"streaming-newton-{number + 1}")


def cell(runs: np.ndarray, exact: np.ndarray) -> str:
    lost = np.sum(runs >= DIVERGED)
    ratio = f"{np.median(runs / exact):.3g}"
    return f"{lost} of {SAMPLES} diverge" if lost else ratio


last = errors[..., -1].reshape(SAMPLES, -1, len(METHODS)).T
print(f"Squared error after {N} rows, over the exact estimator's:\n")
print_table(
    ["", *(f"{family}, r = {r}" for family in FAMILIES for r in RADII)],
    [[name, *map(cell, row, last[-1])] for name, row in zip(METHODS, last, strict=True)],
)
