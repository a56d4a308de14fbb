"""What every task on a Dask worker does first: check the release, and read its partition."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from .. import _core
from .._input import chunks, dask_blocks
from .._input.chunks import Chunk
from .._input.roles import Roles

# The package's version, and the number of its saved format.
Release: TypeAlias = tuple[str, int]


def _release_finder() -> Callable[[], Release]:
    # A nested function travels as code, not by name, so a release without this file can run it.
    def release() -> Release:
        from scors_rs import _core
        from scors_rs._estimators import saving

        return _core.version(), saving.FORMAT

    return release


release = _release_finder()


def _refuse_other(own: Release, found: Release, worker: str) -> None:
    if tuple(found) != tuple(own):
        raise ValueError(
            f"{worker} has scors-rs version {found[0]} (format {found[1]}), and the client has "
            f"{own[0]} (format {own[1]}); install the same release on every worker"
        )


def check_all() -> None:
    """Asks a cluster's workers before any task is sent, which another release might misread."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    if isinstance(client, distributed.Client):
        # A worker that is dying gives no answer, and its tasks go to others.
        for address, found in client.run(release, on_error="ignore").items():
            _refuse_other(release(), found, f"the Dask worker at {address}")


def scheduling(threads: int | None) -> dict[str, int]:
    """The options of `dask.compute` that hold a local scheduler to `n_jobs`."""
    return {} if threads is None else {"num_workers": _core.thread_count(threads)}


@contextmanager
def reading(
    client: Release, index: int, part: tuple[Any, ...], doubts: list[str], roles: Roles
) -> Iterator[Chunk]:
    """Partition `index` as a chunk. Errors about its rows, here or in the block, name it."""
    # A worker may have joined since `check_all`.
    _refuse_other(client, release(), "a Dask worker")
    X, *others = part
    with chunks.located(f"partition {index}"):
        X = dask_blocks.partition(X)
        yield chunks.read(X, *others, empty_ok=True, doubts=doubts, roles=roles)
