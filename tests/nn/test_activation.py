import dataclasses

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from torchqnn import Activation, InputError, InputTypeError, QuadraticLayer


def test_the_default_is_the_papers():
    assert dataclasses.astuple(Activation()) == (0.0937, 0.5, 0.4688)


def test_it_evaluates_its_polynomial():
    assert Activation(2, -3, 5)(torch.tensor([0.0, 1.0, -2.0])).tolist() == [5, 4, 19]


def test_relu_on_minus_five_to_five_gives_the_default():
    fitted = dataclasses.astuple(Activation.fit(torch.relu, -5, 5))
    assert fitted == pytest.approx(dataclasses.astuple(Activation()), abs=1e-4)
    assert fitted == pytest.approx((3 / 32, 1 / 2, 15 / 32), abs=1e-7)


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (0.5, 3), (-4, -1)])
def test_the_error_of_a_fit_is_orthogonal_to_every_quadratic(low, high):
    fitted = Activation.fit(torch.exp, low, high)
    for power in range(3):
        moment, _ = quad(lambda z, power=power: (fitted(z) - np.exp(z)) * z**power, low, high)
        assert moment == pytest.approx(0, abs=1e-5)


def test_a_quadratic_far_from_zero_is_recovered():
    fitted = Activation.fit(lambda z: 2 * z**2 - z + 3, 100, 101)
    assert dataclasses.astuple(fitted) == pytest.approx((2, -1, 3), abs=1e-4)


def test_it_cannot_be_changed_under_a_layer():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Activation().a = 1.0


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Activation(0, 1, 1), InputError, "a != 0"),
        (lambda: Activation(1, float("nan"), 1), InputError, "b must be finite"),
        (lambda: Activation(1, 1, "2"), InputTypeError, "c must be a number"),
        (lambda: Activation.fit(torch.relu, 1, 1), InputError, "is empty"),
        (lambda: Activation.fit(torch.sum), InputError, "one value for each element"),
        (lambda: Activation.fit(torch.log), InputError, "contains NaN"),
        (lambda: Activation.fit(torch.tanh), InputError, "has a = 0"),
        (lambda: QuadraticLayer(2, 1, activation=torch.relu), InputTypeError, "must be an Activation"),
    ],
)
def test_a_bad_activation_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
