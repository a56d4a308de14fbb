"""Fitting a simulator from its values alone: SCORS, Nelder–Mead, L-BFGS and SPSA, in a minute.

A drug is absorbed from the gut, spreads to the tissues, and is cleared by an enzyme that saturates.
Each of 2000 patients has one measured concentration, and a term is its squared error. The six
parameters are in their natural units, from 0.002 to 60 000. Every method gets the same number of
term evaluations. SCORS gets the parameters as they are; the others get them divided by the start,
and SPSA also gets the best of four gains.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scors_rs as sr
from scipy.optimize import least_squares, minimize
from study import Study, print_table

study = Study(__doc__)
N, SUBSTEPS, NOISE = 2000, 12, 1e-4
BUDGETS, SEEDS = ([30_000], 1) if study.quick else ([30_000, 200_000], 3)
# Absorption (1/h), the volumes of blood and tissue (mL), the flow between them (mL/h), and the
# enzyme's greatest rate (mg/h) and half-saturation (mg/mL).
TRUTH = np.array([0.8, 30_000, 60_000, 6000, 12, 0.002])
START = TRUTH * [0.6, 1.5, 0.6, 1.6, 0.7, 1.8]


def simulate(parameters: Any, dose: Any, hours: Any) -> Any:
    """The concentration in the blood, by Euler's method, for one patient or for many."""
    absorption, volume, tissue_volume, flow, rate, half = map(abs, parameters)
    gut, blood, tissue, dt = dose, 0.0, 0.0, hours / SUBSTEPS
    for _ in range(SUBSTEPS):
        level = blood / volume
        absorbed, exchanged = absorption * gut, flow * (level - tissue / tissue_volume)
        cleared = rate * level / (half + abs(level))
        gut, tissue = gut - dt * absorbed, tissue + dt * exchanged
        blood = blood + dt * (absorbed - exchanged - cleared)
    return blood / volume


rng = np.random.default_rng(0)
doses, times = rng.choice([50.0, 150.0, 400.0], N), rng.uniform(0.25, 12, N)
measured = simulate(TRUTH, doses, times) + NOISE * rng.normal(size=N)
patients = np.column_stack([doses, times, measured]).tolist()


def term(x: np.ndarray, k: int) -> float:
    dose, hours, level = patients[k]
    residual: float = (simulate(x.tolist(), dose, hours) - level) / NOISE
    return 0.5 * residual * residual


def residuals(x: np.ndarray) -> np.ndarray:
    return np.asarray((simulate(x, doses, times) - measured) / NOISE)


def loss(x: np.ndarray) -> float:
    return float(np.nan_to_num(0.5 * np.mean(residuals(x) ** 2), nan=np.inf))


def by_scors(budget: int, seed: int) -> float:
    """Goes on in short pieces, and keeps the last one that is within the budget."""
    problem = sr.FiniteSum(N, len(START), value=term)
    result = sr.scors(problem, START, n_iter=1, seed=seed)
    while (
        (after := sr.scors(problem, n_iter=budget // 200, resume=result)).n_calls or 0
    ) <= budget:
        result = after
    return loss(result.x)


def by_scipy(method: str) -> Callable[[int, int], float]:
    """The best point evaluated within the budget, where each evaluation takes all N terms."""

    def run(budget: int, _: int) -> float:
        values: list[float] = []

        def objective(u: np.ndarray) -> float:
            if N * (len(values) + 1) > budget:
                raise StopIteration
            values.append(loss(u * START))
            return values[-1]

        with contextlib.suppress(StopIteration):
            minimize(objective, np.ones(len(START)), method=method, tol=1e-12)
        return min(values)

    return run


def by_spsa(budget: int, seed: int, gain: float) -> float:
    """Spall's exponents, with both values of a step from one random term."""
    rng, u, steps = np.random.default_rng(seed), np.ones(len(START)), budget // 2
    signs, terms = rng.choice([-1.0, 1.0], (steps, len(u))), rng.integers(N, size=steps)
    for n, (sign, k) in enumerate(zip(signs, terms, strict=True), start=1):
        width = 0.01 / n**0.101
        rise = term((u + width * sign) * START, k) - term((u - width * sign) * START, k)
        u = u - gain / (n + 0.1 * steps) ** 0.602 * rise / (2 * width) * sign
    return loss(u * START)


def floors(run: Callable[[int, int], float], budget: int) -> float:
    """The gap over the exact fit's own expected excess loss, d/2N: the median of the seeds."""
    return float(np.median([run(budget, seed) - least for seed in range(SEEDS)])) * 2 * N / 6


warnings.simplefilter("ignore", RuntimeWarning)
least = loss(least_squares(lambda u: residuals(u * START), TRUTH / START).x * START)
gain = min([0.001, 0.003, 0.01, 0.03], key=lambda gain: by_spsa(BUDGETS[0], 0, gain))
methods = {
    "SCORS": by_scors,
    "SPSA": lambda budget, seed: by_spsa(budget, seed, gain),
    "Nelder–Mead": by_scipy("Nelder-Mead"),
    "L-BFGS, finite differences": by_scipy("L-BFGS-B"),
}
print(f"The start is {(loss(START) - least) * 2 * N / 6:.0f} floors away; SPSA's gain is {gain}.\n")
print_table(
    ["Noise floors after", *(f"{budget} evaluations" for budget in BUDGETS)],
    [
        [name, *(f"{floors(run, budget):.3g}" for budget in BUDGETS)]
        for name, run in methods.items()
    ],
)
