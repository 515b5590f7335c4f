"""Choosing the structure, beta and the amount of refinement, all by free runs on the hold-out."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchqnn._errors import SolverError
from torchqnn._progress import progress_bar
from torchqnn.sysid._holdout import Holdout, run_errors
from torchqnn.sysid._refinement import PULLS, descend
from torchqnn.sysid._regression import Fit, Regression, Task
from torchqnn.sysid._screening import Space, handicapped, ranked, screen
from torchqnn.sysid._structure import Structure, num_terms

# Fractions of beta_max. The first gives the linear model, and the last plain least squares.
_FRACTIONS = (1.01, 3e-1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 0.0)
_MOST_FINALISTS = 4
# The budget for convex fits, in units of the cost of one problem with 231 terms (20 features).
_WORK = 14


@dataclass(frozen=True)
class Trial:
    """One structure at one beta.

    Attributes:
        structure: The lags.
        fit: The optimum on all of the data.
        fold_forms: The optimum on each fold's training rows, if none of them diverged.
        error: The mean of their free-run errors on the hold-out. Infinite if one diverged, or `fit` did.
        score: The error with its handicaps, by which trials are ranked.
    """

    structure: Structure
    fit: Fit
    fold_forms: list[Tensor]
    error: float
    score: float


@dataclass(frozen=True)
class Outcome:
    """The hold-out that was used, how many structures were screened, and the trials, best first."""

    holdout: Holdout
    screened: int
    trials: list[Trial]


def search(task: Task, space: Space, beta: float | None, horizon: int | None, progress: bool) -> Outcome:
    """Screen the structures, then solve the best few along a path of betas, or at the `beta` given."""
    # An unstable, chaotic or noise-driven plant defeats every long run, so shorter ones have to decide.
    automatic = (1000, 20, 1) if task.recordings.num_inputs else (20, 1)
    with progress_bar(progress, "Screening structures") as bar:
        for steps in automatic if horizon is None else (horizon,):
            holdout = Holdout(task.recordings, space.history, steps)
            errors = screen(task, holdout, space, bar.update)
            if min(errors.values()) < 0.95:
                break
    finalists = _finalists(ranked(errors), holdout)
    trials = []
    with progress_bar(progress, "Convex paths", len(finalists) * (len(holdout.folds) + 1)) as bar:
        for structure in finalists:
            trials += _trials(task, holdout, structure, beta, bar.update)
    return Outcome(holdout, len(errors), sorted(trials, key=lambda trial: trial.score))


def _finalists(structures: list[Structure], holdout: Holdout) -> list[Structure]:
    """The best structures that the budget allows. It counts work, not time, so a search can be repeated."""
    problems = (len(holdout.folds) + 1) * holdout.recordings.num_outputs
    chosen: list[Structure] = []
    spent = 0.0
    for structure in structures[:12]:
        cost = problems * (0.3 + 0.7 * (num_terms(structure) / 231) ** 2)
        if not chosen or (spent + cost <= _WORK and len(chosen) < _MOST_FINALISTS):
            chosen.append(structure)
            spent += cost
    return chosen


def _trials(
    task: Task, holdout: Holdout, structure: Structure, beta: float | None, tick: Callable[[], Any]
) -> list[Trial]:
    whole = Regression(task, structure, task.recordings.rows(structure.history))
    largest = whole.beta_max() if beta is None else 0.0
    betas = list(dict.fromkeys(largest * fraction for fraction in _FRACTIONS)) if beta is None else [beta]
    fits = whole.path(betas)
    penalties = holdout.penalties(torch.stack([fit.form for fit in fits]), structure)
    tick()
    errors = torch.where(penalties.isfinite(), 0.0, penalties)
    forms: list[list[Tensor]] = [[] for _ in betas]
    for fold in holdout.folds:
        if alive := errors.isfinite().nonzero()[:, 0].tolist():
            path = Regression(task, structure, fold.train, whole.unit).path([betas[index] for index in alive])
            errors[alive] += run_errors(torch.stack([fit.form for fit in path]), structure, fold.runs)
            for index, fit in zip(alive, path, strict=True):
                forms[index].append(fit.form)
        tick()
    errors /= len(holdout.folds)
    return [
        Trial(structure, fit, fold_forms, error, handicapped(error, structure) * penalty)
        for fit, fold_forms, error, penalty in zip(
            fits, forms, errors.tolist(), penalties.tolist(), strict=True
        )
    ]


def refine(task: Task, holdout: Holdout, trial: Trial, progress: bool) -> tuple[Tensor, float] | None:
    """Return the refined form and its hold-out error, or None if no stage improves on the optimum."""
    structure = trial.structure
    starts = [
        *zip(trial.fold_forms, (fold.train for fold in holdout.folds), strict=True),
        (trial.fit.form, holdout.rows),
    ]
    descents = [descend(task, holdout, structure, form, rows) for form, rows in starts]
    best, best_score, setbacks = None, 0.99 * trial.score, 0
    with progress_bar(progress, "Refining", len(PULLS)) as bar:
        for *fold_forms, form in zip(*descents, strict=True):
            errors = [
                run_errors(each[None], structure, fold.runs)
                for each, fold in zip(fold_forms, holdout.folds, strict=True)
            ]
            error = float(torch.cat(errors).mean())
            score = handicapped(error, structure) * float(holdout.penalties(form[None], structure))
            if score < best_score:
                best, best_score = (form, error), score
            setbacks = setbacks + 1 if score > 1.05 * best_score else 0
            bar.update()
            if setbacks == 2:
                break
    return best
