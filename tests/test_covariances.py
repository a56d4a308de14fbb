"""Sandwiches, clusters, intervals, tests and class weights, against statsmodels and NumPy."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import scors_rs as sr
import statsmodels.api as sm
from routes import every_route, fit_by, lazy
from scipy import stats
from simulate import estimator, parameters, respond, rows, stream

N = 600
rng = np.random.default_rng(0)
FIRM, YEAR, WEIGHT = rng.integers(60, size=N), rng.integers(40, size=N), rng.uniform(0.2, 5, N)
X = rng.normal(size=(N, 2)) + np.c_[np.sin(FIRM), np.cos(YEAR)]
Z, z = sm.add_constant(X), X @ [0.4, -0.2] + np.cos(FIRM) / 2 + np.sin(YEAR) / 2
COUNT, REAL = respond("poisson", z, rng), respond("gaussian", z, rng)
F = sm.families
THEIRS = {"gaussian": F.Gaussian(), "poisson": F.Poisson(), "gamma": F.Gamma(F.links.Log())}
THEIRS |= {"probit": F.Binomial(F.links.Probit()), "binomial": F.Binomial()}
CLUSTERS = {"one way": FIRM, "two ways": np.c_[FIRM, YEAR]}


def sandwich(kind, Z, y, family, w, clusters=None, nested=0):
    """The covariance and the degrees of freedom, from statsmodels' derivatives."""
    fit, (n, k) = sm.GLM(y, Z, THEIRS[family], var_weights=w).fit(tol=1e-13), Z.shape
    scores = fit.model.score_obs(fit.params, scale=1)
    curvature = fit.model.hessian_factor(fit.params, scale=1, observed=kind != "HC3")
    bread = np.linalg.inv(Z.T * curvature @ Z)
    if kind == "HC3":
        scores /= (1 - curvature * np.sum(Z @ bread * Z, axis=1))[:, np.newaxis]
    if clusters is None:
        factor = n / (n - k) if kind == "HC1" else 1
        return bread @ scores.T @ scores @ bread * factor, np.inf if kind == "HC0" else n - k
    ways, meat, counts = list(np.reshape(clusters, (n, -1)).T), 0, []
    for sign, keys in [(1, way) for way in ways] + [(-1, ways)] * (len(ways) - 1):
        sums = pd.DataFrame(scores).groupby(keys).sum().to_numpy()
        meat += sign * len(sums) / (len(sums) - 1) * sums.T @ sums
        counts.append(len(sums))
    return bread @ meat @ bread * (n - 1) / (n - k + nested), min(counts) - 1


@every_route
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC3", *CLUSTERS])
@pytest.mark.parametrize("family", THEIRS)
def test_sandwiches(family, kind, route):
    y, clusters = respond(family, z, np.random.default_rng(1)), CLUSTERS.get(kind)
    model = estimator(family, covariance=kind if clusters is None else "cluster")
    fit_by(route, model, X, y, WEIGHT, clusters=clusters)
    covariance, freedom = sandwich(kind, Z, y, family, WEIGHT, clusters)
    np.testing.assert_allclose(model.covariance_, covariance, rtol=1e-4, atol=1e-7)
    assert model.degrees_of_freedom_ == freedom
    half = stats.t.ppf(0.95, freedom) * model.standard_errors_
    np.testing.assert_allclose(model.conf_int(0.9)[:, 1], parameters(model) + half, rtol=1e-8)


@pytest.mark.parametrize("kind", ["model", "HC1", "HC3", "cluster"])
def test_least_squares_has_the_tests_and_intervals_of_statsmodels(kind):
    more = {"groups": FIRM[:90]} if kind == "cluster" else {}
    right = sm.OLS(REAL[:90], Z[:90]).fit("qr", kind.replace("model", "nonrobust"), more, True)
    model = sr.GLMRegressor(covariance=kind).fit(X[:90], REAL[:90], clusters=more.get("groups"))
    table = model.summary().to_frame()
    np.testing.assert_allclose(table[["lower", "upper"]], right.conf_int(), rtol=1e-8)
    np.testing.assert_allclose(table.p, right.pvalues, rtol=1e-8)
    joint = right.f_test(np.eye(3)[1:])
    assert model.wald_test(["x0", "x1"]) == pytest.approx((2 * joint.fvalue, 2, joint.pvalue))
    if kind != "cluster":
        for form in (np.asarray, sp.csr_array, lazy):
            ends = np.asarray(model.predict_interval(form(X), 0.8))
            np.testing.assert_allclose(ends, right.get_prediction(Z).conf_int(alpha=0.2))


@pytest.mark.parametrize("freedom", [1, 2.5, 30, 1e4, 1e6, 9e7, np.inf])
def test_students_law(freedom):
    t = np.array([0, 1e-4, 0.5, 1, 1.7, 2, 5, 20])
    np.testing.assert_allclose(sr._core.p_values(freedom, t), 2 * stats.t.sf(t, freedom), 1e-5)
    for level in (0.01, 0.95, 0.9999):
        right = stats.t.isf((1 - level) / 2, freedom)
        assert sr._core.quantile(freedom, level) == pytest.approx(right, rel=1e-6)


@every_route
def test_quasi_errors_count_a_share_once_whatever_its_trials(route):
    trials = np.ceil(4 * WEIGHT)
    share = np.random.default_rng(2).binomial(trials.astype(int), stats.norm.cdf(z)) / trials
    right = sm.GLM(share, Z, F.Binomial(), var_weights=trials).fit(tol=1e-13)
    model = fit_by(route, sr.GLMRegressor("binomial", covariance="quasi"), X, share, trials)
    pearson = np.sum(trials * (share - right.mu) ** 2 / (right.mu * (1 - right.mu))) / (N - 3)
    np.testing.assert_allclose(model.standard_errors_, right.bse * np.sqrt(pearson), rtol=1e-5)
    with pytest.warns(sr.DataWarning, match="trials"):
        sr.GLMRegressor("binomial", covariance="robust").fit(X, share, trials)


@pytest.mark.parametrize("route", ["fit", "fit_batches"])
@pytest.mark.parametrize("levels", [30, 250])
@pytest.mark.parametrize("kind", ["HC1", "HC3", "nested", "crossed", "two ways"])
def test_absorbed_effects_give_the_errors_of_dummies(kind, levels, route):
    n, rng = 1500, np.random.default_rng(3)
    level, other = np.arange(n) % levels, rng.integers(35, size=n)
    X = rng.normal(size=(n, 2)) + np.c_[np.sin(level), np.cos(other)]
    y = respond("gamma", X @ [0.3, 0.1] + np.sin(other) / 2, rng)
    clusters = {"nested": level % 50, "crossed": other, "two ways": np.c_[other, level]}.get(kind)
    model = sr.GLMRegressor("gamma", absorb=[2], covariance="cluster" if kind[0] != "H" else kind)
    nested = levels - 1 if kind in ("nested", "two ways") else 0
    right, _ = sandwich(kind, np.c_[X, np.eye(levels)[level]], y, "gamma", None, clusters, nested)
    fit_by(route, model, np.c_[X, level], y, clusters=clusters)
    np.testing.assert_allclose(model.covariance_, right[:2, :2], rtol=1e-3, atol=1e-7)


def test_softmax_with_a_cluster_for_each_row_is_hc1():
    X, y = rows("softmax", 500)
    hc1 = sr.GLMClassifier(covariance="HC1").fit(X, y, WEIGHT[:500])
    each = sr.GLMClassifier(covariance="cluster").fit(X, y, WEIGHT[:500], clusters=range(500))
    np.testing.assert_allclose(each.covariance_, hc1.covariance_, atol=1e-12)
    right = sm.MNLogit(y, sm.add_constant(X)).fit(disp=0)
    test = sr.GLMClassifier(covariance="model").fit(X, y).wald_test("x1")
    assert test.statistic == pytest.approx(
        right.wald_test(np.eye(10)[[2, 7]], scalar=True).statistic
    )


DAYS = np.datetime64("2020-01-01", "ns") + FIRM * np.timedelta64(1, "D")
TEXT = FIRM.astype(str)
FORMS = [
    (FIRM - 30, FIRM - 30.0, (FIRM - 30).tolist(), pd.array(FIRM - 30), pl.Series(FIRM - 30)),
    (FIRM / 4, (FIRM / 4).astype(object), pa.array(FIRM / 4), pd.Series(FIRM / 4, dtype="f4")),
    (TEXT, TEXT.tolist(), pd.Categorical(TEXT), pl.Series(TEXT), pa.array(TEXT)),
    (DAYS, pd.DatetimeIndex(DAYS), pl.Series(DAYS), DAYS.astype("M8[D]").astype(datetime.date)),
]


@pytest.mark.parametrize("forms", FORMS, ids=["whole", "fractions", "text", "days"])
def test_a_label_means_the_same_in_every_container(forms):
    cuts = [slice(at, at + 60) for at in range(0, N, 60)]
    parts = [(X[at], REAL[at], None, None, forms[k % len(forms)][at]) for k, at in enumerate(cuts)]
    model = sr.GLMRegressor(covariance="cluster").fit_batches(lambda: parts)
    np.testing.assert_allclose(model.covariance_, sandwich("", Z, REAL, "gaussian", None, FIRM)[0])


def test_two_columns_of_labels_in_every_container():
    right = sr.GLMRegressor(covariance="cluster").fit(X, REAL, clusters=np.c_[FIRM, YEAR])
    both = {"firm": TEXT, "year": YEAR}
    pairs = list(zip(TEXT.tolist(), YEAR.tolist(), strict=True))
    for given in (pd.DataFrame(both), pl.DataFrame(both), pa.table(both), [TEXT, YEAR], pairs):
        model = sr.GLMRegressor(covariance="cluster").fit(X, REAL, clusters=given)
        np.testing.assert_allclose(model.covariance_, right.covariance_)


def test_rows_without_weight_are_in_no_cluster():
    kept = FIRM > 9
    model = sr.GLMRegressor(covariance="cluster")
    model.fit(X, REAL, 1.0 * kept, clusters=np.where(kept, FIRM, np.nan))
    right, freedom = sandwich("", Z[kept], REAL[kept], "gaussian", None, FIRM[kept])
    np.testing.assert_allclose(model.covariance_, right)
    assert model.degrees_of_freedom_ == freedom


@every_route
@pytest.mark.parametrize(
    ("covariance", "clusters", "message"),
    [
        ("cluster", None, "clusters must be given"),
        ("HC1", FIRM, "clusters were given"),
        ("cluster", np.c_[FIRM, FIRM, FIRM], "3 columns"),
        ("cluster", np.where(np.arange(N) == 7, np.nan, FIRM), "missing value at row 7"),
    ],
)
def test_bad_clusters_are_refused(covariance, clusters, message, route):
    with pytest.raises(ValueError, match=message):
        fit_by(route, sr.GLMRegressor(covariance=covariance), X, REAL, clusters=clusters)


def test_clusters_cannot_change_their_ways_or_go_on_from_a_fit():
    model, two = sr.GLMRegressor(covariance="cluster"), np.c_[FIRM, YEAR]
    with pytest.raises(ValueError, match="had 1 before"):
        model.fit_batches(lambda: [(X, REAL, None, None, FIRM), (X, REAL, None, None, two)])
    with pytest.raises(ValueError, match="had 1 before"):
        model.partial_fit(X, REAL, clusters=FIRM).partial_fit(X, REAL, clusters=two)
    errors = model.fit(X, REAL, clusters=FIRM).standard_errors_
    model = pickle.loads(pickle.dumps(model.compact()))
    with pytest.raises(ValueError, match="goes on from a fit"):
        model.partial_fit(X, REAL, clusters=FIRM)
    np.testing.assert_array_equal(model.standard_errors_, errors)


def test_few_clusters_are_warned_of():
    model = sr.GLMRegressor(covariance="cluster")
    with pytest.warns(sr.DataWarning, match="only 2 clusters"):
        model.fit(X, REAL, clusters=FIRM % 2)
    np.testing.assert_allclose(
        model.covariance_, sandwich("", Z, REAL, "gaussian", None, FIRM % 2)[0]
    )
    with pytest.raises(ValueError, match="singular"):
        model.wald_test(["x0", "x1"])
    with pytest.warns(sr.DataWarning, match="only one cluster"):
        assert np.isinf(model.fit(X, REAL, clusters=np.zeros(N)).conf_int()).all()


def test_a_two_way_covariance_is_repaired():
    wide, both = np.random.default_rng(4).normal(size=(N, 60)), np.c_[FIRM, YEAR]
    raw, _ = sandwich("", sm.add_constant(wide), REAL, "gaussian", None, both)
    assert np.linalg.eigvalsh(raw)[0] < -1e-5
    with pytest.warns(sr.DataWarning, match="repaired"):
        model = sr.GLMRegressor(covariance="cluster").fit(wide, REAL, clusters=both)
    assert np.linalg.eigvalsh(model.covariance_)[0] > -1e-12
    assert np.linalg.eigvalsh(model.covariance_ - raw)[0] > -1e-12


@pytest.mark.parametrize("kind", ["quasi", "HC1", "HC3", "one way", "two ways"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "probit"])
def test_merged_streams_that_have_let_rows_go(family, kind):
    n, rng = 30_000, np.random.default_rng(5)
    firm, year = np.sort(rng.integers(200, size=n)), rng.integers(50, size=n)
    X = rng.normal(size=(n, 2)) + np.c_[np.sin(firm), np.cos(year)]
    y = respond(family, X @ [0.3, -0.2] + np.cos(firm) / 4 + np.sin(year) / 4, rng)
    X, more = np.c_[X, np.arange(n) // 8000], {"sample_weight": rng.uniform(0.2, 5, n)}
    if kind in CLUSTERS:
        kind, more["clusters"] = "cluster", firm if kind == "one way" else np.c_[firm, year]
    options = {"covariance": kind, "stream": sr.Pooled(4000), "categorical": [2]}
    exact, first, second = (estimator(family, **options) for _ in range(3))
    exact.fit(X, y, **more)
    for model, at in (first, slice(17_001)), (second, slice(17_001, None)):
        stream(model, X[at], y[at], 777, **{name: values[at] for name, values in more.items()})
    merged = first.merge(pickle.loads(pickle.dumps(second)))
    np.testing.assert_allclose(merged.standard_errors_, exact.standard_errors_, rtol=0.05)
    assert merged.degrees_of_freedom_ == pytest.approx(exact.degrees_of_freedom_)


def test_a_factor_is_tested_and_predicted_with_all_its_levels():
    frame = pd.DataFrame({"band": (FIRM % 4).astype(str), "a": X[:, 0]}).replace("0", "z")
    frame["band"] = "band " + frame.band
    dummies = sm.add_constant(np.c_[pd.get_dummies(frame.band, drop_first=True), frame.a])
    right = sm.GLM(COUNT, dummies, F.Poisson(), offset=z / 9).fit(tol=1e-13)
    model = sr.GLMRegressor("poisson", covariance="model").fit(frame, COUNT, offset=z / 9)
    joint = right.wald_test(np.eye(5)[1:4], scalar=True)
    assert model.wald_test("band") == pytest.approx((joint.statistic, 3, joint.pvalue))
    assert model.wald_test(["intercept", "band[band z]"]).df == 2
    ends = right.get_prediction(dummies, offset=z / 9).conf_int()
    np.testing.assert_allclose(model.predict_interval(frame, offset=z / 9), ends, rtol=1e-6)
    assert "poisson, log link, 600 rows, model covariance" in str(model.summary())
    assert f"AIC {right.aic:.7g}" in str(model.summary())
    with pytest.raises(ValueError, match="'b', which has no coefficient"):
        model.wald_test("b")


@every_route
@pytest.mark.parametrize("option", ["balanced", {2: 3.0}], ids=str)
def test_class_weights_are_row_weights(route, option):
    y, model = np.minimum(COUNT, 2).astype(int), sr.GLMClassifier(class_weight=option)
    if (route, option) == ("partial_fit", "balanced"):
        with pytest.raises(ValueError, match=r"balanced.*fit_batches"):
            fit_by(route, model, X, y, WEIGHT, classes=(0, 1, 2))
        return
    balanced = WEIGHT.sum() / 3 / np.bincount(y, WEIGHT)
    by_class = balanced if option == "balanced" else np.array([1, 1, 3])
    right = sr.GLMClassifier().fit(X, y, WEIGHT * by_class[y])
    fit_by(route, model, X, y, WEIGHT, classes=(0, 1, 2))
    np.testing.assert_allclose(parameters(model), parameters(right), atol=1e-5)
    assert model.deviance_ == pytest.approx(right.deviance_)


@pytest.mark.parametrize("option", ["even", {0: -1}, {0: 0}, {"0": 2}], ids=str)
def test_bad_class_weights_are_refused(option):
    with pytest.raises(ValueError, match="class_weight"):
        sr.GLMClassifier(class_weight=option).fit(X, np.minimum(COUNT, 1))


def test_clusters_beside_nothing_but_absorbed_effects():
    rng = np.random.default_rng(0)
    X, y = rng.integers(300, size=(3000, 1)), rng.normal(size=3000)
    model = sr.GLMRegressor(absorb=[0], covariance="cluster").fit(X, y, clusters=X[:, 0] % 40)
    assert model.covariance_.shape == (0, 0)
    assert model.effects_[0][1][7] == pytest.approx(y[X[:, 0] == 7].mean())
