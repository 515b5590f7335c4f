"""Any kind of quadratic network as one polynomial in float64."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchqnn._arrays import as_matrix, as_tensor, require_finite
from torchqnn._errors import InputError, InputTypeError
from torchqnn.nn import NeuronLayer, QuadraticLayer


class Quadratics(NamedTuple):
    """y = x'Qx + l.x + c, with `quadratic` (out, n, n), `linear` (out, n) and `constant` (out,)."""

    quadratic: Tensor
    linear: Tensor
    constant: Tensor

    def values(self, x: Tensor) -> Tensor:
        """Return the outputs (N, out) at x (N, n)."""
        squares = torch.stack([((x @ form) * x).sum(1) for form in self.quadratic], 1)
        return squares + x @ self.linear.T + self.constant

    def points(self, x: Any, name: str) -> Tensor:
        """Return checked inputs (N, n). A vector of n numbers is one input."""
        n = self.linear.shape[1]
        tensor = as_tensor(x, name)
        points = as_matrix(tensor[None] if tensor.shape == (n,) else tensor, name)
        if points.shape[1] != n:
            raise InputError(
                f"{name} has shape {tuple(tensor.shape)}, but the network takes {n} inputs. "
                "Pass one row for each sample."
            )
        return points.to(self.linear.device)


def in_double(layer: Any) -> Any:
    """Return a float64 copy of a network, with neurons gathered into a `QuadraticLayer`."""
    if not isinstance(layer, nn.Module) or not (
        isinstance(layer, NeuronLayer) or hasattr(layer, "polynomial")
    ):
        raise InputTypeError(
            f"A {type(layer).__name__} is not a quadratic network. Pass a QuadraticLayer, a NeuronLayer, "
            "or an estimator's to_module()."
        )
    network = copy.deepcopy(layer).double().requires_grad_(False)
    for parameter in network.parameters():
        require_finite(parameter, "The network")
    return QuadraticLayer.from_neurons(network) if isinstance(network, NeuronLayer) else network


def quadratics_of(layer: Any) -> Quadratics:
    """Return the polynomial that a network computes."""
    return Quadratics(*(part.detach() for part in in_double(layer).polynomial()))
