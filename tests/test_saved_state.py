"""Whatever a release saved still opens, gives the same answer, and can go on."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
import scors_rs as sr
import states
from recipes import LATER_ROWS, Recipe
from simulate import parameters

FIXTURES = Path(__file__).parent / "fixtures"


def saved_models():
    for path in sorted(FIXTURES.glob("models_*.pickle.xz")):
        for at, entry in enumerate(pickle.loads(lzma.decompress(path.read_bytes()))):
            name = " ".join(map(str, (path.name.split(".")[0], at, *entry["recipe"][:5])))
            yield pytest.param(entry, id=name.strip().replace(" ", "-"))


def had_wrong_errors(model):
    """Format 1's release took the dispersion of Huber's loss to be 1. And its streams put Fisher's
    information in the sandwich of a loss that is not convex, where its fits had the Hessian."""
    family = getattr(model, "family", None)
    is_not_convex = isinstance(family, sr.Tweedie) and family.power > 2
    return isinstance(family, sr.Huber) or (is_not_convex and model.covariance == "robust")


def is_now_exact(recipe):
    """Format 1's release kept the first 64 rows of a wide stream, but did not fit them exactly."""
    return recipe.d > 2048 and recipe.n < 64


# Wide streams were as far off in format 1's release, but did not say so.
pytestmark = pytest.mark.filterwarnings("ignore:.*only the Hessian's diagonal")


each_model = pytest.mark.parametrize("entry", list(saved_models()))


@each_model
def test_a_saved_model_gives_its_answer_even_when_saved_again(entry):
    recipe, opened = Recipe(*entry["recipe"]), pickle.loads(entry["model"])
    for model in (pickle.loads(pickle.dumps(opened)), opened):
        assert model.get_params() == recipe.new().get_params()
        assert model.n_samples_seen_ == recipe.n
        for name, value in entry["answer"].items():
            if is_now_exact(recipe) and name in ("coef_", "intercept_"):
                X, y, _, _ = recipe.batch(0, recipe.n)
                value = getattr(recipe.new().fit(X, y), name)
            if name in ("classes_", "feature_names_in_"):
                np.testing.assert_array_equal(getattr(model, name), value)
            elif not (name in ("standard_errors_", "dispersion_") and had_wrong_errors(model)):
                # An unread stream is solved when opened, to the tolerance of this release.
                np.testing.assert_allclose(getattr(model, name), value, rtol=1e-4, atol=1e-6)
        if recipe.n:
            X, _, _, offset = recipe.batch(0, 5)
            assert len(model.predict(X, offset=offset)) == 5


@each_model
def test_a_saved_model_is_written_in_format_2_and_then_keeps_every_bit(entry):
    opened = pickle.loads(entry["model"])
    state, again = opened.__getstate__(), pickle.loads(pickle.dumps(opened)).__getstate__()
    assert state["_format"] == 2
    if "_stream" in state:
        assert state["_stream"].startswith(b"SCRSS\x02\x00")
        assert again["_stream"] == state["_stream"]


@each_model
def test_a_saved_model_goes_on_towards_the_exact_fit(entry):
    recipe = Recipe(*entry["recipe"])
    assert recipe.rows()[1].sum() == entry["response_sum"], "the recipe gives other rows now"
    model = recipe.feed(pickle.loads(entry["model"]), recipe.n, None)
    assert model.n_samples_seen_ == recipe.n + LATER_ROWS
    # "gap" is what the release that saved the model achieved.
    assert recipe.gap(model) < 2 * entry["gap"] + 0.1
    if model.covariance:
        # The median, since a rare column's error rests on a handful of rows.
        ratios = model.standard_errors_ / recipe.exact().standard_errors_
        assert np.median(abs(ratios - 1)) < 0.1


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("format_*.pickle")), ids=lambda path: path.stem
)
def test_every_released_format_opens_and_goes_on(path):
    saved = pickle.loads(path.read_bytes())
    for model, X, y, before, after in saved["estimators"]:
        np.testing.assert_allclose(parameters(model), before, rtol=1e-6, atol=1e-9)
        # That release took a wide stream's later rows one by one, and so far less exactly.
        tolerance = 0.1 if X.shape[1] > 2048 else 5e-3
        np.testing.assert_allclose(parameters(model.partial_fit(X, y)), after, atol=tolerance)
    for problem, step, result in saved["runs"]:
        assert problem.value(result.x) == pytest.approx(result.trace.value[-1])
        assert step.scale == 0.1


def saved_states():
    for path in sorted(FIXTURES.glob("states_*.pickle.xz")):
        for name, entry in pickle.loads(lzma.decompress(path.read_bytes())).items():
            yield pytest.param(name, *entry, id=f"{path.name.split('.')[0]} {name}")


@pytest.mark.parametrize(("name", "saved", "before", "after"), list(saved_states()))
def test_factors_streams_and_solvers_open_and_go_on(name, saved, before, after):
    state = pickle.loads(saved)
    np.testing.assert_allclose(states.answer(state), before, rtol=1e-3)
    if after is not None:
        # Rounding on another processor can change which rows are drawn.
        np.testing.assert_allclose(states.answer(states.go_on(name, state)), after, rtol=0.05)
