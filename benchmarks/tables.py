"""Real tables, raw and in their own order: from PyPI packages, or from a folder."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from case import Case
from sklearn import datasets

RECIPES = tomllib.loads(Path(__file__).with_name("tables.toml").read_text())


def from_frame(name: str, frame: pd.DataFrame, recipe: dict[str, Any]) -> Case:
    """Drops incomplete rows, and encodes text. A classifier gets scikit-learn's C = 1."""
    target = recipe.get("target", frame.columns[-1])
    columns = recipe.get("columns", [column for column in frame if column != target])
    frame = frame.dropna(subset=[*columns, target])
    y = frame[target] > recipe["above"] if "above" in recipe else frame[target]
    labels = "logistic" if y.nunique() == 2 else "softmax"
    numeric = pd.api.types.is_numeric_dtype(y) and y.nunique() > 2
    family = recipe.get("family", "gaussian" if numeric else labels)
    features = frame[columns].astype(dict.fromkeys(recipe.get("categories", []), str))
    X = np.ascontiguousarray(pd.get_dummies(features, drop_first=True).to_numpy(float))
    case = Case(f"{name} {X.shape[0]} × {X.shape[1]} {family}", family, X, y.to_numpy())
    if case.is_classifier:
        case.y, case.l2 = np.unique(case.y, return_inverse=True)[1], 1 / len(X)
    if "exposure" in recipe:
        case.offset = np.log(frame[recipe["exposure"]].to_numpy())
    case.y = case.y.astype(float)
    return case


def packaged() -> list[Case]:
    frames = {name: getattr(sm.datasets, name).load_pandas().data for name in ("randhie", "fair")}
    for name in ("breast_cancer", "digits"):
        frames[name] = getattr(datasets, f"load_{name}")(as_frame=True).frame
    return [from_frame(name, frame, RECIPES.get(name, {})) for name, frame in frames.items()]


def stem(path: Path) -> str:
    return path.name.split(".")[0]


def dense_in(folder: Path) -> list[Case]:
    paths = sorted([*folder.glob("*.csv"), *folder.glob("*.csv.gz")])
    return [from_frame(stem(p), pd.read_csv(p), RECIPES.get(stem(p), {})) for p in paths]


def sparse_in(folder: Path) -> list[Case]:
    """LIBSVM files with two classes."""
    cases = []
    for path in sorted([*folder.glob("*.svm"), *folder.glob("*.svm.gz")]):
        X, y = datasets.load_svmlight_file(str(path))
        # Several peers take no others.
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
        name = f"{stem(path)} {X.shape[0]} × {X.shape[1]}"
        cases.append(Case(name, "logistic", X, 1.0 * (y == y.max()), l2=1 / len(y)))
    return cases
