"""The small values that are passed as options."""

from __future__ import annotations

import math
import numbers
import secrets
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from . import _core


@dataclass(frozen=True)
class PowerStep:
    """The step γₙ = scale / (n + offset) ** power, for n = 1, 2, …; power runs from 0 to 1."""

    scale: float
    power: float = 1.0
    offset: float = 0

    def __post_init__(self) -> None:
        for name in ("scale", "power", "offset"):
            number(getattr(self, name), name)
        _core.check_step({"step": self})


@dataclass(frozen=True)
class Tweedie:
    """The Tweedie family with a log link, for power 1 (Poisson) and up; 0 is the gaussian family.

    Between 1 and 2 it fits responses that are zero or positive, such as insurance claims.
    """

    power: float

    def __post_init__(self) -> None:
        if not (number(self.power, "power") == 0 or 1 <= self.power < math.inf):
            raise ValueError(f"power of a Tweedie family must be 0 or at least 1, got {self.power}")


@dataclass(frozen=True)
class Huber:
    """Squared loss for residuals up to `delta`, in the units of y, and absolute loss beyond."""

    delta: float

    def __post_init__(self) -> None:
        if not 0 < number(self.delta, "delta") < math.inf:
            raise ValueError(f"delta must be positive and finite, got {self.delta}")


@dataclass(frozen=True)
class NegativeBinomial:
    """Counts with the variance μ + μ²/theta. An estimator estimates `theta_` unless it is given."""

    theta: float | None = None

    def __post_init__(self) -> None:
        if self.theta is not None and not 0 < number(self.theta, "theta") < math.inf:
            raise ValueError(f"theta must be positive and finite, or None, got {self.theta}")


@dataclass(frozen=True)
class Pooled:
    """A stream that aims at the exact fit of all its rows, in whatever order they come.

    Args:
        max_rows: The most rows that it keeps beside its sums; until there are more, it is exact.
            By default as many as leave its saved state under 16 MB, but at least 20 a parameter
            where a Hessian is kept.
        shuffled: A promise that the rows come in random order, which makes a row cost O(d) for d
            parameters. A broken promise is warned of.
    """

    max_rows: int | None = None
    _: KW_ONLY
    shuffled: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.shuffled, bool | np.bool_):
            raise TypeError(f"shuffled must be True or False, got {self.shuffled!r}")
        if self.max_rows is not None:
            rows = number(self.max_rows, "max_rows")
            if isinstance(self.max_rows, bool) or not (1 <= rows < 2**63 and rows.is_integer()):
                raise ValueError(
                    f"max_rows must be a positive whole number or None, got {self.max_rows}"
                )


@dataclass(frozen=True)
class Forgetting:
    """A stream that learns from each row as it comes, for data that drift.

    Args:
        half_life: The number of rows over which a row's weight halves. The model then rests on
            about 2.9 times that many, which should be well above its number of parameters.
    """

    half_life: float

    def __post_init__(self) -> None:
        if not 1 <= number(self.half_life, "half_life") < math.inf:
            raise ValueError(
                f"half_life must be a finite number of rows, at least 1, got {self.half_life}"
            )


Family: TypeAlias = str | Tweedie | Huber | NegativeBinomial


def stream(value: Any) -> dict[str, Any]:
    """An estimator's `stream`, as the extension takes it."""
    if isinstance(value, Forgetting):
        return {"half_life": float(value.half_life)}
    if value is None or isinstance(value, Pooled):
        pooled = value or Pooled()
        rows = None if pooled.max_rows is None else int(pooled.max_rows)
        return {"max_rows": rows, "shuffled": bool(pooled.shuffled)}
    raise TypeError(f"stream must be Pooled(), Forgetting(half_life) or None, got {value!r}")


def number(value: Any, argument: str) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{argument} must be a number, got {value!r}")
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{argument} is too large for a float") from None


def level(value: Any) -> float:
    if not 0 < number(value, "level") < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, got {value}")
    return float(value)


def seed(value: Any, argument: str = "seed") -> int:
    """A 64-bit seed; a fresh one for None."""
    if value is None:
        return secrets.randbits(64)
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"{argument} must be a whole number or None, got {value!r}")
    if not 0 <= int(value) < 2**64:
        raise ValueError(f"{argument} must be from 0 to 2**64 - 1, got {value}")
    return int(value)


def family(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """A family as the extension takes it, if it is one of `names` or a family's object."""
    if isinstance(value, Tweedie):
        return {"family": "tweedie", "parameter": value.power}
    if isinstance(value, Huber):
        return {"family": "huber", "parameter": value.delta}
    if isinstance(value, NegativeBinomial):
        return {"family": "negative_binomial", "parameter": value.theta}
    if isinstance(value, str) and value in names:
        return {"family": value}
    choices = ", ".join(map(repr, names))
    raise ValueError(
        f"family must be one of {choices}, NegativeBinomial(theta), Tweedie(power) or "
        f"Huber(delta), got {value!r}"
    )
