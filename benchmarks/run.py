"""Times scors-rs beside its peers, and prints a Markdown table. Run it on an idle machine."""

import argparse
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path

from measure import Line

SUITES = [
    "steps",
    "streams",
    "order",
    "r-tables",
    "large",
    "real",
    "sparse",
    "lasso",
    "factors",
    "paths",
    "resources",
    "frontier",
]
PEERS = [
    "scikit-learn",
    "glum",
    "skglm",
    "river",
    "vowpalwabbit",
    "numba",
    "python-glmnet",
    "fereg",
    "pyfixest",
]


def suites(
    rows: int, folder: Path | None, picture: Path
) -> dict[str, Callable[[], Iterator[Line]]]:
    # Imported here, so that the processes which measure memory load none of the peers.
    import exact
    import factors
    import frontier
    import paths
    import r_tables
    import resources
    import steps
    import streams
    import tables
    from case import Case, documents, few_signals, ill_conditioned

    @cache
    def large() -> Case:
        return ill_conditioned(rows, 100)

    def real() -> list[Case]:
        found = tables.dense_in(folder) if folder else tables.packaged()
        return [case for case in found if case.dim <= exact.MOST_FOR_HESSIAN]

    files = tables.sparse_in(folder) if folder else []

    def sparse() -> Iterator[Line]:
        yield from exact.compare("sparse L2", files)
        for n in (rows // 50, rows // 500):
            yield from exact.compare("L2", [replace(documents("logistic", n, 30_000), l2=1 / n)])

    def lasso(family: str) -> list[Case]:
        shapes = (rows // 20, 200), (rows // 1000, 5000)
        cases = [few_signals(family, *shape) for shape in shapes]
        cases += [documents(family, rows // 50, 30_000)]
        cases += [replace(case, family=family) for case in files]
        return [case.with_lasso(share) for case in cases for share in (0.1, 0.01)]

    def both_lassos() -> Iterator[Line]:
        yield from exact.compare("lasso", lasso("gaussian"))
        yield from exact.compare("L1 logistic", lasso("logistic"))

    def both_streams() -> Iterator[Line]:
        yield from streams.one_pass(large())
        yield from streams.one_row(rows // 20)

    return {
        "steps": lambda: steps.compare(2 * rows),
        "streams": both_streams,
        "order": lambda: streams.in_file_order(real()),
        "r-tables": r_tables.compare,
        "large": lambda: exact.compare("`fit`", [large()]),
        "real": lambda: exact.compare("real", real()),
        "sparse": sparse,
        "lasso": both_lassos,
        "factors": lambda: factors.compare(rows),
        "paths": lambda: paths.compare(rows),
        "resources": lambda: resources.compare(large()),
        "frontier": lambda: frontier.draw(ill_conditioned(rows // 5, 100), picture),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--tables", type=Path, help="a folder of .csv and .svm files, or .gz")
    parser.add_argument("--rows", type=int, default=1_000_000, help="scales the simulated data")
    parser.add_argument("--picture", type=Path, default=Path("target/frontier.png"))
    arguments = parser.parse_args()
    if arguments.tables and not arguments.tables.is_dir():
        parser.error(f"--tables: {arguments.tables} is not a folder")
    arguments.picture.parent.mkdir(parents=True, exist_ok=True)
    known = suites(arguments.rows, arguments.tables, arguments.picture)

    # Peers are stopped early on purpose, and their accuracy is checked here.
    warnings.simplefilter("ignore")
    print(f"{os.cpu_count()} cores; " + ", ".join(f"{name} {version(name)}" for name in PEERS))
    print("", Line("Work", "Ours", "Against", "Ratio"), Line(*["---"] * 4), sep="\n")
    for name in arguments.only:
        for line in known[name]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
