import pytest
import torch

from torchqnn import QuadraticLayer


@pytest.fixture
def random_layer():
    """Make a float64 layer with seeded weights."""

    def make(inputs, outputs, *, seed, bias=True):
        layer = QuadraticLayer(inputs, outputs, bias=bias, dtype=torch.float64).requires_grad_(False)
        layer.weight.normal_(generator=torch.Generator().manual_seed(seed))
        return layer

    return make


@pytest.fixture
def in_ball():
    """Sample (count, n) points of the unit ball, half of them on its surface."""

    def sample(count, n, seed=0):
        generator = torch.Generator().manual_seed(seed)
        directions = torch.randn(count, n, generator=generator, dtype=torch.float64)
        lengths = (2 * torch.rand(count, 1, generator=generator, dtype=torch.float64)).clamp_max(1)
        return lengths * directions / directions.norm(dim=1, keepdim=True)

    return sample
