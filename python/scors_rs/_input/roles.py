"""The columns that the user has named as factors, in `categorical` and `absorb`."""

from __future__ import annotations

import numbers
import reprlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Roles(NamedTuple):
    """The columns to read as factors, beside those that are so by their type.

    Attributes:
        categorical: Names or positions, as the user gave them.
        absorb: Likewise.
        fitted: The positions of a fitted model's factors.
    """

    categorical: tuple[Any, ...] = ()
    absorb: tuple[Any, ...] = ()
    fitted: tuple[int, ...] = ()

    def positions(self, names: list[Any] | None, columns: int) -> set[int]:
        """Where they all are, in an X with these names and this many columns."""
        named = {position(key, "categorical", names, columns) for key in self.categorical}
        # An X with too few columns is refused later, in scikit-learn's words.
        return named | self.absorbed(names, columns) | {at for at in self.fitted if at < columns}

    def absorbed(self, names: list[Any] | None, columns: int) -> set[int]:
        return {position(key, "absorb", names, columns) for key in self.absorb}


NO_ROLES = Roles()


def of(categorical: Any, absorb: Any) -> Roles:
    if categorical is None and absorb is None:
        return NO_ROLES
    return Roles(_keys(categorical, "categorical"), _keys(absorb, "absorb"))


def _keys(given: Any, argument: str) -> tuple[Any, ...]:
    if given is None:
        return ()
    keys = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if any(isinstance(key, bool | np.bool_) for key in keys):
        raise TypeError(
            f"{argument} must list names or positions of columns, got {reprlib.repr(given)}; turn "
            "a mask into positions with numpy.flatnonzero"
        )
    try:
        return tuple(dict.fromkeys(keys))
    except TypeError:
        raise TypeError(
            f"{argument} must list names or positions of columns, got {reprlib.repr(given)}"
        ) from None


def position(key: Any, argument: str, names: list[Any] | None, columns: int) -> int:
    """A whole number is a position, unless some of a frame's names are whole numbers."""
    if names is not None and key in names:
        if names.count(key) > 1:
            raise ValueError(f"{argument} has {key!r}, the name of several columns; rename them")
        return names.index(key)
    by_position = not any(isinstance(name, numbers.Integral) for name in names or ())
    if by_position and isinstance(key, numbers.Integral) and 0 <= int(key) < columns:
        return int(key)
    choices = f"positions from 0 to {columns - 1}" if names is None else reprlib.repr(names)
    raise ValueError(f"{argument} has {key!r}, which is not a column of X; choose among {choices}")
