"""A pooled stream that has let most of its rows go: its accuracy, and what it knows of that."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scors_rs as sr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from scors_rs import reference
from simulate import FAMILIES, estimator, floors, parameters, respond, rows, seeds, stream

N = 20_000
TENTH = sr.Pooled(max_rows=N // 10)
DERIVATIVES = {
    "gaussian": lambda eta, y: (eta - y, np.ones(len(y))),
    "logistic": lambda eta, y: (expit(eta) - y, expit(eta) * expit(-eta)),
    "poisson": lambda eta, y: (np.exp(eta) - y, np.exp(eta)),
    "gamma": lambda eta, y: (1 - y * np.exp(-eta), y * np.exp(-eta)),
}


def drifting(family, n=N, seed=0, drift=0.5):
    """Rows in the order of a date, with which both a column and a slope change."""
    rng, date = np.random.default_rng(seed), np.linspace(-1, 1, n)
    X = rng.normal(size=(n, 4)) + np.outer(date, [1, 0, 0, 0])
    return X, respond(family, X @ [0.5, -0.4, 0.2, 0] + drift * date * X[:, 1] - 0.3, rng)


def quietly(model, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.DataWarning)
        return getattr(model, name)


@settings(max_examples=8)
@given(st.sampled_from(sorted(DERIVATIVES)), seeds, st.sampled_from([0.0, 0.5]))
def test_the_stream_and_its_twin_are_as_near_as_each_says(family, seed, drift):
    X, y = drifting(family, 4000, seed, drift)
    model = stream(estimator(family, stream=sr.Pooled(800)), X, y)
    theta, error = reference.pooled(np.c_[np.ones(len(y)), X], y, DERIVATIVES[family], 800)
    problem, best = (
        sr.GLM(X, y, family, fit_intercept=True),
        parameters(estimator(family).fit(X, y)),
    )
    score, curvature = DERIVATIVES[family](best[0] + X @ best[1:], y)
    floor = len(best) * np.sum(score**2) / np.sum(curvature) / (2 * len(y))
    for found, claimed in ((parameters(model), model.stream_error_), (theta, error)):
        assert (problem.value(found) - problem.value(best)) / floor < 10 * claimed + 2e-3
    assert error / 10 - 1e-3 < model.stream_error_ < 10 * error + 1e-3


@pytest.mark.parametrize("family", FAMILIES, ids=str)
@pytest.mark.parametrize("covariance", ["model", "robust"])
def test_drifting_rows_give_the_exact_fit_and_its_errors(family, covariance):
    X, y = drifting(family)
    columns = {"sample_weight": np.random.default_rng(1).uniform(0.5, 1.5, N)}
    if family != "softmax":
        columns["offset"] = np.sin(np.arange(N)) / 4
    model = stream(estimator(family, covariance=covariance, stream=TENTH), X, y, **columns)
    best = estimator(family, covariance=covariance).fit(X, y, **columns)
    # Huber's score bends at once, and where the loss is not convex its expansions have only the
    # mean curvature. Both leave more for the sample to repair.
    is_rough = family in (sr.Huber(0.8), sr.Tweedie(2.5))
    assert quietly(model, "stream_error_") < (1 if is_rough else 0.15)
    assert floors(model, best, X, y, family, **columns) < (1 if is_rough else 0.15)
    widened = best.standard_errors_ * np.sqrt(1 + model.stream_error_)
    np.testing.assert_allclose(model.standard_errors_, widened, rtol=0.1)


def test_the_errors_include_the_noise_of_the_sample():
    """Over seeds, the estimate varies about the exact fit by what its variances have gained."""
    X, y = rows("poisson", 4000)
    X, y = X[np.argsort(y, kind="stable")], np.sort(y)
    best, spread, gained = estimator("poisson", covariance="model").fit(X, y), [], []
    for seed in range(20):
        model = estimator("poisson", covariance="model", stream=sr.Pooled(200), random_state=seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            ratios = model.partial_fit(X, y).standard_errors_ / best.standard_errors_
        assert caught or np.all(np.abs(ratios - 1) < 0.1)
        spread.append(((parameters(model) - parameters(best)) / best.standard_errors_) ** 2)
        gained.append(ratios**2 - 1)
    assert np.mean(spread) > 0.1
    assert 0.5 < np.mean(gained) / np.mean(spread) < 2
    errors = model.standard_errors_
    np.testing.assert_allclose(quietly(model.compact(), "standard_errors_"), errors, rtol=1e-3)


@pytest.mark.parametrize("family", ["logistic", "poisson", "softmax"])
@pytest.mark.parametrize("max_rows", [50, 300, 3000])
def test_rows_sorted_by_the_response_are_near_or_warned_of(family, max_rows):
    X, y = rows(family, N)
    X, y = X[np.argsort(y, kind="stable")], np.sort(y)
    model = stream(estimator(family, stream=sr.Pooled(max_rows)), X, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        distance = floors(model, estimator(family).fit(X, y), X, y, family)
    assert distance < 1 or any("order" in str(warning.message) for warning in caught)
    assert distance / 8 < model.stream_error_ < 30 * distance + 0.1
    assert max_rows < 3000 or distance < 1


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_rows_sorted_by_label_are_pooled_by_region_however_they_are_cut(form):
    """The columns fall into clumps, within which the score is nearly linear."""
    rng = np.random.default_rng(0)
    X = 2 * rng.normal(size=(6, 4))[rng.integers(6, size=N)] + rng.normal(size=(N, 4)) / 2
    y = respond("logistic", X @ [1, -1, 0.5, 0], rng)
    X, y = X[np.argsort(y, kind="stable")], np.sort(y)
    whole = stream(estimator("logistic", stream=TENTH), form(X), y, N)
    assert whole.stream_error_ < 0.05
    assert floors(whole, estimator("logistic").fit(X, y), X, y, "logistic") < 0.1
    pieces = estimator("logistic", stream=TENTH).partial_fit(form(X[:4321]), y[:4321], [0, 1])
    pieces = stream(pickle.loads(pickle.dumps(pieces)), form(X[4321:]), y[4321:], 777)
    np.testing.assert_array_equal(parameters(pieces), parameters(whole))


@pytest.mark.parametrize("family", ["gaussian", "logistic", "poisson"])
def test_shuffled_rows_are_enough_and_a_broken_promise_is_warned_of(family):
    X, y = rows(family, 60_000, 40)
    options = {"stream": sr.Pooled(4000, shuffled=True)}
    best = estimator(family).fit(X, y)
    assert floors(stream(estimator(family, **options), X, y), best, X, y, family) < 0.1
    order = np.argsort(y, kind="stable")
    with pytest.warns(sr.DataWarning, match="order.*shuffled"):
        assert stream(estimator(family, **options), X[order], y[order]).stream_error_ > 0.25


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_a_lasso_has_the_exact_zeros(family):
    X, y = drifting(family)
    X, options = np.c_[X, rows("gaussian", N, 10, 1)[0]], {"alpha": 0.02, "l1_ratio": 1}
    model = stream(estimator(family, stream=TENTH, **options), X, y)
    best = estimator(family, **options).fit(X, y)
    assert floors(model, best, X, y, family, l1=0.02) < 0.05
    np.testing.assert_array_equal(model.coef_ == 0, best.coef_ == 0)


@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("events", [0, 3, 8])
def test_only_a_level_without_events_is_called_separated(family, shuffled, events):
    X, y = rows(family, N)
    level = np.random.default_rng(1).random(N) < 0.2
    y[level] = 0
    y[np.flatnonzero(level)[100::400][:events]] = 1
    model = estimator(family, covariance="model", stream=sr.Pooled(N // 10, shuffled=shuffled))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        errors = stream(model, np.c_[X, level], y).standard_errors_
    assert any("separated" in str(warning.message) for warning in caught) == (events == 0)
    assert np.isfinite(errors).tolist() == [True] * 5 + [events > 0]


@pytest.mark.parametrize("levels", [6, 300])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_levels_may_come_late_and_the_base_last(family, levels):
    X, y = drifting(family, drift=0.2)
    frame = pd.DataFrame(X).add_prefix("x").assign(shop=(N - 1 - np.arange(N)) * levels // N)
    options = {"categorical": ["shop"], "covariance": "model"}
    model = stream(estimator(family, stream=sr.Pooled(N // 2), **options), frame, y)
    best = estimator(family, **options).fit(frame, y)
    assert list(model.coef_names_) == list(best.coef_names_)
    assert np.abs((parameters(model) - parameters(best)) / best.standard_errors_).max() < 0.3
    np.testing.assert_allclose(model.standard_errors_, best.standard_errors_, rtol=0.05)


@pytest.mark.parametrize("family", ["gaussian", "logistic", "softmax"])
@pytest.mark.parametrize("kept", [(2000, 2000), (N, 2000), (2000, N)])
def test_merged_streams_may_have_other_centres_and_levels(family, kept):
    X, y = drifting(family, drift=0.2)
    frame = pd.DataFrame(X + 1e4).add_prefix("x").assign(g=[*"cb" * (N // 4), *"ab" * (N // 4)])
    parts = [slice(0, N // 2), slice(N // 2, N)]
    model, other = (
        stream(
            estimator(family, stream=sr.Pooled(most)), frame[part], y[part], classes=np.unique(y)
        )
        for most, part in zip(kept, parts, strict=True)
    )
    best, dummies = estimator(family).fit(frame, y), pd.get_dummies(frame, drop_first=True)
    assert floors(model.merge(other), best, dummies.to_numpy(float), y, family) < 0.05


def test_going_on_from_a_lasso_that_stored_no_hessian():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8000, 300)) + rng.normal(size=(8000, 1))
    y, options = (
        X[:, :20] @ rng.normal(size=20) + rng.normal(size=8000),
        {"alpha": 0.02, "l1_ratio": 1},
    )
    model = sr.GLMRegressor(**options).fit(X[:1000], y[:1000]).partial_fit(X[1000:], y[1000:])
    assert floors(model, sr.GLMRegressor(**options).fit(X, y), X, y, "gaussian", l1=0.02) < 0.02


def test_a_fit_that_later_rows_contradict_is_warned_of():
    X, y = drifting("logistic", drift=3)
    model = sr.GLMClassifier().fit(X[: N // 2], y[: N // 2]).partial_fit(X[N // 2 :], y[N // 2 :])
    with pytest.warns(sr.DataWarning, match="go on from a fit"):
        assert model.stream_error_ > 1


def test_too_few_rows_for_the_standard_errors_are_warned_of():
    X, y = drifting("gaussian", drift=3)
    model = stream(sr.GLMRegressor(covariance="robust", stream=sr.Pooled(40)), X, y)
    with pytest.warns(sr.DataWarning, match="standard errors.*max_rows"):
        assert model.stream_error_ == 0


@pytest.mark.parametrize("order", ["random", "sorted"])
def test_a_wide_stream_says_how_far_off_it_is(order):
    rng, n = np.random.default_rng(0), 12_000
    cells = np.repeat(np.arange(n), 10), (3000 ** rng.random(10 * n)).astype(int) - 1
    X = sp.csr_array((np.ones(10 * n), cells), shape=(n, 3000))
    y = respond("logistic", X @ rng.normal(size=3000) / 3, rng)
    if order == "sorted":
        X, y = X[np.argsort(y, kind="stable")], np.sort(y)
    model = stream(sr.GLMClassifier(alpha=5 / n, stream=sr.Pooled(2000)), X, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        claimed = model.stream_error_
    assert any("diagonal" in str(warning.message) for warning in caught) == (order == "sorted")
    # The ridge leaves about a fifth of the parameters free.
    distance = 5 * floors(
        model, sr.GLMClassifier(alpha=5 / n).fit(X, y), X, y, "logistic", l2=5 / n
    )
    assert distance / 5 < claimed < 30 * distance


@pytest.mark.parametrize("n", [5037, 12_099])
def test_a_reading_between_anchors_is_still_the_exact_fit(n):
    X, y = drifting("logistic", n)
    model = stream(sr.GLMClassifier(covariance="robust"), X, y)
    best = sr.GLMClassifier(covariance="robust").fit(X, y)
    assert floors(model, best, X, y, "logistic") < 1e-4
    np.testing.assert_allclose(model.standard_errors_, best.standard_errors_, rtol=5e-3)


def test_no_more_than_max_rows_are_saved():
    X, y = drifting("logistic")
    X[:, 3], model = np.arange(N) + 0.123, sr.GLMClassifier(stream=sr.Pooled(200))
    for at in range(0, 3000, 171):
        saved = pickle.dumps(model.partial_fit(X[at : at + 171], y[at : at + 171], [0, 1]))
        assert sum(value.tobytes() in saved for value in X[: at + 171, 3]) <= 200
    assert np.isfinite(quietly(model, "coef_")).all()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_responses_without_noise_get_no_warning(family):
    X, _ = rows(family, 3000)
    y = X[:, 0] if family == "gaussian" else np.exp(X[:, 0])
    model = stream(estimator(family, covariance="robust", stream=sr.Pooled(200)), X, y)
    np.testing.assert_allclose(model.coef_, [1, 0, 0, 0], atol=1e-6)
