import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

from torchqnn import Activation, InputError, InputTypeError, QuadraticLayer
from torchqnn.robustness import lipschitz_bound, lipschitz_constant, output_range


def negative_layer(definite):
    a, c = Activation().a, Activation().c
    diagonal = [-a, -a, -2 * c] if definite else [0.0, -a, -c]
    return QuadraticLayer.from_z_bar(torch.diag(torch.tensor(diagonal, dtype=torch.float64))).requires_grad_(
        False
    )


def steepest_chord(layer, first, second):
    return ((layer(first) - layer(second)).abs() / (first - second).norm(dim=1, keepdim=True)).amax(0)


@pytest.fixture(params=["bias", "no bias", "negative definite", "largest eigenvalue zero"])
def layer(request, random_layer):
    if "bias" in request.param:
        return random_layer(4, 3, seed=1, bias=request.param == "bias")
    return negative_layer(request.param == "negative definite")


@pytest.mark.parametrize("input_bound", [0.01, 1.0, 30.0])
def test_no_pair_in_the_box_exceeds_the_bound(layer, input_bound):
    unit = torch.rand(2, 5000, layer.in_features, generator=torch.Generator().manual_seed(0)).double()
    slope = steepest_chord(layer, *(input_bound * (2 * unit - 1)))
    assert (slope > 0).all()
    assert (slope <= lipschitz_bound(layer, input_bound)).all()


def test_the_bound_uses_the_spectral_norm_and_counts_the_appended_one():
    expected = 2 * math.sqrt(3) * Activation().c
    assert lipschitz_bound(negative_layer(False), 0.1).item() == pytest.approx(expected)
    assert lipschitz_bound(negative_layer(False), 5).item() == pytest.approx(5 * expected)


@pytest.mark.parametrize("radius", [0.1, 3.0])
def test_the_exact_constant_is_attained_and_no_pair_exceeds_it(layer, in_ball, radius):
    n = layer.in_features
    centre = torch.linspace(-1, 0.5, n, dtype=torch.float64)
    (value,), (points,) = lipschitz_constant(layer, centre, radius)
    first, second = (centre + radius * in_ball(5000, n, seed) for seed in (0, 1))
    assert (steepest_chord(layer, first, second) <= value).all()
    assert ((points - centre).norm(dim=1) <= radius * (1 + 1e-12)).all()
    for output, point in enumerate(points):
        gradient = torch.autograd.functional.jacobian(layer, point)[output]
        assert gradient.norm().item() == pytest.approx(value[output].item(), rel=1e-10)
    assert (value <= lipschitz_bound(layer, 1 + radius)).all()


def test_the_constant_of_a_bowl_around_its_bottom_is_twice_the_radius():
    bowl = QuadraticLayer.from_polynomial(np.eye(2)[None], np.zeros((1, 2)), [0.0])
    assert lipschitz_constant(bowl, [0, 0], 3).value.item() == pytest.approx(6)


def test_the_range_holds_every_sample_and_both_ends_are_attained(layer, in_ball):
    centres = 2 * in_ball(4, layer.in_features, seed=3)
    radii = torch.tensor([0.0, 0.01, 1.0, 20.0], dtype=torch.float64)
    found = output_range(layer, centres, radii)
    samples = layer(centres + radii[:, None] * in_ball(3000, layer.in_features)[:, None])
    assert (samples >= found.lower - 1e-10).all()
    assert (samples <= found.upper + 1e-10).all()
    for end, points in ((found.lower, found.lower_point), (found.upper, found.upper_point)):
        torch.testing.assert_close(layer(points).diagonal(0, 1, 2), end, rtol=1e-10, atol=1e-10)
        assert ((points - centres[:, None]).norm(dim=2) <= radii[:, None] + 1e-10).all()


def test_the_range_finds_a_minimum_inside_the_ball():
    bowl = QuadraticLayer.from_polynomial(np.eye(2)[None], np.zeros((1, 2)), [1.0])
    found = output_range(bowl, pd.DataFrame({"a": [0.5], "b": [0.0]}), 2)
    assert (found.lower.item(), found.upper.item()) == pytest.approx((1, 1 + 2.5**2))


def test_the_range_equals_the_semidefinite_relaxation(random_layer):
    layer = random_layer(5, 1, seed=4)
    (quadratic,), (linear,), (constant,) = (part.numpy() for part in layer.polynomial())
    moments = cp.Variable((6, 6), PSD=True)
    output = cp.trace(quadratic @ moments[:5, :5]) + linear @ moments[5, :5] + constant
    problem = cp.Problem(cp.Maximize(output), [moments[5, 5] == 1, cp.trace(moments[:5, :5]) <= 49])
    assert output_range(layer, np.zeros(5), 7).upper.item() == pytest.approx(
        problem.solve("CLARABEL"), rel=1e-6
    )


def test_neurons_and_float32_layers_give_the_same_answers_and_are_not_changed(random_layer):
    layer = random_layer(3, 2, seed=5)
    expected = output_range(layer, [1, 2, 3], 1).upper
    torch.testing.assert_close(output_range(layer.to_neurons(), [1, 2, 3], 1).upper, expected)
    torch.testing.assert_close(lipschitz_bound(layer.to_neurons()), lipschitz_bound(layer))
    single = layer.float().requires_grad_()
    torch.testing.assert_close(output_range(single, [1, 2, 3], 1).upper, expected, rtol=1e-5, atol=0)
    assert single.weight.dtype == torch.float32
    assert single.weight.requires_grad


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda layer: lipschitz_bound(layer, -1), InputError, "0 or more"),
        (lambda layer: lipschitz_bound(torch.nn.Linear(2, 2)), InputTypeError, "not a Linear"),
        (lambda layer: output_range(torch.nn.Linear(2, 2), [0, 0], 1), InputTypeError, "not a quadratic"),
        (lambda layer: output_range(layer, [0, 0, 0], 1), InputError, "takes 2 inputs"),
        (lambda layer: output_range(layer, [0, math.nan], 1), InputError, "x contains NaN"),
        (lambda layer: output_range(layer, [0, 0], [1, 2]), InputError, "one for each of 1 inputs"),
        (lambda layer: lipschitz_constant(layer, [0, 0], -1), InputError, "0 or more"),
        (lambda layer: lipschitz_constant(layer, [0, 0], math.inf), InputError, "radius contains infinity"),
        (
            lambda layer: (layer.weight.fill_(math.nan), lipschitz_bound(layer)),
            InputError,
            "network contains NaN",
        ),
    ],
)
def test_bad_arguments_are_named(random_layer, call, error, message):
    with pytest.raises(error, match=message):
        call(random_layer(2, 2, seed=0))
