"""Lightning's view of the library: one module for every way to train, and two DataModules."""

from torchqnn.lightning._data import TensorDataModule
from torchqnn.lightning._mnist import MNISTDataModule
from torchqnn.lightning._module import QuadraticModule

__all__ = ["MNISTDataModule", "QuadraticModule", "TensorDataModule"]
