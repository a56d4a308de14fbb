"""Telling the extension of forks, and of threadpoolctl's limits. Importing this sets both up."""

from __future__ import annotations

import os
from typing import Any

import threadpoolctl

from . import _core


class ThreadController(threadpoolctl.LibController):  # type: ignore[misc]
    """Listed under OpenMP, whose limits scikit-learn's own parallel loops follow too."""

    user_api = "openmp"
    internal_api = "scors_rs"
    filename_prefixes = (os.path.basename(_core.__file__).lower(),)
    check_symbols = ("PyInit__core",)

    dynlib: Any

    def set_additional_attributes(self) -> None:
        # Other packages have a `_core` too. threadpoolctl drops a library without the symbol.
        if os.path.realpath(self.filepath) != os.path.realpath(_core.__file__):
            self.dynlib = None

    def get_num_threads(self) -> int:
        return _core.thread_limit()

    def set_num_threads(self, num_threads: int) -> None:
        _core.set_thread_limit(max(num_threads, 0))

    def get_version(self) -> str:
        return _core.version()


threadpoolctl.register(ThreadController)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_core.before_fork,
        after_in_parent=_core.after_fork_in_parent,
        after_in_child=_core.after_fork_in_child,
    )
