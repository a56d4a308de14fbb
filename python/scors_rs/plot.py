"""Pictures of runs and fits. It needs matplotlib, which the `plot` extra installs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ._arrays import Floats
from ._path import PenaltyPath
from ._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["coefficients", "convergence", "cross_validation", "path"]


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


def _falling_alphas(ax: Axes, alphas: Floats) -> None:
    """A log scale, with a linear end if there is an alpha of zero."""
    if alphas.all():
        ax.set_xscale("log")
    elif alphas.any():
        ax.set_xscale("symlog", linthresh=alphas[alphas > 0].min())
    ax.xaxis.set_inverted(True)
    ax.set_xlabel("alpha")


def path(fits: PenaltyPath, *, labels: int = 10, ax: Axes | None = None) -> Axes:
    """Each coefficient that leaves zero, against alpha. The first `labels` to do so are named."""
    if not isinstance(fits, PenaltyPath):
        raise TypeError(f"fits must come from an estimator's path, got {type(fits).__name__}")
    coefs, names = fits.coefs.reshape(len(fits.alphas), -1), fits.coef_names.tolist()
    if fits.classes is not None and len(fits.classes) > 2:
        names = [f"{label}: {name}" for label in fits.classes for name in names]
    used = np.flatnonzero(coefs.any(axis=0))
    used = used[np.lexsort((-np.abs(coefs[-1, used]), (coefs[:, used] != 0).argmax(axis=0)))]
    named, others = np.split(used, [max(labels, 0)])
    ax = _axes(ax, 4.0)
    if len(others):
        ax.plot(fits.alphas, coefs[:, others], color="0.8", linewidth=0.8)
    if len(named):
        lines = ax.plot(fits.alphas, coefs[:, named])
        # A legend would hide a name that begins with an underscore, were it given at once.
        blanks = ["name"] * len(named)
        legend = ax.legend(lines, blanks, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        for text, j in zip(legend.get_texts(), named, strict=True):
            text.set(text=names[j], parse_math=False)
    _falling_alphas(ax, fits.alphas)
    ax.set_ylabel("coefficient")
    return ax


def cross_validation(model: Any, *, ax: Axes | None = None) -> Axes:
    """The mean held-out deviance against alpha, with its standard error and the chosen alpha."""
    if not hasattr(model, "cv_deviance_"):
        raise TypeError("model must be a GLMRegressorCV or GLMClassifierCV that has been fitted")
    finite = np.isfinite(model.cv_deviance_).all(axis=1)
    deviance, folds = model.cv_deviance_[finite], model.cv_deviance_.shape[1]
    errors = deviance.std(axis=1, ddof=1) / np.sqrt(folds) if folds > 1 else None
    ax = _axes(ax, 4.0)
    ax.errorbar(model.alphas_[finite], deviance.mean(axis=1), errors, fmt=".", ecolor="0.8")
    ax.axvline(model.alpha_, color="C1", linestyle="--", label=f"alpha_ = {model.alpha_:.3g}")
    _falling_alphas(ax, model.alphas_)
    ax.set_ylabel("held-out deviance, with its standard error")
    ax.legend()
    return ax
