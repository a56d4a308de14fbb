"""The estimators that choose alpha, against loops of single fits on copies of the rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scors_rs as sr
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit
from sklearn.utils.estimator_checks import check_estimator


def counts(n=240, d=70):
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(n, d)) * np.exp(rng.normal(size=d)), rng.normal(size=n) / 2
    y = rng.poisson(np.exp(X[:, :3] @ (0.4 / X[:, :3].std(0)) + offset))
    return X, y, rng.integers(3, size=n), offset


BOOTSTRAP = [(np.arange(160) // 2 * 2, np.arange(160, 240)), (np.arange(90, 240), np.arange(90))]


@pytest.mark.parametrize("cv", [GroupKFold(3), TimeSeriesSplit(2), BOOTSTRAP], ids=type)
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_each_deviance_is_that_of_a_fit_to_the_training_rows(cv):
    X, y, weights, offset = counts()
    groups, options = np.arange(len(y)) % 7, {"l1_ratio": 0.8, "standardize": True}
    model = sr.GLMRegressorCV("poisson", alphas=np.geomspace(0.02, 1, 18), cv=cv, **options)
    model.fit(X, y, weights, offset, groups=groups)
    for fold, (train, test) in enumerate(cv if cv is BOOTSTRAP else cv.split(X, y, groups)):
        for at in (0, 9, 17):
            single = sr.GLMRegressor("poisson", alpha=model.alphas_[at], **options)
            single.fit(X[train], y[train], weights[train], offset[train])
            mean = single.predict(X[test], offset[test])
            right = mean_poisson_deviance(y[test], mean, sample_weight=weights[test])
            assert model.cv_deviance_[at, fold] == pytest.approx(right, rel=1e-5)
    assert model.alpha_ == model.alphas_[model.cv_deviance_.mean(1).argmin()]
    refit = sr.GLMRegressor("poisson", alpha=model.alpha_, **options).fit(X, y, weights, offset)
    opened = pickle.loads(pickle.dumps(model))
    assert np.array_equal(opened.predict(X, offset), refit.predict(X, offset))


def test_the_one_standard_error_rule_and_its_plot():
    from matplotlib.figure import Figure

    X, y, _, offset = counts()
    model = sr.GLMRegressorCV("poisson", rule="1se", n_alphas=30).fit(X, y, offset=offset)
    means, errors = model.cv_deviance_.mean(1), model.cv_deviance_.std(1, ddof=1) / np.sqrt(5)
    assert model.alpha_ == model.alphas_[means <= means.min() + errors[means.argmin()]].max()
    assert model.alpha_ > model.alphas_[means.argmin()]
    curve, chosen = sr.plot.cross_validation(model, ax=Figure().subplots()).lines
    assert np.array_equal(curve.get_ydata(), means)
    assert chosen.get_xdata()[0] == model.alpha_


@pytest.mark.parametrize("classes", [2, 3])
def test_a_fold_may_lack_a_level_or_a_class(classes):
    X, _, _, _ = counts(d=3)
    table = pd.DataFrame(X).assign(band=["rare"] * 3 + ["a", "b", "c"] * 79)
    y = np.where(np.arange(240) < 10, "x", np.where((X[:, 0] > X[:, 1]) & (classes > 2), "y", "z"))
    y[-20:] = "z"
    model = sr.GLMClassifierCV(cv=KFold(4), n_alphas=8).fit(table, y)
    assert np.isfinite(model.cv_deviance_).all()
    single = sr.GLMClassifier(alpha=model.alphas_[3], l1_ratio=1).fit(table[:180], y[:180])
    right = log_loss(y[180:], single.predict_proba(table[180:]), labels=model.classes_)
    assert model.cv_deviance_[3, 3] == pytest.approx(2 * right, rel=1e-4)


def test_a_refit_forgets_the_last_one_and_a_failure_does_not():
    X, y, _, _ = counts(d=3)
    model = sr.GLMRegressorCV(n_alphas=5).fit(pd.DataFrame(X, columns=list("abc")), y)
    assert not hasattr(model.fit(X[:, :2], y), "feature_names_in_")
    assert not hasattr(model, "partial_fit")
    before = model.predict(X[:, :2])
    for options, message in [
        ({"rule": "best"}, "rule must be"),
        ({"rule": "min", "cv": [([0, 1], [240])]}, "cv lists row 240"),
        ({"cv": [([0, 1], [-1])]}, "cv must give the positions"),
        ({"cv": [([0, 1], [])]}, "cv has no fold"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.set_params(**options).fit(X, y)
    assert np.array_equal(model.predict(X[:, :2]), before)


def test_threads_change_nothing_and_progress_counts_fits(capsys):
    X, y, _, _ = counts()
    one, two = (sr.GLMRegressorCV(n_alphas=9, n_jobs=n, verbose=n > 1).fit(X, y) for n in (1, 2))
    assert np.array_equal(one.cv_deviance_, two.cv_deviance_)
    assert "45/45" in capsys.readouterr().err


@pytest.mark.parametrize("kind", [sr.GLMRegressorCV, sr.GLMClassifierCV])
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks(kind):
    check_estimator(kind(n_alphas=10))
    for name in kind().get_params():
        assert kind.__doc__.count(f"\n    {name}: ") == 1
