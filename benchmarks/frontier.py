"""The picture of time against accuracy, with each peer at several budgets."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import vowpalwabbit
from case import Case
from glum import GeneralizedLinearRegressor
from matplotlib.figure import Figure
from measure import Line, at_its_best, timed, versus
from river import linear_model, optim
from sklearn.linear_model import LogisticRegression
from streams import reading_time, sgd, stream

VW_INTERCEPT = 116060
LEAST_GAP = 1e-7


def wabbit(case: Case, folder: str) -> Callable[..., Any]:
    """Vowpal Wabbit on its own binary cache, which is written before the clock starts."""
    d = case.X.shape[1]
    line = "%d | " + " ".join(f"{j}:%.6g" for j in range(d))
    np.savetxt(f"{folder}/rows", np.column_stack([2 * case.y - 1, case.X]), line)

    def run(epochs: int, rate: float) -> Any:
        options = f"--passes {epochs} -l {rate} -d {folder}/rows --cache_file {folder}/cache"
        model = vowpalwabbit.Workspace(f"--quiet --holdout_off --loss_function logistic {options}")
        weights = np.array([model.get_weight(j) for j in [VW_INTERCEPT, *range(d)]])
        model.finish()
        return SimpleNamespace(intercept_=weights[0], coef_=weights[1:])

    run(1, 0.5)
    return run


def river(case: Case, epochs: int, rate: float) -> Any:
    model = linear_model.LogisticRegression(optim.SGD(rate))
    for at in [*range(0, len(case.y), 1000)] * epochs:
        model.learn_many(pd.DataFrame(case.X[at : at + 1000]), pd.Series(case.y[at : at + 1000]))
    weights = np.array([model.weights[j] for j in range(case.X.shape[1])])
    return SimpleNamespace(intercept_=model.intercept, coef_=weights)


def averaged_sgd(case: Case, epochs: int, rate: float) -> Any:
    return sgd(case, epochs, average=True, learning_rate="constant", eta0=rate)


def tuned(case: Case, run: Callable[..., Any], rates: list[float]) -> list[Callable[[], Any]]:
    """One, two and five epochs at the rate that does best in one. The search is not timed."""
    rate = min(rates, key=lambda rate: case.objective(run(1, rate)))
    return [partial(run, epochs, rate) for epochs in (1, 2, 5)]


def contenders(case: Case, folder: str) -> dict[str, list[Callable[[], Any]]]:
    def fits(make: Callable[..., Any], budgets: list[int]) -> list[Callable[[], Any]]:
        return [partial(case.fit, make(max_iter=budget)) for budget in budgets]

    logistic = partial(LogisticRegression, C=np.inf, tol=1e-12)
    glum = partial(GeneralizedLinearRegressor, family="binomial", alpha=0, gradient_tol=1e-12)
    return {
        "scors-rs, one pass": [partial(stream, case)],
        "scors-rs, fit": [partial(case.fit, case.estimator())],
        "SGDClassifier, default step": [partial(sgd, case, epochs) for epochs in (1, 2, 5)],
        "SGDClassifier, averaged and tuned": tuned(
            case, partial(averaged_sgd, case), [0.003, 0.01, 0.03, 0.1]
        ),
        "Vowpal Wabbit, tuned": tuned(case, wabbit(case, folder), [0.2, 0.5, 1, 2, 5]),
        "river, in batches and tuned": tuned(case, partial(river, case), [0.5, 1, 2, 5, 10]),
        "lbfgs": fits(logistic, [10, 20, 40, 80, 160]),
        "newton-cholesky": fits(partial(logistic, solver="newton-cholesky"), [2, 3, 4, 5]),
        "glum": fits(glum, [2, 3, 4, 5]),
    }


def draw(case: Case, path: Path) -> Iterator[Line]:
    best, figure = case.fit(case.estimator(tol=1e-14)), Figure((9, 4.2), layout="constrained")
    least, floor, ax, curves = case.objective(best), case.floor(best), figure.subplots(), {}
    with tempfile.TemporaryDirectory() as folder:
        for name, runs in contenders(case, folder).items():
            clock = timed if name.startswith("scors-rs") else at_its_best
            times, models = zip(*(clock(run, 0.5) for run in runs), strict=True)
            gaps = [max((case.objective(model) - least) / floor, LEAST_GAP) for model in models]
            style = (
                {"marker": "*", "markersize": 14, "ls": ""} if len(runs) == 1 else {"marker": "."}
            )
            ax.loglog(times, gaps, label=name, **style)
            curves[name] = times[0], gaps[0]
    ax.axvline(reading_time(case), color="0.5", ls=":", label="reading X once")
    ax.set(title=case.name, xlabel="seconds", ylabel=f"noise floors (cut off at {LEAST_GAP:g})")
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=90)
    ours, gap = curves["scors-rs, one pass"]
    for name, (theirs, reached) in curves.items():
        if name.endswith("tuned"):
            work = f"one pass, to {gap:.1g} floors: {case.name}"
            yield versus(work, ours, f"{name}, to {reached:.2g} floors", theirs)
