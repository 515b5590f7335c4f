"""Data that is valid but unkind simply works."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.oracles import LOSSES, randn, regression_data

X, Y = regression_data(40, 4)
AWKWARD = {
    "one sample": (X[:1], Y[:1]),
    "one input": (X[:, :1], Y),
    "constant columns": (torch.cat([X[:, :2], torch.ones(40, 1), torch.zeros(40, 1)], 1), Y),
    "duplicate columns": (X[:, [0, 1, 0, 0]], Y),
    "duplicate rows that disagree": (X[:4].repeat(3, 1), Y[:12]),
    "all-zero inputs": (0 * X, Y),
    "all-zero target": (X, 0 * Y),
    "one of two targets all zero": (X, torch.cat([Y, 0 * Y], 1)),
    "constant target": (X, 0 * Y + 3),
    "noise-free target": (X, X[:, :1] * X[:, 1:2] + 1),
    "columns from 1e-4 to 1e4": (X * torch.tensor([1e-4, 1e-1, 1e2, 1e4]), Y),
    "columns from 1e-4 to 1e4, few rows": (X[:12] * torch.tensor([1e-4, 1e-1, 1e2, 1e4]), Y[:12]),
    "columns far from zero": (X + torch.tensor([0, 10, 100, 1000]), Y),
    "an outlier": (X, torch.cat([Y[:1] + 1e5, Y[1:]])),
    "large targets": (X, 1e6 * Y),
    "small targets": (X, 1e-6 * Y),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", AWKWARD)
def test_the_fit_is_certified(solve, name, loss):
    x, y = AWKWARD[name]
    layer, _ = solve(x, y, loss=loss, beta=0.05)
    assert layer(x).isfinite().all()


@pytest.mark.parametrize("name", AWKWARD)
def test_with_beta_zero_the_fit_is_least_squares(fit, name):
    x, y = AWKWARD[name]
    _, result = fit(x, y, beta=0.0)
    padded = np.column_stack([(x - x.mean(0)) / (x.std(0, correction=0) + 1e-300), np.ones(len(x))])
    monomials = np.einsum("ni,nj->nij", padded, padded).reshape(len(x), -1)
    residual = monomials @ np.linalg.lstsq(monomials, y.numpy())[0] - y.numpy()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(
        (residual**2).sum() / 2, rel=1e-6, abs=1e-12 * float((y**2).sum())
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda values: values.long(),
        lambda values: values.float().requires_grad_(),
        lambda values: values.numpy().astype(np.int8),
        lambda values: values.repeat_interleave(2, 1)[:, ::2],
        lambda values: values.numpy()[::-1],
        lambda values: pd.DataFrame(values.numpy()),
    ],
    ids=["int64", "float32", "int8", "strided", "reversed", "DataFrame"],
)
def test_the_kind_of_array_does_not_matter(fit, convert):
    x, y = (20 * X).round(), (20 * Y).round()
    assert fit(convert(x), convert(y))[1].objective == pytest.approx(fit(x, y)[1].objective, rel=1e-6)


def test_a_one_dimensional_target_is_one_output(fit):
    assert fit(X, pd.Series(Y[:, 0].numpy()))[1].objective == pytest.approx(fit(X, Y)[1].objective, rel=1e-6)


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_torchs_modes_do_not_disturb_a_fit(fit, context):
    with context():
        _, result = fit(X, Y)
    assert result.objective == pytest.approx(fit(X, Y)[1].objective, rel=1e-6)


def test_a_bias_is_what_lets_a_sum_of_squares_be_fitted(solve):
    x = randn(50, 2)
    y = x.square().sum(1)
    assert solve(x, y, beta=1e-6)[1].objective < 1e-3
    assert solve(x, y, beta=1e-6, bias=False)[1].objective > 10
