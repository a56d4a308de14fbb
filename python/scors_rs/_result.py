"""What every solver returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from . import _core, _options
from ._arrays import Floats

_quantile = lru_cache(_core.random_scaling_quantile)


@dataclass(frozen=True, eq=False)
class Trace:
    """The path of a run: `value[i]` and `x[i]` are the objective and estimate at `iteration[i]`.

    With `record_every` it holds the start, every so many iterations, and the end. Without, it has
    no `x`, and only the values that the solver computes anyway, which a stochastic one does not.
    """

    iteration: NDArray[np.int64]
    value: Floats
    x: Floats


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run.

    Attributes:
        x: The last iterate or, with averaging, the average.
        n_iter: The iterations made, those of the runs that it resumes included.
        status: "converged" (the tolerance was met), "completed" (every iteration asked for was
            made), "max_iter", "stalled" or "diverged". The last three come with a warning.
        message: The text of any warnings, each with its remedy.
        trace: The path.
        random_scale: With `random_scaling=True`, what `conf_int` multiplies by a critical value.
        n_calls: The calls of a `FiniteSum`'s functions, for any purpose, from the first call.
            Other problems, and the results of `many_runs`, have None.

    A stochastic solver's result also holds the state that `resume` needs, and pickles with it.
    """

    x: Floats
    n_iter: int
    status: Literal["converged", "completed", "max_iter", "stalled", "diverged"]
    message: str
    trace: Trace = field(repr=False)
    random_scale: Floats | None = field(default=None, repr=False)
    n_calls: int | None = field(default=None, repr=False)
    # The crate's saved state, and the options of the run. Older pickles have neither.
    _checkpoint: bytes | None = field(default=None, repr=False)
    _options: dict[str, Any] | None = field(default=None, repr=False)

    def conf_int(self, level: float = 0.95) -> Floats:
        """Intervals for the finite sum's minimiser by random scaling, of shape (parameters, 2)."""
        if self.random_scale is None:
            raise ValueError(
                "this result has no intervals; they need a completed run of sgd or scors with "
                "random_scaling=True"
            )
        half = _quantile(_options.level(level)) * self.random_scale
        return np.column_stack([self.x - half, self.x + half])
