"""The solvers. Each public function is a signature and its manual; `solve` does the work."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

from .. import _core, _options, _run
from .._arrays import floats
from .._blocks import as_direction
from .._problems import spec_of
from .._result import Result, Trace

_Arguments = ParamSpec("_Arguments")
# The arguments that belong to one call, and not to the run that it is part of.
_OF_ONE_CALL = {"problem", "x0", "resume", "n_iter", "record_every", "verbose", "n_jobs"}


def with_options_of_run(solver: str, given: dict[str, Any]) -> dict[str, Any]:
    """The `given` options, and for those left out the ones of the run that they resume."""
    run = given.get("resume")
    if run is None:
        return given
    if not isinstance(run, Result):
        raise TypeError(f"resume must be the Result of an earlier run, got {type(run).__name__}")
    if run._checkpoint is None or run._options is None:
        raise ValueError(
            "resume is a result without a state to go on from: it diverged, is not from a "
            "stochastic solver, is from an older release, or was one of too many large runs; "
            "pass its x as x0 instead"
        )
    options = dict(run._options)
    if (earlier := options.pop("solver")) != solver:
        raise ValueError(
            f"resume is a run of {earlier}, which {solver} cannot go on with; pass its x as x0"
        )
    # A run whose seed was drawn afresh goes on with that seed.
    return options | {name: v for name, v in given.items() if name != "seed" or v is not None}


def resumable(solver: Callable[_Arguments, Result]) -> Callable[_Arguments, Result]:
    """Lets a call with `resume` leave out the run's options, which defaults could not show."""

    @functools.wraps(solver)
    def call(*arguments: Any, **given: Any) -> Result:
        return solver(*arguments, **with_options_of_run(solver.__name__, given))

    return call


def solve(name: str, arguments: dict[str, Any]) -> Result:
    """Runs the solver `name`, given all the arguments of its function."""
    return solve_for_seeds(name, arguments, [_options.seed(arguments.get("seed", 0))])[0]


def solve_for_seeds(name: str, arguments: dict[str, Any], seeds: Sequence[int]) -> list[Result]:
    options, problem = dict(arguments), arguments["problem"]
    spec = spec_of(problem)
    x0 = None if arguments["x0"] is None else floats(arguments["x0"], "x0")
    options["direction"] = as_direction(options.get("direction"))
    if options.get("initial_hessian") is not None:
        options["initial_hessian"] = floats(options["initial_hessian"], "initial_hessian", (2,))
    run, calls_before = options.get("resume"), 0
    if run is not None:
        options["resume"], calls_before = run._checkpoint, run.n_calls or 0
    threads = _run.threads(options.get("n_jobs"))
    with _run.progress(options["verbose"], name, "it" if len(seeds) == 1 else "run") as show:
        outcomes = _core.solve(name, spec, x0, options, seeds, (threads, show, problem._names))
        if show:
            done = outcomes[0]["n_iter"] if len(seeds) == 1 else len(seeds)
            done -= run.n_iter if run is not None and len(seeds) == 1 else 0
            show(done, done)
    # Of many runs, the first with anything to say speaks for the rest.
    _run.warn(next((outcome["warnings"] for outcome in outcomes if outcome["warnings"]), []))
    kept = {key: copy.copy(options[key]) for key in arguments if key not in _OF_ONE_CALL}
    return [
        Result(
            x=outcome["x"],
            n_iter=outcome["n_iter"],
            status=outcome["status"],
            message="\n".join(text for text, _ in outcome["warnings"]),
            trace=Trace(*outcome["trace"]),
            random_scale=outcome["random_scale"],
            n_calls=None if outcome["n_calls"] is None else calls_before + outcome["n_calls"],
            _checkpoint=outcome["checkpoint"],
            _options=outcome["checkpoint"] and kept | {"solver": name, "seed": seed},
        )
        for outcome, seed in zip(outcomes, seeds, strict=True)
    ]
