"""From the text of cells to typed columns: numbers as people write them, missing values, text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from torchqnn._errors import InputError

_NOT_AVAILABLE = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "?"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
)
# Among words these are ordinary values ("none" is a kind of roof); among numbers they are gaps.
_NOT_A_NUMBER = _NOT_AVAILABLE | {"none", "-", "--", "\u2013", "\u2014", "."}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    grouped = (
        rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    )
    return re.compile(
        r"(?P<sign>[+-]?)(?P<prefix>[$\u20ac\u00a3\u00a5\u20b9] ?)?(?P<inner_sign>(?<![+-])-)?"
        rf"(?P<digits>(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?P<exponent>[eE][+-]?\d+|[dD][+-]\d+)?"
        r"(?P<suffix> ?[%$\u20ac\u00a3\u00a5\u20b9])?"
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_EITHER_MARK = re.compile(r"\D*[1-9]\d{0,2}[.,]\d{3}\D*")
_UNIT = re.compile(r"(?<=\d)(\s[^\d\s]\S*|[^\d\s.,]{2,}\d?)$")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def tidy(cell: str) -> str:
    """Trim a cell and give its accents one spelling."""
    return (
        cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()
    )


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of a cell written with the given decimal mark, or None if it is not a number."""
    if not cell.isascii():
        if any(unicodedata.category(character) == "No" for character in cell):
            return None  # NFKC would turn a superscript into one more digit
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    match = _NUMBER[decimal].fullmatch(cell)
    if match is None:
        return float(cell) if _INFINITY.fullmatch(cell) else None
    digits = re.sub(rf"[^\d{decimal}]", "", match["digits"]).replace(",", ".")
    exponent = "e" + match["exponent"][1:] if match["exponent"] else ""
    value = float(digits + exponent)
    if match["suffix"] and match["suffix"].endswith("%"):
        value /= 100
    return -value if match["sign"] == "-" or match["inner_sign"] else value


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_gap(cell: str) -> bool:
    """Whether a cell would count as missing in a column of numbers."""
    return cell.lower() in _NOT_A_NUMBER


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor a gap."""
    return not is_gap(cell) and not is_number(cell)


def shown_decimal_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark that most of the telling cells use. 12,5 tells; 12 and 1,234 do not."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        if ("." in cell or "," in cell) and not _EITHER_MARK.fullmatch(cell):
            for mark in votes:
                votes[mark] += parse_number(cell, mark) is not None
            if max(votes.values()) >= 50:
                break
    if not any(votes.values()):
        return None
    return "." if votes["."] >= votes[","] else ","


def typed_table(
    names: Sequence[str],
    columns: Sequence[Sequence[str]],
    rows: Sequence[int],
    *,
    decimal: str | None,
    point_is_usual: bool,
) -> pd.DataFrame:
    """Type each column, deciding its decimal mark from its own cells first and from the other columns next.

    Args:
        names: The name of each column.
        columns: The tidied cells of each column.
        rows: The row of the file that each cell came from.
        decimal: The decimal mark, if the user gave one.
        point_is_usual: Whether 1.234 may be read as a fraction when nothing in the file says otherwise.
    """
    columns = [_without_unit(cells) for cells in columns]
    marks = [decimal or shown_decimal_mark(cells) for cells in columns]
    shown = set(marks) - {None}
    typed = {}
    for name, cells, mark in zip(names, columns, marks, strict=True):
        if mark is None and len(shown) == 1:
            (mark,) = shown
        if mark is None:
            _refuse_either_mark(name, cells, rows, allow_point=point_is_usual and not shown)
        typed[name] = _typed_column(cells, mark or ".")
    table = pd.DataFrame(typed).set_axis(pd.Index(rows, name="row"))
    if codes := {
        name: "\n".join(cells) for name, cells in zip(names, columns, strict=True) if are_codes(cells)
    }:
        table.attrs["codes"] = codes  # one string a column, because pandas deep-copies attrs at every step
    return table


def _without_unit(cells: Sequence[str]) -> Sequence[str]:
    """The cells less a unit that they all end in, as in "12 kg". Other columns stay as they are."""
    first = next((cell for cell in cells if not is_gap(cell)), "")
    if (unit := _UNIT.search(first)) is None or is_number(first):
        return cells
    bare = [cell.removesuffix(unit[0].strip()).strip() for cell in cells]
    return bare if all(is_gap(cell) or is_number(cell) for cell in bare) else cells


def are_codes(cells: Sequence[str]) -> bool:
    """Whether the cells are digits that a float cannot give back, such as 007 or a 17-digit serial number."""
    digits = all(cell.isdecimal() for cell in cells if cell)
    return digits and any(len(cell) > 15 or (len(cell) > 1 and cell[0] == "0") for cell in cells)


def _refuse_either_mark(name: str, cells: Sequence[str], rows: Sequence[int], *, allow_point: bool) -> None:
    for row, cell in zip(rows, cells, strict=True):
        doubtful = "," in cell or ("." in cell and not allow_point)
        if doubtful and _EITHER_MARK.fullmatch(cell) and is_number(cell):
            raise InputError(
                f"row {row}, column {name!r}: {cell!r} could be {parse_number(cell, '.'):g} or "
                f"{parse_number(cell, ','):g}. Say with --decimal whether the decimal mark is '.' or ','"
            )


def _typed_column(cells: Sequence[str], decimal: str) -> np.ndarray | pd.Series:
    """Floats if every cell is a number or a gap, text if words dominate, and otherwise a mixture."""
    # float() would read 2024_01 as a number, and a thousands point as a decimal one.
    if not re.search("_" if decimal == "." else "[_.]", "".join(cells)):
        with suppress(ValueError):
            return np.array([cell.replace(decimal, ".") for cell in cells], dtype=np.float64)
    values = {cell: np.nan if is_gap(cell) else parse_number(cell, decimal) for cell in set(cells)}
    words = sum(values[cell] is None for cell in cells)
    if words == 0:
        return np.array([values[cell] for cell in cells], dtype=np.float64)
    if words <= sum(not is_gap(cell) for cell in cells) - words:
        return pd.Series([cell if values[cell] is None else values[cell] for cell in cells], dtype=object)
    missing = {cell for cell in values if cell.lower() in _NOT_AVAILABLE}
    if all(re.fullmatch("[A-Z]{2,4}", cell) for cell in values.keys() - missing):
        missing.discard("NA")  # among codes such as EU and US it is a place
    return pd.Series([None if cell in missing else cell for cell in cells])
