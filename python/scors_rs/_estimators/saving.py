"""An estimator's pickled form: its attributes, a format version, and its stream as bytes."""

from __future__ import annotations

from typing import Any

from .. import _core
from .._input.coding import Coding
from .._options import Forgetting

# Formats 1 and 2 differ only in the bytes of the stream, which the crate reads in either.
FORMAT = 2


def pack(attributes: dict[str, Any]) -> dict[str, Any]:
    state = {**attributes, "_format": FORMAT}
    if "_stream" in state:
        state["_stream"] = state["_stream"].to_bytes()
    if "_coding" in state:
        state["_coding"] = state["_coding"].saved()
    return state


def unpack(state: dict[str, Any]) -> dict[str, Any]:
    attributes = dict(state)
    version = attributes.pop("_format", None)
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(
            f"the saved estimator has format version {version}, which is newer than this "
            f"release's {FORMAT}; upgrade scors-rs"
        )
    if version not in (1, FORMAT) or not isinstance(attributes.get("_stream", b""), bytes):
        raise ValueError("the saved estimator is corrupt; restore a copy, or fit again")
    if "_stream" in attributes:
        forgets = isinstance(attributes.get("_fitted_stream"), Forgetting)
        kind = _core.Forgetting if forgets else _core.Stream
        attributes["_stream"] = kind.from_bytes(attributes["_stream"])
    if "_coding" in attributes:
        attributes["_coding"] = Coding.from_saved(attributes["_coding"])
    return attributes
