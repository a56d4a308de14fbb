"""One pass over chunks, and one row at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scors_rs as sr
from case import Case, ill_conditioned
from measure import Line, at_its_best, duration, timed, versus
from river import linear_model, preprocessing
from sklearn.linear_model import SGDClassifier


def stream(case: Case, chunk: int = 50_000) -> Any:
    model = case.estimator()
    for at in range(0, len(case.y), chunk):
        model.partial_fit(case.X[at : at + chunk], case.y[at : at + chunk], classes=[0, 1])
    assert model.coef_.size  # Reading the answer is part of the work.
    return model


def sgd(case: Case, epochs: int = 1, **options: Any) -> Any:
    options = {"max_iter": epochs, "tol": None, "shuffle": False, "penalty": None} | options
    return case.fit(SGDClassifier("log_loss", **options))


def reading_time(case: Case) -> float:
    return at_its_best(lambda: case.X @ np.ones(case.X.shape[1]))[0]


def one_pass(case: Case) -> Iterator[Line]:
    best = case.fit(case.estimator())
    (ours, model), (theirs, peer) = timed(lambda: stream(case)), at_its_best(lambda: sgd(case))
    gaps = [(case.objective(m) - case.objective(best)) / case.floor(best) for m in (model, peer)]
    work = f"one pass, to {gaps[0]:.1g} floors: {case.name}"
    yield versus(work, ours, f"an epoch of SGDClassifier, to {gaps[1]:.0f} floors", theirs)
    read = reading_time(case)
    yield Line("reading that X once", "", f"BLAS, {duration(read)}", f"{ours / read:.1f} a pass")


def one_row(count: int) -> Iterator[Line]:
    """Predicts each row and then learns it, with a stream that forgets."""
    case = ill_conditioned(count, 10)
    arrays = [(case.X[i : i + 1], case.y[i : i + 1]) for i in range(count)]
    records = [(dict(enumerate(x[0].tolist())), bool(y[0])) for x, y in arrays]

    def start() -> sr.GLMClassifier:
        return sr.GLMClassifier(stream=sr.Forgetting(half_life=200))

    def in_one_call() -> None:
        start().predict_then_fit(case.X, case.y, classes=[0, 1])

    def in_a_loop() -> None:
        model = start().partial_fit(*arrays[0], classes=[0, 1])
        for x, y in arrays[1:]:
            model.predict_proba(x)
            model.partial_fit(x, y)

    def theirs() -> None:
        # Called in turn, which is faster than river's own pipeline.
        scaler, model = preprocessing.StandardScaler(), linear_model.LogisticRegression()
        for x, y in records:
            model.predict_proba_one(scaler.transform_one(x))
            scaler.learn_one(x)
            model.learn_one(scaler.transform_one(x), y)

    river = timed(theirs)[0] / count
    for how, ours in (("in a Python loop", in_a_loop), ("by `predict_then_fit`", in_one_call)):
        work = f"predicting and then learning one row of 10, {how}"
        yield versus(work, timed(ours)[0] / count, "river", river)
