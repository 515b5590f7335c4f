"""Any module as a feature extractor under a quadratic head, and three ways to train the pair."""

from torchqnn.hybrid._digit_cnn import DigitCNN
from torchqnn.hybrid._model import HybridModel

__all__ = ["DigitCNN", "HybridModel"]
