"""A checkpoint written by release 0.1.0. It must load for ever, so never write it again."""

from pathlib import Path

import numpy as np
import pytest
from torch import nn

from torchqnn.lightning import QuadraticModule

INPUTS = [[1.0, -2.0, 0.5], [0.0, 0.25, 3.0]]
OUTPUTS = np.array([[0.44784148, 0.48315759, 0.20986931], [0.03893204, -0.07898183, 0.99860022]])


def test_a_checkpoint_gives_its_recorded_outputs():
    path = Path(__file__).with_name("quadratic_module.ckpt")
    module = QuadraticModule.load_from_checkpoint(path, "cpu", extractor=nn.Linear(3, 2), weights_only=True)
    assert module(INPUTS).detach().numpy() == pytest.approx(OUTPUTS, abs=1e-6)
    assert module.result.objective == pytest.approx(8.824774432)
    assert (module.hparams["mode"], module.hparams["beta"]) == ("alternating", 0.1)
