"""Figures 1 to 3 and Table 1 of the SCORS paper (arXiv:2503.19942), in about ten minutes.

Each is made with the paper's step, and with one that meets its Assumption 5, c λ_min(H) > 1/2.
"""

import time
from typing import Any

import numpy as np
import scors_rs as sr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import expit
from scipy.stats import norm, shapiro
from study import Study, print_table

study = Study(__doc__)
N, D, RUNS, STEPS = (2000, 5, 100, 20_000) if study.quick else (50_000, 50, 1000, 500_000)
DIRECTIONS = ["uniform", "adaptive", "gaussian", "spherical"]
METHODS = [*DIRECTIONS, "sgd"]
# Without the offset, a step of 7/n throws the first iterates far away.
SCHEDULES = {"1/n": sr.PowerStep(1.0), f"7/(n + {100 * D})": sr.PowerStep(7.0, offset=100 * D)}

rng = np.random.default_rng(0)
truth, X = rng.normal(size=D), rng.normal(size=(N, D))
problem = sr.GLM(X, rng.random(N) < expit(X @ truth / np.linalg.norm(truth)), "logistic")
best = sr.minimize(problem).x


def errors(method: str, step: sr.PowerStep, n_iter: int, runs: int) -> np.ndarray:
    """xₙ − x*, a row for each run. A seed's shorter run is the beginning of its longer one."""
    options: dict[str, Any] = {} if method == "sgd" else {"direction": method}
    solver = sr.sgd if method == "sgd" else sr.scors
    results = sr.many_runs(solver, problem, seeds=range(runs), step=step, n_iter=n_iter, **options)
    return np.array([result.x for result in results]) - best


def predicted(method: str, step: sr.PowerStep) -> np.ndarray | None:
    """The limit covariance of √n (xₙ − x*), where the theorem gives one."""
    direction = None if method == "sgd" else method
    try:
        return sr.asymptotic_covariance(problem, best, direction=direction, step=step)
    except ValueError:
        return None


def panels(xlabel: str, ylabel: str) -> tuple[Figure, list[tuple[Axes, str, str]]]:
    """A figure with a panel for each step, and the curves that are to be drawn in it."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    axes = figure.subplots(1, 2)
    for ax, name in zip(axes, SCHEDULES, strict=True):
        ax.set(title=f"step {name}", xlabel=xlabel, ylabel=ylabel, xscale="log", yscale="log")
    named = zip(axes, SCHEDULES, strict=True)
    return figure, [(ax, name, method) for ax, name in named for method in METHODS]


def figure_1() -> dict[tuple[str, str], float]:
    """A coordinate direction counts as one coordinate of the gradient, and the others as d."""
    figure, curves = panels("gradient coordinates computed", "‖x − x*‖ / ‖x₀ − x*‖, median")
    budgets, last = D * np.geomspace(2, 10 * STEPS // D, 15).round().astype(int), {}
    for ax, name, method in study.progress(curves, "Figure 1"):
        steps = budgets if method in ("uniform", "adaptive") else budgets // D
        ends = [errors(method, SCHEDULES[name], n, 10) for n in steps]
        gaps = np.median(np.linalg.norm(ends, axis=2), axis=1) / np.linalg.norm(best)
        ax.plot(budgets, gaps, label=method)
        last[name, method] = gaps[-1]
    figure.axes[1].legend()
    study.save(figure, "scors-1")
    return last


def figure_2() -> dict[tuple[str, str], np.ndarray]:
    figure, scaled = Figure(figsize=(11, 5), layout="constrained"), {}
    cases = [(name, direction) for name in SCHEDULES for direction in DIRECTIONS]
    axes = figure.subplots(2, 4).flat
    for ax, (name, direction) in zip(axes, study.progress(cases, "Figure 2"), strict=True):
        scaled[name, direction] = np.sqrt(STEPS) * errors(direction, SCHEDULES[name], STEPS, RUNS)
        first = scaled[name, direction][:, 0]
        ax.hist(first, bins=30, density=True, color="0.75")
        grid, law = np.linspace(*ax.get_xlim(), 200), predicted(direction, SCHEDULES[name])
        if law is None:
            ax.plot(grid, norm.pdf(grid, first.mean(), first.std()), "C1--", label="fitted")
        else:
            ax.plot(grid, norm.pdf(grid, 0, np.sqrt(law[0, 0])), "C0", label="predicted")
        ax.set(title=f"{direction}, {name}", xlabel="√n (xₙ − x*)₁", yticks=[])
        ax.locator_params(axis="x", nbins=4)
        ax.legend(loc="upper right", fontsize=8, handlelength=1.2, frameon=False)
    study.save(figure, "scors-2")
    return scaled


def figure_3() -> dict[tuple[str, str], float]:
    """Returns the exponent with which the error falls over the last tenfold of steps."""
    figure, curves = panels("epochs of 1000 steps", "mean ‖xₙ − x*‖²")
    steps, rates = np.unique(np.geomspace(STEPS / 1000, STEPS, 10).round().astype(int)), {}
    for ax, name, method in study.progress(curves, "Figure 3"):
        ends = [errors(method, SCHEDULES[name], n, RUNS // 10) for n in steps]
        mse = np.mean(np.sum(np.square(ends), axis=2), axis=1)
        (line,) = ax.plot(steps / 1000, mse, label=method)
        rates[name, method] = np.log10(mse[-1] / mse[-4])
        if (law := predicted(method, SCHEDULES[name])) is not None:
            ax.plot(steps[4:] / 1000, np.trace(law) / steps[4:], ":", color=line.get_color())
    figure.axes[1].plot([], "k:", label="predicted")
    figure.axes[1].legend()
    study.save(figure, "scors-3")
    return rates


def nanoseconds_a_step(method: str) -> float:
    start = time.perf_counter()
    errors(method, SCHEDULES["1/n"], 10 * STEPS, 1)
    return (time.perf_counter() - start) / (10 * STEPS) * 1e9


low, *_, high = np.linalg.eigvalsh(problem.hessian(best))
print(f"The Hessian's eigenvalues run from {low:.3f} to {high:.3f}.\n")
gaps, scaled, rates = figure_1(), figure_2(), figure_3()
for name, step in SCHEDULES.items():
    laws = [predicted(method, step) for method in METHODS]
    ends = [scaled[name, direction] for direction in DIRECTIONS]
    print_table(
        [f"step {name}", *METHODS],
        [
            ["last gap in Figure 1", *(f"{gaps[name, method]:.3g}" for method in METHODS)],
            ["n × mean squared error", *(f"{np.mean(e**2) * D:.3g}" for e in ends), ""],
            ["its predicted limit", *("" if s is None else f"{np.trace(s):.3g}" for s in laws)],
            ["Shapiro–Wilk p, Figure 2", *(f"{shapiro(e[:, 0]).pvalue:.2g}" for e in ends), ""],
            ["last slope in Figure 3", *(f"{rates[name, method]:.2f}" for method in METHODS)],
        ],
    )
times = [min(nanoseconds_a_step(method) for _ in range(3)) for method in METHODS]
print_table(["Table 1", *METHODS], [["ns a step", *(f"{took:.0f}" for took in times)]])
