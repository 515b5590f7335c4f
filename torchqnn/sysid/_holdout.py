"""Judging models by free runs on blocks of the training data that they were not fitted to."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchqnn._errors import InputError
from torchqnn.sysid._free_run import free_run, has_diverged
from torchqnn.sysid._recordings import Recordings, Runs
from torchqnn.sysid._structure import Structure

# From this many rows on, the last quarter is evidence enough. A shorter record gives up each block in turn.
LONG_RECORD = 6000
_BLOCKS = 6
_STRESS = 1.2


class Fold(NamedTuple):
    """The rows to fit, and the runs on which to score that fit."""

    train: Tensor
    runs: Runs


class Holdout:
    """Contiguous blocks of the record, in time order. Every candidate is scored on the same samples.

    Args:
        recordings: The scaled signals.
        history: The longest lag of any candidate.
        horizon: The most steps of one run.
    """

    def __init__(self, recordings: Recordings, history: int, horizon: int) -> None:
        self.recordings, self.history, self.horizon = recordings, history, horizon
        self.rows = rows = recordings.rows(history)
        if len(rows) < 2 * _BLOCKS:
            raise InputError(
                f"Only {len(rows)} samples have the {history} earlier ones that the lags need, which is too few "
                "to hold any out. Record more, or give numbers for the lags and beta and leave refine off."
            )
        self.is_long = len(rows) >= LONG_RECORD
        count = 4 if self.is_long else _BLOCKS
        block = torch.arange(len(rows)) * count // len(rows)
        self.folds = [
            Fold(rows[block != index], recordings.runs(rows[block == index], history, horizon))
            for index in range(count - 1 if self.is_long else 0, count)
        ]

    def penalties(self, forms: Tensor, structure: Structure) -> Tensor:
        """A factor (models,) on the hold-out error of models that were fitted to the whole record.

        It is infinite for a model that diverges on the record. One that diverges when the inputs are a fifth
        larger is fragile, but the plant may be so too, so it can still win by being much more accurate.
        """
        runs = self.recordings.runs(self.rows, self.history, self.horizon)
        louder = runs.windows.clone()
        louder[..., self.recordings.num_outputs :] *= _STRESS
        diverges = run_errors(forms, structure, runs).isinf()
        fragile = run_errors(forms, structure, runs._replace(windows=louder)).isinf()
        return torch.where(diverges, math.inf, torch.where(fragile, 1.5, 1.0)).double()


def run_errors(forms: Tensor, structure: Structure, runs: Runs) -> Tensor:
    """The RMS free-run error (models,) of `forms` (models, outputs, k + 1, k + 1); infinite on divergence."""
    simulated = free_run(forms, structure, runs.windows[None], runs.history)
    diverged = (has_diverged(simulated) & runs.scored).flatten(1).any(dim=1)
    errors = (simulated - runs.windows[:, runs.history :, : forms.shape[1]])[:, runs.scored]
    return errors.square().mean(dim=(1, 2)).sqrt().masked_fill(diverged, math.inf)
