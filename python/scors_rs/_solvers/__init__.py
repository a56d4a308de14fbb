"""The solvers. Each public function is a signature and its manual; `solve` does the work."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .. import _core, _options, _run
from .._arrays import floats
from .._blocks import as_direction
from .._problems import spec_of
from .._result import Result, Trace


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
    threads = _run.threads(options.get("n_jobs"))
    with _run.progress(options["verbose"], name, "it" if len(seeds) == 1 else "run") as show:
        outcomes = _core.solve(name, spec, x0, options, seeds, (threads, show, problem._names))
        if show:
            done = outcomes[0]["n_iter"] if len(seeds) == 1 else len(seeds)
            show(done, done)
    # Of many runs, the first with anything to say speaks for the rest.
    _run.warn(next((outcome["warnings"] for outcome in outcomes if outcome["warnings"]), []))
    return [
        Result(
            x=outcome["x"],
            n_iter=outcome["n_iter"],
            status=outcome["status"],
            message="\n".join(text for text, _ in outcome["warnings"]),
            trace=Trace(*outcome["trace"]),
            random_scale=outcome["random_scale"],
        )
        for outcome in outcomes
    ]
