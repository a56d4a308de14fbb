"""Threads, progress bars and warnings around a call into the extension."""

from __future__ import annotations

import numbers
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from . import _process  # noqa: F401

Show: TypeAlias = Callable[[int, int | None], None]
Run: TypeAlias = tuple[int | None, Show | None, Any]


class ConvergenceWarning(UserWarning, RuntimeWarning):
    """A solver diverged, or stopped short of its tolerance."""


class DataWarning(UserWarning):
    """The data put an answer in doubt: separation, collinearity, or a stream that is far off."""


def threads(n_jobs: Any) -> int | None:
    """A checked `n_jobs`. The extension works out what None and negative numbers come to."""
    if n_jobs is None:
        return None
    if type(n_jobs) is not int and not isinstance(n_jobs, numbers.Integral):
        raise TypeError(f"n_jobs must be a whole number or None, got {n_jobs!r}")
    if n_jobs == 0:
        raise ValueError("n_jobs must not be 0; use 1 for one thread, or None for every core")
    return max(-sys.maxsize, min(int(n_jobs), sys.maxsize))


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
