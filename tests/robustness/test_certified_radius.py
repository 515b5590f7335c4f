import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from torchqnn import InputError, QuadraticLayer
from torchqnn.robustness import certified_radius, nearest_adversary


def against_zero(curvature, linear, constant):
    """Two classes: the first wins where the given quadratic is positive."""
    n = len(linear)
    return QuadraticLayer.from_polynomial(
        np.stack([np.diag(curvature), np.zeros((n, n))]), [linear, [0.0] * n], [constant, 0.0]
    )


def attack(layer, x, radius, starts):
    """Projected gradient descent on the lead over each rival. Says which inputs changed class."""
    label = layer(x).argmax(1)
    flipped = torch.zeros(len(x), dtype=torch.bool)
    for rival in range(layer.out_features):
        step = starts[:, None] * radius[:, None]
        for _ in range(40):
            step.requires_grad_()
            scores = layer(x + step)
            flipped |= (scores.argmax(2) != label).any(0)
            lead = scores[:, range(len(x)), label] - scores[..., rival]
            (gradient,) = torch.autograd.grad(lead.sum(), step)
            step = step.detach() - radius[:, None] * torch.nn.functional.normalize(gradient, dim=2)
            step *= (radius[:, None] / step.norm(dim=2, keepdim=True)).clamp_max(1)
    return flipped


@pytest.mark.parametrize("seed", range(3))
def test_an_attack_fails_just_inside_the_radius_and_succeeds_outside(random_layer, in_ball, seed):
    layer, x = random_layer(5, 4, seed=seed), 4 * in_ball(40, 5, seed)
    radius = certified_radius(layer, x)
    assert not attack(layer, x, radius * (1 - 1e-6), in_ball(4, 5)).any()
    assert attack(layer, x, radius * 1.02, in_ball(4, 5)).double().mean() > 0.9


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("inputs", [1, 2, 30])
def test_the_class_flips_just_beyond_the_point_and_not_before(random_layer, in_ball, inputs, scale):
    layer, x = random_layer(inputs, 5, seed=inputs), scale * in_ball(200, inputs)
    radius, point, label, rival = nearest_adversary(layer, x)
    assert torch.equal(label, layer(x).argmax(1))
    torch.testing.assert_close((point - x).norm(dim=1), radius, rtol=1e-9, atol=0)
    assert torch.equal(layer(x + (1 + 1e-7) * (point - x)).argmax(1), rival)
    assert torch.equal(layer(x + (1 - 1e-7) * (point - x)).argmax(1), label)
    assert (rival != label).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_radius_equals_the_semidefinite_relaxation(random_layer, seed):
    layer = random_layer(4, 3, seed=seed)
    quadratic, linear, constant = (part.numpy() for part in layer.polynomial())
    moments = cp.Variable((5, 5), PSD=True)
    scores = [
        cp.trace(quadratic[i] @ moments[:4, :4]) + linear[i] @ moments[4, :4] + constant[i] for i in range(3)
    ]
    own = scores.pop(constant.argmax())
    length = cp.Minimize(cp.trace(moments[:4, :4]))
    squares = [cp.Problem(length, [moments[4, 4] == 1, score >= own]).solve("CLARABEL") for score in scores]
    assert certified_radius(layer, np.zeros(4)).item() ** 2 == pytest.approx(min(squares), rel=1e-5)


@pytest.mark.parametrize(
    ("curvature", "linear", "constant", "x", "expected"),
    [
        pytest.param([0, 0], [3, 4], 10, [0, 0], 2, id="a plane"),
        pytest.param([-1, -1], [0, 0], 4, [0, 0], 2, id="the centre of a disc"),
        pytest.param([-1, -1], [0, 0], 4, [1e-13, 0], 2, id="almost the centre"),
        pytest.param([-1, -1], [0, 0], 4, [3, 4], 3, id="outside the disc"),
        pytest.param([-1, 0], [0, 1], 0, [0, 2], math.sqrt(1.75), id="on the axis of a parabola"),
        pytest.param([-1, 0], [0, 1], 0, [0, 0.25], 0.25, id="near its vertex"),
        pytest.param([1, 1], [0, 0], -1e-8, [3, 4], 5 - 1e-4, id="a tiny island"),
        pytest.param([0, 0], [0, 0], 0, [1, 1], 0, id="a tie"),
    ],
)
def test_shapes_with_known_distances(curvature, linear, constant, x, expected):
    layer = against_zero(np.array(curvature, dtype=float), linear, constant)
    radius, point, _, _ = nearest_adversary(layer, x)
    assert radius.item() == pytest.approx(expected, abs=1e-9)
    assert layer(point)[0, 0].item() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("curvature", [[1.0, 2.0], [0.0, 0.0]])
def test_a_class_that_wins_everywhere_has_an_infinite_radius(curvature):
    radius, point, label, rival = nearest_adversary(against_zero(curvature, [0, 0], 1), [[1, 2], [0, 0]])
    assert radius.tolist() == [math.inf, math.inf]
    assert point.isnan().all()
    assert (label.tolist(), rival.tolist()) == ([0, 0], [-1, -1])


def test_a_radius_does_not_depend_on_the_rest_of_the_batch(random_layer, in_ball):
    layer, x = random_layer(64, 3, seed=0), in_ball(2500, 64)
    torch.testing.assert_close(certified_radius(layer, x)[-1:], certified_radius(layer, x[-1]))


def test_one_output_and_overflow_are_refused(random_layer):
    with pytest.raises(InputError, match="use output_range"):
        certified_radius(random_layer(2, 1, seed=0), [0, 0])
    with pytest.raises(InputError, match="overflow"):
        certified_radius(random_layer(2, 2, seed=0), [1e200, 0])
