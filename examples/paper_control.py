"""The control examples of Rodrigues and Givigi (2022), with each printed figure beside ours."""

import argparse
import sys
from typing import NamedTuple

import numpy as np
import sympy
import torch

from torchqnn import Activation, QuadraticLayer, control


class Row(NamedTuple):
    """One figure. `agrees` is None where the paper's figure is not expected; the note says why."""

    example: str
    quantity: str
    printed: str
    ours: str
    agrees: bool | None
    note: str = ""


def numbers(example, quantity, printed, ours, *, tol=1e-3, note=""):
    """Compare numbers. With a note, they are only shown."""
    printed, ours = (np.asarray(values, dtype=float).ravel() for values in (printed, ours))
    texts = (", ".join(f"{round(value, 4) + 0.0:g}" for value in values) for values in (printed, ours))
    return Row(example, quantity, *texts, None if note else bool(np.abs(printed - ours).max() <= tol), note)


def fact(example, quantity, holds):
    return Row(example, quantity, "yes", "yes" if holds else "no", bool(holds))


def upper(matrix):
    return matrix[tuple(torch.triu_indices(*matrix.shape))]


def is_global(design):
    return design.certificate.level == np.inf and design.certificate.verify(exact=True)


def steady_inputs():
    name, (x, u) = "x² + xu + u² - 1", sympy.symbols("x u")
    system = control.PolynomialSystem.from_sympy([x**2 + x * u + u**2 - 1], [x], [u])
    z_bar = torch.tensor([[1, 0.5, 0], [0.5, 1, 0], [0, 0, -1]], dtype=torch.float64)
    network = QuadraticLayer.from_z_bar(z_bar, activation=Activation(a=1, b=0, c=-0.5))
    return [
        numbers(name, "steady inputs at x = 0", [-1, 1], system.steady_inputs([0]), tol=1e-12),
        numbers(name, "Ā(x) at x = 2", [2, -1, 0, 1], system.a_bar([2]), tol=1e-12),
        numbers(name, "B̄(x) at x = 2", [2, 0], system.b_bar([2]), tol=1e-12),
        numbers(name, "E(u) at u = 3", [3, 0], system.e_bar([3]), tol=1e-12),
        fact(
            name,
            "a network with (a, b, c) = (1, 0, -0.5)",
            str(control.PolynomialSystem.from_layer(network)) == str(system),
        ),
    ]


def dead_beat():
    name, (x, u) = "x² + xu", sympy.symbols("x u")
    system = control.PolynomialSystem.from_sympy([x**2 + x * u], [x], [u])
    design = control.synthesize(system)
    return [
        numbers(name, "gain", [-1], design.controller.gain, tol=1e-12),
        numbers(name, "state one step after x = 1000", [0], system([1e3], design.controller([1e3])), tol=0),
        fact(name, "globally stable, proved exactly", is_global(design)),
    ]


def quadrotor():
    """Position and speed in level flight, with T = 0.102, Td = 0.0023 and Tg = 1."""
    X, V = sympy.symbols("X V")
    return control.PolynomialSystem.from_matrices([[1, 0.102], [0, 1 - 0.0023 * V]], [0, 1], [X, V], 0.102)


def law(controller):
    """The coefficients of X, V and V²."""
    return [*controller.gain[0], controller.to_layer().polynomial()[0][0, 1, 1].item()]


def poles(system, controller):
    a, b = system.linearize([0, 0], [0])
    return torch.linalg.eigvals(a + b @ controller.gain).real.sort(descending=True).values


def quadrotor_synthesis():
    name, system = "quadrotor, Theorem 5", quadrotor()
    design = control.synthesize(system, epsilon=0.1, degree=1)
    P, ours = design.certificate.P, law(design.controller)
    printed = control.Controller([[1, 0], [0, 1], [0, 2]], [[-1.1556, -1.1771, 0.0023]])
    return [
        numbers(name, "P11, P12, P22", [1.4589, -1.6008, 2.6636], upper(P)),
        numbers(name, "coefficient of V²", [0.0023], ours[2], tol=1e-12),
        numbers(name, "gain", [-1.1556, -1.1771], ours[:2], note="L is not unique at the optimal P"),
        fact(name, "our controller is globally stable", is_global(design)),
        fact(
            name,
            "the printed one is, with our P",
            is_global(control.certify(system, printed, epsilon=0.1, P=P)),
        ),
        numbers(name, "poles of the printed one", [0.8895, -0.0666], poles(system, printed)),
        ratio_claim(name, P, 1.8258),
    ]


def quadrotor_cost():
    name, system = "quadrotor, Theorem 6", quadrotor()
    bound = control.cost_bound(system, np.eye(2), 2.2e-16)
    return [
        numbers(name, "P11, P12, P22", [11.3167, 1.0523, 1.1073], upper(bound.P)),
        numbers(name, "coefficients of X, V, V²", [-0.9503, -1.097, 0.0023], law(bound.controller)),
        numbers(name, "poles", [0.9031, -0.0001], poles(system, bound.controller)),
        fact(name, "globally stable, proved exactly", is_global(control.certify(system, bound.controller))),
        ratio_claim(name, bound.P, 0.0979),
    ]


def ratio_claim(example, P, ratio):
    is_network = control.lyapunov_is_network(P, activation=Activation(a=1, b=1, c=ratio))
    answer = "yes" if is_network else "no"
    return Row(example, f"x'Px is a network with c/a = {ratio}", "yes", answer, None, "Theorem 1 needs c = 0")


def compare() -> list[Row]:
    """Run every example."""
    return [*steady_inputs(), *dead_beat(), *quadrotor_synthesis(), *quadrotor_cost()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="no effect: the whole run takes seconds")
    parser.parse_args()
    rows, example = compare(), None
    for row in rows:
        if row.example != example:
            example = row.example
            print(f"\n{example:<44}{'printed':<27}ours")
        verdict = {True: "agrees", False: "DIFFERS", None: row.note}[row.agrees]
        print(f"  {row.quantity:<42}{row.printed:<27}{row.ours:<27}{verdict}")
    return int(any(row.agrees is False for row in rows))


if __name__ == "__main__":
    sys.exit(main())
