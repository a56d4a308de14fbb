"""What the Monte Carlo studies share: their command line, threads, and output."""

import argparse
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

Job = TypeVar("Job")
Answer = TypeVar("Answer")


class Study:
    def __init__(self, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="tiny sizes, for a few seconds")
        parser.add_argument("--out", type=Path, default=Path(), help="the folder for pictures")
        arguments = parser.parse_args()
        self.quick: bool = arguments.quick
        self.out: Path = arguments.out

    def progress(self, items: Iterable[Job], label: str, total: int | None = None) -> Iterable[Job]:
        return tqdm(items, desc=label, total=total, disable=self.quick, leave=False)

    def map(self, work: Callable[[Job], Answer], jobs: Sequence[Job], label: str) -> list[Answer]:
        """One job on each core, which works because NumPy and the solvers release the GIL."""
        with threadpool_limits(1), ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            return list(self.progress(pool.map(work, jobs), label, len(jobs)))

    def save(self, figure: Figure, name: str) -> None:
        self.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / f"{name}.png", dpi=90)


def band(ax: Axes, x: Any, runs: np.ndarray, middle: np.ndarray, style: str, label: str) -> None:
    """A curve on logarithmic axes, in a band that holds the middle 80% of the `runs`."""
    (line,) = ax.loglog(x, middle, style, label=label)
    low, high = np.quantile(runs, [0.1, 0.9], axis=0)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(row) + " |")
    print()
