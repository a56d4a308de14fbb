"""Text columns that were probably not meant as factors, or not with these levels."""

from __future__ import annotations

import re
from typing import Any

from .levels import Levels

# With a sign, a currency, grouped digits, a decimal comma or a percent sign. A leading zero, as in
# "007", marks a code.
_NUMBER = re.compile(
    r"[-+−]?[$€£¥]? ?(?!0\d)(\d+([,.'\s]\d{3})*([.,]\d*)?|[.,]\d+)(e[-+]?\d+)? ?[%$€£]?", re.I
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ T]\d.*)?",
    re.I,
)
_DIGIT = re.compile(r"\d")
_MISSING = frozenset({"", "-", ".", "?", "missing", "n/a", "na", "nan", "none", "null", "unknown"})

# The share of the levels with digits that must be numbers, so that "1", "2", "3+" are a factor.
_MOSTLY = 0.9
# Whether the levels are numbers or dates shows in a sample of this size.
_LEVELS_SAMPLED = 1000
# Levels for each row, above which most levels have a single row.
_NEARLY_ONE_A_ROW = 0.8
# In fewer rows than this, any factor may have nearly a level a row.
SMALL_TABLE = 20
# A stream's first rows are mostly new levels, even if the levels are only some hundreds.
SHORT_STREAM = 1000


def find(levels: Levels, rows: int, small: int) -> str | None:
    """What looks wrong with a factor of this many rows, and the remedy; or None."""
    if levels.values.dtype != object:
        return None
    values = levels.values.tolist()
    text = [value for value in values if isinstance(value, str)]
    if not text:
        return None
    # To declare categories is to say that they are neither numbers nor dates.
    typed = _typed_as_text(values) if levels.declared is None else None
    if slip := typed or _respelt(text):
        return slip
    if rows >= small and len(values) > _NEARLY_ONE_A_ROW * rows:
        return (
            f"has {len(values)} levels in {rows} rows, such as {text[0]!r}, and looks like an "
            "identifier; drop it"
        )
    return None


def _typed_as_text(values: list[Any]) -> str | None:
    sample = [str(value).strip() for value in values[:: 1 + len(values) // _LEVELS_SAMPLED]]
    with_digits = list(filter(_DIGIT.search, sample))
    words = [value for value in sample if not _DIGIT.search(value)]
    # Marks for a missing value aside, a few stray words are allowed.
    if len(with_digits) <= max(1, 2 * sum(word.lower() not in _MISSING for word in words)):
        return None
    for pattern, what, remedy in (
        (_DATE, "dates", "convert it to a number, such as the days since a fixed date"),
        (_NUMBER, "numbers", "convert it to numbers"),
    ):
        found = list(filter(pattern.fullmatch, with_digits))
        if len(found) >= _MOSTLY * len(with_digits):
            stray = f", beside {words[0]!r}" if words else ""
            return (
                f"holds {what} as text, such as {found[0]!r}{stray}, and is fitted as a factor "
                f"with {len(values)} levels; {remedy}"
            )
    return None


def _respelt(text: list[str]) -> str | None:
    spellings: dict[str, str] = {}
    for value in text:
        other = spellings.setdefault("".join(value.split()).casefold(), value)
        if other != value:
            return (
                f"has levels that differ only in case or spaces, such as {other!r} and {value!r}; "
                "spell them alike"
            )
    return None
