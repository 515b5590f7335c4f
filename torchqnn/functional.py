"""The quadratic layer as a function of its matrix."""

from typing import Any

import torch
from torch import Tensor

from torchqnn._arrays import as_real_tensor
from torchqnn._errors import InputError

__all__ = ["quadratic"]


def quadratic(x: Any, z_bar: Any) -> Tensor:
    """Evaluate the networks `z_bar` at `x`, differentiably in both.

    The form acts on [x, 1] when k = n + 1, and on [x, 1, 1] (a bias) when k = n + 2.

    Args:
        x: Inputs (..., N, n). With one network, any leading axes or none.
        z_bar: Networks (..., out, k, k). Their leading axes broadcast with those of `x`.

    Returns:
        Outputs (..., N, out).
    """
    x, z_bar = as_real_tensor(x, "x"), as_real_tensor(z_bar, "z_bar")
    if z_bar.ndim < 3 or z_bar.shape[-1] != z_bar.shape[-2]:
        raise InputError(
            f"z_bar has shape {tuple(z_bar.shape)}, but must be (..., out, k, k). "
            "For one output, add an axis."
        )
    out, size = z_bar.shape[-3], z_bar.shape[-1]
    if x.ndim == 0 or size - x.shape[-1] not in (1, 2):
        raise InputError(
            f"x has shape {tuple(x.shape)}, but a {size} x {size} z_bar takes {size - 1} inputs, "
            f"or {size - 2} with a bias. Put the inputs on the last axis."
        )
    if x.ndim == 1:
        return quadratic(x[None], z_bar).squeeze(-2)
    if any(i != j and 1 not in (i, j) for i, j in zip(x.shape[-3::-1], z_bar.shape[-4::-1], strict=False)):
        raise InputError(
            f"The tasks of x, {tuple(x.shape[:-2])}, do not match those of z_bar, {tuple(z_bar.shape[:-3])}. "
            "Give both the same leading axes."
        )
    dtype = torch.promote_types(x.dtype, z_bar.dtype)
    padded = torch.nn.functional.pad(x.to(dtype), (0, size - x.shape[-1]), value=1.0)
    half = padded @ z_bar.to(dtype).flatten(-3, -2).mT
    return (half.unflatten(-1, (out, size)) * padded.unsqueeze(-2)).sum(-1)
