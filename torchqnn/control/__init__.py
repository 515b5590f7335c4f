"""Lyapunov control of polynomial systems, with certificates that can be checked without a solver."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchqnn.control._certificate import Certificate
from torchqnn.control._controller import Controller
from torchqnn.control._errors import (
    ExtrapolationWarning,
    NoCertificateError,
    NoSteadyStateError,
    SteadyStateContinuumError,
)
from torchqnn.control._networks import lyapunov_is_network, p_bar
from torchqnn.control._regions import Box, Ellipsoid
from torchqnn.control._system import PolynomialSystem, Trajectory
from torchqnn.control._verify import Verification

if TYPE_CHECKING:
    from torchqnn.control._assemble import Design
    from torchqnn.control._cost import CostBound, cost_bound
    from torchqnn.control._synthesis import certify, synthesize

__all__ = [
    "Box",
    "Certificate",
    "Controller",
    "CostBound",
    "Design",
    "Ellipsoid",
    "ExtrapolationWarning",
    "NoCertificateError",
    "NoSteadyStateError",
    "PolynomialSystem",
    "SteadyStateContinuumError",
    "Trajectory",
    "Verification",
    "certify",
    "cost_bound",
    "lyapunov_is_network",
    "p_bar",
    "synthesize",
]

# These need cvxpy. They load on first use, so that checking a certificate never imports a solver.
_WITH_SOLVER = {
    "CostBound": "_cost",
    "Design": "_assemble",
    "certify": "_synthesis",
    "cost_bound": "_cost",
    "synthesize": "_synthesis",
}


def __getattr__(name: str) -> Any:
    if name not in _WITH_SOLVER:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_WITH_SOLVER[name]}"), name)


def __dir__() -> list[str]:
    return __all__
