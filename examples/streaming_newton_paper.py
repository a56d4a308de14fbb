"""Figures 1 and 2 of the streaming Newton paper (arXiv:2311.17753), in about ten minutes.

The short text gives no sample size, θ* or constants. Here θ* is standard normal, every method has
its default constants, and each point is one pass over that many rows in blocks of d.
"""

import numpy as np
import scors_rs as sr
from matplotlib.figure import Figure
from scipy.special import expit
from study import Study, print_table

study = Study(__doc__)
N, D, SAMPLES = (20_000, 10, 4) if study.quick else (1_000_000, 100, 20)
SIZES = [N // 200, N // 50, N // 15, N // 4, N]
FAMILIES, RADII = ("gaussian", "logistic"), (1, 5)
FIRST_ORDER = {"batch_size": D, "order": "sequential"}
# The solver, its options, and the style of its curve.
METHODS = {
    "SGD": (sr.sgd, FIRST_ORDER, "C0"),
    "Adagrad": (sr.adagrad, FIRST_ORDER, "C1"),
    "averaged Adagrad": (sr.adagrad, FIRST_ORDER | {"average": True}, "C4"),
    "Newton, p = 1": (sr.streaming_newton, {"hessian_probability": 1.0}, "C2"),
    "Newton, p = 1/d": (sr.streaming_newton, {}, "C2--"),
    "averaged Newton, p = 1": (
        sr.streaming_newton,
        {"hessian_probability": 1.0, "average": True},
        "C3",
    ),
    "averaged Newton, p = 1/d": (sr.streaming_newton, {"average": True}, "C3--"),
    "exact": (sr.minimize, {"n_jobs": 1}, "k:"),
}

rng = np.random.default_rng(0)
truth = rng.normal(size=D)
root = np.linalg.qr(rng.normal(size=(D, D)))[0] * np.arange(1, D + 1) / D


def squared_errors(sample: int) -> np.ndarray:
    """‖θ − θ*‖² on one fresh sample, by family, size, radius and method."""
    rng = np.random.default_rng([1, sample])
    X, direction = rng.normal(size=(N, D)) @ root.T, rng.normal(size=D)
    starts = [truth * (1 + r * direction / np.linalg.norm(direction)) for r in RADII]
    responses = X @ truth + rng.normal(size=N), rng.random(N) < expit(X @ truth)
    found = []
    for family, y in zip(FAMILIES, responses, strict=True):
        for n in SIZES:
            problem = sr.GLM(X[:n], y[:n], family)
            extra = {
                sr.sgd: {"n_iter": n // D},
                sr.adagrad: {"n_iter": n // D},
                sr.streaming_newton: {"shuffle": False, "seed": sample},
                sr.minimize: {},
            }
            for x0 in starts:
                for solver, options, _ in METHODS.values():
                    x = solver(problem, x0, **options, **extra[solver]).x
                    found.append(np.sum((x - truth) ** 2))
    return np.reshape(found, (len(FAMILIES), len(SIZES), len(RADII), len(METHODS)))


mse = np.mean(study.map(squared_errors, range(SAMPLES), "samples"), axis=0)
for number, (family, curves) in enumerate(zip(FAMILIES, mse, strict=True), start=1):
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    for at, ax in enumerate(figure.subplots(1, 2, sharey=True)):
        for curve, (name, (*_, style)) in zip(curves[:, at].T, METHODS.items(), strict=True):
            ax.loglog(SIZES, curve, style, label=name)
        ax.set(title=f"{family}, r = {RADII[at]}", xlabel="rows", ylabel="mean ‖θ − θ*‖²")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    study.save(figure, f"streaming-newton-{number}")

ratios = (mse[:, -1] / mse[:, -1, :, -1:]).reshape(-1, len(METHODS)).T
print(f"Mean squared error after {N} rows, over the exact estimator's:\n")
print_table(
    ["", *(f"{family}, r = {r}" for family in FAMILIES for r in RADII)],
    [[name, *(f"{x:.3g}" for x in row)] for name, row in zip(METHODS, ratios, strict=True)],
)
