"""Files written by release 0.1.0. They must load for ever, so never write them again."""

from pathlib import Path

import numpy as np
import pytest

import torchqnn

INPUTS = [[0.0, 0.0], [1.0, -2.0], [0.5, 3.0]]
OUTPUTS = np.array([[-2.365, -0.2408333333], [-8.875, 0.9791666667], [10.3925, 8.5625]])


@pytest.mark.parametrize(
    ("name", "kind"), [("quadratic_layer", torchqnn.QuadraticLayer), ("neuron_layer", torchqnn.NeuronLayer)]
)
def test_a_saved_layer_gives_its_recorded_outputs(name, kind):
    layer = torchqnn.load(Path(__file__).with_name(f"{name}.safetensors"))
    assert type(layer) is kind
    assert layer(INPUTS).detach().numpy() == pytest.approx(OUTPUTS, abs=1e-9)
