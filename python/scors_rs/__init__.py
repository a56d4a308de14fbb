"""Stochastic and streaming optimisation, with a Rust core.

`GLMRegressor` and `GLMClassifier` fit raw columns exactly or in one pass, with standard errors.
Their `path` follows a lasso or a ridge, and the two `CV` estimators choose its strength.
Their streams are `Pooled`, which is right in any row order and merges, or `Forgetting`.
The solvers (`scors`, `sgd`, `streaming_newton`, `minimize` and others) work on problems such as
`GLM`. `scors_rs.reference` has each recursion in plain NumPy, and `scors_rs.plot` draws results.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from . import _core, _locks  # noqa: F401 (it registers the repair of locks after a fork)
from ._blocks import (
    conditioned_step,
    draw_directions,
    draw_rows,
    draw_uniforms,
    scors_update,
    sherman_morrison,
)
from ._limits import asymptotic_covariance, gradient_noise, optimal_probabilities
from ._options import Forgetting, Huber, NegativeBinomial, Pooled, PowerStep, Tweedie
from ._path import PenaltyPath
from ._problems import GLM, FeedForward, FiniteSum, GeometricMedian
from ._result import Result, Trace
from ._run import ConvergenceWarning, DataWarning
from ._solvers.deterministic import coordinate_descent, gradient_descent, minimize, nesterov
from ._solvers.stochastic import adagrad, many_runs, scors, sgd, streaming_newton

if TYPE_CHECKING:
    from ._estimators import GLMClassifier, GLMClassifierCV, GLMRegressor, GLMRegressorCV

__version__ = _core.version()

__all__ = [
    "GLM",
    "ConvergenceWarning",
    "DataWarning",
    "FeedForward",
    "FiniteSum",
    "Forgetting",
    "GLMClassifier",
    "GLMClassifierCV",
    "GLMRegressor",
    "GLMRegressorCV",
    "GeometricMedian",
    "Huber",
    "NegativeBinomial",
    "PenaltyPath",
    "Pooled",
    "PowerStep",
    "Result",
    "Trace",
    "Tweedie",
    "adagrad",
    "asymptotic_covariance",
    "conditioned_step",
    "coordinate_descent",
    "draw_directions",
    "draw_rows",
    "draw_uniforms",
    "gradient_descent",
    "gradient_noise",
    "many_runs",
    "minimize",
    "nesterov",
    "optimal_probabilities",
    "scors",
    "scors_update",
    "sgd",
    "sherman_morrison",
    "simd_path",
    "streaming_newton",
]


def simd_path() -> str:
    """The instruction set that the kernels run on: "avx2+fma", "neon" or "scalar"."""
    return _core.simd_path()


# Pickles name a class by its module, so the public one keeps them valid when files move.
for _class in (GLM, FeedForward, FiniteSum, GeometricMedian, Huber, PowerStep, Result, Trace):
    _class.__module__ = __name__
Forgetting.__module__ = NegativeBinomial.__module__ = Pooled.__module__ = __name__
PenaltyPath.__module__ = __name__
Tweedie.__module__ = ConvergenceWarning.__module__ = DataWarning.__module__ = __name__

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # scikit-learn and matplotlib are slow to import, so they wait for their first use.
        if name in ("GLMClassifier", "GLMClassifierCV", "GLMRegressor", "GLMRegressorCV"):
            globals()[name] = getattr(import_module("._estimators", __name__), name)
            return globals()[name]
        if name in ("plot", "reference"):
            return import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
