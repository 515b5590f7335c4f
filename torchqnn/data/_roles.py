"""Which columns of a table say nothing about new rows, and should not be a model's inputs."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torchqnn.data._encoding import as_label, is_text

_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DAY = rf"""
    \d{{4}}[-/.年]\d\d?([-/.月]\d\d?日?)? | \d\d?[-/.]\ ?\d\d?[-/.]\ ?\d\d(\d\d)?
    | (\d\d?(st|nd|rd|th|\.)?[-\ ])?{_MONTH}[-\ ](\d\d?(st|nd|rd|th)?,?\ )?\d\d(\d\d)? | \d\d?[-\ ]{_MONTH}
"""
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?\s?([ap]\.?m\.?)?\s?(z|utc|gmt|[+-]\d\d(:?\d\d)?)?"
_DATE = re.compile(rf"([a-z]{{3,9}},?\ )?({_DAY})(,?[\st]{_TIME})? | {_TIME}", re.IGNORECASE | re.VERBOSE)
_KEY_WORDS = {"id", "uuid", "guid"}
_COUNTER_WORDS = {"index", "idx", "row", "no", "nr", "number", "key", "serial", "unnamed", "#"}
_DATE_WORDS = {"date", "datetime", "timestamp"}
_FEW_VALUES = 10


def reason_to_leave_out(column: pd.Series) -> str | None:
    """Return "empty", "constant", "date" or "identifier", or None for a column that can be an input."""
    values = column.dropna()
    if values.empty:
        return "empty"
    distinct = values.nunique()
    if distinct == 1:
        return "constant"
    words = re.findall(r"[^\W\d_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name)).lower())
    named_as_key = bool(_KEY_WORDS & set(words[:1] + words[-1:]))
    if is_text(values):
        if np.mean([bool(_DATE.fullmatch(as_label(value))) for value in values.iloc[:200]]) > 0.8:
            return "date"
        nearly_unique = distinct == len(values) or distinct > max(len(values) / 2, _FEW_VALUES)
        return "identifier" if nearly_unique or (named_as_key and distinct > _FEW_VALUES) else None

    numbers = pd.to_numeric(values, errors="coerce").dropna().to_numpy(dtype=np.float64)
    # Spreadsheets count days since 1900, so today's dates are above 10,000, like 20240131 and Unix times.
    if _DATE_WORDS & set(words[:1] + words[-1:]) and (numbers > 10_000).all():
        return "date"
    if (numbers != np.round(numbers)).any():
        return None  # an "ID" with fractions is an inner diameter or a drain current
    counts_rows = column.name == "column 1" and (np.diff(numbers) == 1).all()
    named_as_counter = bool(_COUNTER_WORDS & set(words[-1:])) and (np.diff(numbers) == 1).mean() > 0.5
    unique = distinct == len(values)
    if (named_as_key and (unique or distinct > _FEW_VALUES)) or (
        unique and (counts_rows or named_as_counter)
    ):
        return "identifier"
    return None
