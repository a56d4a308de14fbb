"""The estimators' options, which are declared once for both."""

import inspect
import pickle

import pytest
import scors_rs as sr
from dask.base import tokenize
from simulate import rows

both = pytest.mark.parametrize("kind", [sr.GLMRegressor, sr.GLMClassifier])


@both
def test_each_option_is_in_the_signature_and_the_docstring(kind):
    first, *others = inspect.signature(kind).parameters.values()
    assert first.name in ("family", "link")
    assert first.kind is first.POSITIONAL_OR_KEYWORD
    assert {option.kind for option in others} == {first.KEYWORD_ONLY}
    for option in (first, *others):
        assert kind.__doc__.count(f"\n    {option.name}: ") == 1
        assert kind().get_params()[option.name] == option.default
    with pytest.raises(TypeError, match="alhpa"):
        kind(alhpa=1)


@both
def test_a_model_saved_before_an_option_existed_gets_its_default(kind):
    X, y = rows("logistic", 200)
    model = kind().fit(X, y)
    for name in model.get_params():
        delattr(model, name)
    opened = pickle.loads(pickle.dumps(model))
    assert opened.get_params() == kind().get_params()
    assert opened.partial_fit(X, y).n_samples_seen_ == 400


def test_dask_tells_apart_two_fits_with_the_same_options():
    X, y = rows("gaussian", 200)
    assert tokenize(sr.GLMRegressor().fit(X, y)) != tokenize(sr.GLMRegressor().fit(X, -y))
