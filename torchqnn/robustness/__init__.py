"""How far a network's outputs can move, and how far an input is from another class."""

from torchqnn.robustness._ball import LipschitzConstant, OutputRange, lipschitz_constant, output_range
from torchqnn.robustness._bound import lipschitz_bound
from torchqnn.robustness._radius import Adversary, certified_radius, nearest_adversary

__all__ = [
    "Adversary",
    "LipschitzConstant",
    "OutputRange",
    "certified_radius",
    "lipschitz_bound",
    "lipschitz_constant",
    "nearest_adversary",
    "output_range",
]
