"""Choosing beta: every fold walks down the same path, until the held-out error stops improving."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqnn import functional
from torchqnn._errors import InputError
from torchqnn._progress import progress_bar
from torchqnn.convex import ConvexTrainer
from torchqnn.nn import QuadraticLayer

AUTOMATIC_FRACTIONS = np.logspace(-0.5, -8, 16)
"""The automatic betas, as fractions of the one that gives the zero network."""

# A loss is a sum, so to weigh the same against it, beta has to follow this power of the number of rows.
_GROWTH = {"l2": 0.5, "linf": 0.0}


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
    betas: Sequence[float],
    *,
    loss: str,
    stop_early: bool,
    progress: bool,
) -> dict[str, np.ndarray]:
    """Return "beta", "training_error", "validation_error" and its "standard_error", for descending betas."""
    folds = [(samples.rows(train), samples.rows(test)) for train, test in splits]
    folds = [(train, test) for train, test in folds if len(train.x) and len(test.x)]
    if not folds:
        raise InputError("No split in cv has weighted rows on both sides. Pass another cv, or a fixed beta.")

    # Betas solved together share their work, but any past the point of stopping are wasted.
    stage = len(betas) if not stop_early else 8 if layer.in_features <= 16 else 3

    def errors_along_path(train: Samples, test: Samples) -> Iterator[tuple[float, float]]:
        factor = float(train.weight.sum() / samples.weight.sum()) ** _GROWTH.get(loss, 1.0)
        for start in range(0, len(betas), stage):
            part = [factor * beta for beta in betas[start : start + stage]]
            for result in trainer.path(layer, train.x, train.y, part, sample_weight=train.weight):
                yield _error(result.z_bar, train, loss), _error(result.z_bar, test, loss)

    shares = np.array([float(test.weight.sum()) for _, test in folds])
    walks = [errors_along_path(*fold) for fold in folds]
    training, validation, spread = [], [], []
    with progress_bar(progress, "Choosing beta", len(betas) * len(folds)) as bar:
        for _ in betas:
            errors = np.empty((len(folds), 2))
            for i, walk in enumerate(walks):
                errors[i] = next(walk)
                bar.update()
            training.append(errors[:, 0].mean())
            validation.append(np.average(errors[:, 1], weights=shares))
            spread.append(errors[:, 1].std() / max(len(folds) - 1, 1) ** 0.5)
            if stop_early and has_passed_its_best(validation):
                bar.total = bar.n
                break
    return {
        "beta": np.array(betas[: len(validation)]),
        "training_error": np.array(training),
        "validation_error": np.array(validation),
        "standard_error": np.array(spread),
    }


def has_passed_its_best(errors: Sequence[float]) -> bool:
    """Whether the last two errors are 5% above the best, or the last six have not improved on it by 0.1%."""
    if len(errors) > 2 and min(errors[-2:]) > 1.05 * min(errors):
        return True
    # Nearly collinear inputs give long plateaus before a further drop, so this test is patient.
    return len(errors) > 6 and min(errors[-6:]) > 0.999 * min(errors[:-6])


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
