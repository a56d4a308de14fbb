"""The estimators' locks, and the repair of every lock in a forked child."""

from __future__ import annotations

import os
import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

_Value = TypeVar("_Value")

# Kept outside the estimators, whose attributes are cloned and pickled.
_locks: weakref.WeakKeyDictionary[Any, threading.RLock] = weakref.WeakKeyDictionary()


def of(estimator: object) -> threading.RLock:
    """The lock by which threads take turns on an estimator."""
    return _locks.get(estimator) or _locks.setdefault(estimator, threading.RLock())


class cached(Generic[_Value]):
    """`functools.cached_property` without Python 3.11's lock, which a fork could leave held."""

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> _Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._compute.__name__] = self._compute(instance)
        return value


def _renew_in_child() -> None:
    """A child has only the thread that forked, so a lock that another held is never released."""
    _locks.clear()
    tqdm = sys.modules.get("tqdm.std")
    default = getattr(tqdm, "TqdmDefaultWriteLock", None)
    if tqdm is None or default is None or default.th_lock is None:
        return
    # A free lock is left alone, since it also keeps the bars of several processes apart.
    if default.th_lock.acquire(blocking=False):
        default.th_lock.release()
        return
    default.th_lock = threading.RLock()
    bars = [tqdm.tqdm]
    for bar in bars:
        bar.set_lock(default.th_lock)
        bars += bar.__subclasses__()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_in_child)
