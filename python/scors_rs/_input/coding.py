"""A model's factors, and the translation of any rows' codes into the model's own.

The extension's columns are X's numeric ones, and then every level of each factor, by code.
"""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import replace
from itertools import accumulate
from typing import Any, Literal, TypeAlias

import numpy as np

from .._arrays import Floats
from .._locks import cached
from . import slips
from .factors import Codes, Factor, Values
from .levels import Levels, Lookup
from .matrices import Matrix
from .roles import NO_ROLES, Roles

# What an unknown level means: the two values of `handle_unknown`, or that a source has changed.
Unknown: TypeAlias = Literal["error", "ignore", "changed"]

_REMEDIES = {
    "error": "which the fit did not see; set handle_unknown='ignore' to give such levels no effect",
    "changed": "which the first pass did not see; the rows must be the same on every pass",
}


class Coding:
    """Which columns of X are factors, and their levels so far. An instance does not change.

    Attributes:
        columns: The number of columns of X.
        names: Their names, if X is a frame.
        roles: What the user said of them.
        levels: Those of each factor, by its position in X, in X's order.
        warned: The positions of the factors that have been reported as slips.
    """

    def __init__(
        self,
        columns: int,
        names: list[Any] | None,
        roles: Roles,
        levels: dict[int, Levels],
        warned: frozenset[int] = frozenset(),
    ) -> None:
        self.columns, self.names, self.roles = columns, names, roles
        self.levels, self.warned = levels, warned
        self.absorbed = roles.absorbed(names, columns)
        self._named = roles.positions(names, columns)
        # How to read later rows. A factor met only in rows without weight must prove itself again.
        certain = tuple(at for at in levels if len(levels[at]) or at in self._named)
        self.reading = Roles(fitted=certain) if levels else NO_ROLES

    @staticmethod
    def start(X: Matrix, roles: Roles) -> Coding:
        """The coding of an X that was read with these roles, with no levels yet."""
        if not X.factors:
            return NUMERIC
        return Coding(X.columns, X.names, roles, {at: Levels.empty() for at in X.factors})

    def _with(self, levels: dict[int, Levels]) -> Coding:
        if levels == self.levels:
            return self
        return Coding(self.columns, self.names, self.roles, levels, self.warned)

    @cached
    def numeric(self) -> list[int]:
        """The positions in X of the numeric columns."""
        return [at for at in range(self.columns) if at not in self.levels]

    @cached
    def starts(self) -> list[int]:
        """The extension's column at which each factor starts, and then the number of columns."""
        return list(accumulate(map(len, self.levels.values()), initial=len(self.numeric)))

    def key(self, at: int) -> Any:
        """A column's name in a frame, or its position in an array."""
        return at if self.names is None else self.names[at]

    def _column(self, at: int) -> str:
        return f"column {self.key(at)!r} of X"

    def column_names(self, names: list[Any] | None) -> Any:
        """The names of the extension's columns, for its messages about an X with these names."""
        return _ColumnNames(self) if self.levels else names

    def learn(self, X: Matrix, weights: Floats | None) -> tuple[Coding, Matrix]:
        """This coding with X's new levels, in order of first appearance, and X in its codes."""
        if not self.levels and not X.factors:
            return self, X
        if weights is not None and not weights.any():
            return self, self._blank(X)
        levels, recodes = {}, {}
        for at, factor in self._factors_of(X).items():
            used, values = factor.occurring(weights, self._column(at))
            if factor.declared and factor.count > self.levels[at].declared_count:
                found = Levels(Lookup(values), Lookup(factor.take(np.arange(factor.count))), used)
            else:
                found = Levels(Lookup(values))
            self._check_type(at, values)
            levels[at], codes = self.levels[at].united(found)
            recodes[at] = factor.codes, _recode(factor, used, codes)
        coding = self._with(levels)
        return coding, coding._stored(X, recodes)

    def apply(self, X: Matrix, weights: Floats | None, unknown: Unknown) -> Matrix:
        """X in this coding's codes."""
        if not self.levels and not X.factors:
            return X
        if X.rows == 0:
            return replace(X, stored=np.empty((0, self.starts[-1])))
        if weights is not None and not weights.any():
            return self._blank(X)
        recodes = {}
        for at, factor in self._factors_of(X).items():
            used, values = factor.occurring(weights, self._column(at))
            self._check_type(at, values)
            codes = self.levels[at].find(values)
            if unknown != "ignore" and (codes < 0).any():
                first = int(codes.argmin())
                raise ValueError(
                    f"{self._column(at)} has the level {values.tolist()[first]!r} at row "
                    f"{factor.first_row(used[first], weights)}, {_REMEDIES[unknown]}"
                )
            recodes[at] = factor.codes, _recode(factor, used, codes)
        return self._stored(X, recodes)

    def _blank(self, X: Matrix) -> Matrix:
        """Stands for rows without weight, which may hold anything, even text among numbers."""
        numeric = [np.zeros(X.rows)] * (X.columns - len(self.levels))
        no_level = np.full(X.rows, -1, dtype=np.int8), None
        rows = replace(X, stored=(X.rows, numeric, []))
        return self._stored(rows, dict.fromkeys(self.levels, no_level))

    def _factors_of(self, X: Matrix) -> dict[int, Factor]:
        _check_same_factors(X.factors or {}, self.levels, X.names)
        return X.factors or {}

    def _stored(self, X: Matrix, recodes: dict[int, tuple[Codes, Codes | None]]) -> Matrix:
        factors = [
            (*recodes[at], len(levels), levels.first, at in self.absorbed)
            for at, levels in self.levels.items()
        ]
        rows, numeric, _ = X.stored
        return Matrix((rows, numeric, factors), X.rows, X.columns, X.names)

    def _check_type(self, at: int, values: Values) -> None:
        """A file that is read in chunks can give "7" in one and 7 in the next."""
        known = self.levels[at].values
        for numbers, others in ((known, values), (values, known)):
            if numbers.dtype != object and len(numbers) and _is_all_text(others):
                raise ValueError(
                    f"{self._column(at)} had levels such as {known[:1].tolist()[0]!r}, and now has "
                    f"{values[:1].tolist()[0]!r}; give it one type throughout, text or numbers"
                )

    def united(self, other: Coding) -> tuple[Coding, dict[int, Codes]]:
        """The levels of both, and for each factor what the other's codes become."""
        _check_same_factors(self.levels, other.levels, self.names or other.names)
        levels, codes = {}, {}
        for at, theirs in other.levels.items():
            self._check_type(at, theirs.values)
            levels[at], codes[at] = self.levels[at].united(theirs)
        return self._with(levels), codes

    def truncated(self, counts: list[int]) -> Coding:
        """With only the first so many levels of each factor."""
        pairs = zip(self.levels.items(), counts, strict=True)
        return self._with({at: levels.truncated(count) for (at, levels), count in pairs})

    def find_slips(self, rows: int, small: int) -> tuple[Coding, list[str]]:
        """Warnings about the factors not yet reported, and the coding that remembers them."""
        if not self.levels:
            return self, []
        meant, found = self._named | self.warned, {}
        for at, levels in self.levels.items():
            if at not in meant and (slip := slips.find(levels, rows, small)):
                found[at] = f"{self._column(at)} {slip}, or name it in categorical if it is meant"
        warned = self.warned.union(found)
        return Coding(self.columns, self.names, self.roles, self.levels, warned), [*found.values()]

    def saved(self) -> dict[str, Any]:
        """As plain types, so that a pickle does not depend on this package's private names."""
        return {
            "columns": self.columns,
            "names": self.names,
            "categorical": self.roles.categorical,
            "absorb": self.roles.absorb,
            "levels": {at: levels.saved() for at, levels in self.levels.items()},
            "warned": sorted(self.warned),
        }

    @staticmethod
    def from_saved(state: dict[str, Any]) -> Coding:
        roles = Roles(state["categorical"], state["absorb"])
        levels = {at: Levels.from_saved(saved) for at, saved in state["levels"].items()}
        return Coding(state["columns"], state["names"], roles, levels, frozenset(state["warned"]))


# The coding of any X that has no factors.
NUMERIC = Coding(0, None, NO_ROLES, {})


def _check_same_factors(
    some: dict[int, Any], others: dict[int, Any], names: list[Any] | None
) -> None:
    if some.keys() != others.keys():
        at = min(some.keys() ^ others.keys())
        raise ValueError(
            f"column {at if names is None else names[at]!r} of X held numbers in some rows, and "
            "text or categories in others; give it one type throughout, in fitting and prediction"
        )


def _is_all_text(values: Values) -> bool:
    return len(values) > 0 and all(isinstance(value, str) for value in values)


def _recode(factor: Factor, used: Codes, codes: Codes) -> Codes | None:
    """The model's code for each of the library's, or None if they are the same."""
    if len(used) == factor.count and np.array_equal(used, codes):
        return None
    recode = np.full(factor.count, -1, dtype=np.int32)
    recode[used] = codes
    return recode


class _ColumnNames:
    """Makes a name when it is asked for, since there may be millions."""

    def __init__(self, coding: Coding) -> None:
        self._coding = coding

    def __getitem__(self, column: int) -> str:
        coding = self._coding
        if column < len(coding.numeric):
            return self._name(coding.numeric[column])
        index = bisect_right(coding.starts, column) - 1
        at, levels = list(coding.levels.items())[index]
        return f"{self._name(at)}[{levels.values[column - coding.starts[index]]!s}]"

    def _name(self, at: int) -> str:
        return f"x{at}" if self._coding.names is None else str(self._coding.names[at])
