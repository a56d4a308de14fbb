"""A frame gives the fit of its dummies, in any library and by any route."""

import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import scors_rs as sr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from routes import every_route, fit_by, lazy

FAMILIES = ["gaussian", "poisson", "gamma", sr.Tweedie(1.5), sr.Huber(1.0), "logit", "probit"]
TOWNS = ["<b>", "Zürich", "a b", "Åre"]
RNG = np.random.default_rng(0)
X = pd.DataFrame({"town": RNG.choice(TOWNS, 300), "age": RNG.normal(size=300)})
Y = (X.town == "Åre").to_numpy() + X.age.to_numpy() + RNG.normal(size=300)
NAMES = ["town[Zürich]", "town[a b]", "town[Åre]", "age"]


def estimator(family, **options):
    if family in ("logit", "probit", "softmax"):
        return sr.GLMClassifier("probit" if family == "probit" else "logit", **options)
    return sr.GLMRegressor(family, **options)


def dummies(frame, factors, whole=()):
    """Each factor expanded in its place. Those in `whole` keep their first level."""
    columns = {}
    for name, column in frame.items():
        if name in factors:
            levels = column.astype("category").cat.remove_unused_categories().cat.categories
            columns |= {
                f"{name}[{level}]": column == level for level in levels[name not in whole :]
            }
        else:
            columns[name] = column
    return pd.DataFrame(columns).astype(float)


def simulated(seed, family, rows=600):
    """Columns of many types in a random order, and a factor whose base level comes last."""
    rng = np.random.default_rng(seed)
    declared = pd.CategoricalDtype(["low", "unused", "mid", "high"])
    columns = {
        "town": np.sort(rng.choice(TOWNS[: rng.integers(2, 5)], rows))[::-1],
        "size": pd.Series(rng.choice(["low", "mid", "high"], rows), dtype=declared),
        "band": rng.choice([30, -5, 10], rows),
        "age": rng.normal(40, 10, rows).astype(rng.choice(["f4", "f8", "i2"])),
        "owner": rng.random(rows) < 0.5,
    }
    chosen = {"town", "age", *rng.choice(list(columns), 3)}
    frame = pd.DataFrame({name: columns[name] for name in rng.permutation(sorted(chosen)).tolist()})
    factors = [name for name in frame if name in ("town", "size", "band")]
    design = dummies(frame, factors)
    eta = ((design - design.mean()) / design.std()).to_numpy() @ rng.normal(0, 0.2, design.shape[1])
    if family in ("logit", "probit", "softmax"):
        y = np.digitize(eta + rng.logistic(size=rows), [-0.7, 0.7] if family == "softmax" else [0])
    else:
        y = rng.poisson(np.exp(eta + 1)) + (0.5 if family == "gamma" else 0)
    return frame, factors, y, rng.choice([0, 1, 1, 2.5], rows)


@every_route
@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from([*FAMILIES, "softmax"]),
    penalty=st.sampled_from([(0, 0), (0.01, 0), (0.01, 0.5), (0.003, 1)]),
    intercept=st.booleans(),
)
def test_any_frame_gives_the_fit_of_its_dummies(route, seed, family, penalty, intercept):
    frame, factors, y, weights = simulated(seed, family, 400 if route == "dask" else 600)
    alpha, ratio = penalty
    options = {"alpha": alpha, "l1_ratio": ratio, "fit_intercept": intercept, "tol": 1e-13}
    options["covariance"] = None if ratio else "robust"
    design = dummies(frame, factors, factors if alpha else factors[: 1 - intercept])
    right = estimator(family, **options).fit(design, y, weights)
    model = estimator(family, categorical={"band"} & set(frame), **options)
    model = pickle.loads(pickle.dumps(fit_by(route, model, frame, y, weights, classes=set(y))))
    assert model.coef_names_.tolist() == list(design)
    assert model.coef_.shape == right.coef_.shape
    method = "predict_proba" if hasattr(model, "classes_") else "predict"
    found, expected = getattr(model, method)(frame), getattr(right, method)(design)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
    # The lasso's coefficients need not be unique when a factor keeps every level.
    if ratio < 1:
        np.testing.assert_allclose(model.coef_, right.coef_, atol=1e-4)
    if not ratio:
        np.testing.assert_allclose(model.covariance_, right.covariance_, rtol=1e-3, atol=1e-6)
        assert model.summary().names == right.summary().names


@pytest.mark.parametrize("route", ["fit", "fit_batches", "dask"])
@settings(max_examples=10)
@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from(FAMILIES),
    covariance=st.sampled_from(["model", "robust"]),
)
def test_absorbing_changes_no_other_coefficient_or_error(route, seed, family, covariance):
    frame, factors, y, weights = simulated(seed, family, 400)
    absorb = factors[: 1 + seed % 3 if route == "fit" else 1]
    options = {"categorical": factors, "covariance": covariance, "tol": 1e-13}
    full = estimator(family, **options).fit(frame, y, weights)
    model = fit_by(route, estimator(family, absorb=absorb, **options), frame, y, weights)
    kept = np.array([name.partition("[")[0] not in absorb for name in full.coef_names_])
    assert model.summary().names == full.coef_names_[kept].tolist()
    np.testing.assert_allclose(model.coef_, full.coef_[..., kept], atol=1e-5)
    np.testing.assert_allclose(model.standard_errors_, full.standard_errors_[1:][kept], rtol=1e-3)
    eta = dummies(frame.drop(columns=absorb), factors).to_numpy() @ model.coef_.ravel()
    for name, (levels, values) in pickle.loads(pickle.dumps(model)).effects_.items():
        eta += values[pd.Index(levels).get_indexer(frame[name])]
    expected = dummies(frame, factors).to_numpy() @ full.coef_.ravel() + full.intercept_
    np.testing.assert_allclose(eta, expected, atol=1e-4)
    assert model.score(frame, y) == pytest.approx(full.score(frame, y), abs=1e-4)


def arrow(convert):
    return lambda frame: pa.table({"town": convert(frame.town.tolist()), "age": frame.age.values})


def in_two_dictionaries(values):
    return pa.chunked_array(
        [pa.array(v).dictionary_encode() for v in (values[:2], [], values[2:]) if v]
    )


def with_repeats_in_the_dictionary(values):
    entries = [None, *TOWNS, *TOWNS]
    codes = [(v and 1 + TOWNS.index(v) + 4 * (row % 2)) or 0 for row, v in enumerate(values)]
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.uint8()), entries)


def as_pandas(dtype):
    return lambda frame: frame.astype({"town": dtype})


def as_polars(dtype):
    return lambda frame: pl.from_pandas(frame).cast({"town": dtype})


def nulls(values):
    return [None if pd.isna(value) else value for value in values]


FORMS = {
    "object": as_pandas(object),
    "str": as_pandas("str"),
    "python string": as_pandas("string[python]"),
    "category": as_pandas("category"),
    "arrow-backed": as_pandas(pd.ArrowDtype(pa.string())),
    "arrow-backed dictionary": as_pandas(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    "polars": as_polars(pl.String),
    "polars categorical": as_polars(pl.Categorical),
    "polars enum": as_polars(pl.Enum(["unused", *TOWNS])),
    "arrow": arrow(lambda values: pa.array(nulls(values))),
    "large string": arrow(lambda values: pa.array(nulls(values), pa.large_string())),
    "string view": arrow(lambda values: pa.array(nulls(values), pa.string_view())),
    "two dictionaries": arrow(lambda values: in_two_dictionaries(nulls(values))),
    "repeats": arrow(lambda values: with_repeats_in_the_dictionary(nulls(values))),
    "record batch": pa.RecordBatch.from_pandas,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_type_of_column_is_matched_by_value(form):
    right, model = sr.GLMRegressor().fit(X, Y), sr.GLMRegressor().fit(form(X), Y)
    assert model.coef_names_.tolist() == NAMES
    np.testing.assert_allclose(model.coef_, right.coef_, atol=1e-10)
    for rows in (slice(0), slice(1), slice(5, 50)):
        np.testing.assert_allclose(right.predict(form(X)[rows]), model.predict(X[rows]))
    holed, weights = form(X.assign(town=X.town.mask(X.index == 7))), 1.0 * (X.index != 7)
    with pytest.raises(ValueError, match="column 'town' of X has a missing value at row 7"):
        sr.GLMRegressor().fit(holed, Y)
    assert model.fit(holed, Y, weights).score(holed, Y, weights) == pytest.approx(
        right.fit(X.drop(7), np.delete(Y, 7)).score(X, Y, weights)
    )


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize(
    "levels",
    [
        [-3, 2, 10],
        [1, 2**40, 2**62],
        [0.5, 1.0, 2.5],
        [False, True],
        pd.date_range("2020", periods=3),
    ],
    ids=["small", "large", "floats", "booleans", "dates"],
)
def test_any_column_can_be_named_as_a_factor(convert, levels):
    code = RNG.integers(len(levels), size=300)
    frame = pd.DataFrame({"g": pd.Series(levels).to_numpy()[code]})
    model = sr.GLMRegressor(categorical="g").fit(convert(frame), code**2)
    assert model.coef_names_.tolist() == [f"g[{level}]" for level in levels[1:]]
    for rows in (frame, frame.astype("category")):
        np.testing.assert_allclose(model.predict(rows), code**2, atol=1e-8)
    with pytest.raises(ValueError, match="'g' of X has a missing value at row 3"):
        model.predict(
            convert(frame.convert_dtypes().mask(lambda f: f.g.index.to_series() == 3, axis=0))
        )


@every_route
def test_an_array_has_its_factors_by_position(route):
    code = X.town.map(TOWNS.index)
    array, right = np.column_stack([code, X.age]), sr.GLMRegressor().fit(X, Y)
    model = fit_by(route, sr.GLMRegressor(categorical=[0]), array, Y)
    assert model.coef_names_.tolist() == ["x0[1.0]", "x0[2.0]", "x0[3.0]", "x1"]
    np.testing.assert_allclose(model.predict(array), right.predict(X), atol=1e-6)


def test_a_long_polars_column_has_only_its_own_categories():
    other = pl.Series(["Åre", "elsewhere"], dtype=pl.Categorical)
    frame = pl.from_pandas(pd.concat([X] * 4)).cast({"town": other.dtype})
    model = sr.GLMRegressor().fit(frame, np.tile(Y, 4))
    assert model.coef_names_.tolist() == NAMES
    np.testing.assert_allclose(model.coef_, sr.GLMRegressor().fit(X, Y).coef_)


def test_lists_of_text_and_numbers_need_no_pandas(monkeypatch):
    rows, expected = X.to_numpy().tolist(), sr.GLMRegressor().fit(X, Y).coef_
    monkeypatch.setitem(sys.modules, "pandas", None)
    np.testing.assert_allclose(sr.GLMRegressor(categorical=[0]).fit(rows, Y).coef_, expected)
    with pytest.raises(ValueError, match="column 0 of X has a missing value at row 1"):
        sr.GLMRegressor(categorical=[0]).fit([["a"], [None], [np.nan]], [1, 2, 3])


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_long_numeric_frame_is_read_in_place(convert):
    columns = {kind: RNG.integers(2, size=5000).astype(kind) for kind in ("f8", "f4", "i2", "?")}
    frame, y = convert(pd.DataFrame(columns)), sum(columns.values())
    _, numeric, _ = sr._input.matrices.read(frame).stored
    assert [column.dtype for column in numeric] == [column.dtype for column in columns.values()]
    np.testing.assert_allclose(sr.GLMRegressor().fit(frame, y).coef_, 1)
    assert sr.GLM(frame, y, "gaussian").value(np.ones(4)) == 0


@pytest.mark.parametrize("route", ["partial_fit", "fit_batches"])
@pytest.mark.parametrize(
    ("declared", "order"),
    [
        (["cab", "cab"], "cab"),
        (["ab", "cab"], "cab"),
        (["cab", None], "cab"),
        ([None, "cab"], "cab"),
        (["ba", "cb"], "abc"),
        (["ba", None], "abc"),
    ],
)
def test_chunks_may_declare_different_categories(route, declared, order):
    parts = []
    for values, categories in zip(("ab" * 5, "bc" * 5), declared, strict=True):
        dtype = categories and pd.CategoricalDtype(list(categories))
        parts.append((pd.DataFrame({"g": list(values)}, dtype=dtype), list(map(ord, values))))
    model = sr.GLMRegressor()
    if route == "fit_batches":
        model.fit_batches(lambda: parts)
    else:
        for part in parts:
            model.partial_fit(*part)
    assert model.coef_names_.tolist() == [f"g[{level}]" for level in order[1:]]
    np.testing.assert_allclose(model.coef_, [ord(v) - ord(order[0]) for v in order[1:]], atol=1e-7)


def test_dask_needs_no_known_categories():
    frame = X.sort_values("town", ascending=False)
    unknown, y = lazy(frame).astype({"town": "category"}), Y[frame.index]
    model, right = sr.GLMRegressor().fit(unknown, y), sr.GLMRegressor().fit(frame, y)
    assert model.coef_names_.tolist() == NAMES
    np.testing.assert_allclose(model.predict(unknown).compute(), right.predict(frame), atol=1e-7)
    assert model.score(unknown, y) == pytest.approx(right.score(frame, y))


def test_an_unknown_level_is_named_or_has_no_effect():
    model, rows = sr.GLMRegressor(alpha=0.1).fit(X, Y), X[:3].assign(town=["Åre", "Bern", "Åre"])
    with pytest.raises(ValueError, match=r"'town' of X has the level 'Bern' at row 1.*'ignore'"):
        model.predict(rows)
    model.set_params(handle_unknown="ignore")
    assert model.predict(rows)[1] == pytest.approx(model.intercept_ + model.coef_[-1] * X.age[1])
    with pytest.raises(ValueError, match=r"'town' of X had levels such as.*now has 7"):
        model.predict(rows.assign(town=7))


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"categorical": ["twon"]}, X, r"categorical has 'twon'.*\['town', 'age'\]"),
        ({"absorb": ["town"]}, X[["age"]].to_numpy(), "absorb has 'town'.*positions from 0 to 0"),
        ({"categorical": [True, False]}, X, "mask into positions"),
        ({"categorical": [0]}, sp.csr_array(X[["age"]]), "sparse matrix"),
        ({"categorical": [1]}, X.to_numpy(), "column 0 of X.*add its position"),
        ({"handle_unknown": "skip"}, X, "handle_unknown must be"),
        ({}, X.assign(town=[["a"], "b"] * 150), "'town' of X must hold one hashable"),
    ],
)
def test_refusals(options, rows, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sr.GLMRegressor(**options).fit(rows, Y)


def test_absorb_is_refused_before_any_pass_where_it_cannot_work():
    with pytest.raises(ValueError, match=r"partial_fit.*categorical"):
        sr.GLMRegressor(absorb=["town"]).partial_fit(X, Y)
    with pytest.raises(ValueError, match=r"only one factor.*categorical"):
        sr.GLMRegressor(absorb=["town", "age"]).fit_batches(lambda: pytest.fail("it was read"))


@pytest.mark.parametrize("route", ["partial_fit", "fit_batches"])
def test_a_column_may_not_turn_from_numbers_to_text(route):
    model = sr.GLMRegressor()
    parts = [(X, Y), (X.assign(age="n/a"), Y)]
    with pytest.raises(ValueError, match="'age' of X held numbers in some rows, and text"):
        model.fit_batches(lambda: parts) if route == "fit_batches" else [
            model.partial_fit(*part) for part in parts
        ]


def test_a_source_whose_levels_change_is_refused():
    passes = iter([X, X.replace("Åre", "Bern")])
    with pytest.raises(ValueError, match=r"'Bern'.*first pass did not see"):
        sr.GLMRegressor("poisson", covariance="robust").fit_batches(lambda: [(next(passes), Y**2)])


def test_a_stream_does_not_depend_on_its_chunks_or_their_library():
    frame = X.sort_values("town", ascending=False, ignore_index=True)
    whole, model = sr.GLMRegressor().partial_fit(frame, Y), sr.GLMRegressor()
    for at, form in zip(range(0, 300, 20), FORMS.values(), strict=True):
        model.partial_fit(form(frame[at : at + 20]), Y[at : at + 20])
        model = pickle.loads(pickle.dumps(model))
    assert model.coef_names_.tolist() == NAMES
    np.testing.assert_array_equal(model.coef_, whole.coef_)


def test_a_stream_goes_on_from_a_fit_and_a_refused_chunk_leaves_no_level():
    old = (X.town != "<b>").to_numpy()
    model = sr.GLMRegressor().fit(X[old], Y[old])
    with pytest.raises(ValueError, match="NaN at row 0, column 'age'"):
        model.partial_fit(X[:2].assign(town="Bern", age=np.nan), Y[:2])
    assert model.coef_names_.tolist() == NAMES[1:]
    model.partial_fit(X[~old], Y[~old])
    assert model.coef_names_.tolist() == NAMES
    np.testing.assert_allclose(model.coef_, sr.GLMRegressor().fit(X, Y).coef_, atol=1e-6)
    with pytest.raises(ValueError, match="categorical or absorb has changed"):
        model.set_params(categorical=["age"]).partial_fit(X, Y)


def test_a_warm_start_follows_the_levels_by_value():
    y, model = RNG.poisson(np.exp(Y / 2)), sr.GLMRegressor("poisson", warm_start=True)
    cold, coef = model.fit(X, y).n_iter_, model.coef_
    assert model.fit(X.sort_values("town"), y[X.sort_values("town").index]).n_iter_ < cold
    np.testing.assert_allclose(model.coef_, coef, atol=1e-7)
    fewer = (X.town != "<b>").to_numpy()
    expected = sr.GLMRegressor("poisson").fit(X[fewer], y[fewer]).coef_
    np.testing.assert_allclose(model.fit(X[fewer], y[fewer]).coef_, expected, atol=1e-7)


def test_prediction_uses_what_is_assigned_to_coef():
    model = sr.GLMRegressor().fit(X, Y)
    model.coef_, model.intercept_ = np.array([0, 0, 5, 0]), 1.0
    np.testing.assert_array_equal(model.predict(X), 1 + 5 * (X.town == "Åre"))


def test_a_level_with_no_events_has_an_infinite_effect():
    y = RNG.poisson(3, 300) * (X.town != "a b")
    with pytest.warns(sr.DataWarning):
        model = sr.GLMRegressor("poisson", absorb=["town"], warm_start=True).fit(X, y).fit(X, y)
    levels, values = model.effects_["town"]
    assert levels.tolist() == TOWNS
    assert np.isneginf(values).tolist() == [False, False, True, False]
    assert (model.predict(X)[X.town == "a b"] == 0).all()


def test_warnings_name_the_level():
    with pytest.warns(sr.DataWarning, match=r"town\[Åre\]"):
        sr.GLMRegressor().fit(X.assign(copy=X.town == "Åre"), Y)


def test_names_stay_text_in_the_summary_and_the_plot():
    frame = X.replace("Åre", "$x^$ <i>")
    model = sr.GLMClassifier(alpha=0.01, covariance="model").fit(frame, np.digitize(Y, [0, 1]))
    assert "town[&lt;b&gt;]" in model.summary()._repr_html_()
    ax = sr.plot.coefficients(model, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    expected = [f"{label}: {name}" for label in range(3) for name in model.coef_names_]
    assert [label.get_text() for label in ax.get_yticklabels()] == expected


@pytest.mark.parametrize("route", ["fit", "fit_batches", "dask"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("absorb", [None, ["g"]])
@pytest.mark.parametrize("levels", [1, 3, 250])
def test_a_frame_of_one_factor_gives_each_levels_mean(route, intercept, absorb, levels):
    code = np.arange(700) % levels
    frame, y = pd.DataFrame({"g": [f"level {at}" for at in code]}), 1.0 + np.arange(700) % 7
    # The first chunk and one in the middle have no weight.
    weights = 1.0 * ~np.isin(np.arange(700) // 100, [0, 5])
    model = sr.GLMRegressor("poisson", absorb=absorb, fit_intercept=intercept, covariance="model")
    fit_by(route, model, frame, y, weights)
    means = np.bincount(code, weights * y) / np.bincount(code, weights)
    np.testing.assert_allclose(model.predict(frame), means[code], rtol=1e-5)
    with pytest.raises(ValueError, match="sample_weight is zero for every row"):
        fit_by(route, model, frame, y, 0 * weights)
