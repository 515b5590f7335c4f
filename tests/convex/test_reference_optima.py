"""Optima on real data that were bracketed elsewhere, and the numbers that the paper prints."""

import json

import numpy as np
import pytest
import torch

from scripts.benchmarks._datasets import mnist, one_hot, table
from tests.oracles import neuron_objective

TABLE_OF = {
    **{f"concrete-{name}": "concrete" for name in ("squared", "l2", "l1", "linf", "huber")},
    **{f"concrete-{name}": "concrete" for name in ("no-bias", "tiny-beta", "raw")},
    "energy": "energy",
    "red-wine": "red-wine",
}


@pytest.fixture
def references(data_dir):
    path = data_dir.parent / "reference-optima.json"
    if not path.exists():
        pytest.skip("needs reference-optima.json beside the TORCHQNN_DATA folder")
    return json.loads(path.read_text())


@pytest.fixture
def robot_arm(data_dir):
    record = np.loadtxt(data_dir / "sysid/robot_arm.dat")
    return record[:121], record[1:122, 1]


@pytest.mark.parametrize("solver", ["auto", "interior-point"])
@pytest.mark.parametrize("name", ["robot-arm", *TABLE_OF])
def test_the_neurons_objective_is_inside_the_reference_bracket(solve, references, robot_arm, name, solver):
    reference = references[name]
    x, y = table(TABLE_OF[name]) if name in TABLE_OF else robot_arm
    if "standardised" in reference["data"]:
        x, y = ((values - values.mean(0)) / values.std(0) for values in (x, y))
    options = {key: reference[key] for key in ("loss", "beta")}
    layer, result = solve(x, y, bias=reference["bias"], solver=solver, **options)
    objective = neuron_objective(layer.to_neurons(), x, y, **options)
    assert reference["lower"] * (1 - 1e-12) <= objective <= reference["upper"] * (1 + 1e-6)
    assert result.lower_bound <= reference["upper"]


def test_the_robot_arms_printed_matrix_is_z_and_not_z_bar(solve, robot_arm):
    printed = np.array([[-0.0989, 0.5030, -0.1682], [0.5030, 0.1599, 1.8265], [-0.1682, 1.8265, 0.0610]])
    layer, result = solve(*robot_arm, loss="linf", beta=0.01, bias=False)
    assert layer.z[0].detach().numpy() == pytest.approx(printed, abs=1e-3)
    assert np.abs(layer.z_bar[0].detach().numpy() - printed).max() > 1
    assert result.objective == pytest.approx(0.49141976, rel=1e-6)


@pytest.mark.usefixtures("data_dir")
@pytest.mark.parametrize(
    ("rows", "scale", "loss", "beta", "objective", "accuracy"),
    [(500, 255, "linf", 590, 2.34467, 0.854), (1_000, 1, "squared", 0.1, 38.09067, 0.903)],
)
def test_mnist_reaches_its_known_optimum(solve, rows, scale, loss, beta, objective, accuracy):
    """The paper's beta = 590 is for pixels in 0..255."""
    (x, labels), (test_x, test_labels) = mnist("train", rows), mnist("test")
    layer, result = solve(scale * x, one_hot(labels), loss=loss, beta=beta, bias=False, tol=1e-4)
    assert result.objective == pytest.approx(objective, rel=1.1e-4)
    with torch.no_grad():
        assert (layer(scale * test_x).argmax(1).numpy() == test_labels).mean() == pytest.approx(
            accuracy, abs=2e-3
        )
