"""ADMM's linear step: ridge regression over the matrices that meet the linear equalities."""

import torch
from torch import Tensor

from torchqnn.convex._linalg import (
    diagonal,
    outer_gram,
    packed_size,
    shifted_cholesky,
    solve_with_factor,
)
from torchqnn.convex._operators import Operator, SampleRows


class Ridge:
    """Minimises |r - A(Z)|² + shift |Z|² over the Z that are orthogonal to `fixed` (c, k, k), orthonormal.

    It factors the N x N kernel or the d x d Gram matrix, whichever is smaller, once for all the problems.
    """

    def __init__(self, operator: Operator, fixed: Tensor) -> None:
        self.operator, self._fixed = operator, fixed
        self._by_rows = operator.num_rows <= 1.2 * packed_size(operator.size)
        self._root = operator.triangle.multiplicity.sqrt()
        self._matrix = self._kernel() if self._by_rows else self._gram()
        self._diagonal = diagonal(self._matrix).clone()
        self.trace = float(self._diagonal.sum())
        self.shift = 0.0
        self._factor = self._matrix

    def factor(self, shift: float) -> None:
        """Set the shift."""
        del self._factor
        self.shift = shift
        diagonal(self._matrix).copy_(self._diagonal + shift)
        self._factor = shifted_cholesky(self._matrix)

    def project(self, z: Tensor) -> Tensor:
        """Remove from `z` (B, k, k) its components along `fixed`."""
        flat = self._fixed.flatten(1).to(z.dtype)
        return z - (z.flatten(1) @ flat.T @ flat).view_as(z)

    def solve(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """Return the minimiser Z (B, k, k) and what it leaves of `r` (B, N)."""
        operator = self.operator
        if self._by_rows:
            u = solve_with_factor(self._factor, r[None])
            return self.project(operator.adjoint(u)[0]), self.shift * u[0]
        packing, root = operator.triangle, self._root.to(r.dtype)
        right = packing.pack(self.project(operator.adjoint(r[None])[0])) * root
        z = self.project(packing.unpack(solve_with_factor(self._factor, right[None])[0] / root))
        return z, r - operator.apply(z[None])[0]

    def _kernel(self) -> Tensor:
        operator = self.operator
        if isinstance(operator, SampleRows):
            identity = torch.eye(operator.size, dtype=self._root.dtype, device=self._root.device)
            kernel = operator.kernel(identity[None, None])
        else:
            kernel = outer_gram(operator.data * self._root)
        along = operator.apply(self._fixed[None])
        return kernel.baddbmm_(along.mT, along, alpha=-1)

    def _gram(self) -> Tensor:
        gram = (
            self.operator.weighted_gram(self._root.new_ones(1, 1)).mul_(self._root).mul_(self._root[:, None])
        )
        fixed = (self.operator.triangle.pack(self._fixed) * self._root)[None]
        along = fixed @ gram
        along -= along @ fixed.mT @ fixed / 2
        return gram.baddbmm_(torch.cat([fixed, along], 1).mT, torch.cat([along, fixed], 1), alpha=-1)
