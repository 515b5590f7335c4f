import numpy as np
import pytest
import sympy
import torch

from torchqnn import control
from torchqnn.control import NoSteadyStateError, PolynomialSystem, SteadyStateContinuumError

x, v, u, w = sympy.symbols("x v u w")


def test_the_papers_example_has_two_steady_inputs(scalar):
    assert scalar(lambda x, u: x**2 + x * u + u**2 - 1).steady_inputs([0]).tolist() == [[-1], [1]]


@pytest.mark.parametrize("seed", range(20))
def test_every_real_root_is_found_and_no_complex_one(seed):
    generator = np.random.default_rng(seed)
    roots = np.sort(generator.normal(size=generator.integers(1, 5))) * 10.0 ** generator.integers(-3, 4)
    weights = np.polymul(np.poly(roots), [1, 0, roots[0] ** 2])[::-1]
    system = PolynomialSystem([[1, 0], *([0, power] for power in range(len(weights)))], [[1, *weights]])
    np.testing.assert_allclose(system.steady_inputs(0.3)[:, 0], roots, rtol=1e-8)


def test_a_repeated_root_is_listed_once(scalar):
    found = scalar(lambda x, u: x + (u - 0.1) ** 3 * (u + 2) ** 2).steady_inputs(1)
    np.testing.assert_allclose(found[:, 0], [-2, 0.1], rtol=1e-12)


def test_an_input_must_satisfy_every_state():
    system = PolynomialSystem.from_sympy([x + u**2 - 1, v + u**3 + 1], [x, v], [u])
    assert system.steady_inputs([0, 0]).tolist() == [[-1]]


def test_several_inputs_match_sympy():
    equations = [u**2 + w**2 - 1, u * w - sympy.Rational(3, 10)]
    system = PolynomialSystem.from_sympy([x + equations[0], v + equations[1]], [x, v], [u, w])
    expected = sorted(tuple(map(float, pair)) for pair in sympy.solve(equations, [u, w]))
    np.testing.assert_allclose(system.steady_inputs([0, 0]), expected)


def test_an_isolated_point_is_no_continuum():
    assert PolynomialSystem.from_sympy([x + u**2 + w**2], [x], [u, w]).steady_inputs(0).tolist() == [[0, 0]]


@pytest.mark.parametrize(
    ("formula", "inputs"),
    [(x**2 + x * u, [u]), (x + u + 2 * w - 1, [u, w]), (x + u**2 + w**2 - 1, [u, w]), (x + u**2 - 1, [u, w])],
)
def test_a_continuum_is_reported(formula, inputs):
    with pytest.raises(SteadyStateContinuumError, match="form a continuum; one is"):
        PolynomialSystem.from_sympy([formula], [x], inputs).steady_inputs(0)


@pytest.mark.parametrize(
    ("formula", "inputs"), [(x + u**2 + 1e-6, [u]), (x + 1, [u]), (x + u**2 + w**2 + 1, [u, w])]
)
def test_no_solution_is_reported(formula, inputs):
    with pytest.raises(NoSteadyStateError, match=r"No real input holds the state at \[0\]"):
        PolynomialSystem.from_sympy([formula], [x], inputs).steady_inputs(0)


def test_a_moving_state_is_no_equilibrium_however_far_away(quadrotor):
    with pytest.raises(NoSteadyStateError, match="leave some entries free with None"):
        quadrotor.steady_inputs([1e12, 1e-3])


def test_an_output_gives_the_state_and_the_input():
    system = PolynomialSystem.from_sympy([v, 0.5 * x + u**2], [x, v], [u], outputs=[x + v])
    states, inputs = system.steady_states(16)
    np.testing.assert_allclose(torch.hstack([states, inputs]), [[8, 8, -2], [8, 8, 2]])


@pytest.mark.parametrize("seed", range(4))
def test_free_entries_are_solved_for(random_system, seed):
    system, setpoint, steady = random_system(3, seed=seed)
    states, inputs = system.steady_states([setpoint[0], None, None])
    assert np.abs(np.hstack([states, inputs]) - [*setpoint, *steady]).max(1).min() < 1e-9
    torch.testing.assert_close(system(states, inputs), states)


def test_synthesis_chooses_a_steady_input(scalar):
    system, box = scalar(lambda x, u: 0.5 * x + (u - 1) * (u + 2)), control.Box(-0.1, 0.1)

    def chosen(**options):
        return control.synthesize(system, 0, box, grow=False, **options).controller.steady_input.item()

    assert (chosen(), chosen(input_bounds=(-3, 0)), chosen(steady_input=-2.0001)) == pytest.approx(
        (1, -2, -2)
    )
    with pytest.raises(NoSteadyStateError, match=r"The nearest that does is \[1\]"):
        chosen(steady_input=0.5)


def test_synthesis_chooses_from_a_continuum(scalar):
    system = scalar(lambda x, u: x**2 + x * u)
    assert control.synthesize(system, steady_input=0.25).controller.steady_input.item() == 0.25
    design = control.synthesize(system, 0, control.Box(-0.1, 0.1), (0.2, 0.6), grow=False)
    assert design.controller.steady_input.item() == pytest.approx(0.4)
    shared = PolynomialSystem.from_matrices([[2]], [[1, 1]])
    np.testing.assert_allclose(control.synthesize(shared, 4).controller.steady_input, [-2, -2])


def test_a_float32_setpoint_is_moved_onto_the_equilibrium(random_system):
    system, setpoint, _ = random_system(2)
    design = control.synthesize(system, torch.tensor(setpoint).float(), "largest", grow=False)
    np.testing.assert_allclose(design.certificate.setpoint, setpoint, atol=1e-6)
    assert design.certificate.final_level < 1e-20
