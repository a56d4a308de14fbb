"""One pass over chunks, and one row at a time."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scors_rs as sr
from case import Case, ill_conditioned
from measure import Line, at_its_best, duration, timed, versus
from river import linear_model, preprocessing
from sklearn.linear_model import SGDClassifier


def stream(case: Case, pooled: sr.Pooled | None = None, chunk: int = 50_000, **options: Any) -> Any:
    model = case.estimator(stream=pooled, **options)
    declared = {"classes": np.arange(case.y.max() + 1)} if case.is_classifier else {}
    for at in range(0, len(case.y), chunk):
        part = slice(at, at + chunk)
        offset = None if case.offset is None else case.offset[part]
        model.partial_fit(case.X[part], case.y[part], offset=offset, **declared)
    assert model.coef_.size  # Reading the answer is part of the work.
    return model


def sgd(case: Case, epochs: int = 1, **options: Any) -> Any:
    options = {"max_iter": epochs, "tol": None, "shuffle": False, "penalty": None} | options
    return case.fit(SGDClassifier("log_loss", **options))


def reading_time(case: Case) -> float:
    return at_its_best(lambda: case.X @ np.ones(case.X.shape[1]))[0]


def floors(case: Case, model: Any, best: Any) -> float:
    return max(case.objective(model) - case.objective(best), 0) / case.floor(best)


def one_pass(case: Case) -> Iterator[Line]:
    best, (theirs, peer) = case.fit(case.estimator()), at_its_best(lambda: sgd(case))
    epoch, times = f"an epoch of SGDClassifier, to {floors(case, peer, best):.0f} floors", []
    for how, shuffled in (("in any order", False), ("of shuffled rows", True)):
        ours, model = timed(partial(stream, case, sr.Pooled(shuffled=shuffled)), budget=3)
        work = f"one pass {how}, to {floors(case, model, best):.1g} floors: {case.name}"
        times.append(ours)
        yield versus(work, ours, epoch, theirs)
    read = reading_time(case)
    passes = " and ".join(f"{ours / read:.1f}" for ours in times)
    yield Line("reading that X once", "", f"BLAS, {duration(read)}", f"{passes} a pass")


def in_file_order(cases: list[Case]) -> Iterator[Line]:
    """Keeps a tenth of the rows. Gives the true distance, the claimed one, and the worst error."""
    for case in cases:
        best = case.fit(case.estimator(covariance="model"))
        model = stream(case, sr.Pooled(len(case.y) // 10), covariance="model")
        is_finite = np.isfinite(best.standard_errors_)
        worst = np.abs(
            model.standard_errors_[is_finite] / best.standard_errors_[is_finite] - 1
        ).max()
        found, claimed = (round(x, 6) for x in (floors(case, model, best), model.stream_error_))
        work = f"a tenth kept, in file order: {case.name}"
        yield Line(
            work, f"{found:.2g} floors", f"claims {claimed:.2g}", f"errors within {worst:.1%}"
        )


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
