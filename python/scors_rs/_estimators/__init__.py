"""The scikit-learn estimators."""

from .classifier import GLMClassifier
from .regressor import GLMRegressor

__all__ = ["GLMClassifier", "GLMRegressor"]

GLMClassifier.__module__ = GLMRegressor.__module__ = "scors_rs"
