"""Paths, and the penalty's terms in every route, against the optimality conditions in NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scors_rs as sr
from scipy.optimize import lsq_linear
from scors_rs import reference
from simulate import FAMILIES, estimator, every_pair, respond


def problem(family, n, d, sparse=False):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d)) + rng.normal(size=(n, 1))
    X = X * (rng.random((n, d)) < 0.2) if sparse else X + rng.uniform(-5, 5, d)
    X *= np.exp(rng.normal(size=d))
    z = ((X - X.mean(0)) / X.std(0))[:, :6] @ rng.normal(size=6)
    return X, respond(family, z / z.std(), rng), rng


def violation(family, rows, coef, intercept, l1, l2, bounds=(-np.inf, np.inf)):
    """The shortest subgradient's largest entry, on the scale of standardised columns."""
    X, y, weights = rows
    w = np.atleast_2d(coef)
    smooth = reference.GLM(X, y, family, fit_intercept=True, sample_weight=weights)
    gradient = smooth.gradient(np.c_[np.ravel(intercept), w].ravel()).reshape(len(w), -1)
    slopes = gradient[:, 1:] + l2 * w
    assert np.all((bounds[0] <= w) & (w <= bounds[1]))
    rising = np.where(w < bounds[1], -(slopes + np.where(w < 0, -l1, l1)), 0)
    falling = np.where(w > bounds[0], slopes + np.where(w > 0, l1, -l1), 0)
    return np.max(np.maximum(rising, falling) / np.sqrt(np.mean(X**2, axis=0) + 1e-9))


@every_pair(
    shape=[(40, 300), (500, 44), (100, 300, True)],
    variant=["lasso", "everything", "no intercept", "ridge"],
    family=FAMILIES,
)
def test_every_point_is_optimal(family, shape, variant):
    X, y, rng = problem(family, *shape)
    d, weights = X.shape[1], None
    options = {"l1_ratio": float(variant != "ridge"), "fit_intercept": variant != "no intercept"}
    factor, unit, bounds = np.ones(d), 1, (-np.inf, np.inf)
    if variant == "everything":
        weights, factor = rng.integers(4, size=len(y)), np.r_[0, rng.uniform(0.5, 2, d - 1)]
        unit = np.sqrt(np.diag(np.cov(X.T, fweights=weights, ddof=0)))
        bounds = rng.choice([-np.inf, -0.05, 0], d), rng.choice([np.inf, 0.05, 0], d)
        bounds[0][:2], bounds[1][:2] = [-1, 0.01], 1
        options |= {
            "l1_ratio": 0.6,
            "standardize": True,
            "penalty_factor": factor,
            "bounds": bounds,
        }
    stored, ratio = sp.csr_array(X) if len(shape) > 2 else X, options["l1_ratio"]
    path = estimator(family, **options).path(stored, y, weights, n_alphas=10)

    assert np.all(np.diff(path.alphas) < 0)
    points = list(zip(path.alphas, path.coefs, path.intercepts, strict=True))
    model = estimator(family, alpha=path.alphas[-2], **options).fit(stored, y, weights)
    for alpha, w, b in [*points, (model.alpha, model.coef_, model.intercept_)]:
        l1, l2 = alpha * ratio * factor * unit, alpha * (1 - ratio) * factor * unit**2
        assert violation(family, (X, y, weights), w, b, l1, l2, bounds) < 5e-5
    if variant == "lasso":
        assert not path.coefs[0].any()
        assert estimator(family, alpha=0.999 * path.alphas[0], **options).fit(X, y).coef_.any()


@pytest.mark.parametrize(
    ("family", "link"),
    [("poisson", "sqrt"), ("gamma", "inverse"), (sr.NegativeBinomial(2), None)],
    ids=str,
)
def test_other_links_and_families_give_their_single_fits(family, link):
    X, _, rng = problem("gaussian", 400, 50)
    y = 1 + rng.poisson(np.exp(2 + (X[:, 0] - X[:, 0].mean()) / X[:, 0].std() / 5))
    model = sr.GLMRegressor(family, link=link, l1_ratio=1, standardize=True)
    path = model.path(X, y, n_alphas=12)
    for at in (1, 3):
        model.set_params(alpha=path.alphas[at]).fit(X, y)
        assert path.coefs[at] == pytest.approx(model.coef_, abs=1e-6)
        assert path.deviance_ratio[at] == pytest.approx(1 - model.deviance_ / model.null_deviance_)
    with pytest.raises(ValueError, match="unknown theta"):
        sr.GLMRegressor(sr.NegativeBinomial()).path(X, y)


def test_a_column_that_is_useless_alone_is_found():
    X, _, rng = problem("gaussian", 500, 100)
    signal, noise = rng.normal(size=(2, 500))
    noise -= noise.mean() + np.polyfit(signal, noise, 1)[0] * (signal - signal.mean())
    X = np.c_[X / X.std(0) / 100, signal + noise, noise]
    path = sr.GLMRegressor(l1_ratio=1).path(X, signal)
    assert path.coefs[-1, -1] == pytest.approx(-1, abs=0.1)
    for alpha, w, b in zip(path.alphas, path.coefs, path.intercepts, strict=True):
        assert violation("gaussian", (X, signal, None), w, b, alpha, 0) < 1e-6


def test_only_default_alphas_end_at_saturation():
    X, _, _ = problem("gaussian", 200, 6)
    y, model = X[:, 0], sr.GLMRegressor(l1_ratio=1)
    path = model.path(X, y)
    assert path.deviance_ratio[-2] < 0.999 <= path.deviance_ratio[-1]
    residuals = y[:, None] - X @ path.coefs.T - path.intercepts
    assert path.deviance_ratio == pytest.approx(1 - np.mean(residuals**2, 0) / y.var(), abs=1e-9)
    given = model.path(X, y, alphas=[1e-7, 0, 1e-6, 1e9])
    assert given.alphas.tolist() == [1e9, 1e-6, 1e-7, 0]
    assert given.coefs[-1] == pytest.approx([1, 0, 0, 0, 0, 0], abs=1e-9)
    assert not hasattr(model, "coef_")


def test_a_standardised_path_does_not_depend_on_units_or_origin():
    X, y, rng = problem("logistic", 300, 80)
    X[:, 7] = 0.1
    scale = 10.0 ** rng.integers(-100, 100, 80)
    model = sr.GLMClassifier(l1_ratio=1, standardize=True)
    plain = model.path(X, y, n_alphas=10)
    moved = model.path((X + 1e6) * scale, y, n_alphas=10, alphas=plain.alphas[1:])
    np.testing.assert_allclose(moved.coefs * scale, plain.coefs[1:], atol=1e-4)
    assert not plain.coefs[..., 7].any()


def frame(n=2000, numeric=40):
    X, _, rng = problem("gaussian", n, numeric)
    table = pd.DataFrame(X / X.std(0), columns=[f"v{j}" for j in range(numeric)])
    table.insert(0, "band", rng.choice(list("dcba"), n))
    table.insert(2, "town", rng.integers(250, size=n).astype(str))
    z = (table.v0 - table.v0.mean()) / 2 + (table.band == "b") - (table.town < "2")
    return table, rng.poisson(np.exp(z + 1)), rng


@pytest.mark.parametrize(
    "options",
    [
        {"l1_ratio": 1, "standardize": True, "penalty_factor": {"band": 0, "town": 2}},
        {"l1_ratio": 0, "bounds": ({"town": -0.1}, 0.2)},
        {"l1_ratio": 0.5, "absorb": ["town"]},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*absorbed level")
def test_a_frames_path_is_its_single_fits(options):
    table, y, rng = frame()
    offset, model = rng.normal(size=len(y)) / 4, sr.GLMRegressor("poisson", **options)
    model.set_params(categorical=["town"])
    path = model.path(table, y, offset=offset, n_alphas=8)
    for at in (0, 3, 7):
        model.set_params(alpha=path.alphas[at]).fit(table, y, offset=offset)
        assert path.coef_names.tolist() == model.coef_names_.tolist()
        # A lasso on every level of a factor may trade a constant with the intercept.
        unique = [
            not name.startswith("band") or "absorb" not in options for name in path.coef_names
        ]
        np.testing.assert_allclose(path.coefs[at, unique], model.coef_[unique], atol=3e-4)


def test_a_factors_terms_are_those_of_its_dummies():
    table, y, _ = frame(numeric=6)
    table = table.drop(columns="town")
    options = {"alpha": 0.05, "l1_ratio": 0.5, "standardize": True}
    factor = pd.Series({"v1": 0.0, "band": 3.0})
    model = sr.GLMRegressor(
        "poisson", penalty_factor=factor, bounds=(None, {"band": 0.2}), **options
    )
    dummies = np.c_[pd.get_dummies(table.band), table.drop(columns="band")]
    factor, upper = [3, 3, 3, 3, 1, 0, 1, 1, 1, 1], [0.2] * 4 + [np.inf] * 6
    right = sr.GLMRegressor("poisson", penalty_factor=factor, bounds=(None, upper), **options)
    assert model.fit(table, y).coef_ == pytest.approx(right.fit(dummies, y).coef_, abs=1e-7)
    assert model.coef_.max() > 0.2 == model.coef_[1]


@pytest.mark.parametrize("d", [20, 300])
def test_bounded_least_squares(d):
    X, y, rng = problem("gaussian", 600, d)
    bounds = rng.choice([-np.inf, 0, 0.01], d), rng.choice([np.inf, 0.02], d)
    right = lsq_linear(X - X.mean(0), y - y.mean(), bounds, "bvls", tol=1e-13).x
    assert sr.GLMRegressor(bounds=bounds).fit(X, y).coef_ == pytest.approx(right, abs=1e-5)


def test_streams_and_batches_keep_factors_and_bounds():
    X, y, _ = problem("logistic", 20_000, 6)
    options = {"alpha": 0.02, "penalty_factor": [0, 1, 5, 1, 1, 1], "bounds": (-0.1, 0.15)}
    right = sr.GLMClassifier(**options).fit(X, y).coef_
    assert np.isin(right, [-0.1, 0.15]).any()
    parts = [(X[at::4], y[at::4]) for at in range(4)]
    batches = sr.GLMClassifier(**options).fit_batches(lambda: parts)
    assert batches.coef_ == pytest.approx(right, abs=1e-5)
    model = sr.GLMClassifier(stream=sr.Pooled(max_rows=2000), **options)
    for part in parts:
        model = pickle.loads(pickle.dumps(model.partial_fit(*part, classes=[0, 1])))
    assert model.coef_ == pytest.approx(right, abs=3e-3)
    assert -0.1 <= model.coef_.min() <= model.coef_.max() <= 0.15
    with pytest.raises(ValueError, match=r"bounds.*has changed"):
        model.set_params(bounds=None, penalty_factor=None).partial_fit(X, y)


def test_a_standardised_fit_pickles_whole_and_other_routes_refuse_it():
    X, y, _ = problem("gaussian", 300, 6)
    model = sr.GLMRegressor(alpha=0.3, standardize=True)
    routes = (lambda: model.partial_fit(X, y)), (lambda: model.fit_batches(lambda: [(X, y)]))
    for route in routes:
        with pytest.raises(ValueError, match="standardize"):
            route()
    opened = pickle.loads(pickle.dumps(model.fit(X, y)))
    del opened.coef_  # so that it is solved again from the saved stream
    assert opened.coef_ == pytest.approx(model.coef_, abs=1e-9)
    for route in (*routes, lambda: model.merge(opened)):
        with pytest.raises(ValueError, match="standardize"):
            route()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty_factor": [1, 1]}, "penalty_factor has 2 values, but X has 6"),
        ({"penalty_factor": -1}, "penalty_factor must be finite and not negative"),
        ({"penalty_factor": {"age": 1}}, "penalty_factor has 'age', which is not a column"),
        ({"bounds": 0}, "bounds must be a pair"),
        ({"bounds": (1, 0)}, "bounds must leave each slope some finite value"),
        ({"bounds": (np.nan, None)}, "bounds must leave each slope some finite value"),
        ({"bounds": (0, None), "covariance": "model"}, "covariance cannot be used with bounds"),
        ({"bounds": (0, None), "stream": sr.Forgetting(9)}, "bounds cannot be used with a Forg"),
        ({"standardize": "yes"}, "standardize must be True or False"),
    ],
)
def test_bad_terms_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sr.GLMRegressor(**options).fit(*problem("gaussian", 50, 6)[:2])


def test_bad_input_to_a_path_is_named():
    X, y, _ = problem("gaussian", 50, 200)
    model = sr.GLMRegressor(l1_ratio=1)
    for options in ({"alphas": []}, {"alphas": [1, -1]}, {"alphas": [np.nan]}, {"n_alphas": 0}):
        with pytest.raises(ValueError, match=f"^{next(iter(options))} must"):
            model.path(X, y, **options)
    assert not model.path(X, np.zeros(50)).coefs.any()
    X[3, 150] = np.nan
    for standardize in (False, True):
        with pytest.raises(ValueError, match="row 3, column 150"):
            model.set_params(standardize=standardize).path(X, y)


def test_threads_do_not_change_a_path():
    X, y, _ = problem("logistic", 5000, 80)
    one, two = (sr.GLMClassifier(l1_ratio=1, n_jobs=n).path(X, y, n_alphas=20) for n in (1, 2))
    assert np.array_equal(one.coefs, two.coefs)


def test_the_plot_names_the_first_coefficients_to_enter_as_plain_text():
    from matplotlib.figure import Figure

    X, _, _ = problem("gaussian", 100, 6)
    table = pd.DataFrame(X / X.std(0), columns=["a", "_b", r"$\nonsense$", "d", "e", "f"])
    y = table.to_numpy() @ [0.1, 9, 3, 0, 0, 0]
    path = sr.GLMRegressor(l1_ratio=1).path(table, y, alphas=[9, 5, 1, 0])
    ax = sr.plot.path(path, labels=2, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_b", r"$\nonsense$"]
    assert np.array_equal(ax.lines[-2].get_ydata(), path.coefs[:, 1])
