"""The activation, and a network's two forms: one matrix an output, or neurons."""

from torchqnn.nn._activation import Activation
from torchqnn.nn._neuron_layer import NeuronLayer
from torchqnn.nn._quadratic_layer import QuadraticLayer

__all__ = ["Activation", "NeuronLayer", "QuadraticLayer"]
