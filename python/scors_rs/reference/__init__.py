"""Each recursion in plain NumPy, written from the formulas, for reading and for testing.

The solvers here take their draws as arguments and return every iterate, so that a whole trajectory
of the Rust solver can be compared: `scors_rs.draw_rows`, `draw_directions` and `draw_uniforms`
give the very draws that it uses. Nothing here checks its input, and nothing is fast.
"""

from .deterministic import coordinate_descent, gradient_descent, nesterov, newton, weiszfeld
from .forgetting import forgetting
from .objectives import GLM, FeedForward, GeometricMedian, Objective
from .pooled import pooled
from .stochastic import adagrad, adaptive_scors, average, random_scale, scors, sgd
from .streaming import sherman_morrison, streaming_newton

__all__ = [
    "GLM",
    "FeedForward",
    "GeometricMedian",
    "Objective",
    "adagrad",
    "adaptive_scors",
    "average",
    "coordinate_descent",
    "forgetting",
    "gradient_descent",
    "nesterov",
    "newton",
    "pooled",
    "random_scale",
    "scors",
    "sgd",
    "sherman_morrison",
    "streaming_newton",
    "weiszfeld",
]
