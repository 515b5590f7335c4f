import pytest
import torch

from tests.oracles import neuron_objective
from torchqnn import Activation, ConvexTrainer, QuadraticLayer


@pytest.fixture
def fit():
    """Fit a new float64 layer, and return it with the result."""

    def fit(x, y, *, bias=True, activation=(), sample_weight=None, constraints=None, **options):
        outputs = 1 if y.ndim == 1 else y.shape[1]
        layer = QuadraticLayer(x.shape[1], outputs, bias, Activation(*activation), dtype=torch.float64)
        trainer = ConvexTrainer(**options)
        return layer, trainer.fit(layer, x, y, sample_weight=sample_weight, constraints=constraints)

    return fit


@pytest.fixture
def solve(fit):
    """Fit, and check that the result is optimal and is the objective of the layer's neurons."""

    def solve(x, y, *, loss="squared", beta=0.5, tol=1e-6, **options):
        layer, result = fit(x, y, loss=loss, beta=beta, tol=tol, **options)
        assert result.status == "optimal"
        assert 0 <= result.gap <= tol
        recomputed = neuron_objective(layer.to_neurons(), x, y, loss, beta)
        assert recomputed == pytest.approx(result.objective, rel=1e-7, abs=1e-9)
        return layer, result

    return solve
