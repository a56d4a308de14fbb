"""The scikit-learn estimators."""

from .classifier import GLMClassifier
from .regressor import GLMRegressor
from .validation import GLMClassifierCV, GLMRegressorCV

__all__ = ["GLMClassifier", "GLMClassifierCV", "GLMRegressor", "GLMRegressorCV"]

GLMClassifier.__module__ = GLMRegressor.__module__ = "scors_rs"
GLMClassifierCV.__module__ = GLMRegressorCV.__module__ = "scors_rs"
