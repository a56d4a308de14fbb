"""Pictures of runs and fits. It needs matplotlib, which the `plot` extra installs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["coefficients", "convergence"]


def _axes(ax: Axes | None, height: float) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "plots need matplotlib; install it, or the extra scors-rs[plot]"
        ) from None
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def convergence(
    results: Result | Mapping[str, Result], *, optimum: float | None = None, ax: Axes | None = None
) -> Axes:
    """The objective against the iterations, for one run or for several by name.

    Given the `optimum` value, it shows the gap to that on a log scale.
    """
    named = results if isinstance(results, Mapping) else {"": results}
    for name, result in named.items():
        if not isinstance(result, Result) or len(result.trace.value) == 0:
            raise ValueError(
                f"the run {name!r} has no trace of values; give its solver record_every"
            )
    ax = _axes(ax, 4.0)
    for name, result in named.items():
        ax.plot(result.trace.iteration, result.trace.value - (optimum or 0), label=name)
    ax.set(xlabel="iteration", ylabel="objective")
    if optimum is not None:
        ax.set_ylabel("objective − optimum")
        ax.set_yscale("log", nonpositive="mask")
    if any(named):
        ax.legend()
    return ax


def coefficients(
    model: Any, *, level: float = 0.95, intercept: bool = False, ax: Axes | None = None
) -> Axes:
    """The coefficients of an estimator that has a covariance, each with its interval."""
    if not hasattr(model, "summary"):
        raise TypeError(
            f"model must be a GLMRegressor or GLMClassifier, got {type(model).__name__}"
        )
    table, width = model.summary(level), np.shape(model.coef_)[-1]
    shown = np.arange(len(table.names))
    if not intercept and len(shown) > np.size(model.coef_):
        shown = shown[shown % (width + 1) > 0]
    known, heights = np.isfinite(table.standard_error[shown]), np.arange(len(shown))
    ax = _axes(ax, min(1.2 + 0.25 * len(shown), 100))
    ax.axvline(0, color="0.7", linewidth=1)
    ax.hlines(heights[known], table.lower[shown][known], table.upper[shown][known])
    ax.plot(table.estimate[shown][known], heights[known], "o", markersize=4)
    notes = np.where(known, "", " (not identified)")
    labels = [f"{table.names[j]}{note}" for j, note in zip(shown, notes, strict=True)]
    ax.set_yticks(heights, labels, parse_math=False)
    ax.set(xlabel=f"estimate, with its {100 * level:g}% interval", ylim=(len(shown) - 0.5, -0.5))
    return ax
