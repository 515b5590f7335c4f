import cvxpy as cp
import diffcp
import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, TensorDataset

from tests.oracles import LOSSES, neuron_objective, optimum, randn, regression_data
from torchqnn import (
    ConvergenceWarning,
    ConvexTrainer,
    PrecisionWarning,
    QuadraticLayer,
    SolverError,
)

X, Y = regression_data(40, 3, 2)


def new_layer(inputs=3, outputs=2):
    return QuadraticLayer(inputs, outputs, dtype=torch.float64)


@pytest.fixture
def broken_scs(monkeypatch):
    def break_down(*args, **kwargs):
        raise diffcp.SolverError("Solver scs returned status failed")

    monkeypatch.setattr(CvxpyLayer, "forward", break_down)


def test_auto_starts_small_problems_with_cvxpylayers_and_outgrows_it(solve):
    assert solve(*regression_data(20, 2))[1].solver == "cvxpylayers"
    assert solve(*regression_data(300, 12), loss="l1")[1].solver == "interior-point"
    assert solve(*regression_data(800, 45, 6), beta=20.0, tol=1e-3)[1].solver == "admm"


def test_auto_hands_over_when_an_answer_misses_the_tolerance(fit, solve, monkeypatch):
    x, y = regression_data(20, 2)
    forward = CvxpyLayer.forward

    def stop_early(self, *values, solver_args):
        return forward(self, *values, solver_args=solver_args | {"max_iters": 20})

    monkeypatch.setattr(CvxpyLayer, "forward", stop_early)
    with pytest.warns(ConvergenceWarning, match="cvxpylayers solver got no further"):
        missed = fit(x, y, loss="l1", solver="cvxpylayers")[1]
    result = solve(x, y, loss="l1")[1]
    assert (missed.status, result.solver) == ("inaccurate", "interior-point")
    assert missed.lower_bound <= result.objective <= missed.objective


@pytest.mark.usefixtures("broken_scs")
def test_a_solver_that_breaks_down_is_an_error_unless_auto_has_another(fit, solve):
    x, y = regression_data(20, 2)
    with pytest.raises(SolverError, match="SCS broke down"):
        fit(x, y, solver="cvxpylayers")
    assert solve(x, y)[1].solver == "interior-point"


def test_a_tolerance_beyond_float64_warns_and_keeps_the_best_network(fit):
    with pytest.warns(ConvergenceWarning, match="got no further") as caught:
        _, result = fit(X, Y, tol=1e-16)
    assert result.status == "inaccurate"
    assert 1e-16 < result.gap < 1e-7
    assert caught.pop(ConvergenceWarning).filename.endswith("conftest.py")


@pytest.mark.parametrize("loss", LOSSES)
def test_the_default_float32_layer_holds_a_well_scaled_optimum(loss):
    layer = QuadraticLayer(3, 2)
    result = ConvexTrainer(0.1, loss).fit(layer, X, Y)
    assert (result.status, layer.weight.dtype) == ("optimal", torch.float32)
    neurons = layer.double().to_neurons()
    assert neuron_objective(neurons, X, Y, loss, 0.1) == pytest.approx(result.objective, rel=1e-8)


def test_rounding_that_loses_the_optimum_warns_and_reports_the_rounded_network():
    layer, x = QuadraticLayer(3, 2), X + 3_000
    with pytest.warns(PrecisionWarning, match="dtype=torch.float64"):
        result = ConvexTrainer(1e-9).fit(layer, x, Y)
    assert result.status == "rounded"
    assert result.gap > 1e-6
    assert result.objective >= (layer.double()(x) - Y).square().sum() / 2 * (1 - 1e-7)


def test_a_fit_ignores_the_layers_weights_and_keeps_its_parameter():
    layer, trainer = new_layer(), ConvexTrainer()
    parameter = layer.weight
    first = trainer.fit(layer, X, Y)
    layer.weight.data.fill_(torch.nan)
    assert torch.equal(trainer.fit(layer, X, Y).z_bar, first.z_bar)
    assert layer.weight is parameter
    assert parameter.requires_grad


def test_the_progress_bar_shows_the_gap_on_standard_error_only_when_asked(fit, capsys):
    fit(X, Y, solver="interior-point")
    assert tuple(capsys.readouterr()) == ("", "")
    fit(X, Y, solver="interior-point", progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "gap" in printed.err


class InterruptAt(TorchFunctionMode):
    """Presses Ctrl-C just before the given torch operation."""

    def __init__(self, operation):
        super().__init__()
        self.operation, self.count = operation, 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += 1
        # Python's own switches of grad mode must finish, or the test would disturb the next.
        if self.count >= self.operation and "grad_enabled" not in function.__name__:
            self.operation = np.inf
            raise KeyboardInterrupt
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("solver", ["cvxpylayers", "interior-point", "admm"])
def test_ctrl_c_at_any_stage_leaves_the_layer_unchanged(solver):
    layer, trainer = new_layer(), ConvexTrainer(solver=solver, tol=1e-3)
    trainer.fit(new_layer(), X, Y)
    before, other = layer.weight.detach().clone(), new_layer()
    with InterruptAt(np.inf) as whole:
        trainer.fit(other, X, Y)
    for operation in np.linspace(1, whole.count - 5, 8):
        with pytest.raises(KeyboardInterrupt), InterruptAt(operation):
            trainer.fit(layer, X, Y)
        assert torch.equal(layer.weight, before)


@pytest.mark.parametrize(
    ("solver", "loss"),
    [("auto", "l1"), ("cvxpylayers", "huber"), ("interior-point", "l2"), ("admm", "squared")],
)
def test_a_path_gives_each_betas_optimum_in_the_order_asked(fit, solver, loss):
    layer, betas = new_layer(), [0.3, 1e4, 0.0, 3.0, 0.3]
    before = layer.weight.detach().clone()
    results = ConvexTrainer(loss=loss, solver=solver).path(layer, X, Y, np.array(betas))
    assert torch.equal(layer.weight, before)
    assert [(result.beta, result.status) for result in results] == [(beta, "optimal") for beta in betas]
    for result in results[:4]:
        layer.set_z_bar(result.z_bar)
        objective = neuron_objective(layer.to_neurons(), X, Y, loss, result.beta)
        cold = fit(X, Y, loss=loss, beta=result.beta, solver="interior-point")[1]
        assert [result.objective, objective] == pytest.approx([cold.objective] * 2, rel=2e-6)


def test_a_warm_start_saves_iterations(fit):
    x, y = regression_data(100, 15)
    betas, options = np.geomspace(3, 1, 8), {"solver": "admm", "tol": 1e-4}
    warm = ConvexTrainer(**options).path(new_layer(15, 1), x, y, betas)
    cold = [fit(x, y, beta=beta, **options)[1] for beta in betas]
    assert sum(result.iterations for result in warm) < sum(result.iterations for result in cold)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("rows", [7, 2_501])
def test_batches_give_the_fit_of_all_their_rows(loss, rows):
    (x, y), layer, trainer = regression_data(rows, 3, 2), new_layer(), ConvexTrainer(0.1, loss)
    result = trainer.fit_batches(layer, iter(DataLoader(TensorDataset(x, y), batch_size=rows // 3)))
    assert result.status == "optimal"
    assert neuron_objective(layer.to_neurons(), x, y, loss, 0.1) == pytest.approx(result.objective, rel=1e-8)
    assert result.objective == pytest.approx(trainer.fit(layer, x, y).objective, rel=2e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_tall_data_reaches_the_optimum_of_the_sdp(solve, loss):
    x, y = regression_data(600, 2)
    result = solve(x, y, loss=loss, beta=0.1)[1]
    assert result.objective == pytest.approx(optimum(x, y, loss, 0.1), rel=2e-6)


def test_batches_may_carry_weights_and_drift_in_scale():
    (x, y), weights = regression_data(9_000, 3, 2), randn(9_000).abs()
    x = x * torch.logspace(-2, 2, 9_000)[:, None]
    layer = new_layer()
    result = ConvexTrainer().fit_batches(
        layer, zip(x.split(900), y.split(900), weights.split(900), strict=True)
    )
    objective = (weights @ (layer(x) - y).square()).sum() / 2 + 0.5 * layer.alpha_norm()
    assert result.status == "optimal"
    assert objective.item() == pytest.approx(result.objective, rel=1e-8)


def test_a_batch_buffer_may_be_reused():
    def batches():
        x, y = torch.empty(10, 3, dtype=torch.float64), torch.empty(10, 2, dtype=torch.float64)
        for start in range(0, 40, 10):
            yield x.copy_(X[start : start + 10]), y.copy_(Y[start : start + 10])

    trainer = ConvexTrainer()
    expected = trainer.fit(new_layer(), X, Y).objective
    assert trainer.fit_batches(new_layer(), batches()).objective == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize(
    "loss",
    [
        lambda error: cp.sum(cp.maximum(0.9 * error, -0.1 * error)),
        lambda error: cp.sum(cp.pos(cp.abs(error) - 0.3)),
        lambda error: cp.sum_squares(error) + cp.norm_inf(error),
    ],
    ids=["quantile", "dead zone", "mixture"],
)
def test_a_users_own_loss_is_solved_and_certified(fit, loss):
    layer, result = fit(X, Y[:, 0], loss=loss, beta=0.2)
    expected = optimum(X, Y[:, 0], loss, 0.2)
    errors = cp.Constant((layer(X)[:, 0] - Y[:, 0]).detach().numpy())
    assert (result.solver, result.status) == ("cvxpylayers", "optimal")
    assert loss(errors).value + 0.2 * layer.alpha_norm().item() == pytest.approx(expected, rel=2e-6)
    assert result.lower_bound <= expected * (1 + 1e-7)
