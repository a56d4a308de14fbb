"""Fits a Parquet file several times larger than the memory that the process may use. Linux only."""

import argparse
import multiprocessing
import os
import re
import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scors_rs as sr

CAP, COLUMNS, BATCH = 500_000_000, 50, 10_000
SCALES = np.geomspace(0.01, 1000, COLUMNS)
TRUTH = np.linspace(-0.3, 0.3, COLUMNS) / SCALES


def write(path: Path, batches: int) -> None:
    rng, names = np.random.default_rng(0), [*(f"x{j}" for j in range(COLUMNS)), "y"]
    schema = pa.schema([(name, pa.float64()) for name in names])
    with pq.ParquetWriter(path, schema, compression="none", use_dictionary=False) as writer:
        for _ in range(batches):
            columns = rng.normal(size=(COLUMNS, BATCH)) * SCALES[:, None]
            y = 1.0 * (TRUTH @ columns > rng.logistic(size=BATCH))
            writer.write_table(pa.table([*columns, y], schema=schema))


def peak_megabytes() -> int:
    return (
        1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) // 10**6
    )


def fit_under_the_cap(path: Path) -> str:
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    model = sr.GLMClassifier(covariance="model", n_jobs=2)
    passes, start, imports = 0, time.perf_counter(), peak_megabytes()

    def source() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        nonlocal passes
        passes += 1
        # Buffering ahead would keep what has been read.
        for batch in pq.ParquetFile(path, pre_buffer=False).iter_batches(BATCH, use_threads=False):
            table = batch.to_tensor(row_major=False).to_numpy()
            yield table[:, :-1], table[:, -1]

    low, high = model.fit_batches(source).conf_int()[1:].T
    return (
        f"{model.n_samples_seen_} rows in {passes} passes and {time.perf_counter() - start:.0f} s. "
        f"File {path.stat().st_size / 1e6:.0f} MB, cap {CAP / 1e6:.0f} MB "
        f"and peak {peak_megabytes()} MB, of which {imports} MB are imports. "
        f"{np.sum((low < TRUTH) & (high > TRUTH))} of {COLUMNS} intervals hold the truth."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small file, for a few seconds")
    batches = 15 if parser.parse_args().quick else 800
    # The cap counts reserved memory too, of which Arrow's own allocator and BLAS take much.
    os.environ.update(ARROW_DEFAULT_MEMORY_POOL="system", OPENBLAS_NUM_THREADS="1")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.parquet"
        write(path, batches)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(fit_under_the_cap, (path,)))
