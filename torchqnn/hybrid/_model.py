"""A feature extractor under a quadratic head."""

from typing import Any

import torch
from torch import Tensor, nn

from torchqnn._arrays import as_real_tensor
from torchqnn._errors import InputError, InputTypeError
from torchqnn._modules import first_weight, require_module
from torchqnn.nn import NeuronLayer, QuadraticLayer


class HybridModel(nn.Module):
    """The model head(extractor(x)). Features are flattened to (N, width) and cast to the head's dtype.

    Args:
        extractor: Any module that maps a batch (N, ...) to one tensor (N, ...).
        head: A `QuadraticLayer`, or for inference its `NeuronLayer`. A float64 head keeps the solver's
            accuracy, whatever the extractor's dtype.
    """

    def __init__(self, extractor: nn.Module, head: QuadraticLayer | NeuronLayer) -> None:
        super().__init__()
        if not isinstance(head, QuadraticLayer | NeuronLayer):
            raise InputTypeError(
                f"head must be a QuadraticLayer or a NeuronLayer, not a {type(head).__name__}. "
                "The extractor comes first."
            )
        self.extractor = require_module(extractor, "extractor")
        self.head = head

    def features(self, x: Tensor) -> Tensor:
        """Map inputs (N, ...) to what the head sees, (N, head.in_features)."""
        if torch.jit.is_scripting():
            features = self.extractor(x).flatten(1)
        else:
            features = _checked_width(run_extractor(self.extractor, x), self.head.in_features)
        return features.to(self.head.weight)

    def forward(self, x: Tensor) -> Tensor:
        """Map inputs (N, ...) to outputs (N, head.out_features)."""
        return self.head(self.features(x))


@torch.jit.unused
def run_extractor(extractor: Any, x: Any) -> Tensor:
    """Return flat features (N, width). Integer tensors, such as tokens, keep their dtype."""
    x, weight = as_real_tensor(x, "x"), first_weight(extractor)
    if weight is not None:
        x = x.to(weight) if x.is_floating_point() else x.to(weight.device)
    features = extractor(x)
    if not isinstance(features, Tensor):
        raise InputTypeError(
            f"The extractor returns a {type(features).__name__}. Wrap it so that it returns one tensor."
        )
    return features.flatten(1) if features.ndim > 1 else features.reshape(-1, 1)


@torch.jit.unused
def _checked_width(features: Tensor, width: int) -> Tensor:
    if not torch.jit.is_tracing() and features.shape[1] != width:
        raise InputError(
            f"Each sample has {features.shape[1]} features, but the head takes {width}. Pass a batch "
            "(N, ...) and match in_features, or narrow the features with hybrid.principal_components."
        )
    return features


def trainable_head(model: Any) -> QuadraticLayer:
    """Return the head of a hybrid that can be fitted."""
    if not isinstance(model, HybridModel):
        raise InputTypeError(
            f"model must be a HybridModel, not a {type(model).__name__}. Pass HybridModel(extractor, head)."
        )
    if not isinstance(model.head, QuadraticLayer):
        raise InputTypeError(
            "A NeuronLayer cannot be fitted. Use QuadraticLayer.from_neurons(head) as the head."
        )
    return model.head
