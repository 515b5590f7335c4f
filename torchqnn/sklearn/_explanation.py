"""A fitted model as tables in the user's names and units."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from torchqnn.data._encoding import Categories, source_columns
from torchqnn.sklearn._scaled import ScaledNetwork


def coefficients(
    network: ScaledNetwork, inputs: Sequence[str], outputs: Sequence[str], categories: Categories
) -> pd.DataFrame:
    """Return the coefficient of each term (rows) in each output (columns)."""
    quadratic, linear, constant = (part.detach().numpy() for part in network.polynomial())
    source = source_columns(categories)
    is_category = np.array([categories[column] is not None for column in source])
    # A category's 0/1 input is its own square, and never 1 together with another of the same column.
    linear = linear + quadratic.diagonal(0, 1, 2) * is_category
    terms = [("1", constant), *zip(inputs, linear.T, strict=True)]
    for i, j in combinations_with_replacement(range(len(inputs)), 2):
        if source[i] != source[j]:
            terms.append((f"{inputs[i]}*{inputs[j]}", 2 * quadratic[:, i, j]))
        elif not is_category[i]:
            terms.append((f"{inputs[i]}^2", quadratic[:, i, i]))
    names, values = zip(*terms, strict=True)
    return pd.DataFrame(np.array(values), index=pd.Index(names, name="term"), columns=list(outputs))


def neurons(network: ScaledNetwork, inputs: Sequence[str], outputs: Sequence[str]) -> pd.DataFrame:
    """Return alpha, the offset and the input weights (columns) of each neuron (rows)."""
    standard = network.layer.to_neurons().requires_grad_(False)
    weight = standard.weight[:, :-1] / network.input_scale
    offset = standard.weight[:, -1] - weight @ network.input_mean
    tables = []
    for alpha in (standard.alpha * network.output_scale[:, None]).numpy():
        order = np.argsort(-np.abs(alpha))[: np.count_nonzero(alpha)]
        values = np.column_stack([alpha, offset.numpy(), weight.numpy()])[order]
        tables.append(pd.DataFrame(values, columns=["alpha", "offset", *inputs]))
    return pd.concat(tables, keys=list(outputs), names=["output", "neuron"])
