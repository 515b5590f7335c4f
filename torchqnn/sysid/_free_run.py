"""The recursion that feeds a model its own outputs.

A model here is a *form*: `(outputs, k + 1, k + 1)` symmetric matrices `F` with `y = v' F v` and
`v = [features, 1]`, all in scaled units.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchqnn.sysid._structure import Structure, num_squared, regressors_of

#: A scaled output beyond this, a million standard deviations of the training data, has diverged.
DIVERGED = 1e6


def features_of(regressors: Tensor, structure: Structure) -> Tensor:
    """Scaled regressors `(..., r)` to the network's input `(..., k)`."""
    return torch.cat([regressors, regressors[..., : num_squared(structure)] ** 2], dim=-1)


def with_one(features: Tensor) -> Tensor:
    """`(..., k)` to `(..., k + 1)`, with a last entry of one."""
    return torch.nn.functional.pad(features, (0, 1), value=1.0)


def free_run(forms: Tensor, structure: Structure, windows: Tensor, start: int) -> Tensor:
    """Run every model over every window.

    Args:
        forms: `(models, outputs, k + 1, k + 1)`.
        structure: The lags that the forms read.
        windows: Scaled outputs and inputs, `(models or 1, runs, time, channels)`. Outputs are read
            before `start` only.
        start: The first step to compute, at least `structure.history`.

    Returns:
        `(models, runs, time - start, outputs)`. A run that diverges holds huge values or NaN.
    """
    differentiable = torch.is_grad_enabled() and (forms.requires_grad or windows.requires_grad)
    if differentiable or windows.device.type != "cpu":
        return _run_in_torch(forms, structure, windows, start)
    return torch.from_numpy(_run_in_numpy(forms.detach().numpy(), structure, windows.detach().numpy(), start))


def has_diverged(outputs: Tensor) -> Tensor:
    """Whether a run `(..., time, outputs)` has diverged at or before each step, `(..., time)`."""
    return (~(outputs.abs() <= DIVERGED).all(dim=-1)).cumsum(dim=-1) > 0


def _run_in_numpy(forms: np.ndarray, structure: Structure, windows: np.ndarray, start: int) -> np.ndarray:
    """The fast path. A step is a few tiny operations, and NumPy dispatches them several times faster.

    Each time step owns the rows [signals, their squares, 1] of one tape, so a single gather builds `v`.
    """
    models, outputs, width, _ = forms.shape
    _, runs, steps, channels = windows.shape
    squared = num_squared(structure)
    stride = channels * (2 if squared else 1) + 1
    tape = np.ones((models, steps, stride, runs), dtype=forms.dtype)
    tape[:, :, :channels] = windows.transpose(0, 2, 3, 1)
    plain = [(start - lag) * stride + channel for channel, lag in regressors_of(structure)]
    gather = np.array(plain + [row + channels for row in plain[:squared]] + [stride - 1])
    flat = tape.reshape(models, steps * stride, runs)
    stacked = np.ascontiguousarray(forms).reshape(models, outputs * width, width)
    half = np.empty((models, outputs * width, runs), dtype=forms.dtype)
    half_by_output = half.reshape(models, outputs, width, runs)
    with np.errstate(over="ignore", invalid="ignore"):
        if squared:
            np.square(tape[:, :, :channels], out=tape[:, :, channels:-1])
        for step in range(start, steps):
            v = flat.take(gather, axis=1)
            np.matmul(stacked, v, out=half)
            new = np.einsum("mokr,mkr->mor", half_by_output, v, out=tape[:, step, :outputs])
            if squared:
                np.square(new, out=tape[:, step, channels : channels + outputs])
            gather += stride
    return np.ascontiguousarray(tape[:, start:, :outputs].transpose(0, 3, 1, 2))


def _run_in_torch(forms: Tensor, structure: Structure, windows: Tensor, start: int) -> Tensor:
    """The same recursion for autograd and for other devices."""
    outputs, history = forms.shape[1], structure.history
    windows = windows.expand(len(forms), -1, -1, -1)
    regressors = regressors_of(structure)
    channels = torch.tensor([channel for channel, _ in regressors], device=windows.device)
    rows = torch.tensor([history - lag for _, lag in regressors], device=windows.device)
    recent = windows[:, :, start - history : start]
    computed = [windows[:, :, :0, :outputs]]
    for now in windows[:, :, start:].unbind(dim=2):
        now = now.unsqueeze(2)
        v = with_one(features_of(torch.cat([recent, now], dim=2)[:, :, rows, channels], structure))
        new = torch.einsum("mri,moij,mrj->mro", v, forms, v).unsqueeze(2)
        computed.append(new)
        # Held at the limit, a diverged run cannot put NaN into the gradients of the others.
        bounded = new.clamp(-DIVERGED, DIVERGED)
        recent = torch.cat([recent, torch.cat([bounded, now[..., outputs:]], dim=-1)], dim=2)[:, :, 1:]
    return torch.cat(computed, dim=2)
