"""Choosing a plant's signals from a table, for `identify` and `simulate`."""

from __future__ import annotations

import argparse
import itertools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from torchqnn._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

ROWS_HELP = "counted from 0 with the end left out, such as :700 or 700:"


def add_columns(parser: argparse._ActionsContainer, flag: str, text: str, *, required: bool = False) -> None:
    """Add an option that takes one or more columns."""
    parser.add_argument(flag, nargs="+", action="extend", metavar="COL", required=required, help=text)


def span(text: str) -> slice:
    """Read a range of rows such as 100:700."""
    if not (found := re.fullmatch(r"(\d*):(\d*)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range such as 100:700, :700 or 700:")
    return slice(*(int(end) if end else None for end in found.groups()))


class Record(NamedTuple):
    """Inputs `u`, outputs `y`, and `notes` for the report."""

    u: pd.DataFrame
    y: pd.DataFrame
    notes: list[str]


def record_in(
    path: str, table: pd.DataFrame, inputs: Sequence[str], outputs: Sequence[str], rows: slice | None
) -> Record:
    """The signals in a table, with NaN in their gaps."""
    from torchqnn.data._columns import as_numbers, find_columns, take_columns

    try:
        split, names = len(find_columns(table, inputs)), find_columns(table, [*inputs, *outputs])
        chosen = take_columns(table, names)
        # With a column of times or anything else, a lost sample would not leave its whole row empty.
        chosen = _with_empty_rows(chosen) if len(names) == table.shape[1] else chosen
        signals = chosen.iloc[rows or slice(None)]
        if len(signals) == 0 or (rows and (rows.stop or 0) > len(chosen)):
            raise InputError(f"The range of rows is empty or too long: the file has {len(chosen)} samples.")
        signals = signals.apply(as_numbers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    notes = list(table.attrs.get("notes", []))
    if missing := int(signals.isna().any(axis=1).sum()):
        first = signals.isna().any(axis=1).idxmax()
        notes.append(
            f"{missing} of the {len(signals)} samples in {path} have a missing cell, from row {first}."
        )
    return Record(signals.iloc[:, :split], signals.iloc[:, split:], notes)


def _with_empty_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Put back, as gaps, the rows of empty cells between samples. Blank lines and double spacing are none."""
    numbers, blank = table.index.tolist(), table.attrs.get("blank_lines", [])
    spacing = min((later - earlier for earlier, later in itertools.pairwise(numbers)), default=1)
    skipped = (range(earlier + spacing, later, spacing) for earlier, later in itertools.pairwise(numbers))
    return table.reindex(sorted({*numbers, *set().union(*skipped).difference(blank)}))
