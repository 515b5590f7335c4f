import numpy as np
import pandas as pd
import pytest
import torch

from torchqnn import InputError, InputTypeError
from torchqnn._arrays import as_matrix

VALUES = np.array([[1, 2], [3, 4]])


@pytest.mark.parametrize(
    "data",
    [
        VALUES.tolist(),
        VALUES.astype(np.uint8),
        VALUES.astype(">f4"),
        VALUES[::-1].copy()[::-1],
        np.asfortranarray(VALUES),
        np.broadcast_to(VALUES, (2, 2)),
        pd.DataFrame(VALUES).astype({0: "Int64", 1: "float32"}),
        torch.tensor(VALUES, dtype=torch.bfloat16, requires_grad=True),
    ],
)
def test_every_kind_of_array_becomes_the_same_float64_matrix(data):
    matrix = as_matrix(data, "x")
    assert (matrix.dtype, matrix.requires_grad, matrix.tolist()) == (torch.float64, False, VALUES.tolist())


def test_large_values_whose_sum_overflows_are_still_finite():
    assert as_matrix([1e308, 1e308], "x").shape == (2, 1)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ([[1, 2], [3]], InputTypeError, "not a rectangular array"),
        (pd.DataFrame({"colour": ["red"]}), InputTypeError, "Encode text as numbers"),
        (np.array([1j]), InputTypeError, "its dtype is complex"),
        (torch.eye(2).to_sparse(), InputTypeError, "complex or sparse"),
        (np.zeros((2, 2, 2)), InputError, "Flatten each sample"),
        (np.zeros((0, 2)), InputError, "no rows"),
        ([[1, 2], [3, np.nan]], InputError, r"NaN at index \[1, 1\]"),
        ([np.inf, -np.inf], InputError, r"infinity at index \[0\] \(2 of"),
    ],
)
def test_what_is_no_matrix_of_numbers_is_refused(data, error, message):
    with pytest.raises(error, match=message):
        as_matrix(data, "x")
