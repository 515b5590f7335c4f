"""Choosing beta: every fold follows the same path, until the held-out error has passed its least value."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqnn import functional
from torchqnn._errors import InputError
from torchqnn._progress import progress_bar
from torchqnn.convex import ConvexTrainer
from torchqnn.nn import QuadraticLayer

_FRACTIONS_OF_BETA_MAX = np.logspace(-0.5, -8, 16)
_NEGLIGIBLE = 1e-3
_COLUMNS = ("training_error", "validation_error", "standard_error")
# A loss is a sum, so to weigh the same against it, beta has to follow this power of the number of rows.
_GROWTH = {"l2": 0.5, "linf": 0.0}


class Pace(NamedTuple):
    """Where on the path to `start`, how many betas to solve in one `stage`, and the folds' gap `tol`."""

    start: int
    stage: int
    tol: float


# With few inputs, betas cost little and are best solved together. With many, each one counts.
_MOST_NARROW_INPUTS = 24
_NARROW, _WIDE = Pace(start=0, stage=8, tol=1e-4), Pace(start=3, stage=2, tol=1e-2)


class Samples(NamedTuple):
    """Scaled inputs (N, n), scaled targets (N, out) and weights (N,)."""

    x: Tensor
    y: Tensor
    weight: Tensor

    def rows(self, index: np.ndarray) -> "Samples":
        """Return the given rows, less those of weight zero."""
        chosen = torch.tensor(np.arange(len(self.x))[index])
        chosen = chosen[self.weight[chosen] > 0]
        return Samples(self.x[chosen], self.y[chosen], self.weight[chosen])


def cross_validate(
    trainer: ConvexTrainer,
    layer: QuadraticLayer,
    samples: Samples,
    splits: Sequence[tuple[np.ndarray, np.ndarray]],
    betas: Sequence[float] | None,
) -> dict[str, np.ndarray]:
    """Return the errors at the given betas, or along as much of the automatic path as it takes.

    The arrays are "beta", in descending order, "training_error", "validation_error" and its "standard_error".
    """
    folds = [(samples.rows(train), samples.rows(test)) for train, test in splits]
    folds = [(train, test) for train, test in folds if len(train.x) and len(test.x)]
    if not folds:
        raise InputError("No split in cv has weighted rows on both sides. Pass another cv, or a fixed beta.")
    pace = _NARROW if layer.in_features <= _MOST_NARROW_INPUTS else _WIDE
    # The folds only rank the betas, which takes far less accuracy than the final fit.
    rough = replace(trainer, tol=max(trainer.tol, pace.tol), progress=False)
    shares = [float(test.weight.sum()) for _, test in folds]
    found: dict[float, tuple[float, ...]] = {}

    with progress_bar(trainer.progress, "Choosing beta") as bar:

        def evaluate(stage: Sequence[float]) -> list[float]:
            by_fold = []
            for train, test in folds:
                by_fold.append(_fold_errors(rough, layer, train, test, stage, float(samples.weight.sum())))
                bar.update(len(stage))
            for beta, (training, held_out) in zip(stage, np.transpose(by_fold, (1, 2, 0)), strict=True):
                spread = held_out.std() / max(len(folds) - 1, 1) ** 0.5
                found[beta] = training.mean(), np.average(held_out, weights=shares), spread
            return [found[beta][1] for beta in stage]

        if betas is None:
            # With a constant target every beta gives the zero network, and beta_max is zero.
            largest = trainer.beta_max(layer, samples.x, samples.y, sample_weight=samples.weight) or 1.0
            explore((largest * _FRACTIONS_OF_BETA_MAX).tolist(), evaluate, pace)
        else:
            evaluate(betas)
    descending = sorted(found, reverse=True)
    columns = np.array([found[beta] for beta in descending]).T
    return {"beta": np.array(descending), **dict(zip(_COLUMNS, columns, strict=True))}


def best_index(errors: Sequence[float] | np.ndarray) -> int:
    """Return the first error within 0.1% of the least: of betas that do equally well, the largest."""
    return int(np.argmax(np.asarray(errors) <= (1 + _NEGLIGIBLE) * min(errors)))


def explore(betas: list[float], evaluate: Callable[[Sequence[float]], list[float]], pace: Pace) -> None:
    """Evaluate descending betas in stages, down and then up from the start, until the best has neighbours."""
    errors: list[float] = []
    for first in range(pace.start, len(betas), pace.stage):
        errors += evaluate(betas[first : first + pace.stage])
        # Nearly collinear inputs give plateaus before a further drop, so a flat error gets three decades.
        if errors[-1] > 1.05 * min(errors) or len(errors) - best_index(errors) > 6:
            break
    for beta in reversed(betas[: pace.start]):
        if best_index(errors) > 0:
            break
        errors = evaluate([beta]) + errors


def _fold_errors(
    trainer: ConvexTrainer,
    layer: QuadraticLayer,
    train: Samples,
    test: Samples,
    betas: Sequence[float],
    total_weight: float,
) -> list[list[float]]:
    """Return the training and held-out errors (betas, 2) of one fold."""
    loss = str(trainer.loss)
    factor = (float(train.weight.sum()) / total_weight) ** _GROWTH.get(loss, 1.0)
    results = trainer.path(layer, train.x, train.y, factor * np.array(betas), sample_weight=train.weight)
    return [[_error(result.z_bar, part, loss) for part in (train, test)] for result in results]


def _error(z_bar: Tensor, samples: Samples, loss: str) -> float:
    """Return the error a row and output, measured as the loss would measure it."""
    residual = torch.cat([functional.quadratic(x, z_bar) for x in samples.x.split(8192)]) - samples.y
    weight = samples.weight[:, None]
    if loss == "linf":
        return float((weight * residual.abs()).amax(0).mean())
    if loss == "huber":
        errors = torch.nn.functional.huber_loss(residual, torch.zeros_like(residual), reduction="none")
    else:
        errors = residual.abs() if loss == "l1" else residual.square()
    return float((weight * errors).sum(0).mean() / weight.sum())
