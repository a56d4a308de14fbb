"""How often 95% intervals by random scaling hold the minimiser, in a few minutes."""

import numpy as np
import scors_rs as sr
from scipy.special import expit
from study import Study, print_table

study = Study(__doc__)
RUNS, STEPS = (40, (50_000,)) if study.quick else (200, (10**5, 10**6))

rng = np.random.default_rng(2)
X = (rng.normal(size=(10_000, 5)) + rng.normal(size=(10_000, 1))) / np.sqrt(2)
problem = sr.GLM(X, rng.random(len(X)) < expit(X @ np.linspace(-0.6, 0.6, 5)), "logistic")
best, table = sr.minimize(problem).x, []
for law in (None, "uniform", "spherical"):
    solver, options = (sr.scors, {"direction": law}) if law else (sr.sgd, {})
    options |= {"seeds": range(RUNS), "random_scaling": True, "verbose": not study.quick}
    table.append([f"SCORS, {law}" if law else "SGD"])
    for steps in STEPS:
        results = sr.many_runs(solver, problem, n_iter=steps, **options)
        low, high = np.transpose([result.conf_int() for result in results])
        table[-1].append(f"{np.mean((best > low.T) & (best < high.T)):.1%}")

print_table(["Solver", *(f"After {steps} steps" for steps in STEPS)], table)
