"""The training problem, its solvers, its gap and its derivative."""

from torchqnn.convex._constraints import LinearConstraints
from torchqnn.convex._layer import ConvexLayer
from torchqnn.convex._result import FitResult
from torchqnn.convex._trainer import ConvexTrainer

__all__ = ["ConvexLayer", "ConvexTrainer", "FitResult", "LinearConstraints"]
