"""Solvers that see one term, or one block of terms, at a time."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import ArrayLike

from .. import _options
from .._options import PowerStep
from .._problems import Problem
from .._result import Result
from . import resumable, solve, solve_for_seeds, with_options_of_run

_MOST_RUNS = 1_000_000


@resumable
def scors(
    problem: Problem,
    x0: ArrayLike | None = None,
    *,
    direction: str | ArrayLike = "uniform",
    step: PowerStep | float | None = None,
    n_iter: int | None = None,
    order: str = "replacement",
    average: bool | str = False,
    average_power: float = 2.0,
    burn_in: int = 0,
    random_scaling: bool = False,
    seed: int | None = 0,
    resume: Result | None = None,
    record_every: int | None = None,
    verbose: bool = False,
) -> Result:
    """SGD along random search directions: x ← x − γₙ V Vᵀ ∇f_U(x), with U a random term.

    A step needs one directional derivative, so SCORS pays where that is much cheaper than a
    gradient, or is all there is. On a linear model `sgd` is the faster way to an answer.
    From arXiv:2503.19942.

    Args:
        direction: The law of V, with E[V Vᵀ] = I: "uniform" or "adaptive" coordinates, "frozen"
            for the adaptive probabilities of the start, an array of coordinate probabilities,
            "gaussian" or "spherical".
        step: γₙ, which gives this recursion as it stands; a number is a constant step. By default
            it runs in coordinates that make the Hessian near the identity, so the parameters may
            have any scales and correlations. For a `FiniteSum`, measuring those takes about 100
            calls a parameter whenever the steps have doubled, and up to half as many again as the
            steps take; `Result.n_calls` counts them all.
        n_iter: Steps to make in this call. By default ten passes, and more for a small problem.
        order: How U is drawn: "replacement", "shuffled" or "sequential".
        average: True or "uniform" returns the mean of x₁ … xₙ. "log" weighs xₜ by
            ln(t + 1) ** `average_power`.
        burn_in: Steps to leave out of the average.
        random_scaling: Averages uniformly, and makes `Result.conf_int` work, at O(d) a step.
        seed: The seed of every draw; None takes a fresh one.
        resume: A result to go on from, on the same problem or on new rows. Options that are left
            out are that run's, and those that contradict it are refused.
        record_every: Records the estimate and the objective in `Result.trace` this often.
        verbose: Shows a progress bar.

    >>> from scors_rs import FiniteSum
    >>> values_only = FiniteSum(3, 1, value=lambda x, k: (x[0] - k) ** 2)
    >>> scors(values_only, n_iter=20_000, average=True).x.round(1).tolist()
    [1.0]
    """
    return solve("scors", locals())


@resumable
def sgd(
    problem: Problem,
    x0: ArrayLike | None = None,
    *,
    step: PowerStep | float | None = None,
    n_iter: int | None = None,
    batch_size: int = 1,
    radius: float | None = None,
    gradient_bound: float | None = None,
    order: str = "replacement",
    average: bool | str = False,
    average_power: float = 2.0,
    burn_in: int = 0,
    random_scaling: bool = False,
    seed: int | None = 0,
    resume: Result | None = None,
    record_every: int | None = None,
    verbose: bool = False,
) -> Result:
    """Stochastic gradient descent: x ← prox(x − γₙ g), with g the mean gradient of a batch.

    The proximal step is soft thresholding for an L1 penalty, which gives the last iterate exact
    zeros. On sparse rows a step costs O(non-zeros), with penalties and averaging too, unless
    `radius` or `random_scaling` is set. Without `step` or `radius`, g is multiplied by an estimate
    of the inverse Hessian or of its diagonal. The other options are those of `scors`.

    Args:
        batch_size: Rows in a step.
        radius: R. Projects each iterate onto ‖x‖ ≤ R, and makes the default step 2R/(b√n).
        gradient_bound: b, a bound on the terms' gradients in that ball. By default it is worked
            out, for a `GLM` or a `GeometricMedian`.

    >>> from scors_rs import GLM
    >>> sgd(GLM([[1.0], [2.0]], [2.0, 4.0], family="gaussian")).x.round(3).tolist()
    [2.0]
    """
    return solve("sgd", locals())


@resumable
def adagrad(
    problem: Problem,
    x0: ArrayLike | None = None,
    *,
    step: PowerStep | float | None = None,
    n_iter: int | None = None,
    batch_size: int = 1,
    order: str = "replacement",
    average: bool | str = False,
    average_power: float = 2.0,
    burn_in: int = 0,
    seed: int | None = 0,
    resume: Result | None = None,
    record_every: int | None = None,
    verbose: bool = False,
) -> Result:
    """Adagrad: x ← x − γₜ gₜ / √(mean of g₁², …, gₜ²), coordinate by coordinate.

    The default step, C/√t, makes that the classical C gₜ / √(Σ g²). It evens out the scales of the
    columns, but not their correlations. The options are those of `sgd`, except that
    `average=True` is the "log" average.

    >>> from scors_rs import GLM
    >>> adagrad(GLM([[1.0], [2.0]], [2.0, 4.0], family="gaussian")).x.round(3).tolist()
    [2.0]
    """
    return solve("adagrad", locals())


@resumable
def streaming_newton(
    problem: Problem,
    x0: ArrayLike | None = None,
    *,
    block_size: int | None = None,
    block_growth: float = 0.0,
    hessian_probability: float | None = None,
    hessian_power: float = 2.0,
    ridge: float | None = None,
    ridge_power: float = 0.25,
    initial_hessian: ArrayLike | None = None,
    warm_up: int | None = None,
    safeguard: bool = True,
    step: PowerStep | float | None = None,
    shuffle: bool = True,
    average: bool | str = False,
    average_power: float = 2.0,
    burn_in: int = 0,
    seed: int | None = 0,
    resume: Result | None = None,
    record_every: int | None = None,
    verbose: bool = False,
) -> Result:
    """One pass of stochastic Newton in O(Nd): x ← x − γₜ H̄⁻¹ (mean gradient of block t).

    H̄ = H/N_Z, where H = H₀ + Σₜ ln(t + 1)^w′ Σⱼ Zₜⱼ (ιₜⱼ e eᵀ + αₜⱼ Φₜⱼ Φₜⱼᵀ) and N_Z is the same
    weighted count of its terms. Z is a coin flip, α Φ Φᵀ is a row's Hessian at the estimate, and e
    runs through the basis vectors. The inverse is kept up by Sherman–Morrison. An iteration is a
    block. That is the method of arXiv:2311.17753, and what a given `step` or `hessian_probability`
    runs. With neither, rows enter H by their leverage, and before their block's step, so the
    columns may be raw and have rare levels.

    Args:
        block_size: n; by default d, the number of parameters.
        block_growth: ρ, from 0 to 1. Block t has ⌊n t^ρ⌋ rows.
        hessian_probability: P(Z = 1). With a given `step`, or for a median, it is 1/d by default.
        hessian_power: w′.
        ridge: c in ι = c · (rows in H) ** −`ridge_power`. By default coordinate j has
            0.01/(H̄₀⁻¹)ⱼⱼ, which cannot swamp a small eigenvalue; sampling by leverage needs none.
        initial_hessian: H₀, with N_Z starting at 1. It replaces the warm-up.
        warm_up: Rows whose Hessians at `x0` make H₀; by default 20d. With 0, H₀ = I.
        safeguard: Halves a large step until it does not raise its own block's loss.
        step: γₜ. By default the block's share of the rows seen, about 1/t; with an average,
            about t^(−3/4).
        shuffle: Whether to visit the rows in random order.
        average: True or "log" for weights ln(t + 1) ** `average_power`, or "uniform".
        resume: A result to go on from, with the next rows. Rows that did not fill a block or the
            warm-up wait in the result, so the cuts between calls change nothing. A `FiniteSum`
            has no rows to keep, and ends each call with a short block.

    >>> from scors_rs import GeometricMedian, draw_directions
    >>> points = 3 + draw_directions(2, 20_000, direction="gaussian")
    >>> streaming_newton(GeometricMedian(points)).x.round(1).tolist()
    [3.0, 3.0]
    """
    return solve("streaming_newton", locals())


def many_runs(
    solver: Callable[..., Result],
    problem: Problem,
    x0: ArrayLike | None = None,
    *,
    seeds: Iterable[int],
    n_jobs: int | None = None,
    **options: Any,
) -> list[Result]:
    """`[solver(problem, x0, seed=seed, **options) for seed in seeds]`, on threads.

    >>> from scors_rs import GLM
    >>> problem = GLM([[1.0], [2.0]], [2.0, 3.0], family="gaussian")
    >>> len(many_runs(sgd, problem, seeds=range(8), n_iter=100))
    8
    """
    if solver not in (scors, sgd, adagrad, streaming_newton):
        raise ValueError(f"solver must be scors, sgd, adagrad or streaming_newton, got {solver!r}")
    if "seed" in options or not isinstance(seeds, Iterable):
        raise TypeError("many_runs takes one seed for each run, as in seeds=range(1000)")
    listed = list(itertools.islice(seeds, _MOST_RUNS + 1))
    if len(listed) > _MOST_RUNS:
        raise ValueError(f"seeds has more than {_MOST_RUNS} entries; split the study into calls")
    bound = inspect.signature(solver).bind(
        problem, x0, **with_options_of_run(solver.__name__, options)
    )
    bound.apply_defaults()
    arguments = {**bound.arguments, "n_jobs": n_jobs}
    return solve_for_seeds(solver.__name__, arguments, [_options.seed(s, "seeds") for s in listed])
