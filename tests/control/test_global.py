import itertools

import numpy as np
import pytest
import sympy
import torch

from torchqnn import control
from torchqnn.control import NoCertificateError, PolynomialSystem

x, v, u, w = sympy.symbols("x v u w")


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_the_quadrotor_has_the_papers_p_and_cancels_drag(quadrotor, solver, assert_sound):
    design = control.synthesize(quadrotor, solver=solver)
    np.testing.assert_allclose(design.certificate.P, [[1.4589, -1.6008], [-1.6008, 2.6636]], atol=1e-3)
    assert design.controller([0, 1e3]) + design.controller([0, -1e3]) == pytest.approx(
        2 * 0.0023e6, rel=1e-12
    )
    assert (design.certificate.level, design.certificate.epsilon) == (np.inf, 0.1)
    assert_sound(design)


def test_the_dead_beat_gain_is_exactly_minus_one(scalar):
    design = control.synthesize(scalar(lambda x, u: x**2 + x * u))
    assert design.controller.gain.tolist() == [[-1]]
    assert design.certificate.level == np.inf and design.certificate.verify(exact=True).exact


def test_a_cancellation_that_no_float_can_make_is_exact_in_fractions(make_quadrotor, assert_sound):
    design = control.synthesize(make_quadrotor(0.9996), 3.3)
    report = design.certificate.verify(exact=True)
    assert report.exact and report.tolerance == 0 and "exact fractions" in str(report)
    assert design.certificate.setpoint.tolist() == [3.3, 0]
    assert_sound(design)


def test_a_cancellation_that_rounding_has_spoilt_states_its_tolerance(assert_sound):
    push = u + 0.7 * x**2 + 0.3 * x * v
    design = control.synthesize(
        PolynomialSystem.from_sympy([x + v + 0.1 * push, v + 0.3 * push], [x, v], [u])
    )
    report, exact = design.certificate.verify(), design.certificate.verify(exact=True)
    assert report and 0 < report.tolerance < 1e-15 and 1e20 < report.proved_level < np.inf
    assert "not exactly" in str(report)
    assert not exact and "no exact global proof" in str(exact)
    assert_sound(design)


@pytest.mark.parametrize(("n", "m", "seed"), [(2, 1, 0), (3, 2, 1), (4, 1, 2), (4, 2, 3)])
def test_random_matched_systems_are_globally_stabilised(n, m, seed, assert_sound):
    generator, identity = np.random.default_rng(seed), np.eye(n + m)
    squares = [left + right for left, right in itertools.combinations_with_replacement(identity[:n], 2)]
    a, b = generator.normal(size=(n, n)), generator.normal(size=(n, m))
    system = PolynomialSystem(
        [*identity, *squares], np.hstack([a, b, b @ generator.normal(size=(m, len(squares)))])
    )
    assert_sound(control.synthesize(system, epsilon=0.3))


def test_a_cubic_with_an_offset_is_stabilised_away_from_zero(scalar, assert_sound):
    system = scalar(lambda x, u: x + x**3 + 3 * u + 0.1)
    design = control.synthesize(system, 0.7)
    assert design.controller.degree == 3 and design.certificate.verify(exact=True)
    assert_sound(design)
    with pytest.raises(NoCertificateError, match=r"no law of degree 2 cancels the term x\^3 of the next x"):
        control.synthesize(system, 0.7, degree=1)


def test_a_state_dependent_b_leaves_the_second_input_free(assert_sound):
    system = PolynomialSystem.from_sympy([2 * x + v + x * v * u, 2 * v + x**2 + w], [x, v], [u, w])
    design = control.synthesize(system)
    assert design.controller.gain[0].tolist() == [0, 0]
    assert_sound(design)


def test_badly_scaled_units_still_get_a_design(assert_sound):
    design = control.synthesize(PolynomialSystem.from_matrices([[1, 1e-7], [0, 1]], [0, 1e3]))
    assert design.condition_bound is None
    assert_sound(design)


def test_largest_is_global_when_it_can_be(quadrotor):
    assert control.synthesize(quadrotor, region="largest").certificate.level == np.inf


def test_bounds_allow_only_a_constant_global_law(scalar):
    design = control.synthesize(scalar(lambda x, u: 0.5 * x + u), 1, input_bounds=(0, 1))
    assert design.controller([1e9]).item() == 0.5 and design.certificate.verify(exact=True)
    with pytest.raises(NoCertificateError, match=r"bounded inputs held.*region='largest'"):
        control.synthesize(scalar(lambda x, u: 2 * x + u), input_bounds=(-1, 1))


def test_a_u_squared_term_points_to_a_regional_design(scalar):
    with pytest.raises(NoCertificateError, match=r"enter nonlinearly cannot help\). Use region='largest'"):
        control.synthesize(scalar(lambda x, u: x**2 + x * u + u**2 - 1))


@pytest.mark.parametrize("region", ["global", control.Box(-1, 1)])
def test_epsilon_yields_to_a_slow_mode_only_by_default(region):
    system = PolynomialSystem.from_matrices([[0.99, 0], [1, 2]], [0, 1])
    assert control.synthesize(system, region=region).certificate.epsilon == pytest.approx((1 - 0.99**2) / 2)
    with pytest.raises(NoCertificateError, match=r"Choose epsilon below 0\.0199"):
        control.synthesize(system, region=region, epsilon=0.1)


def test_a_hopelessly_conditioned_request_says_so():
    chain = PolynomialSystem.from_matrices(np.eye(8) + np.eye(8, k=1), np.eye(8)[-1])
    with pytest.raises(NoCertificateError, match="too ill-conditioned"):
        control.synthesize(chain, epsilon=1 - 1e-12)


def test_the_final_set_of_a_scalar_system_is_nearly_the_true_one(scalar, assert_sound):
    # Whatever the gain, a kick of 0.1 moves the state by 0.1; dead-beat control allows no more than that.
    design = control.synthesize(scalar(lambda x, u: 2 * x + x**2 + u), model_error=0.1)
    reach = torch.sqrt(design.certificate.P * design.certificate.final_level).item()
    assert 0.1 <= reach < 0.11
    assert_sound(design, global_radius=10)


def test_a_model_error_in_many_states_is_bounded(assert_sound):
    system = PolynomialSystem.from_matrices(0.5 * np.eye(11), np.ones(11))
    design = control.certify(system, np.zeros(11), P=np.eye(11), model_error=0.01)
    assert design.certificate.final_level == pytest.approx(11 * (0.01 / 0.5) ** 2, rel=0.01)
    assert_sound(design, global_radius=1)
