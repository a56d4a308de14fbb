"""The rows behind the saved models in `fixtures`, which store a recipe in place of their data."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
import scors_rs as sr
from simulate import estimator, floors, respond

LATER_ROWS = 6000
"""Rows to go on with: enough to complete a first block."""
LABELS = np.array(["high", "low", "middle"])


class Recipe(NamedTuple):
    family: object
    route: str
    """How the first `n` rows are fitted: "none", "stream", "fit", "batches" or "fit+stream"."""
    n: int
    d: int = 3
    traits: str = ""
    """Any of "sparse", "frame", "text", "weights", "offset", "rare" and "read"."""
    options: tuple = ()

    def new(self):
        return estimator(self.family, **dict(self.options))

    def rows(self):
        """X, y, weights and offsets. Unlike a Generator's, RandomState's draws never change."""
        rng, n, d = np.random.RandomState(self.n + self.d), self.n + LATER_ROWS, self.d
        active = min(d, 5)
        # Values on a coarse grid keep the rows that a stream holds small on disk.
        X = np.round(4 * rng.normal(size=(n, active))) / 4
        if "rare" in self.traits:
            X[:, -1] = rng.random(n) < 0.002
        z = X @ np.linspace(0.6, -0.4, active) - 0.3
        if d > active:
            columns, signs = rng.randint(d - active, size=n), 2.0 * rng.randint(2, size=n) - 1
            wide = sp.csr_array((signs, columns, np.arange(n + 1)), shape=(n, d - active))
            X = sp.hstack([sp.csr_array(X), wide], format="csr")
        weights = rng.randint(4, size=n) / 2 if "weights" in self.traits else None
        offset = rng.randint(-2, 3, size=n) / 4 if "offset" in self.traits else None
        y = respond(self.family, z if offset is None else z + offset, rng)
        if offset is not None and self.family == "softmax":
            offset = np.outer(offset, [1, 0, -1])
        X = sp.csr_array(X)
        return X if "sparse" in self.traits else X.toarray(), np.ceil(64 * y) / 64, weights, offset

    def batch(self, start, stop):
        """Those rows in the containers that the model is given."""
        X, y, weights, offset = (None if a is None else a[start:stop] for a in self.rows())
        if "frame" in self.traits:
            X = pd.DataFrame(X, columns=[f"column {j}" for j in range(self.d)])
        return X, LABELS[y.astype(int)] if "text" in self.traits else y, weights, offset

    def feed(self, model, start, stop):
        X, y, weights, offset = self.batch(start, stop)
        declared = {}
        if isinstance(model, sr.GLMClassifier):
            declared["classes"] = np.unique(self.batch(0, None)[1])
        return model.partial_fit(X, y, sample_weight=weights, offset=offset, **declared)

    def exact(self):
        return self.new().fit(*self.batch(0, None))

    def gap(self, model):
        """How far a model is from the exact fit of all the rows, in noise floors."""
        X, y, weights, offset = self.rows()
        l1, l2 = model.alpha * model.l1_ratio, model.alpha * (1 - model.l1_ratio)
        options = {"sample_weight": weights, "offset": offset, "l1": l1, "l2": l2}
        return floors(model, self.exact(), X, y, self.family, **options)
