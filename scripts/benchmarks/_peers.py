"""The training problem as a careful cvxpy user would write it, for the solvers that we compare with."""

import cvxpy as cp
import numpy as np
import scipy.sparse

A, B, C = 0.0937, 0.5, 0.4688

LOSSES = {
    "squared": lambda residual: cp.sum_squares(residual) / 2,
    "l2": cp.norm2,
    "l1": cp.norm1,
    "linf": cp.norm_inf,
    "huber": lambda residual: cp.sum(cp.huber(residual)) / 2,
}


def form_factors(size: int) -> np.ndarray:
    """Return the matrix [[a, b/2], [b/2, c]] that turns Z+ - Z- into Z-bar."""
    factors = np.full((size, size), A)
    factors[-1, :] = factors[:, -1] = B / 2
    factors[-1, -1] = C
    return factors


def lift(padded, as_array=np.asarray):
    """Map rows [x, 1] (..., N, k) to what multiplies the upper triangle of Z+ - Z-: (..., N, k(k + 1)/2)."""
    size = padded.shape[-1]
    rows, columns = np.triu_indices(size)
    factors = (form_factors(size) * (2 - np.eye(size)))[rows, columns]
    return padded[..., rows] * padded[..., columns] * as_array(factors)


def training_problem(lifted, y, size: int, loss: str, beta: float):
    """Return the problem for one output without bias, and its variables Z+ and Z-.

    Three things favour the peer over the problem as printed. Only a triangle of each sample is stored. The
    data multiplies one difference, not Z+ and Z- in turn. And the residual is a variable, so that no loss
    repeats the data.
    """
    plus, minus = (cp.Variable((size, size), symmetric=True) for _ in range(2))
    difference, residual = cp.Variable(lifted.shape[1]), cp.Variable(lifted.shape[0])
    constraints = [residual == lifted @ difference - y, difference == (plus - minus)[np.triu_indices(size)]]
    for block in (plus, minus):
        constraints += [block >> 0, cp.trace(block) == 2 * block[-1, -1]]
    objective = LOSSES[loss](residual) + beta * (plus[-1, -1] + minus[-1, -1])
    return cp.Problem(cp.Minimize(objective), constraints), plus, minus


def solve_with_cvxpy(
    x: np.ndarray, y: np.ndarray, *, loss: str, beta: float, solver: str, tol: float
) -> float:
    """Fit one output, with the data's zeros left out, and return the objective that the solver reports."""
    lifted = scipy.sparse.csr_array(lift(np.column_stack([x, np.ones(len(x))])))
    problem, _, _ = training_problem(lifted, y, x.shape[1] + 1, loss, beta)
    options = {
        "SCS": {"eps_abs": tol, "eps_rel": tol},
        "CLARABEL": {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol},
    }
    return float(problem.solve(solver=solver, **options[solver]))


def plain_cvxpy_layer(rows: int, inputs: int, beta: float):
    """Return a map from tasks x (B, N, n) and y (B, N, 1) to Z-bar (B, 1, k, k), in one CvxpyLayer call."""
    import torch
    from cvxpylayers.torch import CvxpyLayer

    size = inputs + 1
    lifted, targets = cp.Parameter((rows, size * (size + 1) // 2)), cp.Parameter(rows)
    problem, plus, minus = training_problem(lifted, targets, size, "squared", beta)
    layer = CvxpyLayer(problem, [lifted, targets], [plus, minus], solver="DIFFCP")

    def optimum(x, y, **options):
        padded = torch.nn.functional.pad(x, (0, 1), value=1.0)
        blocks = layer(lift(padded, torch.tensor), y[..., 0], solver_args={"solve_method": "SCS", **options})
        return ((blocks[0] - blocks[1]) * torch.tensor(form_factors(size)))[:, None]

    return optimum
