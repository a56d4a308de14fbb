"""The states in `fixtures/states_*.pickle.xz`: how each is made, answers and goes on."""

import numpy as np
import pandas as pd
import scors_rs as sr

FIRST, ALL = slice(0, 1500), slice(0, 2500)
LATER = slice(FIRST.stop, ALL.stop)

# Unlike a Generator's, RandomState's draws never change.
_rng = np.random.RandomState(0)
NUMBERS = np.round(4 * _rng.normal(size=(ALL.stop, 2))) / 4
FRAME = pd.DataFrame(NUMBERS, columns=["age", "power"]).assign(
    fuel=np.array(["gas", "diesel", "lpg"])[_rng.randint(3, size=ALL.stop)],
    firm=_rng.randint(250, size=ALL.stop),
)
COUNTS = _rng.poisson(_rng.gamma(3, np.exp(1 + NUMBERS @ [0.4, -0.2]) / 3))
SMALL = FRAME.drop(columns="firm")


def _streamed(model, X, y=COUNTS, **more):
    return model.partial_fit(X[FIRST], y[FIRST], **more)


def _fitted(model, X, **more):
    return model.fit(X[FIRST], COUNTS[FIRST], **more)


def _poisson(**options):
    return sr.GLMRegressor("poisson", **options)


def _problem(rows):
    return sr.GLM(NUMBERS[rows], COUNTS[rows], "poisson", fit_intercept=True)


def _compacted():
    model = _streamed(_poisson(covariance="model", stream=sr.Pooled(200)), SMALL)
    model.compact()
    return model


CLASSES, CLUSTERS = COUNTS.clip(0, 2), np.arange(ALL.stop) % 60
LABELS = np.arange(ALL.stop) >= FIRST.stop - 3
LARGE = {"categorical": ["firm"], "alpha": 0.05}
MAKERS = {
    "exact stream": lambda: _streamed(_poisson(covariance="model"), SMALL),
    "pooled stream": lambda: _streamed(_poisson(covariance="robust", stream=sr.Pooled(300)), SMALL),
    "shuffled stream": lambda: _streamed(_poisson(stream=sr.Pooled(300, shuffled=True)), SMALL),
    "compacted stream": _compacted,
    "stream with a large factor": lambda: _streamed(
        _poisson(stream=sr.Pooled(1000), **LARGE), FRAME
    ),
    "softmax stream": lambda: _streamed(
        sr.GLMClassifier(stream=sr.Pooled(300)), SMALL, CLASSES, classes=[0, 1, 2]
    ),
    "stream sorted by label": lambda: _streamed(
        sr.GLMClassifier(alpha=0.01, stream=sr.Pooled(600)), SMALL, LABELS, classes=[0, 1]
    ),
    "clustered stream": lambda: _streamed(
        _poisson(covariance="cluster", stream=sr.Pooled(300)), SMALL, clusters=CLUSTERS[FIRST]
    ),
    "stream that forgets": lambda: _streamed(
        _poisson(covariance="model", stream=sr.Forgetting(400)), SMALL
    ),
    "fit with a factor": lambda: _fitted(_poisson(covariance="robust"), SMALL),
    "fit with a link": lambda: _fitted(_poisson(link="sqrt", covariance="quasi"), SMALL),
    "absorbed effects": lambda: _fitted(sr.GLMRegressor(absorb=["firm"], covariance="HC1"), FRAME),
    "negative binomial": lambda: _fitted(sr.GLMRegressor(sr.NegativeBinomial()), SMALL),
    "cross-validated": lambda: _fitted(sr.GLMRegressorCV("poisson", n_alphas=5, cv=3), SMALL),
    "scors": lambda: sr.scors(_problem(FIRST), n_iter=20_000),
    "sgd": lambda: sr.sgd(_problem(FIRST), n_iter=20_000, random_scaling=True),
    "adagrad": lambda: sr.adagrad(_problem(FIRST), n_iter=20_000),
    "streaming_newton": lambda: sr.streaming_newton(_problem(FIRST)),
}
ENDED = ("fit with a link", "absorbed effects", "negative binomial", "cross-validated")
"""The states that cannot go on."""


def _columns(model):
    return FRAME[list(model.feature_names_in_)]


def answer(state):
    if isinstance(state, sr.Result):
        return state.x
    method = getattr(state, "predict_proba", state.predict)
    return np.append(method(_columns(state)[:20]), getattr(state, "standard_errors_", []))


def go_on(name, state):
    if name == "streaming_newton":
        return sr.streaming_newton(_problem(LATER), resume=state)
    if isinstance(state, sr.Result):
        return getattr(sr, name)(_problem(FIRST), resume=state, n_iter=1000)
    y = {"softmax stream": CLASSES, "stream sorted by label": LABELS}.get(name, COUNTS)
    more = {"clusters": CLUSTERS[LATER]} if state.covariance == "cluster" else {}
    return state.partial_fit(_columns(state)[LATER], y[LATER], **more)
