"""Polynomials from SymPy expressions and from quadratic layers."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from torchqnn._errors import InputError, InputTypeError
from torchqnn.control._polynomial import Polynomial, combine, variables


def sympy_list(values: Any, name: str) -> list[Any]:
    """A flat list of SymPy objects. Text is refused, because SymPy would run it as code."""
    import sympy

    items = list(values) if isinstance(values, list | tuple | np.ndarray | sympy.MatrixBase) else [values]
    for item in items:
        if not isinstance(item, sympy.Expr | int | float | np.integer | np.floating):
            raise InputTypeError(
                f"{name} must hold SymPy expressions or numbers, not {type(item).__name__}. "
                "Text is never parsed: build expressions from sympy.symbols."
            )
    return [sympy.sympify(item, strict=True) for item in items]


def sympy_matrix(values: Any, name: str) -> Any:
    """A SymPy matrix from one, from nested lists or from an array. A flat list is a column."""
    import sympy

    if isinstance(values, sympy.MatrixBase) or hasattr(values, "tolist"):
        values = values.tolist()
    rows = [sympy_list(row, name) for row in (values if isinstance(values, list | tuple) else [values])]
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"The rows of {name} must all have the same length.")
    return sympy.Matrix(rows)


def sympy_polynomials(expressions: list[Any], symbols: list[Any]) -> list[Polynomial]:
    import sympy

    if not all(isinstance(symbol, sympy.Symbol) for symbol in symbols) or len(set(symbols)) != len(symbols):
        raise InputError("states and inputs must be distinct SymPy symbols.")
    rows = []
    for expression in expressions:
        unknown = sorted(map(str, expression.free_symbols - set(symbols)))
        if unknown:
            raise InputError(
                f"{', '.join(unknown)} in {expression} is neither a state nor an input. "
                "Give parameters their values first, with .subs()."
            )
        try:
            terms = {key: float(value) for key, value in sympy.Poly(expression, *symbols).terms()}
        except (sympy.PolynomialError, TypeError):
            raise InputError(
                f"{expression} is not a real polynomial in the states and inputs. "
                "Replace it with a Taylor polynomial, or identify a model from its simulation."
            ) from None
        rows.append(Polynomial(len(symbols), terms))
    return rows


def layer_polynomials(layer: Any) -> list[Polynomial]:
    """The outputs of a `QuadraticLayer`, worked out in float64."""
    quadratic, linear, constant = (part.detach().cpu() for part in copy.deepcopy(layer).double().polynomial())
    inputs = variables(layer.in_features)
    squares = [left * right for left in inputs for right in inputs]
    return [
        combine([*matrix.flatten().tolist(), *slopes.tolist()], [*squares, *inputs]) + offset.item()
        for matrix, slopes, offset in zip(quadratic, linear, constant, strict=True)
    ]
