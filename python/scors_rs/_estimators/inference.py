"""What an estimator with a covariance offers: a summary, intervals and tests."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _core, _locks, _options
from .._arrays import Floats
from . import layout
from .fitted import STATISTICS, FittedState
from .summary import Summary

_LINKS = {
    "gaussian": "identity",
    "huber": "identity",
    "logistic": "logit",
    "binomial": "logit",
    "softmax": "logit",
    "probit": "probit",
    "cloglog": "cloglog",
}


class WaldTest(NamedTuple):
    """A test that several coefficients are all zero.

    Attributes:
        statistic: bᵀV⁻¹b, which is χ² in a large sample.
        df: The number of coefficients.
        p_value: From χ² or, where intervals use Student's t, from the F law of `statistic / df`.
    """

    statistic: float
    df: int
    p_value: float


class Inference(FittedState):
    def _table(self) -> tuple[list[str], Floats, bool]:
        """The names and values of the parameters in `covariance_`, and if they have intercepts."""
        self._solve()
        if "covariance_" not in self.__dict__:
            raise ValueError("error bars need a fit with covariance='model', 'robust' or another")
        intercept = bool(self._fitted_model[-2]) and not self._coding.absorbed
        names = ["intercept"] * intercept + self.coef_names_.tolist()
        if self._fitted_family["family"] == "softmax":
            names = [f"{label}: {name}" for label in self.classes_ for name in names]
        return names, self._parameters(np.atleast_2d(self.coef_), intercept), intercept

    def _freedom(self) -> float:
        # An answer that was saved in format 1 has normal intervals.
        return float(self.__dict__.get("degrees_of_freedom_", np.inf))

    def conf_int(self, level: float = 0.95) -> Floats:
        """Intervals of shape (parameters, 2), with the intercept first."""
        table = self.summary(level)
        return np.column_stack([table.lower, table.upper])

    def summary(self, level: float = 0.95) -> Summary:
        """The model and its statistics, with a table of estimates, errors, tests and intervals."""
        with _locks.of(self):
            names, estimates, _ = self._table()
            family, parameter = self._fitted_family["family"], self._fitted_family["parameter"]
            usual = _LINKS.get("gaussian" if parameter == 0 else family, "log")
            if family in ("tweedie", "huber"):
                family += f"({parameter:g})"
            title = (
                f"{family}, {self._fitted_family.get('link') or usual} link, "
                f"{self.n_samples_seen_} rows, {self._fitted_model[-1]} covariance"
            )
            shown = (*STATISTICS, "dispersion_", "theta_")
            statistics = {name[:-1]: self.__dict__[name] for name in shown if name in self.__dict__}
            return Summary(
                title,
                names,
                estimates,
                self.standard_errors_,
                _options.level(level),
                degrees_of_freedom=self._freedom(),
                statistics=statistics,
            )

    def predict_interval(
        self, X: Any, level: float = 0.95, *, offset: ArrayLike | None = None
    ) -> Any:
        """The ends of an interval for each row's mean, of shape (rows, 2).

        For two classes the mean is the second's probability. The interval is symmetric in the
        linear predictor, and does not cover the noise of a new response.
        """
        with _locks.of(self):
            *_, intercept = self._table()
            if self._coding.absorbed:
                raise ValueError(
                    "predict_interval cannot be used with absorb, since absorbed effects have no "
                    "errors; list the factor in categorical instead"
                )
            predictor, covariance = self._predictor(), np.array(self.covariance_, dtype=np.float64)
            outputs, columns = predictor.model[1].shape
            if self._coding.levels and outputs == 1:
                at = np.r_[: int(intercept), intercept + self._shown]
                covariance = np.zeros((intercept + columns,) * 2)
                covariance[np.ix_(at, at)] = self.covariance_
            predictor.errors = covariance, _core.quantile(self._freedom(), _options.level(level))
        return predictor.predict("interval", X, offset)

    def wald_test(self, names: Any) -> WaldTest:
        """Tests that some coefficients are all zero.

        Args:
            names: One or several of `coef_names_`, or "intercept". A factor's name means all its
                levels. With more than two classes, a name means its coefficient in every class.
        """
        with _locks.of(self):
            _, estimates, intercept = self._table()
            one = isinstance(names, str) or not isinstance(names, Iterable)
            places = {at for name in ([names] if one else names) for at in self._places(name)}
            chosen = np.array(sorted(places), dtype=np.intp) + intercept
            if (chosen < 0).any():
                raise ValueError("names has 'intercept', but the model has none with an error")
            # The last class's coefficients follow from the others'.
            outputs = len(np.atleast_2d(self.coef_))
            starts = np.arange(max(outputs - 1, 1)) * (len(estimates) // outputs)
            chosen = np.add.outer(starts, chosen).ravel()
            covariance = np.asarray(self.covariance_, dtype=np.float64)[np.ix_(chosen, chosen)]
            return WaldTest(*_core.wald_test(self._freedom(), estimates[chosen], covariance))

    def _places(self, name: Any) -> list[int]:
        """Where a coefficient, or those of a column of X, stand in `coef_`; the intercept at -1."""
        known = self.coef_names_.tolist()
        found = [at for at, own in enumerate(known) if own == name]
        numbered = [f"x{j}" for j in range(self.n_features_in_)]
        for columns in (self._names() or list(range(self.n_features_in_)), numbered):
            if not found and name in columns:
                column, levels = columns.index(name), self._coding.levels
                sources = layout.sources(self._coding)[self._shown] if levels else None
                found = [column] if sources is None else np.flatnonzero(sources == column).tolist()
        if not found and name != "intercept":
            raise ValueError(
                f"names has {name!r}, which has no coefficient; choose among the factors that are "
                f"not absorbed, and {reprlib.repr(known)}"
            )
        return found or [-1]
