"""Which quadratics are networks: the paper's Theorem 1, with its corrections."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.oracles import form_outputs, neuron_outputs, randn
from torchqnn import Activation, InputError, QuadraticLayer

SCALAR_EXAMPLE = [[0.0324, 0.5241], [0.5241, 0.1619]]


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("activation", [(0.0937, 0.5, 0.4688), (1, 0, -0.5), (-2, 1, 0), (1, 0, 0)])
def test_a_layers_own_matrix_gives_the_layer_back(random_layer, bias, activation):
    layer = random_layer(bias=bias, activation=Activation(*activation))
    again = QuadraticLayer.from_z_bar(layer.z_bar, bias=bias, activation=layer.activation)
    assert (again.in_features, again.out_features) == (4, 3)
    assert_close(again.z_bar, layer.z_bar)
    assert_close(again.z, layer.z)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_papers_counterexample_is_refused_at_any_scale(scale):
    with pytest.raises(InputError, match="c/a times the trace"):
        QuadraticLayer.from_z_bar(scale * np.array([[0.0, 0.0], [0.0, 1.0]]))


def test_the_papers_first_order_system_is_a_network_with_b_zero():
    z_bar = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, -1]]
    layer = QuadraticLayer.from_z_bar(z_bar, activation=Activation(1, 0, -0.5))
    u, x = randn(2, 9).numpy()
    outputs = neuron_outputs(layer.to_neurons(), np.column_stack([u, x]))
    assert outputs[:, 0] == pytest.approx(x**2 + x * u + u**2 - 1)


def test_with_b_zero_the_linear_part_must_be_zero():
    with pytest.raises(InputError, match="with b = 0 its linear part"):
        QuadraticLayer.from_z_bar([[1.0, 0.3], [0.3, 1.0]], activation=Activation(1, 0, 1))


def test_with_c_zero_any_quadratic_without_a_constant_is_a_network():
    activation, x = Activation(1, 1, 0), randn(6, 2)
    z_bar = torch.tensor([[[1.4589, -1.6008, 0], [-1.6008, 2.6636, 0], [0, 0, 0]]], dtype=torch.float64)
    neurons = QuadraticLayer.from_z_bar(z_bar, activation=activation).to_neurons()
    assert neuron_outputs(neurons, x) == pytest.approx(form_outputs(z_bar, x))
    z_bar[0, -1, -1] = 1
    with pytest.raises(InputError, match="no network"):
        QuadraticLayer.from_z_bar(z_bar, activation=activation)


def test_the_ratio_that_the_paper_prints_for_p_does_not_make_it_a_network():
    padded_p = [[1.4589, -1.6008, 0], [-1.6008, 2.6636, 0], [0, 0, 0]]
    with pytest.raises(InputError, match="no network"):
        QuadraticLayer.from_z_bar(padded_p, activation=Activation(1, 1, 1.8258))


def test_the_papers_scalar_example_gives_its_printed_neurons():
    neurons = QuadraticLayer.from_z_bar(SCALAR_EXAMPLE, tol=1e-3).to_neurons()
    assert neurons.weight.flatten().tolist() == pytest.approx([1, -1])
    assert neurons.alpha.flatten().tolist() == pytest.approx([1.221, -0.8755], abs=1e-3)


def test_a_rounded_matrix_needs_a_tolerance():
    with pytest.raises(InputError, match="pass a larger tol"):
        QuadraticLayer.from_z_bar(SCALAR_EXAMPLE)


def test_the_trace_does_not_bound_the_largest_eigenvalue_of_a_network():
    """The paper's Lemma 3 holds for PSD matrices only. What does bound it is the regulariser."""
    layer = QuadraticLayer.from_z_bar(np.diag([1.0, -1.0, 0.0]))
    z = layer.z[0].detach()
    assert z.trace() == pytest.approx(0)
    assert 1 < torch.linalg.eigvalsh(z).max() <= 2 * layer.alpha_norm()


@pytest.mark.parametrize("activation", [(0.0937, 0.5, 0.4688), (1, 0, 0), (1, 2, -1), (-1, 0, 3)])
def test_with_a_bias_every_quadratic_is_a_network(activation):
    quadratic, linear, constant, x = (
        randn(2, 3, 3),
        randn(2, 3, seed=1),
        randn(2, seed=2),
        randn(8, 3, seed=3),
    )
    layer = QuadraticLayer.from_polynomial(quadratic, linear, constant, activation=Activation(*activation))
    expected = torch.einsum("ni,oij,nj->no", x, quadratic, x) + x @ linear.T + constant
    assert neuron_outputs(layer.to_neurons(), x) == pytest.approx(expected.numpy())


def test_set_z_bar_writes_in_place_and_a_refusal_changes_nothing(random_layer):
    layer, other = random_layer(), random_layer(seed=1)
    parameter = layer.weight
    layer.set_z_bar(other.z_bar)
    with pytest.raises(InputError, match=r"z_bar\[2\] is no network"):
        layer.set_z_bar(torch.cat([random_layer(seed=2).z_bar[:2], torch.eye(6)[None]]))
    with pytest.raises(InputError, match="this layer holds"):
        layer.set_z_bar(other.z_bar[:2])
    assert layer.weight is parameter
    assert_close(layer.z_bar, other.z_bar)


def test_conversions_draw_no_random_numbers(random_layer):
    layer = random_layer()
    state = torch.get_rng_state()
    QuadraticLayer.from_neurons(QuadraticLayer.from_z_bar(layer.z_bar).to_neurons())
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("z_bar", "bias", "message"),
    [
        ([[1.0, 2.0], [0.0, 0.4688 / 0.0937]], False, "not symmetric"),
        (np.ones((2, 3)), False, "one square matrix"),
        (np.ones(4), False, "one square matrix"),
        (np.zeros((2, 2)), True, "at least 3 x 3"),
        (np.full((2, 2), np.nan), False, "contains NaN"),
    ],
)
def test_a_malformed_matrix_is_refused(z_bar, bias, message):
    with pytest.raises(InputError, match=message):
        QuadraticLayer.from_z_bar(z_bar, bias=bias)


@pytest.mark.parametrize(
    ("linear", "constant", "activation", "message"),
    [
        ([[1, 2, 3]], [0], Activation(), "linear must be"),
        ([[1, 2]], [np.inf], Activation(), "polynomial contains"),
        ([[1, 2]], [0], Activation(1, 0, -1), "no free constant"),
    ],
)
def test_a_malformed_polynomial_is_refused(linear, constant, activation, message):
    with pytest.raises(InputError, match=message):
        QuadraticLayer.from_polynomial(np.eye(2)[None], linear, constant, activation=activation)
