"""Which quadratics are networks (Theorem 1), and the Z of those that are."""

import torch
from torch import Tensor

from torchqnn._arrays import require_finite
from torchqnn._errors import InputError
from torchqnn.nn._activation import Activation, form_factors
from torchqnn.nn._decomposition import top_trace, with_corner


def z_from_z_bar(z_bar: Tensor, activation: Activation, tol: float) -> Tensor:
    """Return Z (out, k, k) for `z_bar`, or say why it is no network. `tol` is relative to each matrix."""
    require_finite(z_bar, "z_bar")
    ratio = activation.c / activation.a
    size = z_bar.abs().amax((1, 2))
    required_corner = ratio * top_trace(z_bar)

    asymmetry = (z_bar - z_bar.mT).abs().amax((1, 2))
    if (output := _first(asymmetry > tol * size)) is not None:
        raise InputError(
            f"z_bar[{output}] is not symmetric (off by {asymmetry[output]:.3g}). Pass (z_bar + z_bar.mT) / 2."
        )
    allowance = tol * torch.maximum(size, abs(ratio) * top_trace(z_bar.abs()))
    if (output := _first((z_bar[:, -1, -1] - required_corner).abs() > allowance)) is not None:
        raise InputError(
            f"z_bar[{output}] is no network: its last diagonal entry is {z_bar[output, -1, -1]:.6g}, but "
            f"must be c/a times the trace of the rest, {required_corner[output]:.6g}. If the matrix is "
            "rounded, pass a larger tol. QuadraticLayer.from_polynomial takes any quadratic."
        )
    linear = z_bar[:, :-1, -1].abs().amax(1)
    if activation.b == 0 and (output := _first(linear > tol * size)) is not None:
        raise InputError(
            f"z_bar[{output}] is no network: with b = 0 its linear part (the last column) must be zero. "
            "Choose an activation with b != 0, or use QuadraticLayer.from_polynomial."
        )
    factors = form_factors(activation, z_bar)
    z = torch.where(factors != 0, (z_bar + z_bar.mT) / 2 / factors, 0)
    return with_corner(z[:, :-1])


def z_from_polynomial(quadratic: Tensor, linear: Tensor, constant: Tensor, activation: Activation) -> Tensor:
    """Return a Z (out, n + 2, n + 2) that computes x'Qx + l.x + c on [x, 1, 1]."""
    a, b, c = activation.a, activation.b, activation.c
    if a + c == 0 and b == 0:
        raise InputError("With b = 0 and c = -a a network has no free constant. Choose another activation.")
    out, n = linear.shape
    rows = linear.new_zeros(out, n + 1, n + 2)
    rows[:, :n, :n] = (quadratic + quadratic.mT) / (2 * a)
    # The two ones give two places for each lower-order term. Share it in the least-squares way.
    rows[:, :n, n] = rows[:, n, :n] = linear * 2 * a / (4 * a**2 + b**2)
    rows[:, :n, n + 1] = linear * b / (4 * a**2 + b**2)
    rest = (constant - c / a * quadratic.diagonal(dim1=1, dim2=2).sum(1)) / ((a + c) ** 2 + b**2)
    rows[:, n, n], rows[:, n, n + 1] = rest * (a + c), rest * b
    return with_corner(rows)


def _first(failed: Tensor) -> int | None:
    return int(failed.nonzero()[0]) if failed.any() else None
