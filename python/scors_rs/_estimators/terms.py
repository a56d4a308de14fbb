"""`penalty_factor` and `bounds`, from the columns of X to the extension's order."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _arrays
from .._arrays import Floats
from .._input import roles
from .._input.coding import Coding
from .options import SharedOptions


def are_set(options: SharedOptions) -> bool:
    plain = options.penalty_factor is None and options.bounds is None
    return not (plain and options.standardize is False)


def settings(
    options: SharedOptions, columns: int, names: list[Any] | None, coding: Coding
) -> dict[str, Floats]:
    """A value for each numeric column, and then for each factor, of an X with these columns."""
    if options.penalty_factor is None and options.bounds is None:
        return {}
    bounds = (None, None) if options.bounds is None else options.bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), got {type(bounds).__name__}")
    order = [*coding.numeric, *coding.levels] if coding.levels else slice(None)
    lists = [
        ("penalty_factor", "penalty_factor", options.penalty_factor, 1.0),
        ("lower", "bounds", bounds[0], -math.inf),
        ("upper", "bounds", bounds[1], math.inf),
    ]
    return {
        key: _for_each_column(given, argument, default, columns, names)[order]
        for key, argument, given, default in lists
        if given is not None
    }


def _for_each_column(
    given: Any, argument: str, default: float, columns: int, names: list[Any] | None
) -> Floats:
    # A Series goes by its labels if it has any, since its order may not be the frame's.
    is_series = _arrays.is_instance(given, "pandas", "Series") and names is not None
    if isinstance(given, Mapping) or (is_series and given.index.dtype.kind != "i"):
        values, pairs = np.full(columns, default), dict(given.items())
        places = [roles.position(key, argument, names, columns) for key in pairs]
        values[places] = _arrays.floats([*pairs.values()], argument)
        return values
    values = _arrays.floats(given, argument, (0, 1))
    if values.ndim == 1 and len(values) != columns:
        raise ValueError(
            f"{argument} has {len(values)} values, but X has {columns} columns; give one number, "
            "one for each column (a factor is one column), or a dictionary by column"
        )
    return np.full(columns, values)
