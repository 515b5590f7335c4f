"""The interior-point method's linear system.

With the Nesterov-Todd scalings F+-, write the step of Z+- as F zeta F'. The core of the system is

    zeta+- -+ F' dY F                 = xi+-      (complementarity)
    dY - A*(dv)                       = dual
    dZ - F+ zeta+ F+' + F- zeta- F-'  = split
    A(dZ) + diagonal * dv             = rows

Y and Z are unknowns of their own, although two equations define them. Substituting would pass the rounding
of A through F and back, which ruins fits to columns of very different sizes.

The few other unknowns (two traces, the equalities and the loss's column) form a border around the core.
"""

from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchqnn.convex._barriers import Barrier
from torchqnn.convex._linalg import TINY, diagonal
from torchqnn.convex._operators import Operator
from torchqnn.convex._problem import Problem

_MAX_REFINEMENTS = 4
_SETTLED = 1e-6


class Sides(NamedTuple):
    """c right-hand sides (xi, dual, split, rows), or c solutions (zeta, dZ, dY, dv), in that order.

    In this order each part of a solution is the multiplier of the matching equation.
    """

    blocks: Tensor  # (B, c, 2, k, k)
    first: Tensor  # (B, c, k, k)
    second: Tensor  # (B, c, k, k)
    rows: Tensor  # (B, c, N)

    def flat(self) -> Tensor:
        """Return all the parts as vectors (B, c, n)."""
        return torch.cat([part.flatten(2) for part in self], 2)

    @classmethod
    def of(cls, flat: Tensor, size: int) -> Self:
        """Return views of the parts of `flat`."""
        matrices = flat[..., : 4 * size**2].unflatten(-1, (4, size, size))
        return cls(matrices[:, :, :2], matrices[:, :, 2], matrices[:, :, 3], flat[..., 4 * size**2 :])


class Scaling:
    """The maps between a pair of blocks in the scaled space and one matrix in Z's space."""

    def __init__(self, factors: Tensor) -> None:
        self.factors = factors
        self._plain = factors[:, None]
        self._signed = torch.stack([factors[:, 0], -factors[:, 1]], 1)[:, None]

    def difference(self, zeta: Tensor) -> Tensor:
        """Map (B, c, 2, k, k) to F+ zeta+ F+' - F- zeta- F-' (B, c, k, k)."""
        return (self._signed @ zeta @ self._plain.mT).sum(2)

    def spread(self, matrix: Tensor) -> Tensor:
        """Apply the adjoint of `difference`."""
        return self._signed.mT @ matrix[:, :, None] @ self._plain


class Core(Protocol):
    """A factorisation of the core."""

    def __init__(self, operator: Operator, scaling: Scaling, loss_diagonal: Tensor) -> None: ...

    def solve(self, right: Sides) -> Sides:
        """Return the solutions."""


class NewtonSystem:
    """The whole system, factored once for any number of right-hand sides.

    Args:
        core: How to factor the core.
        problem: The problems.
        scaling: F+-.
        barrier: The loss's linearisation.
        traces: F'GF (B, 2, k, k). Each gives an equation on its block of zeta.
    """

    def __init__(
        self, core: type[Core], problem: Problem, scaling: Scaling, barrier: Barrier, traces: Tensor
    ) -> None:
        operator, loss_diagonal = problem.operator, barrier.diagonal + problem.named_loss.curvature
        self._core = core(operator, scaling, loss_diagonal)
        self._operator, self._scaling, self._diagonal = operator, scaling, loss_diagonal[:, None]
        self._size, given = operator.size, 2 + len(problem.equalities)
        count = given + (barrier.column is not None)
        self._border = traces.new_zeros(len(traces), count, 4 * self._size**2 + operator.num_rows)
        self._own = traces.new_zeros(len(traces), 1, count)
        border = Sides.of(self._border, self._size)
        border.blocks[:, 0, 0], border.blocks[:, 1, 1] = traces.unbind(1)
        border.first[:, 2:given] = problem.equalities
        if barrier.column is not None:
            border.rows[:, -1], self._own[:, 0, -1] = -barrier.column, barrier.stiffness
        self._response: Tensor | None = None

    def solve(self, right: Sides, border_values: Tensor, refine: bool) -> tuple[Sides, Tensor]:
        """Return the solution, and the border's unknowns (B, 1, j).

        Args:
            right: One right-hand side.
            border_values: (B, 1, 3 + c), for the traces, the equalities and the loss's level, if it has one.
            refine: Whether to correct the solution for rounding, until the corrections are small.
        """
        flat, values = right.flat(), border_values[..., : self._own.shape[-1]]
        step, weights = self._solve_once(flat, values)
        for _ in range(_MAX_REFINEMENTS if refine else 0):
            zeta, dz, dy, dv = Sides.of(step, self._size)
            reached = Sides(
                zeta - self._scaling.spread(dy),
                dy - self._operator.adjoint(dv),
                dz - self._scaling.difference(zeta),
                torch.addcmul(self._operator.apply(dz), self._diagonal, dv),
            )
            more_step, more_weights = self._solve_once(
                torch.baddbmm(flat, weights, self._border) - reached.flat(),
                values - step @ self._border.mT - self._own * weights,
            )
            step, weights = step + more_step, weights + more_weights
            more_dy = Sides.of(more_step, self._size).second
            change = self._scaling.spread(more_dy).flatten(1).norm(dim=1) / zeta.flatten(1).norm(dim=1)
            if not (change > _SETTLED).any():
                break
        return Sides.of(step, self._size), weights

    def _solve_once(self, right: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        if self._response is None:
            # The border's own solves ride along with the first right-hand side.
            solved = self._solve_core(torch.cat([right, self._border], 1))
            step, self._response = solved[:, :1], solved[:, 1:]
            schur = self._response @ self._border.mT + self._own[:, 0].diag_embed()
            balance = diagonal(schur).abs().clamp_min(TINY).rsqrt()
            self._balance = balance[:, None]
            self._schur = schur * self._balance * balance[..., None]
        else:
            step = self._solve_core(right)
        missing = (values - step @ self._border.mT) * self._balance
        weights = torch.linalg.solve_ex(self._schur.mT, missing.mT).result.mT * self._balance
        return torch.baddbmm(step, weights, self._response), weights

    def _solve_core(self, right: Tensor) -> Tensor:
        return self._core.solve(Sides.of(right, self._size)).flat()
