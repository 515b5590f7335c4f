import pytest
import torch

from tests.oracles import randn
from torchqnn import QuadraticLayer


@pytest.fixture
def random_layer():
    """Make a layer whose weights depend on the seed alone."""

    def make(inputs=4, outputs=3, *, seed=0, dtype=torch.float64, **options):
        layer = QuadraticLayer(inputs, outputs, dtype=dtype, **options)
        with torch.no_grad():
            layer.weight.copy_(randn(*layer.weight.shape, seed=seed))
        return layer

    return make
