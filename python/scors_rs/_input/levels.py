"""The levels that a model knows for one factor: their values, their codes and their order."""

from __future__ import annotations

from itertools import repeat
from typing import Any

import numpy as np

from .._locks import cached
from .factors import Codes, Values


class Lookup:
    """Distinct values, found by Python's equality, so that 1 and 1.0 are the same."""

    def __init__(self, values: Values) -> None:
        self.values = values

    @cached
    def _positions(self) -> dict[Any, int]:
        return dict(zip(self.values.tolist(), range(len(self.values)), strict=True))

    def find(self, values: Values) -> Codes:
        """The position of each value, or -1."""
        found = map(self._positions.get, values.tolist(), repeat(-1))
        positions = np.fromiter(found, dtype=np.int32, count=len(values))
        positions[positions >= len(self.values)] = -1  # Another thread is in `extended`.
        return positions

    def extended(self, new: Values) -> Lookup:
        """A longer lookup. It takes over the hash table, which would be dear to copy each time."""
        dtype = new.dtype if new.dtype == self.values.dtype else object
        longer = Lookup(np.concatenate([self.values, new], dtype=dtype))
        if (positions := self.__dict__.pop("_positions", None)) is not None:
            added = range(len(self.values), len(longer.values))
            positions.update(zip(new.tolist(), added, strict=True))
            longer._positions = positions
        return longer

    def __reduce__(self) -> tuple[Any, ...]:
        return Lookup, (self.values,)


class Levels:
    """A level's code is its position in `values`. It never changes, since new levels go last.

    The order in which levels are shown, and so the base level, is a separate matter. It is that
    of the longest list of categories that any rows declared, if that has every level. Otherwise
    the levels are sorted. An instance does not change.

    Attributes:
        declared: That list of categories, or None.
        ranks: Each level's position in it, or -1.
    """

    def __init__(
        self, lookup: Lookup, declared: Lookup | None = None, ranks: Codes | None = None
    ) -> None:
        self._lookup, self.values, self.declared = lookup, lookup.values, declared
        self.ranks = np.full(len(self.values), -1) if ranks is None else ranks

    @staticmethod
    def empty() -> Levels:
        return Levels(Lookup(np.empty(0, dtype=object)))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def declared_count(self) -> int:
        return 0 if self.declared is None else len(self.declared.values)

    def find(self, values: Values) -> Codes:
        """The code of each value, or -1 if it is not a level."""
        return self._lookup.find(values)

    def united(self, other: Levels) -> tuple[Levels, Codes]:
        """These levels followed by the other's new ones, and what the other's codes become."""
        redeclared = other.declared_count > self.declared_count
        if not len(self) and (redeclared or self.declared is None):
            return other, np.arange(len(other), dtype=np.int32)
        codes = self.find(other.values)
        is_new = codes < 0
        new = other.values[is_new]
        if not len(new) and not redeclared:
            return self, codes
        codes[is_new] = np.arange(len(self), len(self) + len(new))
        lookup = self._lookup.extended(new) if len(new) else self._lookup
        declared, kept = (other.declared, 0) if redeclared else (self.declared, len(self))
        if declared is None:
            return Levels(lookup), codes
        ranks = np.concatenate([self.ranks[:kept], declared.find(lookup.values[kept:])])
        return Levels(lookup, declared, ranks), codes

    def truncated(self, count: int) -> Levels:
        """The levels with the first `count` codes."""
        return Levels(Lookup(self.values[:count]), self.declared, self.ranks[:count])

    def _sort_keys(self) -> Values:
        return self.ranks if (self.ranks >= 0).all() else self.values

    @cached
    def order(self) -> Codes:
        """The codes, in the order of their levels."""
        keys = self._sort_keys()
        if keys.dtype != object:
            return np.argsort(keys)
        listed = keys.tolist()
        try:
            order = sorted(range(len(listed)), key=listed.__getitem__)
        except TypeError:
            listed = [(type(value).__name__, str(value)) for value in listed]
            order = sorted(range(len(listed)), key=listed.__getitem__)
        return np.array(order, dtype=np.intp)

    @cached
    def first(self) -> int:
        """The code of the level that comes first, found without a sort."""
        try:
            return int(self._sort_keys().argmin()) if len(self) else 0
        except TypeError:
            return int(self.order[0])

    def saved(self) -> dict[str, Any]:
        declared = None if self.declared is None else self.declared.values
        return {"values": self.values, "declared": declared, "ranks": self.ranks}

    @staticmethod
    def from_saved(state: dict[str, Any]) -> Levels:
        declared = None if state["declared"] is None else Lookup(state["declared"])
        return Levels(Lookup(state["values"]), declared, state["ranks"])
