"""Text columns that look like slips in typing are warned of, once, and ordinary codes are not."""

import numpy as np
import pandas as pd
import pytest
import scors_rs as sr
from routes import every_route, fit_by

ROWS = 300
Y = np.random.default_rng(0).normal(size=ROWS)


def frame(levels):
    """Sorted, so that every chunk brings new levels."""
    return pd.DataFrame(
        {"c": np.array(levels, dtype=object)[np.arange(ROWS) * len(levels) // ROWS]}
    )


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["1,5", "2,25", "-3"], "numbers as text, such as '1,5'"),
        (["1", "2", "3", "ten"], "numbers as text, such as '1', beside 'ten'"),
        ([1.5, 2, "n/a"], "numbers as text.*'n/a'"),
        (["$1,200.50", "12%", "1e-3"], "numbers as text"),
        (["2024-01-31", "2024-02-01 12:00"], "dates as text, such as '2024-01-31'"),
        (["31/01/2024", "1 Feb 2024", "Feb 2, 2024"], "dates as text"),
        (["Bern", "Basel", "BERN "], "case or spaces, such as 'Bern' and 'BERN '"),
        ([f"id{row}" for row in range(280)], "280 levels in 300 rows, such as 'id0'"),
    ],
)
def test_a_slip_is_named_with_an_example_unless_it_is_meant(levels, message):
    with pytest.warns(sr.DataWarning, match=f"column 'c' of X .*{message}"):
        sr.GLMRegressor().fit(frame(levels), Y)
    for option in ("categorical", "absorb"):
        model = sr.GLMRegressor(**{option: ["c"]}).fit(frame(levels).assign(x=Y), Y)
        assert model.coef_[-1] == pytest.approx(1)


@every_route
def test_a_slip_is_warned_of_once(route):
    with pytest.warns(sr.DataWarning, match="numbers as text") as caught:
        fit_by(route, sr.GLMRegressor(), frame([f"{k},5" for k in range(12)]), Y).predict(
            frame(["1,5"])
        )
    assert len(caught) == 1


@pytest.mark.parametrize(
    "X",
    [
        frame(["A1", "R11", "B2"]),
        frame(["TPL", "TPL+", "TPL++"]),
        frame(["0", "1", "2", "3+"]),
        frame(["18-25", "26-35", "1st-4th", "9th"]),
        frame(["01", "02", "10", "2A"]),
        frame(["2", "4", "more"]),
        frame(["1", "2", "3"]).astype("category"),
        pd.DataFrame({"c": list("abcdefa")}),
    ],
)
def test_ordinary_codes_and_small_tables_are_no_slip(X):
    assert len(sr.GLMRegressor().fit(X, Y[: len(X)]).coef_) == X.c.nunique() - 1
