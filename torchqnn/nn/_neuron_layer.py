"""A quadratic network as neurons."""

from dataclasses import astuple
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchqnn._arrays import as_real_tensor, require_finite
from torchqnn._errors import InputError
from torchqnn._storage import Payload
from torchqnn.nn._activation import DEFAULT_ACTIVATION, Activation, require_activation
from torchqnn.nn._inputs import checked_input


class NeuronLayer(nn.Module):
    """The network y = activation(x @ weight.T) @ alpha.T, with unit rows in `weight`.

    `QuadraticLayer.to_neurons` makes one. The forward pass normalises the rows, so the layer is still such
    a network after an optimiser has moved them.

    Args:
        weight: (M, m), unit rows. m is the number of inputs, plus one with a bias.
        alpha: (out, M).
        bias: Whether the last column of `weight` multiplies a constant 1.
        activation: The neurons' activation.
    """

    __jit_unused_properties__: ClassVar[list[str]] = ["activation"]

    def __init__(
        self, weight: Any, alpha: Any, *, bias: bool = False, activation: Activation = DEFAULT_ACTIVATION
    ) -> None:
        super().__init__()
        weight, alpha = as_real_tensor(weight, "weight").detach(), as_real_tensor(alpha, "alpha").detach()
        if weight.ndim != 2 or alpha.ndim != 2 or alpha.shape[1] != len(weight) or weight.shape[1] <= bias:
            raise InputError(
                f"weight has shape {tuple(weight.shape)} and alpha {tuple(alpha.shape)}. "
                "Pass (neurons, inputs + bias) and (outputs, neurons)."
            )
        require_finite(weight, "weight")
        require_finite(alpha, "alpha")
        weight = weight if weight.is_floating_point() else weight.double()
        if ((weight.norm(dim=1) - 1).abs() > max(1e-4, 4 * torch.finfo(weight.dtype).eps)).any():
            raise InputError("Every row of weight must have length 1. Divide each by its norm.")
        self.in_features = weight.shape[1] - bool(bias)
        self.out_features = len(alpha)
        self.bias = bool(bias)
        self._a, self._b, self._c = astuple(require_activation(activation))
        self.weight = nn.Parameter(weight.clone(memory_format=torch.contiguous_format))
        self.alpha = nn.Parameter(alpha.to(weight).clone(memory_format=torch.contiguous_format))

    @property
    def activation(self) -> Activation:
        """The neurons' activation."""
        return Activation(self._a, self._b, self._c)

    @property
    def num_neurons(self) -> int:
        """The number of neurons, M."""
        return self.weight.shape[0]

    def forward(self, x: Tensor) -> Tensor:
        """Map inputs (..., in_features) to outputs (..., out_features)."""
        if not torch.jit.is_scripting():
            x = checked_input(x, self.in_features, self.weight)
        weight = nn.functional.normalize(self.weight, dim=1)
        hidden = x @ weight[:, : self.in_features].T
        if self.bias:
            hidden = hidden + weight[:, -1].to(hidden.dtype)
        return ((self._a * hidden + self._b) * hidden + self._c) @ self.alpha.T

    def extra_repr(self) -> str:
        """Describe the layer's sizes."""
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"num_neurons={self.num_neurons}, bias={self.bias}, activation={self.activation}"
        )

    def _to_payload(self) -> Payload:
        return Payload({"bias": self.bias, "activation": astuple(self.activation)}, self.state_dict())

    @classmethod
    def _from_payload(cls, payload: Payload) -> Self:
        settings, tensors = payload.settings, payload.tensors
        unit_rows = nn.functional.normalize(tensors["weight"], dim=1)
        activation = Activation(*settings["activation"])
        layer = cls(unit_rows, tensors["alpha"], bias=settings["bias"], activation=activation)
        # Trained rows need not be unit, and come back exactly as they were saved.
        layer.load_state_dict(tensors)
        return layer
