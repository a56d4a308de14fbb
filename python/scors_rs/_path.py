"""What an estimator's `path` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._arrays import Floats


@dataclass(frozen=True, eq=False)
class PenaltyPath:
    """The fits along a falling sequence of penalties.

    Attributes:
        alphas: The penalty's strengths.
        coefs: For each alpha, what would be `coef_`.
        intercepts: For each alpha, what would be `intercept_`.
        deviance_ratio: For each alpha, the share of the null model's deviance that is explained.
        classes: A classifier's sorted labels; otherwise None.
    """

    alphas: Floats
    coefs: Floats = field(repr=False)
    intercepts: Floats = field(repr=False)
    deviance_ratio: Floats
    classes: NDArray[Any] | None = field(repr=False)
    _names: list[str] | None = field(repr=False)

    @property
    def coef_names(self) -> NDArray[np.object_]:
        """The name of each entry along the last axis of `coefs`."""
        return np.array(self._names or [f"x{j}" for j in range(self.coefs.shape[-1])], dtype=object)
