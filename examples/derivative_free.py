"""Where SCORS beats SGD: a directional derivative is much cheaper than a gradient.

A black box gives only values. A gradient by central differences takes 2d of them and a directional
derivative two, so with the same budget of calls SCORS makes d times as many steps and sees d times
as many terms. That pays when the terms' noise is common to many coordinates, as it is here: every
parameter has an overall level to learn, which each term reports with an error.
"""

import numpy as np
import scors_rs as sr

N, D, CALLS = 5000, 100, 20_000
levels = 1 + np.random.default_rng(0).normal(size=N)


def black_box(x, k):
    return 0.5 * (x.mean() - levels[k]) ** 2


def differenced_gradient(x, k, h=1e-4):
    return [(black_box(x + e, k) - black_box(x - e, k)) / (2 * h) for e in h * np.eye(D)]


def excess_loss(solver, problem, **options):
    # The only curvature is 1/D, along the mean, so D/n is the best schedule for both.
    step = sr.PowerStep(D, offset=1)
    runs = sr.many_runs(solver, problem, seeds=range(10), step=step, **options)
    return np.mean([0.5 * (run.x.mean() - levels.mean()) ** 2 for run in runs])


by_scors = excess_loss(sr.scors, sr.FiniteSum(N, D, value=black_box), n_iter=CALLS // 2)
by_sgd = excess_loss(
    sr.sgd, sr.FiniteSum(N, D, gradient=differenced_gradient), n_iter=CALLS // (2 * D)
)
print(f"Excess loss after {CALLS} calls: SCORS {by_scors:.1e}, SGD {by_sgd:.1e}")
