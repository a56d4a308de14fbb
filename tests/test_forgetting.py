"""A stream that forgets: its recursion, its errors, and its independence of how it is fed."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scors_rs as sr
from hypothesis import given, settings
from hypothesis import strategies as st
from routes import fit_by
from scors_rs import reference
from simulate import FAMILIES, estimator, floors, glm_arguments, parameters, respond, rows, stream
from test_process import interrupt_soon

every_family = pytest.mark.parametrize("family", FAMILIES, ids=str)


def forgetting(family, half_life, **options):
    return estimator(family, stream=sr.Forgetting(half_life), **options)


def decay(n, half_life):
    return 0.5 ** (np.arange(n)[::-1] / half_life)


def declared(model, y):
    return {"classes": np.unique(y)} if isinstance(model, sr.GLMClassifier) else {}


def shops(family, n, seed=0):
    """A frame with two factors. The level that sorts first comes late."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(10, 10, n), "shop": rng.choice(list("abcd"), n)})
    X.loc[(X.shop == "a") & (X.index < n // 3), "shop"] = "c"
    X["day"] = rng.choice(["mon", "tue"], n)
    return X, respond(family, (X.x / 20 - 1 + (X.shop == "a") - (X.day == "tue") / 2).values, rng)


@settings(max_examples=40)
@given(glm_arguments(tuple(FAMILIES), n=(30, 90)), st.sampled_from([5.5, 20, 1000]))
def test_it_follows_its_equations(drawn, half_life):
    (X, y, family), options = drawn
    X, intercept = X * np.arange(1, X.shape[1] + 1) + 1, options["fit_intercept"]
    path = reference.forgetting(reference.GLM(X, y, family, **options), half_life)
    model = forgetting(family, half_life, alpha=options["l2"], fit_intercept=intercept)
    columns = {name: options[name] for name in ("sample_weight", "offset")}
    columns = {name: values for name, values in columns.items() if values is not None}
    for at in range(0, len(y), 10):
        part = {name: values[at : at + 10] for name, values in columns.items()}
        classes = np.arange(3 if family == "softmax" else 2)
        stream(model, X[at : at + 10], y[at : at + 10], classes=classes, **part)
        found = parameters(model) if intercept else np.ravel(model.coef_)
        np.testing.assert_allclose(found, path[model.n_samples_seen_], rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("alpha", [0, 0.5])
@pytest.mark.parametrize("kind", ["model", "robust"])
def test_least_squares_is_the_weighted_fit_of_the_effective_rows(alpha, kind):
    X, y = rows("gaussian", 3000)
    X, weights = X * [1, 1e4, 1e-3, 1] + [0, 1e6, 0, 2], 1.0 + np.arange(3000) % 3
    model = forgetting("gaussian", 300, alpha=alpha, covariance=kind).partial_fit(X, y, weights)
    aged = weights * decay(3000, 300)
    aged *= aged.sum() / (aged @ decay(3000, 300))
    exact = sr.GLMRegressor(alpha=alpha, covariance=kind).fit(X, y, aged)
    # The penalty is brought up to date only now and then.
    np.testing.assert_allclose(model.predict(X), exact.predict(X), atol=0.05 if alpha else 1e-5)
    np.testing.assert_allclose(model.standard_errors_, exact.standard_errors_, rtol=0.04)


@every_family
def test_it_follows_a_change_and_ends_near_the_weighted_fit(family):
    X, y = rows(family, 12_000)
    X[:6000] *= -1
    model, weights = stream(forgetting(family, 400), X, y), decay(12_000, 400)
    exact = estimator(family, covariance="robust").fit(X, y, weights * 2)
    assert np.abs((parameters(model) - parameters(exact)) / exact.standard_errors_).max() < 1


@every_family
def test_with_a_long_memory_it_nears_the_exact_fit(family):
    X, y = rows(family, 20_000)
    model = stream(forgetting(family, 1e12, covariance="model"), X, y)
    exact = estimator(family, covariance="model").fit(X, y)
    assert floors(model, exact, X, y, family) < 0.3
    np.testing.assert_allclose(model.standard_errors_, exact.standard_errors_, rtol=0.05)


@pytest.mark.parametrize("family", ["gaussian", "logistic", "poisson"])
@pytest.mark.parametrize("kind", ["model", "robust"])
def test_intervals_cover(family, kind):
    X, y = rows(family, 400_000)
    truth, model = (
        np.r_[-0.3, np.linspace(1, -0.6, 4) / 2],
        forgetting(family, 200, covariance=kind),
    )
    covered = []
    for part in np.split(np.arange(len(y)), 400):
        lower, upper = stream(model, X[part], y[part], classes=[0, 1]).conf_int().T
        covered.append((lower < truth) & (truth < upper))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "softmax"], ids=str)
@pytest.mark.parametrize("options", [{}, {"alpha": 1e-3}, {"fit_intercept": False}], ids=str)
def test_factors_are_coded_as_in_a_fit(family, options):
    X, y = shops(family, 9000)
    model = stream(forgetting(family, 1e9, covariance="model", **options), X, y, 700)
    exact = estimator(family, covariance="model", **options).fit(X, y)
    assert model.coef_names_.tolist() == exact.coef_names_.tolist()
    errors = exact.standard_errors_.reshape(len(np.atleast_2d(exact.coef_)), -1)
    assert np.all(np.abs(model.coef_ - exact.coef_) < 0.5 * errors[:, -len(exact.coef_names_) :])
    np.testing.assert_allclose(model.standard_errors_, exact.standard_errors_, rtol=0.05)


@pytest.mark.parametrize("intercept", [True, False])
def test_a_frame_may_have_only_factors(intercept):
    X, y = shops("gaussian", 900)
    X, weights = X[["shop"]], decay(900, 100)
    model = stream(forgetting("gaussian", 100, fit_intercept=intercept), X, y, 50)
    exact = sr.GLMRegressor(fit_intercept=intercept).fit(X, y, weights)
    np.testing.assert_allclose(model.coef_, exact.coef_, atol=1e-5)


@settings(max_examples=40)
@given(
    family=st.sampled_from(FAMILIES),
    form=st.sampled_from(["dense", "sparse", "frame"]),
    weighted=st.booleans(),
    cuts=st.lists(st.integers(1, 399), min_size=1, max_size=5),
)
@pytest.mark.filterwarnings("ignore::scors_rs.DataWarning")
def test_chunks_reads_and_copies_do_not_change_a_bit(family, form, weighted, cuts):
    X, y = shops(family, 400) if form == "frame" else rows(family, 400)
    X = X if form == "frame" else np.asfortranarray(X * (X > 0), np.float32)
    weights = {"sample_weight": np.arange(400) % 5} if weighted else {}
    model, whole = (forgetting(family, 60, alpha=1e-3, covariance="robust") for _ in range(2))
    stream(whole, X, y, **weights)
    X, edges = sp.csr_array(X) if form == "sparse" else X, sorted({0, *cuts, 400})
    for turn, part in enumerate(map(slice, edges, edges[1:])):
        size = 1 if len(y[part]) < 40 else 400
        stream(
            model, X[part], y[part], size, np.unique(y), **{k: w[part] for k, w in weights.items()}
        )
        if turn % 3 == 1:
            assert np.isfinite(model.coef_).all()
        model = pickle.loads(pickle.dumps(model)) if turn % 2 else copy.deepcopy(model)
    np.testing.assert_array_equal(parameters(model), parameters(whole))
    np.testing.assert_array_equal(model.covariance_, whole.covariance_)
    assert model.n_samples_seen_ == 400


@pytest.mark.parametrize("family", ["gaussian", "logistic", "poisson", "softmax"])
@pytest.mark.parametrize("quiet", [0.0, 7.0])
def test_a_column_that_goes_quiet_keeps_its_coefficient_and_wakes(family, quiet):
    rng, n = np.random.default_rng(0), 150_000
    X = rng.normal([0, quiet], size=(n, 2))
    X[2000:-2000, 1] = quiet
    y = respond(family, X @ [0.5, 1] - quiet, rng)
    model = stream(forgetting(family, 100, covariance="robust"), X[:2000], y[:2000])
    before = np.atleast_2d(model.coef_)[0, 1]
    stream(model, X[2000:-2000], y[2000:-2000], 50_000)
    with pytest.warns(sr.DataWarning, match=r"almost nothing of columns \[1\]"):
        assert np.atleast_2d(model.coef_)[0, 1] == pytest.approx(before, abs=0.3)
    assert np.isfinite(model.standard_errors_[1])
    assert np.isinf(model.standard_errors_[2])
    stream(model, X[-2000:], y[-2000:])
    assert np.atleast_2d(model.coef_)[0] == pytest.approx([0.5, 1], abs=0.45)


@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.parametrize("shop", ["a", "b"])
def test_a_level_without_events_gets_no_error_bar(family, shop):
    X, y = shops(family, 30_000)
    model = stream(forgetting(family, 300, covariance="robust"), X, y * (X.shop != shop).values)
    with pytest.warns(sr.DataWarning, match=rf"columns \['shop\[{shop}\]'\].*separated"):
        errors = dict(zip(model.coef_names_, model.standard_errors_[1:], strict=True))
    assert np.isinf(errors["shop[b]"])
    assert np.isinf(errors["shop[c]"]) == (shop == "a")
    assert errors["x"] < 0.05


@every_family
def test_it_recovers_from_an_extreme_row_and_from_a_run_of_one_response(family):
    X, y = rows(family, 30_000)
    y[1000:20_000], X[500] = y.min(), 1e6
    model = forgetting(family, 100)
    assert np.isfinite(model.predict_then_fit(X[600:], y[600:], **declared(model, y))).all()
    extreme = stream(
        forgetting(family, 100), np.r_[X[:1000], X[20_000:]], np.r_[y[:1000], y[20_000:]]
    )
    fresh = stream(forgetting(family, 100), X[25_000:], y[25_000:])
    for found in (model, extreme):
        np.testing.assert_allclose(parameters(found), parameters(fresh), atol=0.02)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", sr.Tweedie(1.5)], ids=str)
@pytest.mark.parametrize("unit", [1e-5, 1e9])
def test_the_units_of_the_data_do_not_matter(family, unit):
    X, y = rows(family, 3000)
    plain = stream(forgetting(family, 100), X, y)
    scaled = stream(forgetting(family, 100), X / unit, y * unit, sample_weight=np.full(3000, unit))
    np.testing.assert_allclose(scaled.predict(X / unit) / unit, plain.predict(X), rtol=0.01)


def test_collinear_columns_stay_finite_and_are_named():
    X, y = rows("logistic", 200_000, 2)
    model = stream(forgetting("logistic", 50, covariance="model"), X[:, [0, 1, 0]], y, 50_000)
    with pytest.warns(sr.DataWarning, match=r"columns \[0, 2\].*collinear"):
        found = model.predict_proba(X[:99, [0, 1, 0]]), model.coef_
    plain = stream(forgetting("logistic", 50), X, y, 50_000)
    np.testing.assert_allclose(found[0], plain.predict_proba(X[:99]), atol=0.02)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "softmax"])
def test_it_goes_on_from_a_fit(family):
    X, y = shops(family, 6000)
    model = forgetting(family, 1e9).fit(X[:1500], y[:1500])
    np.testing.assert_array_equal(model.coef_, estimator(family).fit(X[:1500], y[:1500]).coef_)
    stream(model, X[1500:], y[1500:])
    np.testing.assert_allclose(model.coef_, estimator(family).fit(X, y).coef_, atol=0.02)
    assert model.n_samples_seen_ == 6000


def test_no_row_is_saved_after_fit_or_compact():
    X, y = rows("gaussian", 300)
    model = forgetting("gaussian", 50).fit(X, y)
    assert X[-1].tobytes() not in pickle.dumps(model)
    assert X[0].tobytes() in pickle.dumps(model.partial_fit(X[:1], y[:1]))
    assert X[0].tobytes() not in pickle.dumps(model.compact())


@pytest.mark.parametrize("n", [1, 500])
@pytest.mark.parametrize("method", ["partial_fit", "predict_then_fit"])
@pytest.mark.parametrize(
    ("x", "y"), [(np.nan, 1), (np.inf, 1), (1e200, 1), (0, -1), (0, np.nan), (0, 1e60)]
)
def test_a_refused_chunk_changes_nothing(n, method, x, y):
    X, counts = rows("poisson", 500)
    model = forgetting("poisson", 50).partial_fit(X, counts)
    before, X[n - 1, 2], counts[n - 1] = pickle.dumps(model), x, y
    with pytest.raises(ValueError, match=f"at row {n - 1}"):
        getattr(model, method)(X[:n], counts[:n])
    assert pickle.dumps(model) == before


def test_ctrl_c_changes_nothing():
    rng, n = np.random.default_rng(0), 1_000_000
    X, y = np.lib.stride_tricks.sliding_window_view(rng.normal(size=n + 199), 200), rng.random(n)
    model = forgetting("gaussian", 5000).partial_fit(X[:100], y[:100])
    before = pickle.dumps(model)
    interrupt_soon()
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(X, y)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("route", ["fit", "partial_fit"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0.1, "l1_ratio": 0.5}, "L1 penalty"),
        ({"absorb": [0]}, "absorb"),
        ({"categorical": range(30)}, "at most 2048"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(route, options, message):
    X, y = rows("gaussian", 100, 30)
    model = forgetting("gaussian", 50, **options)
    with pytest.raises(ValueError, match=message):
        fit_by(route, model, X, y)
    assert model.n_samples_seen_ == 0


@pytest.mark.parametrize("route", ["fit_batches", "dask"])
def test_routes_without_a_row_order_are_refused(route):
    with pytest.raises(ValueError, match="Forgetting stream cannot go on"):
        fit_by(route, forgetting("gaussian", 50), *rows("gaussian", 200))


@every_family
@pytest.mark.parametrize("intercept", [True, False])
def test_a_few_plain_rows_are_predicted_as_any_others(family, intercept):
    X, y = rows(family, 200)
    model = stream(forgetting(family, 50, fit_intercept=intercept), X + 1, y)
    predict = getattr(model, "predict_proba", model.predict)
    np.testing.assert_allclose(predict(X[:3]), predict(X[:3].tolist()), rtol=1e-10)


def test_one_plain_row_gets_every_check_that_a_chunk_does():
    X, y = rows("logistic", 100)
    labels, row = np.array(["no", "yes"])[y.astype(int)], X[:1]
    model = stream(forgetting("logistic", 50), X, labels, 1)
    for arguments, message in [
        ((row, ["maybe"]), "not among the classes"),
        ((row, ["no", "no"]), "has 2 rows"),
        ((row[:, :3], ["no"]), "has 3 features"),
        ((row[0], ["no"]), "Reshape"),
        ((np.ma.masked_less(row, 9), ["no"]), "masked"),
        ((row, ["no"], ["no", "maybe"]), "not the same as on the first call"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(*arguments)
    for change in ({"alpha": 1}, {"categorical": [0]}, {"stream": sr.Forgetting(9)}):
        with pytest.raises(ValueError, match="has changed since"):
            copy.deepcopy(model).set_params(**change).partial_fit(row, ["no"])
    with pytest.raises(ValueError, match="row 0"):
        model.predict_proba(row * np.nan)
    assert model.n_samples_seen_ == 100

    short = model.predict_proba(X)
    model.coef_ = model.coef_
    np.testing.assert_allclose(model.predict_proba(X), short, atol=1e-14)
    model.coef_, model.intercept_ = 0 * model.coef_, np.zeros(1)
    assert model.predict_proba(row).tolist() == [[0.5, 0.5]]
    assert model.partial_fit(row, ["no"]).coef_.all()
