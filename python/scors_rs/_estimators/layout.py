"""Where the extension's coefficients go in `coef_`, its errors and `effects_`.

The extension has a coefficient for every level. `coef_` has X's order, with each factor's levels in
their own order, and leaves out the base levels and the absorbed factors.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats
from .._input.coding import Coding
from .._input.factors import Values

Columns = NDArray[np.intp]


def _spans(coding: Coding) -> Iterator[tuple[int, slice]]:
    """Each factor's position in X, and its columns in the extension."""
    return zip(coding.levels, map(slice, coding.starts, coding.starts[1:]), strict=False)


def sources(coding: Coding) -> Columns:
    """For each of the extension's columns, the column of X that it comes from."""
    counts = [1] * len(coding.numeric) + [len(levels) for levels in coding.levels.values()]
    return np.repeat([*coding.numeric, *coding.levels], counts)


def shown_columns(coding: Coding, bases: list[int]) -> Columns:
    """The extension's column for each entry of `coef_`."""
    parts, positions = [np.arange(len(coding.numeric))], [np.array(coding.numeric, dtype=np.intp)]
    for at, span in _spans(coding):
        if at not in coding.absorbed:
            parts.append(span.start + coding.levels[at].order)
            positions.append(np.full(len(parts[-1]), at))
    columns = np.concatenate(parts)[np.argsort(np.concatenate(positions), kind="stable")]
    is_base = np.zeros(coding.starts[-1], dtype=bool)
    is_base[np.asarray(bases, dtype=np.intp)] = True
    return columns[~is_base[columns]]


def arranged(coding: Coding, fit: dict[str, Any]) -> tuple[dict[str, Any], Columns]:
    """The fit as users see it, and the extension's column for each entry of `coef_`."""
    shown = shown_columns(coding, fit["bases"])
    fit = fit | {"coef": fit["coef"].take(shown, axis=1)}
    if fit["covariance"] is not None:
        columns = shown_columns(coding, [])
        # For each output it covers any intercept, and then the columns that are not absorbed.
        outputs = len(fit["coef"])
        size = len(fit["covariance"]) // outputs
        intercept = size - len(columns)
        block = np.r_[:intercept, intercept + np.searchsorted(np.sort(columns), shown)]
        kept = (size * np.arange(outputs)[:, np.newaxis] + block).ravel()
        fit["covariance"] = fit["covariance"][np.ix_(kept, kept)]
        fit["standard_errors"] = fit["standard_errors"][kept]
    return fit, shown


def names(coding: Coding, shown: Columns, column_names: list[str]) -> list[str]:
    """The name of each entry of `coef_`, given those of X's columns."""
    starts = dict(zip(coding.levels, coding.starts, strict=False))
    return [
        f"{column_names[at]}[{coding.levels[at].values[column - starts[at]]!s}]"
        if at in starts
        else column_names[at]
        for column, at in zip(shown.tolist(), sources(coding)[shown].tolist(), strict=True)
    ]


def effects(coding: Coding, slopes: Floats) -> dict[Any, tuple[Values, Floats]]:
    """Each absorbed factor's levels, in order, and their effects."""
    found = {}
    for at, span in _spans(coding):
        if at in coding.absorbed:
            levels = coding.levels[at]
            found[coding.key(at)] = levels.values[levels.order], slopes[0, span][levels.order]
    return found


def carried_over(slopes: Floats, old: Coding, new: Coding) -> Floats:
    """One fit's slopes as the start of another with the same factors. A new level starts at 0."""
    start = np.zeros((len(slopes), new.starts[-1]))
    start[:, : len(new.numeric)] = slopes[:, : len(new.numeric)]
    for (at, before), (_, after) in zip(_spans(old), _spans(new), strict=True):
        codes = old.levels[at].find(new.levels[at].values)
        start[:, after][:, codes >= 0] = slopes[:, before][:, codes[codes >= 0]]
    # The effect of a level with no events is infinite, which is no place to start from.
    return np.where(np.isfinite(start), start, 0)
