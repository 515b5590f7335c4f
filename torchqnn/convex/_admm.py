"""ADMM in its Douglas-Rachford form, with Anderson acceleration. For wide inputs.

One half-step projects Z+ and Z- on the PSD cone, and applies the loss's proximal step to the residual. The
other enforces all that is linear, by a ridge solve whose factorisation every problem shares. The penalties
are rho on the blocks and tau on the residual. Only their ratio enters the factorisation.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchqnn.convex._anderson import Anderson
from torchqnn.convex._linalg import diagonal, signature, take
from torchqnn.convex._problem import Candidate, Problem, Reply, Report, Run
from torchqnn.convex._ridge import Ridge

P = dict(
    relax=1.6, memory=10, rho=1.0, tau=1.0, check=10, mix=0.5, refac=3.0, init=0.03, adapt=2.0, verbose=0
)
_PATIENCE = 500
_STATE_BYTES = 1.5e9


@dataclass(frozen=True)
class Point:
    """Blocks Z and slacks S (B, 2, k, k), residual r and dual v (B, N), and the penalty rho (B,) to use."""

    blocks: Tensor
    slacks: Tensor
    residual: Tensor
    v: Tensor
    rho: Tensor


def admm(problem: Problem, tol: float, max_iterations: int) -> Run:
    """Solve problems that share their rows, largest beta first, each starting from its output's last answer."""
    size = problem.operator.size
    trace = signature(size, problem.beta).diag()[None] / math.sqrt(size)
    ridge = Ridge(problem.operator, torch.cat([trace, problem.equalities]))
    ridge.factor(P["init"] * ridge.trace / problem.operator.num_rows)
    per_problem = 8 * (2 * size**2 + problem.operator.num_rows) * (2 * P["memory"] + 10)
    answers: dict[int, Point] = {}
    for beta in problem.beta.unique().flip(0):
        for index in problem.indices()[problem.beta == beta].split(max(1, int(_STATE_BYTES // per_problem))):
            batch = _Batch(problem.take(index), ridge, answers)
            if (yield from batch.run(index, max_iterations)):
                return


class _Batch:
    """Problems that iterate together. The state is [Z - S/rho, (r + v/tau) sqrt(tau/rho)], flattened."""

    def __init__(self, problem: Problem, ridge: Ridge, answers: dict[int, Point]) -> None:
        self.problem, self.ridge, self.answers = problem, ridge, answers
        self.size = size = problem.operator.size
        blocks = problem.targets.new_zeros(len(problem), 2, size, size)
        rows = torch.zeros_like(problem.targets)
        slope = problem.named_loss.subgradient(problem.targets, problem.width).norm(dim=1)
        tau = (slope / problem.targets.norm(dim=1)).nan_to_num(1.0)
        point = Point(blocks, blocks.clone(), rows, rows.clone(), 2 * ridge.shift * tau)
        for item, output in enumerate(problem.output.tolist()):
            if output in answers:
                for name, value in vars(answers[output]).items():
                    getattr(point, name)[item] = value[0]
        self._load(point)
        self.anderson = Anderson(self.state, P["memory"])

    def run(self, index: Tensor, max_iterations: int) -> Generator[Report, Reply, bool]:
        """Iterate until every problem is solved or stuck. Return whether time ran out."""
        record = torch.full_like(self.problem.beta, torch.inf)
        record_at = torch.zeros_like(index)
        for iteration in range(1, max_iterations + 1):
            step = self._step()
            due = iteration % P["check"] == 0 or iteration == max_iterations
            reply = yield Report(iteration, index, self._candidate() if due else None)
            if reply.last_call:
                yield Report(iteration, index, self._candidate())
                return True
            if not due:
                self.state = self.anderson.next(self.state, step)
                continue
            point = self._point()
            improved = reply.gap[index] < 0.7 * record
            record, record_at[improved] = torch.where(improved, reply.gap[index], record), iteration
            going = reply.open[index] & (iteration - record_at < _PATIENCE + record_at // 2)
            for item in (~going).nonzero():
                self.answers[int(self.problem.output[item])] = take(point, item)
            if not going.any():
                break
            self.state = self.anderson.next(self.state, step)
            if not going.all():
                self.problem, point = self.problem.take(going), take(point, going)
                self.state, self.rho = self.state[going], self.rho[going]
                self.anderson.keep(going)
                index, record, record_at = index[going], record[going], record_at[going]
            checks = iteration // P["check"]
            if checks < 8 or checks % 8 == 0:
                self._adapt(point)
        return False

    def _load(self, point: Point) -> None:
        self.rho = rho = point.rho
        root = math.sqrt(2 * self.ridge.shift)
        blocks = point.blocks - point.slacks / rho[:, None, None, None]
        self.state = torch.cat([blocks.flatten(1), point.residual / root + point.v * root / rho[:, None]], 1)

    def _step(self) -> Tensor:
        """Return the plain iteration's change of state, and keep its by-products."""
        problem, size, root = self.problem, self.size, math.sqrt(2 * self.ridge.shift)
        self._tau = tau = self.rho[:, None] / root**2
        self._matrices = self.state[:, : 2 * size**2].unflatten(1, (2, size, size))
        self._rows = self.state[:, 2 * size**2 :] * root
        self._blocks = _positive_part(self._matrices)
        self._residual = problem.named_loss.prox(self._rows, tau, problem.width)

        plus, minus = (2 * self._blocks - self._matrices).unbind(1)
        total, self._wanted = plus + minus, plus - minus
        entries, signs = diagonal(total), signature(size, total)
        entries -= (problem.beta / self.rho)[:, None]
        entries -= (entries @ signs)[:, None] * signs / size
        start = self.ridge.project(self._wanted) + problem.combine(problem.values)
        reflected = 2 * self._residual - self._rows
        change, left = self.ridge.solve(problem.residual(start) - reflected)
        self._z, self._v = start + change, tau * left

        blocks = torch.stack([total + self._z, total - self._z], 1).div_(2).sub_(self._blocks)
        return torch.cat([blocks.flatten(1), (reflected + left - self._residual) / root], 1).mul_(P["relax"])

    def _candidate(self) -> Candidate:
        problem, multipliers = self.problem, self.problem.values
        if len(problem.equalities):
            pull = self.rho[:, None, None] / 2 * (self._z - self._wanted)
            multipliers = (pull - problem.operator.adjoint(self._v[None])[0]).flatten(
                1
            ) @ problem.equalities.flatten(1).T
        return Candidate(self._blocks, self._z, self._v, multipliers)

    def _point(self) -> Point:
        slacks = self.rho[:, None, None, None] * (self._blocks - self._matrices)
        return Point(
            self._blocks, slacks, self._residual, self._tau * (self._rows - self._residual), self.rho
        )

    def _adapt(self, point: Point) -> None:
        """Move each penalty to the ratio of its dual's norm to its primal's, if it is far from that."""
        tau = point.rho / (2 * self.ridge.shift)
        rho_factor = _ratio(P["rho"] * point.slacks / point.rho[:, None, None, None], point.blocks)
        tau_factor = _ratio(P["tau"] * point.v / tau[:, None], point.residual)
        shift_factor = float((rho_factor / tau_factor).log().mean().exp())
        shift_factor = max(shift_factor, 1e-13 * self.ridge.trace / self.ridge.shift)
        refactor = not 1 / P["refac"] < shift_factor < P["refac"]
        if refactor:
            self.ridge.factor(self.ridge.shift * shift_factor)
            tau_factor = tau_factor * shift_factor
        factor = rho_factor ** P["mix"] * tau_factor ** (1 - P["mix"])
        changed = (factor.log().abs() > math.log(P["adapt"])) | refactor
        if P["verbose"]:
            print(
                "   shift",
                self.ridge.shift,
                "rho",
                point.rho[0].item(),
                "tau",
                tau[0].item(),
                rho_factor[0].item(),
                tau_factor[0].item(),
            )
        if changed.any():
            kept = self.state
            self._load(replace(point, rho=torch.where(changed, point.rho * factor, point.rho)))
            self.state = torch.where(changed[:, None], self.state, kept)
            self.anderson.forget(changed)


def _ratio(dual: Tensor, primal: Tensor) -> Tensor:
    return (dual.flatten(1).norm(dim=1) / primal.flatten(1).norm(dim=1)).nan_to_num(1.0).clamp(0.1, 10)


def _positive_part(matrices: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrices)
    first = min(int((values <= 0).sum(-1).min()), values.shape[-1] - 1)
    factors = vectors[..., first:] * values[..., None, first:].clamp_min(0).sqrt()
    return factors @ factors.mT
