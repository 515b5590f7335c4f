import sys

import control as python_control
import numpy as np
import pandas as pd
import pytest
import sympy
import torch
from torch.testing import assert_close

import torchqnn
from torchqnn import QuadraticLayer
from torchqnn.control import PolynomialSystem

x, v, u, w = sympy.symbols("x v u w")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def with_one(states):
    return torch.nn.functional.pad(states, (0, 1), value=1.0)


@pytest.fixture(scope="module")
def quartic():
    formulas = [x * v**2 + u * w - 2 + x * u**2, 0.5 * v + x**3 * w + u]
    return PolynomialSystem.from_sympy(formulas, [x, v], [u, w], 0.1), sympy.lambdify([x, v, u, w], formulas)


def test_a_step_equals_the_sympy_expression(quartic):
    (system, formula), points = quartic, random(7, 4)
    assert_close(system(points[:, :2], points[:, 2:]), torch.stack(formula(*points.T), 1))
    assert (system.degree, system.state_names, system.input_names) == (4, ("x", "v"), ("u", "w"))


def test_a_step_takes_frames_and_broadcasts(quartic):
    system, states = quartic[0], random(5, 2)
    assert_close(system(pd.DataFrame(states.numpy()), [1, 2]), system(states, tensor([[1, 2]] * 5)))


def test_the_linearisation_equals_autograd(quartic):
    point = tensor([0.0, 1.5]), tensor([-1.0, 0.0])
    assert_close(quartic[0].linearize(*point), torch.autograd.functional.jacobian(quartic[0], point))


def test_the_papers_matrices_add_up_to_the_step(quartic):
    system, states, inputs = quartic[0], random(6, 2), random(6, 2, seed=1)
    total = system.a_bar(states) @ with_one(states)[..., None]
    total = total + (system.b_bar(states) + system.e_bar(inputs, states)) @ inputs[..., None]
    assert_close(total[..., 0], with_one(system(states, inputs)))


def test_the_closed_loop_matrix_and_forms_give_the_closed_loop(random_system):
    system, setpoint, steady = random_system(3, 2)
    gain, states = random(2, 3), random(6, 3, seed=1)
    k_bar, lifted = system.k_bar(gain, setpoint, steady), with_one(states)
    expected = system(states, tensor(steady) + (states - tensor(setpoint)) @ gain.T)
    assert_close((system.closed_loop_matrix(states, k_bar) @ lifted[..., None])[..., 0], with_one(expected))
    assert_close(torch.einsum("pi,oij,pj->po", lifted, system.closed_loop_z_bar(k_bar), lifted), expected)


def test_the_papers_dead_beat_example_has_its_closed_loop_matrix(scalar):
    system = scalar(lambda x, u: x**2 + x * u)
    assert_close(system.closed_loop_matrix([3], system.k_bar(0.5)), tensor([[4.5, 0], [0, 1]]))


def test_open_and_closed_loop_runs_agree(quadrotor):
    closed = quadrotor.simulate([[1, 0], [0, 2]], lambda state: -state.sum(-1, keepdim=True), steps=9)
    assert (closed.x.shape, closed.u.shape, closed.y.shape) == ((10, 2, 2), (9, 2, 1), (10, 2, 1))
    assert_close(closed.x[1, 1], tensor([0.204, -0.0092]))
    assert_close(quadrotor.simulate([0, 2], closed.u[:, 1, 0]).x, closed.x[:, 1])


def test_a_float32_network_can_close_the_loop(quadrotor):
    layer = QuadraticLayer.from_polynomial(torch.zeros(1, 2, 2), [[-1, -1]], [0])
    assert quadrotor.simulate([1, 0], layer, steps=150).x[-1].abs().max() < 1e-5


@pytest.mark.parametrize("bias", [False, True])
def test_a_layer_becomes_the_papers_state_space_model(bias):
    layer = QuadraticLayer(5, 2, bias=bias, dtype=torch.float64)
    system, inputs, outputs = PolynomialSystem.from_layer(layer, 1, dt=2), random(1), random(4, 2)
    state = system.state_from([], outputs)
    assert_close(state, outputs[-2:].flatten())
    assert_close(system(state, inputs), torch.cat([outputs[-1], layer(torch.cat([inputs, state]))]))
    assert_close(system.output(state), outputs[-1])


def test_the_state_is_read_from_past_signals():
    lags = [("y", 0, 1), ("y", 0, 0), ("u", 0, 2)]
    system = PolynomialSystem(np.eye(4), np.eye(4)[1:], output_matrix=[0, 1, 0], state_lags=lags)
    assert system.state_from([10, 20, 30], [1, 2, 3]).tolist() == [2, 3, 20]
    with pytest.raises(ValueError, match="last 2 rows of u, but got 1"):
        system.state_from([10], [1, 2, 3])


def test_a_system_prints_its_equations(quadrotor):
    assert str(quadrotor) == "X+ = X + 0.102*V\nV+ = V + u - 0.0023*V^2"
    assert repr(quadrotor) == "PolynomialSystem(states=2, inputs=1, outputs=1, degree=2, dt=0.102)"


def test_a_saved_system_comes_back_whole(tmp_path):
    options = {"dt": 0.5, "state_range": (-1, 2), "input_range": (0, 3), "state_lags": [("y", 0, 0)]}
    system = PolynomialSystem([[2, 0], [0, 1], [2, 0]], [[1, 2, 3]], state_names=["level"], **options)
    torchqnn.save(system, tmp_path / "system")
    loaded = torchqnn.load(tmp_path / "system")
    assert str(loaded) == "level+ = 2*u + 4*level^2"
    assert (loaded.dt, loaded.state_lags, loaded.input_range[1].item()) == (0.5, (("y", 0, 0),), 3)


@pytest.mark.parametrize("dt", [0.25, True])
def test_a_linear_system_survives_python_control(dt):
    original = python_control.ss([[0.5, 1], [0, 0.2]], [[0], [2]], [[1, 3]], 0, dt, states=["p", "q"])
    system = PolynomialSystem.from_control(original)
    back = system.to_control()
    assert system.dt == (None if dt is True else dt)
    assert (back.dt, back.state_labels) == (dt, ["p", "q"])
    for name in "ABCD":
        np.testing.assert_array_equal(getattr(back, name), getattr(original, name))


def test_a_transfer_function_keeps_its_response():
    plant = python_control.tf([1, 0.3], [1, -0.5, 0.1], 0.2)
    run = PolynomialSystem.from_control(plant).simulate([0, 0], np.ones(9))
    np.testing.assert_allclose(run.y[:, 0], python_control.step_response(plant, np.arange(10) * 0.2).outputs)


def test_a_nonlinear_system_survives_python_control(quadrotor):
    converted, inputs = quadrotor.to_control(), np.linspace(-1, 1, 8)
    response = python_control.input_output_response(converted, np.arange(8) * 0.102, inputs, [1, 20])
    np.testing.assert_allclose(response.states.T, quadrotor.simulate([1, 20], inputs).x[:-1])
    back = PolynomialSystem.from_control(converted)
    assert (str(back), back.dt, back.output_matrix.tolist()) == (str(quadrotor), 0.102, [[1, 0]])


def test_a_missing_python_control_names_the_extra(quadrotor, monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match=r"torchqnn\[control\]"):
        quadrotor.to_control()


def test_text_is_never_evaluated(tmp_path):
    with pytest.raises(TypeError, match="Text is never parsed"):
        PolynomialSystem.from_sympy([f"open({str(tmp_path / 'ran')!r}, 'w')"], [x], [u])
    with pytest.raises(TypeError, match="Text is never parsed"):
        PolynomialSystem.from_matrices([["x"]], [[1]], [x])
    assert not (tmp_path / "ran").exists()


SINE = python_control.nlsys(lambda t, x, u, p: np.sin(x) + u, states=1, inputs=1, dt=1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda S: S([[1, 0]], [[1, 2]]), "exponents must have shape"),
        (lambda S: S([[0.5, 0]], [[1]]), "whole numbers"),
        (lambda S: S([[1, 0]], [[np.nan]]), "NaN"),
        (lambda S: S([[1]], [[1]]), "needs an input"),
        (lambda S: S([[1, 0]], [[1]], dt=0), "dt must be"),
        (lambda S: S([[1, 0]], [[1]], state_names=["a", "b"]), "must hold 1 names"),
        (lambda S: S([[1, 0]], [[1]], output_matrix=[1, 2]), "must have shape"),
        (lambda S: S([[1, 0]], [[1]], state_range=(2, 1)), "is above"),
        (lambda S: S([[1, 0]], [[1]], state_range=3), "must be a pair"),
        (lambda S: S([[1, 0]], [[1]], state_range=([0, 0], 1)), "needs one number"),
        (lambda S: S([[1, 0]], [[1]], state_lags=[("u", 0, 0)]), "state_lags needs"),
        (lambda S: S([[1, 0]], [[1]], state_lags=[("z", 0, 0)]), "state_lags needs"),
        (lambda S: S.from_sympy([x, u], [x], [u]), "2 expressions for 1 states"),
        (lambda S: S.from_sympy([x], [x], [x]), "distinct"),
        (lambda S: S.from_sympy([w * x + u], [x], [u]), "w in .* neither a state nor an input"),
        (lambda S: S.from_sympy([sympy.sin(x) + u], [x], [u]), "not a real polynomial"),
        (lambda S: S.from_sympy([1 / x + u], [x], [u]), "not a real polynomial"),
        (lambda S: S.from_sympy([sympy.I * x + u], [x], [u]), "not a real polynomial"),
        (lambda S: S.from_sympy([x + u], [x], [u], outputs=[x**2]), "must be linear"),
        (lambda S: S.from_matrices([[1, 2]], [1]), "must be square"),
        (lambda S: S.from_matrices([[1, 2], [1]], [1, 1]), "same length"),
        (lambda S: S.from_layer(torch.nn.Linear(2, 1)), "must be a QuadraticLayer"),
        (lambda S: S.from_layer(QuadraticLayer(4, 2)), "Check num_inputs"),
        (lambda S: S.from_control(np.eye(2)), "Expected a python-control system"),
        (lambda S: S.from_control(python_control.ss(1, 1, 1, 0)), "not in discrete time"),
        (lambda S: S.from_control(python_control.ss(1, 1, 1, 1, 0.1)), "no feedthrough"),
        (lambda S: S.from_control(SINE), "cannot be evaluated on symbols"),
    ],
)
def test_a_bad_definition_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(PolynomialSystem)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda s: s([1, 2, 3], [1, 2]), "x must have 2 values"),
        (lambda s: s(np.ones((3, 2)), np.ones((4, 2))), "do not match"),
        (lambda s: s.simulate([0, 0], lambda state: state), "steps >= 1"),
        (lambda s: s.simulate([0, 0], np.ones((0, 2))), "no time step"),
        (lambda s: s.state_from([1], [1]), "no state_lags"),
        (lambda s: s.e_bar([1, 1]), "pass x"),
        (lambda s: s.closed_loop_matrix([0, 0], np.eye(2)), "k_bar must have shape"),
        (lambda s: s.closed_loop_z_bar(np.ones((2, 3))), "has degree 4"),
    ],
)
def test_a_bad_call_is_named(quartic, use, message):
    with pytest.raises(ValueError, match=message):
        use(quartic[0])
