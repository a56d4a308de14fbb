"""The table of a fit's estimates and their errors."""

from __future__ import annotations

import html
import math
from statistics import NormalDist

import numpy as np

from .._arrays import Floats


class Summary:
    """Prints as text, and shows as HTML in a notebook.

    Its columns are also the attributes `names`, `estimate`, `standard_error`, `z`, `p`, `lower`
    and `upper`. A parameter that is not identified has an infinite error, z = 0 and p = 1.
    """

    def __init__(
        self, title: str, names: list[str], estimate: Floats, standard_error: Floats, level: float
    ) -> None:
        self.title, self.names, self.level = title, names, level
        self.estimate, self.standard_error = estimate.copy(), standard_error.copy()
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            self.z = np.where(estimate == 0, 0.0, estimate / standard_error)
        self.p = np.array([math.erfc(abs(z) / math.sqrt(2)) for z in self.z])
        quantile = max(-NormalDist().inv_cdf((1 - level) / 2), math.ulp(0.0))
        self.lower = estimate - quantile * standard_error
        self.upper = estimate + quantile * standard_error

    def _cells(self) -> list[list[str]]:
        percent = f"{100 * self.level:g}%"
        header = ["", "estimate", "std error", "z", "p", f"{percent} lower", f"{percent} upper"]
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
        return "\n".join([self.title, *lines])

    def _repr_html_(self) -> str:
        header, *rows = ([html.escape(cell) for cell in row] for row in self._cells())
        head = "".join(f"<th>{cell}</th>" for cell in header)
        body = "".join(
            f"<tr><th>{name}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
            for name, *cells in rows
        )
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return f"<table>{caption}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
