"""The table of a fit's estimates and their errors."""

from __future__ import annotations

import html
import math
from typing import Any

import numpy as np

from .. import _core
from .._arrays import Floats


class Summary:
    """Prints as text, and shows as HTML in a notebook.

    Its columns are also the attributes `names`, `estimate`, `standard_error`, `z`, `p`, `lower`
    and `upper`. A parameter that is not identified has an infinite error, z = 0 and p = 1.
    `z` is headed t where `degrees_of_freedom` is finite. `statistics` describes the fit.
    """

    # What a table that was saved without them has.
    degrees_of_freedom = math.inf
    statistics: dict[str, float] | None = None

    def __init__(
        self,
        title: str,
        names: list[str],
        estimate: Floats,
        standard_error: Floats,
        level: float,
        *,
        degrees_of_freedom: float,
        statistics: dict[str, float],
    ) -> None:
        self.title, self.names, self.level = title, names, level
        self.degrees_of_freedom, self.statistics = degrees_of_freedom, statistics
        self.estimate, self.standard_error = estimate.copy(), standard_error.copy()
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            self.z = np.where(estimate == 0, 0.0, estimate / standard_error)
            half = _core.quantile(degrees_of_freedom, level) * standard_error
        self.p = _core.p_values(degrees_of_freedom, self.z)
        self.lower, self.upper = estimate - half, estimate + half

    def to_frame(self) -> Any:
        """A pandas frame with a row for each parameter, and the attributes as its columns."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas; install it, or read the attributes") from None
        columns = ("estimate", "standard_error", "z", "p", "lower", "upper")
        return pandas.DataFrame({name: getattr(self, name) for name in columns}, index=self.names)

    def _footer(self) -> str:
        figures = dict(self.statistics or {})
        if self.degrees_of_freedom < math.inf:
            figures["degrees of freedom"] = self.degrees_of_freedom
        words = (f"{name.replace('_', ' ')} {value:.7g}" for name, value in figures.items())
        return ", ".join(words).replace("aic", "AIC")

    def _cells(self) -> list[list[str]]:
        percent = f"{100 * self.level:g}%"
        ratio = "t" if self.degrees_of_freedom < math.inf else "z"
        header = ["", "estimate", "std error", ratio, "p", f"{percent} lower", f"{percent} upper"]
        columns = self.estimate, self.standard_error, self.z, self.p, self.lower, self.upper
        formats = ".5g", ".4g", ".2f", ".3g", ".5g", ".5g"
        rows = zip(self.names, *columns, strict=True)
        return [header, *([str(name), *map(format, numbers, formats)] for name, *numbers in rows)]

    def __repr__(self) -> str:
        cells = self._cells()
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = (
            "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in cells
        )
        return "\n".join([self.title, *lines, self._footer()])

    def _repr_html_(self) -> str:
        header, *rows = ([html.escape(cell) for cell in row] for row in self._cells())
        head = "".join(f"<th>{cell}</th>" for cell in header)
        body = "".join(
            f"<tr><th>{name}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
            for name, *cells in rows
        )
        caption = f"<caption>{html.escape(self.title)}<br>{self._footer()}</caption>"
        return f"<table>{caption}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
