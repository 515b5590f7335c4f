"""Facts that hold for every problem, on seeded random ones."""

import numpy as np
import pytest
import torch

from tests.oracles import LOSSES, neuron_objective, neuron_outputs, optimum, randn, regression_data
from torchqnn import Activation, ConvexTrainer, NeuronLayer, QuadraticLayer

SOLVERS = ("cvxpylayers", "interior-point", "admm")


def random_problem(seed, losses=LOSSES):
    generator = np.random.default_rng(seed)
    rows, inputs, outputs = map(int, generator.integers([5, 1, 1], [60, 6, 3]))
    x, y = regression_data(rows, inputs, outputs, seed)
    x, y = (x + generator.uniform(-1, 1)) * 2 ** generator.uniform(-1, 1), y * 10 ** generator.uniform(-1, 1)
    loss, bias = losses[seed % len(losses)], bool(generator.integers(2))
    largest = ConvexTrainer(loss=loss).beta_max(QuadraticLayer(inputs, outputs, bias), x, y)
    return x, y, {"loss": loss, "bias": bias, "beta": largest * 10 ** generator.uniform(-2.5, -0.3)}


def random_neurons(count, x, y, bias, seed):
    weight = torch.nn.functional.normalize(randn(count, x.shape[1] + bias, seed=seed), dim=1)
    return NeuronLayer(weight, 0.1 * randn(y.shape[1], count, seed=seed + 1), bias=bias)


@pytest.mark.parametrize("seed", range(15))
def test_the_three_solvers_agree(solve, seed):
    x, y, options = random_problem(seed)
    results = [solve(x, y, solver=solver, **options)[1] for solver in SOLVERS]
    objectives = [result.objective for result in results]
    assert max(result.lower_bound for result in results) <= min(objectives)
    assert objectives == pytest.approx([optimum(x, y, **options)] * 3, rel=2e-6)


@pytest.mark.parametrize("seed", range(100, 112))
def test_a_unique_optimum_has_the_same_neuron_count_from_every_solver(solve, seed):
    x, y = regression_data(80, 3 + seed % 4, 2, seed)
    counts = {
        solver: solve(x, y, beta=0.5 * 2 ** (seed % 6), solver=solver)[0].to_neurons().num_neurons
        for solver in SOLVERS
    }
    assert len(set(counts.values())) == 1, counts


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_planted_neuron_comes_back_as_one_neuron(solve, solver):
    """For targets along one neuron's outputs, with beta just below beta_max, only one neuron is active."""
    x = randn(200, 6)
    y = Activation()(x[:, :1])
    beta = 0.9 * ConvexTrainer().beta_max(QuadraticLayer(6, 1, bias=False), x, y)
    neurons = solve(x, y, beta=beta, bias=False, solver=solver)[0].to_neurons()
    assert neurons.num_neurons == 1
    assert neurons.weight[0, 0] > 0.9


@pytest.mark.parametrize("seed", range(20, 30))
def test_no_network_near_the_optimum_or_far_from_it_beats_the_lower_bound(solve, seed):
    x, y, options = random_problem(seed)
    layer, result = solve(x, y, solver="interior-point", **options)
    best = layer.weight.detach().clone()
    for draw, distance in enumerate(np.geomspace(1e-8, 10, 10)):
        layer.weight.data = best + distance * randn(*best.shape, seed=draw)
        assert (
            neuron_objective(layer.to_neurons(), x, y, options["loss"], options["beta"]) >= result.lower_bound
        )


@pytest.mark.parametrize("seed", range(30, 33))
def test_gradient_descent_on_the_neurons_nears_the_lower_bound_and_never_passes_it(solve, seed):
    x, y, options = random_problem(seed, ["squared"])
    bound = solve(x, y, **options)[1].lower_bound
    neurons, objectives = random_neurons(24, x, y, options["bias"], seed), []
    optimiser = torch.optim.Adam(neurons.parameters(), lr=0.1)
    for _ in range(400):
        optimiser.zero_grad()
        objective = (neurons(x) - y).square().sum() / 2 + options["beta"] * neurons.alpha.abs().sum()
        objective.backward()
        optimiser.step()
        objectives.append(objective.item())
    assert bound <= min(objectives) <= 1.2 * bound


@pytest.mark.parametrize("seed", range(40, 45))
def test_rotating_the_inputs_and_shuffling_the_rows_change_nothing(solve, seed):
    x, y, options = random_problem(seed)
    rotation = torch.linalg.qr(randn(x.shape[1], x.shape[1], seed=seed)).Q
    moved = solve((x @ rotation).flip(0), -y.flip(0), **options)[1]
    assert moved.objective == pytest.approx(solve(x, y, **options)[1].objective, rel=2e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_beta_max_is_where_the_network_vanishes(solve, loss):
    x, y = regression_data(40, 3, 2)
    largest = ConvexTrainer(loss=loss).beta_max(QuadraticLayer(3, 2), x, y)
    counts = [
        solve(x, y, loss=loss, beta=f * largest)[0].to_neurons().num_neurons for f in (0.98, 1.001, 1e6)
    ]
    assert counts[0] > 0
    assert counts[1:] == [0, 0]


def test_beta_max_is_the_best_correlation_of_any_neuron_with_the_targets():
    x, y = regression_data(25, 2)
    angles = torch.linspace(0, 2 * torch.pi, 3_000, dtype=torch.float64)
    circle = NeuronLayer(torch.stack([angles.cos(), angles.sin()], 1), torch.eye(3_000))
    best = np.abs(y.numpy().T @ neuron_outputs(circle, x)).max()
    assert ConvexTrainer().beta_max(QuadraticLayer(2, 1, bias=False), x, y) == pytest.approx(best, rel=1e-5)
