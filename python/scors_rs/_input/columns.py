"""Checking that later rows have the columns of the fit, in scikit-learn's words."""

from __future__ import annotations

import warnings
from typing import Any

from .matrices import Matrix

# More names than this would bury the message.
_NAMES_SHOWN = 5


def are_feature_names(names: list[Any] | None) -> bool:
    """scikit-learn takes a frame's names as `feature_names_in_` only if all are strings."""
    return names is not None and all(isinstance(name, str) for name in names)


def check(X: Matrix, columns: int, names: list[Any] | None, model: str) -> None:
    """Refuses an X unlike the one that `model` was fitted to, which had these columns and names."""
    if X.names != names:
        check_names(X.names, names)
        if are_feature_names(names) and not are_feature_names(X.names):
            message = f"X does not have valid feature names, but {model} was fitted with"
            warnings.warn(f"{message} feature names", stacklevel=5)
        elif are_feature_names(X.names) and not are_feature_names(names):
            message = f"X has feature names, but {model} was fitted without"
            warnings.warn(f"{message} feature names", stacklevel=5)
    if X.columns != columns:
        raise ValueError(
            f"X has {X.columns} features, but {model} is expecting {columns} features as input."
        )


def check_names(given: list[Any] | None, known: list[Any] | None) -> None:
    """Names with no string among them may be mere positions, so only their order is checked."""
    if given is None or known is None:
        return
    # As text, names of mixed types can be sorted, and NaN equals itself.
    new, old = list(map(str, given)), list(map(str, known))
    unseen, missing = sorted(set(new) - set(old)), sorted(set(old) - set(new))
    named = all(any(isinstance(name, str) for name in names) for names in (given, known))
    if new == old or ((unseen or missing) and not named):
        return
    lines = ["The feature names should match those that were passed during fit."]
    headings = (
        "Feature names unseen at fit time:",
        "Feature names seen at fit time, yet now missing:",
    )
    for heading, names in zip(headings, (unseen, missing), strict=True):
        shown = names[:_NAMES_SHOWN] + ["..."] * (len(names) > _NAMES_SHOWN)
        lines += [heading, *(f"- {name}" for name in shown)] if names else []
    if not unseen and not missing:
        lines.append("Feature names must be in the same order as they were in fit.")
    raise ValueError("\n".join([*lines, "Select the columns of the fit, in its order."]))
