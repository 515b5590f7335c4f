import numpy as np
import pytest
import torch

from torchqnn import PrecisionWarning, QuadraticLayer, control
from torchqnn.control import Controller, NoCertificateError


def network(constant=0.0, drag=0.0023, dtype=torch.float64):
    return QuadraticLayer.from_polynomial(
        torch.tensor([[[0, 0], [0, drag]]], dtype=dtype), [[-1, -1]], [constant]
    )


def test_a_gain_is_certified_unchanged(quadrotor, assert_sound):
    design = control.certify(quadrotor, [-1, -1], 2, "largest", (-3, 3))
    assert design.controller.gain.tolist() == [[-1, -1]] and design.controller([2, 0]) == 0
    assert_sound(design)


def test_a_given_p_gets_its_largest_level(scalar):
    # |x² + x / 2| < |x| up to x = 1 / 2, where V = x² / 4 is 1 / 16.
    system = scalar(lambda x, u: x**2 + x + u)
    certificate = control.certify(system, -0.5, region="largest", epsilon=1e-4, P=4).certificate
    assert certificate.P.item() == 4 and 0.99 / 16 < certificate.level < 1 / 16


def test_a_given_p_can_carry_a_model_error(scalar, assert_sound):
    assert_sound(
        control.certify(scalar(lambda x, u: x**2 + x + u), -1, region="largest", P=1, model_error=0.1)
    )


@pytest.mark.parametrize("as_neurons", [False, True])
def test_a_network_that_cancels_is_globally_certified(quadrotor, assert_sound, as_neurons):
    layer = network(constant=5)
    design = control.certify(quadrotor, layer.to_neurons() if as_neurons else layer, 5)
    states = design.certificate.sample(50)
    torch.testing.assert_close(design.controller(states), layer(states))
    assert design.certificate.verify(exact=True)
    assert_sound(design)


def test_a_network_that_does_not_cancel_has_a_region(quadrotor, assert_sound):
    with pytest.raises(NoCertificateError, match="leaves nonlinear terms"):
        control.certify(quadrotor, network(drag=0.00231))
    assert_sound(control.certify(quadrotor, network(drag=0.1), [0, None], "largest", (-1, 2)))


def test_a_float32_cancellation_is_repaired_aloud(quadrotor):
    with pytest.warns(PrecisionWarning, match="use that one"):
        design = control.certify(quadrotor, network(dtype=torch.float32))
    assert design.certificate.verify(exact=True)


def test_a_global_proof_can_carry_a_model_error(quadrotor, assert_sound):
    assert_sound(control.certify(quadrotor, network(), model_error=[0, 0.1]))


def test_the_argument_is_not_marked(quadrotor):
    mine = Controller([[1, 0], [0, 1], [0, 2]], [[-1, -1, 0.0023]], setpoint=[4, 0])
    design = control.certify(quadrotor, mine)
    assert design.controller.certified and not mine.certified
    assert design.certificate.setpoint.tolist() == [4, 0]


@pytest.mark.parametrize(
    ("controller", "options", "message"),
    [
        ([1, 1], {}, "does not decay.*with a plus sign"),
        ([1, 1], {"region": "largest"}, "does not decay.*with a plus sign"),
        ([-1, -1], {"region": "largest", "epsilon": 0.5}, "Choose epsilon below"),
        ([-1, -1], {"region": "largest", "P": np.eye(2)}, r"pass P = inv\(M\)"),
        (network(), {"P": np.eye(2)}, r"pass P = inv\(M\)"),
        (network(), {"input_bounds": (-1, 1)}, "cannot keep within the input bounds"),
        (network(constant=0.5), {}, r"does not rest at \[0, 0\] but at \[0\.5, "),
        (Controller([[0, 0], [2, 0]], [[1, 1]]), {}, "no equilibrium was found"),
    ],
)
def test_a_failure_says_what_to_change(quadrotor, controller, options, message):
    with pytest.raises(NoCertificateError, match=message):
        control.certify(quadrotor, controller, **options)


def broken_network():
    layer = network()
    layer.weight.data[0, 0, 0] = np.nan
    return layer


@pytest.mark.parametrize(
    ("controller", "options", "message"),
    [
        (torch.nn.Linear(2, 1), {}, "not Linear"),
        ([1, 2, 3], {}, "The gain must have shape"),
        (QuadraticLayer(3, 1), {}, "maps 3 states to 1 inputs"),
        (broken_network(), {}, "not finite"),
        (network(), {"steady_input": 0}, "goes with a gain only"),
        (Controller([[0, 0], [1, 0]], [[0, 1]], denominator=[1, 1]), {}, "has a denominator"),
    ],
)
def test_a_bad_controller_is_named(quadrotor, controller, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        control.certify(quadrotor, controller, **options)
