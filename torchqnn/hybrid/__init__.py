"""Any module as a feature extractor under a quadratic head, and three ways to train the pair."""

from torchqnn.hybrid._digit_cnn import DigitCNN
from torchqnn.hybrid._features import extract_features, principal_components
from torchqnn.hybrid._model import HybridModel
from torchqnn.hybrid._training import fit_alternating, fit_end_to_end, fit_head

__all__ = [
    "DigitCNN",
    "HybridModel",
    "extract_features",
    "fit_alternating",
    "fit_end_to_end",
    "fit_head",
    "principal_components",
]
