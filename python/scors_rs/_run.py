"""Threads, progress bars and warnings around a call into the extension."""

from __future__ import annotations

import numbers
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

Show: TypeAlias = Callable[[int, int | None], None]
Run: TypeAlias = tuple[int | None, Show | None, Any]


class ConvergenceWarning(UserWarning, RuntimeWarning):
    """A solver diverged, or stopped short of its tolerance."""


class DataWarning(UserWarning):
    """The data put an answer in doubt: separation, collinearity, or the order of a stream."""


def threads(n_jobs: Any) -> int | None:
    """None leaves it to the extension; negative numbers count back from all cores, as in joblib."""
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, numbers.Integral):
        raise TypeError(f"n_jobs must be a whole number or None, got {n_jobs!r}")
    count = int(n_jobs)
    if count == 0:
        raise ValueError("n_jobs must not be 0; use 1 for one thread, or None for every core")
    if count < 0:
        affinity = getattr(os, "sched_getaffinity", None)
        count += 1 + (len(affinity(0)) if affinity else os.cpu_count() or 1)
    return min(max(count, 1), 256)


@contextmanager
def progress(verbose: Any, label: str, unit: str) -> Iterator[Show | None]:
    """A callback that moves a progress bar to `done` of `total`, or None if not verbose."""
    if not verbose:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=label, unit=unit) as bar:

        def show(done: int, total: int | None) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show


def warn(found: list[tuple[str, bool]], convergence: type[Warning] = ConvergenceWarning) -> None:
    """Issues the extension's warnings, as from the first caller outside this package."""
    if not found:
        return
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("scors_rs"):
        frame, depth = frame.f_back, depth + 1
    for message, about_convergence in found:
        warnings.warn(message, convergence if about_convergence else DataWarning, stacklevel=depth)
