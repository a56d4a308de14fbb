"""A classifier's `class_weight`, which multiplies the weights of each class's rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _options
from .._arrays import Floats

Table: TypeAlias = dict[Any, float]
ClassWeight: TypeAlias = Table | Literal["balanced"] | None


def checked(value: Any) -> ClassWeight:
    if value is None:
        return None
    if isinstance(value, str) and value == "balanced":
        return "balanced"
    if not isinstance(value, Mapping):
        raise ValueError(
            f"class_weight must be None, 'balanced' or a dictionary by label, got {value!r}"
        )
    table = {label: _options.number(weight, "class_weight") for label, weight in value.items()}
    for label, weight in table.items():
        if not 0 < weight < math.inf:
            raise ValueError(
                f"class_weight must be positive and finite, got {weight} for {label!r}; to leave "
                "a class out, give its rows a sample_weight of 0"
            )
    return table


def check_labels(option: ClassWeight, classes: NDArray[Any]) -> None:
    """Refuses a label that is no class, if it may be a slip for a class that has no weight."""
    if isinstance(option, dict):
        listed = classes.tolist()
        unknown = [label for label in option if label not in listed]
        if unknown and any(label not in option for label in listed):
            raise ValueError(
                f"class_weight has the label {unknown[0]!r}, which is not among the classes "
                f"{listed[:20]}"
            )


def totals(codes: Floats, classes: NDArray[Any], weights: Floats | None) -> Table:
    """The weight of each class's rows."""
    sums = np.bincount(codes.astype(np.intp), weights, minlength=len(classes))
    return dict(zip(classes.tolist(), sums.tolist(), strict=False))


def balanced(parts: Iterable[Table]) -> Table:
    """The weights that give every class the same total, from the `totals` of some parts."""
    sums: Table = {}
    for part in parts:
        sums |= {label: sums.get(label, 0.0) + weight for label, weight in part.items()}
    # A weight that is not valid is left for the fit to name.
    whole = sum(sums.values())
    valid = {label: own for label, own in sums.items() if 0 < own <= whole < math.inf}
    return {label: whole / len(sums) / own for label, own in valid.items()}


def applied(
    option: ClassWeight, codes: Floats, classes: NDArray[Any], weights: Floats | None
) -> Floats | None:
    """The rows' weights times their classes'. "balanced" goes by these rows alone."""
    if option is None or len(classes) == 0:
        return weights
    table = balanced([totals(codes, classes, weights)]) if isinstance(option, str) else option
    factors = np.array([table.get(label, 1.0) for label in classes.tolist()])
    by_row: Floats = factors[codes.astype(np.intp)]
    return by_row if weights is None else weights * by_row
