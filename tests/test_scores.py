"""`score` against scikit-learn's metrics, with weights and offsets, in memory and on Dask."""

import numpy as np
import pytest
import scipy.sparse as sp
import scors_rs as sr
import sklearn
from routes import every_route, fit_by, lazy
from simulate import estimator, rows
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import cross_val_score


@pytest.mark.parametrize("family", ["gaussian", "poisson", "logistic", "softmax"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, lazy, lambda X: X.astype(">f8")])
def test_a_score_is_scikit_learns_on_the_rows_that_have_weight(family, form):
    X, y = rows(family, 400)
    rng = np.random.default_rng(1)
    weights = rng.integers(3, size=400) * (np.arange(400) >= 100)
    offset = rng.normal(size=(400, 3) if family == "softmax" else 400)
    model = estimator(family).fit(X, y, offset=offset)
    metric = accuracy_score if isinstance(model, sr.GLMClassifier) else r2_score
    predicted = model.predict(X, offset)
    assert model.score(form(X), y, offset=offset) == pytest.approx(metric(y, predicted))
    expected, y = metric(y, predicted, sample_weight=weights), y.astype(float)
    X[weights == 0] = y[weights == 0] = offset[weights == 0] = np.nan
    assert model.score(form(X), y, weights, offset) == pytest.approx(expected)


@pytest.mark.parametrize("family", ["poisson", "logistic"])
def test_cross_validation_routes_the_offset(family):
    X, y = rows(family, 400)
    offset, train, test = np.cos(np.arange(400)), np.arange(300), np.arange(300, 400)
    by_hand = estimator(family).fit(X[train], y[train], offset=offset[train])
    with sklearn.config_context(enable_metadata_routing=True):
        model = estimator(family).set_fit_request(offset=True).set_score_request(offset=True)
        (score,) = cross_val_score(model, X, y, params={"offset": offset}, cv=[(train, test)])
    assert score == by_hand.score(X[test], y[test], offset=offset[test])


@every_route
def test_a_forgotten_offset_is_warned_of(route):
    X, y = rows("poisson", 300)
    model = fit_by(route, sr.GLMRegressor("poisson"), X, y, None, np.ones(300))
    with pytest.warns(sr.DataWarning, match="scored without one.*set_score_request"):
        forgotten = model.score(X, y)
    assert model.score(X, y, offset=0) == forgotten
    assert model.fit(X, y).score(X, y) > forgotten


def test_what_cannot_be_scored_is_refused():
    X, y = rows("logistic", 300)
    regressor, classifier = sr.GLMRegressor().fit(X, y), sr.GLMClassifier().fit(X, y)
    holed = np.where(np.arange(300) == 5, np.nan, y)
    for model, arguments, message in [
        (regressor, (holed,), "y is NaN or infinity at row 5"),
        (classifier, (holed,), "y is missing.* at row 5"),
        (classifier, (y.astype(str),), "convert y to the type"),
        (classifier, (y + 0.5,), "continuous"),
        (regressor, (y, -1), "sample_weight is negative"),
        (classifier, (y, 0), "sample_weight is zero for every row"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.score(X, *arguments)
    assert regressor.score(lazy(X), np.full(300, 0.1)) == 0
    assert classifier.score(X, y + 2) == 0
