"""Figures 1 to 3, Theorem 5 and Table 1 of the SCORS paper (arXiv:2503.19942), in a few minutes.

Each figure is made with the paper's step, and with one that meets its Assumption 5,
c λ_min(H) > 1/2. A curve's band holds the middle 80% of its runs.
"""

import time
import warnings
from functools import partial

import numpy as np
import scors_rs as sr
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from scipy.special import expit
from scipy.stats import norm, shapiro
from study import Study, band, print_table

study = Study(__doc__)
N, D, RUNS, STEPS = (2000, 5, 100, 20_000) if study.quick else (50_000, 50, 200, 100_000)
LONG_RUNS, LONG_STEPS = 6, 15 * STEPS
DIRECTIONS = ["uniform", "adaptive", "frozen", "gaussian", "spherical"]
METHODS = [*DIRECTIONS, "sgd"]
# Without the offset, a step of 7/n throws the first iterates far away.
OFFSET = 100 * D
SCHEDULES = {"1/n": sr.PowerStep(1.0), f"7/(n + {OFFSET})": sr.PowerStep(7.0, offset=OFFSET)}
POWERS, MOMENTS = (0.6, 0.8, 1.0), (1, 2, 4)
warnings.filterwarnings("ignore", "the run ended far from the optimum")

rng = np.random.default_rng(0)
truth, X = rng.normal(size=D), rng.normal(size=(N, D))
problem = sr.GLM(X, rng.random(N) < expit(X @ truth / np.linalg.norm(truth)), "logistic")
best = sr.minimize(problem).x


def errors(method: str, step: sr.PowerStep, stops: np.ndarray, runs: int) -> np.ndarray:
    """xₙ − x* for each run, and each n in `stops`."""
    solver = sr.sgd if method == "sgd" else partial(sr.scors, direction=method)

    def path(seed: int) -> list[np.ndarray]:
        result, found = None, []
        for n_iter in np.diff(stops, prepend=0):
            result = solver(problem, step=step, n_iter=n_iter, seed=seed, resume=result)
            found.append(result.x - best)
        return found

    return np.array(study.map(path, range(runs), method))


def predicted(method: str, step: sr.PowerStep) -> np.ndarray | None:
    """The limit covariance of √n (xₙ − x*), where the theorem gives one."""
    direction = None if method == "sgd" else method
    try:
        return sr.asymptotic_covariance(problem, best, direction=direction, step=step)
    except ValueError:
        return None


def figures_1_and_3() -> dict[str, dict[str, list[float]]]:
    """A gradient counts as d. A dense direction counts as d coordinates, but as one derivative."""
    costs = D * np.unique(np.geomspace(2, LONG_STEPS // D, 14).round().astype(int))
    stops = np.union1d(costs, costs // D)
    first = Figure(figsize=(10, 7), layout="constrained")
    third = Figure(figsize=(10, 3.8), layout="constrained")
    counted, squared = first.subplots(2, 2, sharey="col"), third.subplots(1, 2)
    counts = {"gradient coordinates": METHODS[:3], "directional derivatives": DIRECTIONS}
    tables: dict[str, dict[str, list[float]]] = {}
    for at, (name, step) in enumerate(SCHEDULES.items()):
        table = tables[name] = {}
        for colour, method in enumerate(METHODS):
            distances = np.linalg.norm(errors(method, step, stops, LONG_RUNS), axis=2)
            for ax, (unit, costing_one) in zip(counted[:, at], counts.items(), strict=True):
                steps = costs if method in costing_one else costs // D
                gaps = distances[:, np.searchsorted(stops, steps)] / np.linalg.norm(best)
                band(ax, costs, gaps, np.median(gaps, axis=0), f"C{colour}", method)
                ax.set(title=f"step {name}", xlabel=unit, ylabel="‖x − x*‖ / ‖x₀ − x*‖, median")
                table.setdefault(f"last distance, by {unit}", []).append(np.median(gaps[:, -1]))
            shown = stops >= 200
            epochs, squares = stops[shown] / 1000, distances[:, shown] ** 2
            band(squared[at], epochs, squares, squares.mean(0), f"C{colour}", method)
            slope = np.polyfit(np.log(epochs[-4:]), np.log(squares.mean(0)[-4:]), 1)[0]
            table.setdefault("last slope in Figure 3", []).append(slope)
            if (law := predicted(method, step)) is not None:
                squared[at].plot(epochs[-5:], np.trace(law) / stops[-5:], "k:")
        squared[at].set(title=f"step {name}", xlabel="epochs of 1000 steps")
        squared[at].set_ylabel("mean ‖xₙ − x*‖²")
    squared[1].plot([], "k:", label="predicted")
    counted[0, 1].legend()
    squared[1].legend()
    study.save(first, "scors-1")
    study.save(third, "scors-3")
    return tables


def figure_2() -> dict[str, list[np.ndarray]]:
    figure, scaled = Figure(figsize=(12, 5), layout="constrained"), {}
    for axes, (name, step) in zip(figure.subplots(2, 5), SCHEDULES.items(), strict=True):
        ends = [errors(direction, step, np.array([STEPS]), RUNS)[:, 0] for direction in DIRECTIONS]
        scaled[name] = [np.sqrt(STEPS) * end for end in ends]
        for ax, direction, end in zip(axes, DIRECTIONS, scaled[name], strict=True):
            first, law = end[:, 0], predicted(direction, step)
            grid = np.linspace(-1.1, 1.1, 200) * np.abs(first).max()
            heights, *_ = ax.hist(first, bins=20, density=True, color="0.75")
            if law is None:
                ax.plot(grid, norm.pdf(grid, first.mean(), first.std()), "C1--", label="fitted")
            else:
                ax.plot(grid, norm.pdf(grid, 0, np.sqrt(law[0, 0])), "C0", label="predicted")
            ax.set(title=direction, xlabel="√n (xₙ − x*)₁", yticks=[], ylim=(0, 1.3 * max(heights)))
            ax.locator_params(axis="x", nbins=4, symmetric=True)
            ax.xaxis.set_major_formatter(EngFormatter(sep=""))
            ax.legend(loc="upper right", fontsize=8, handlelength=1.2, frameon=False)
        axes[0].set_ylabel(f"step {name}")
    study.save(figure, "scors-2")
    return scaled


def theorem_5() -> list[list[str]]:
    """E‖xₙ − x*‖²ᵖ should fall as n^(−pα). Each step c/(n + offset)^α starts at the same size."""
    figure, rows = Figure(figsize=(10, 3.4), layout="constrained"), []
    stops = np.geomspace(OFFSET, 5 * STEPS, 9).round().astype(int)
    for ax, power in zip(figure.subplots(1, 3, sharey=True), POWERS, strict=True):
        step = sr.PowerStep(7 * OFFSET ** (power - 1), power, OFFSET)
        squares = np.sum(errors("uniform", step, stops, RUNS // 5) ** 2, axis=2)
        rows.append([f"α = {power}"])
        for colour, p in enumerate(MOMENTS):
            moment = np.mean(squares**p, axis=0)
            band(ax, stops, squares**p, moment, f"C{colour}", f"p = {p}")
            ax.plot(stops[-5:], moment[-1] * (stops[-5:] / stops[-1]) ** (-p * power), "k:")
            slope = np.polyfit(np.log(stops[-4:] + OFFSET), np.log(moment[-4:]), 1)[0]
            rows[-1].append(f"{slope:.2f} ({-p * power:.1f})")
        ax.set(title=f"α = {power}", xlabel="steps")
    ax.plot([], "k:", label="slope −pα")
    ax.legend()
    figure.axes[0].set_ylabel("mean of ‖xₙ − x*‖ to the power 2p")
    study.save(figure, "scors-4")
    return rows


def nanoseconds_a_step(method: str) -> float:
    start = time.perf_counter()
    errors(method, SCHEDULES["1/n"], np.array([10 * STEPS]), 1)
    return (time.perf_counter() - start) / (10 * STEPS) * 1e9


low, *_, high = np.linalg.eigvalsh(problem.hessian(best))
print(f"The Hessian's eigenvalues run from {low:.3f} to {high:.3f}.\n")
tables, scaled = figures_1_and_3(), figure_2()
for name, step in SCHEDULES.items():
    laws = [predicted(method, step) for method in METHODS]
    print_table(
        [f"step {name}", *METHODS],
        [
            *([label, *(f"{x:.3g}" for x in row)] for label, row in tables[name].items()),
            ["n × mean squared error", *(f"{np.mean(e**2) * D:.3g}" for e in scaled[name]), ""],
            ["its predicted limit", *("" if s is None else f"{np.trace(s):.3g}" for s in laws)],
            ["Shapiro–Wilk p", *(f"{shapiro(e[:, 0]).pvalue:.2g}" for e in scaled[name]), ""],
        ],
    )
print_table(["slope (Theorem 5's)", *(f"p = {p}" for p in MOMENTS)], theorem_5())
times = [nanoseconds_a_step(method) for method in METHODS]
print_table(["Table 1", *METHODS], [["ns a step", *(f"{took:.0f}" for took in times)]])
