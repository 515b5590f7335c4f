"""The check that both layers make of their input."""

from typing import Any

import torch
from torch import Tensor

from torchqnn._arrays import as_real_tensor
from torchqnn._errors import InputError


@torch.jit.unused
def checked_input(x: Any, in_features: int, weight: Tensor) -> Tensor:
    """Return `x` as a tensor of the right width. Arrays and integers take the dtype of `weight`."""
    if not (isinstance(x, Tensor) and x.is_floating_point()):
        x = as_real_tensor(x, "x").to(weight)
    if not torch.jit.is_tracing() and (x.ndim == 0 or x.shape[-1] != in_features):
        raise InputError(
            f"x has shape {tuple(x.shape)}, but the layer takes {in_features} inputs. "
            "Put the inputs on the last axis."
        )
    return x
