"""Lyapunov control of polynomial systems, with certificates that can be checked without a solver."""

from torchqnn.control._errors import NoSteadyStateError, SteadyStateContinuumError
from torchqnn.control._system import PolynomialSystem, Trajectory

__all__ = ["NoSteadyStateError", "PolynomialSystem", "SteadyStateContinuumError", "Trajectory"]
