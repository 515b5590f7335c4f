"""From a user's table to the inputs and targets of a fit, with a record of every choice made on the way."""

import argparse
import unicodedata
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchqnn._errors import InputError
from torchqnn.data._columns import (
    as_numbers,
    complete_rows,
    describe_missing,
    find_columns,
    list_names,
    take_columns,
)
from torchqnn.data._encoding import as_label, is_text
from torchqnn.data._roles import reason_to_leave_out

_MIN_ROWS = 5
_MOST_CLASS_CODES = 20
_MOST_CLASSES = 100


@dataclass(frozen=True)
class Dataset:
    """Checked inputs `x` and targets `y`, the `task` with the `reason` for it, and what was left out."""

    x: pd.DataFrame
    y: pd.DataFrame
    task: str
    reason: str
    left_out: dict[str, str]
    dropped_rows: list[int]
    notes: list[str]

    @property
    def categories(self) -> dict[str, list[str]]:
        """The categories of each input column that has them."""
        return {
            name: list(column.cat.categories) for name, column in self.x.select_dtypes("category").items()
        }


def prepare(table: pd.DataFrame, args: argparse.Namespace) -> Dataset:
    """Choose and check the columns that the arguments of `fit` ask for."""
    targets, categorical = find_columns(table, args.target), find_columns(table, args.categorical)
    inputs, left_out = _choose_inputs(table, targets, categorical, args)
    chosen = take_columns(table, inputs + targets)
    complete = usable_rows(chosen, drop_missing=args.drop_missing)
    notes = list(table.attrs["notes"])
    if dropped := chosen.index.difference(complete.index).tolist():
        notes.append(f"Dropped {len(dropped):,} of {len(chosen):,} rows for {describe_missing(chosen)}.")
    if len(complete) < _MIN_ROWS:
        raise InputError(f"The table has {len(complete)} usable rows. A fit needs at least {_MIN_ROWS}.")

    x = pd.DataFrame({name: _input_column(complete[name], name in categorical) for name in inputs})
    task, reason = (args.task, "as asked") if args.task else _infer_task(complete[targets], categorical)
    y = _labels(complete[targets]) if task == "classification" else _numbers(complete[targets])
    for _, column in (*x.items(), *y.items()):
        notes += _look_alike_notes(column)
    return Dataset(x, y, task, reason, left_out, dropped, notes)


def usable_rows(table: pd.DataFrame, *, drop_missing: bool) -> pd.DataFrame:
    """Return the rows without a missing cell, if that is all of them or the user asked for it."""
    advice = "Fill them in, or pass --drop-missing to leave those rows out"
    return complete_rows(table, drop_missing=drop_missing, advice=advice)


def _choose_inputs(
    table: pd.DataFrame, targets: list[str], categorical: list[str], args: argparse.Namespace
) -> tuple[list[str], dict[str, str]]:
    named, ignored = find_columns(table, args.input), find_columns(table, args.ignore)
    if both := [name for name in named if name in targets]:
        raise InputError(f"Column {both[0]!r} is both an input and a target. Take it out of --input.")
    left_out = {}
    for name in table.columns.drop(targets):
        if name in ignored or (named and name not in named):
            left_out[name] = "as asked"
        elif not named and name not in categorical and (reason := reason_to_leave_out(table[name])):
            left_out[name] = reason
    inputs = [name for name in named or table.columns.drop(targets) if name not in left_out]
    if not inputs:
        found = (
            ", ".join(f"{name!r}: {reason}" for name, reason in left_out.items()) or "it has no other column"
        )
        raise InputError(f"The table has no input to learn from ({found}). Check --input and --separator.")
    return inputs, left_out


def _input_column(column: pd.Series, categorical: bool) -> pd.Series:
    if categorical or is_text(column):
        # Declared categories stay known to the model even when a rare one falls among the held-out rows.
        return column.map(as_label).astype("category")
    return as_numbers(column, "Correct the cell, or name the column in --categorical or --ignore")


def _look_alike_notes(column: pd.Series) -> list[str]:
    """Oslo and OSLO are one city, but AA and Aa are two genotypes: only the user can tell."""
    if pd.api.types.is_numeric_dtype(column):
        return []
    spellings = defaultdict(list)
    for label in column.unique():
        spellings[unicodedata.normalize("NFKC", label).casefold().rstrip(".")].append(label)
    return [
        f"Column {column.name!r} has {list_names(labels)} as different values. "
        "Spell them alike if they are one."
        for labels in spellings.values()
        if len(labels) > 1
    ]


def _infer_task(targets: pd.DataFrame, categorical: list[str]) -> tuple[str, str]:
    name, column = next(iter(targets.items()))
    if targets.shape[1] > 1:
        return "regression", "there are several targets"
    if name in categorical or is_text(column):
        return "classification", f"{name} holds labels"
    values = np.unique(_numbers(targets))
    if len(values) == 2:
        return "classification", f"{name} has two values"
    are_codes = values[0] in (0, 1) and (np.diff(values) == 1).all()
    if are_codes and len(values) <= min(_MOST_CLASS_CODES, len(column) / 3):
        return "classification", f"{name} holds the codes {values[0]:g} to {values[-1]:g}"
    return "regression", f"{name} holds {len(values):,} different numbers"


def _numbers(targets: pd.DataFrame) -> pd.DataFrame:
    advice = "Correct the cell, or pass one target with --task classification"
    for _, column in targets.items():
        _require_variety(column)
    return pd.DataFrame({name: as_numbers(column, advice) for name, column in targets.items()})


def _labels(targets: pd.DataFrame) -> pd.DataFrame:
    if targets.shape[1] > 1:
        raise InputError(
            f"Classification takes one target, not {list_names(targets.columns)}. Fit each in turn."
        )
    column = targets.iloc[:, 0]
    _require_variety(column)
    if (count := column.nunique()) > min(_MOST_CLASSES, len(column) / 2):
        raise InputError(
            f"Target {column.name!r} has {count:,} different values in {len(column):,} rows, too many to be "
            f"classes (the limit is {_MOST_CLASSES}, with two rows a class). Check --target and --task."
        )
    whole = pd.api.types.is_float_dtype(column) and ((column % 1 == 0) & (column.abs() < 2**53)).all()
    return (column.astype(np.int64) if whole else column.map(as_label)).to_frame()


def _require_variety(column: pd.Series) -> None:
    if column.nunique() == 1:
        raise InputError(
            f"Target {column.name!r} is {as_label(column.iloc[0])} in every row. Check --target."
        )
