"""Timing, and a line of the report."""

import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

Answer = TypeVar("Answer")


class Line(NamedTuple):
    work: str
    ours: str
    other: str
    ratio: str

    def __str__(self) -> str:
        return "| " + " | ".join(self) + " |"


def timed(run: Callable[[], Answer], budget: float = 1.0) -> tuple[float, Answer]:
    """The least time of as many runs as fit in `budget` seconds, and the last answer."""
    # BLAS threads spin for a while after their last job, and would take a core from this one.
    time.sleep(0.15)
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < 30):
        start = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - start)
    return min(times), answer


def at_its_best(run: Callable[[], Answer], budget: float = 1.0) -> tuple[float, Answer]:
    """`timed` for a peer, on one thread or on two, whichever is faster. Often that is one."""
    found = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            found.append(timed(run, budget / 2))
    return min(found, key=lambda pair: pair[0])


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def versus(work: str, ours: float, peer: str, theirs: float) -> Line:
    ratio = theirs / ours
    return Line(
        work, duration(ours), f"{peer}, {duration(theirs)}", f"{ratio:.{1 if ratio > 0.1 else 2}f}×"
    )
