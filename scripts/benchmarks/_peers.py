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


def lift(x: np.ndarray) -> scipy.sparse.csr_array:
    """Return the map from the upper triangle of Z+ - Z- to the predictions: (N, (n + 1)(n + 2) / 2)."""
    n = x.shape[1]
    factors = np.full((n + 1, n + 1), 2 * A)
    np.fill_diagonal(factors, A)
    factors[:, n], factors[n, n] = B, C
    rows, columns = np.triu_indices(n + 1)
    padded = np.column_stack([x, np.ones(len(x))])
    return scipy.sparse.csr_array(padded[:, rows] * padded[:, columns] * factors[rows, columns])


def solve_with_cvxpy(
    x: np.ndarray, y: np.ndarray, *, loss: str, beta: float, solver: str, tol: float
) -> float:
    """Fit one output without bias, and return the objective that the solver reports.

    Three things favour the peer over the problem as printed. Only a triangle of each sample is stored, with
    its zeros left out. The data multiplies one difference, not Z+ and Z- in turn. And the residual is a
    variable, so that no loss repeats the data.
    """
    size = x.shape[1] + 1
    plus, minus = (cp.Variable((size, size), PSD=True) for _ in range(2))
    difference = cp.Variable(size * (size + 1) // 2)
    residual = cp.Variable(len(x))
    problem = cp.Problem(
        cp.Minimize(LOSSES[loss](residual) + beta * (plus[-1, -1] + minus[-1, -1])),
        [
            residual == lift(x) @ difference - y,
            difference == (plus - minus)[np.triu_indices(size)],
            *(cp.trace(block) == 2 * block[-1, -1] for block in (plus, minus)),
        ],
    )
    options = {
        "SCS": {"eps_abs": tol, "eps_rel": tol},
        "CLARABEL": {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol},
    }
    return float(problem.solve(solver=solver, **options[solver]))
