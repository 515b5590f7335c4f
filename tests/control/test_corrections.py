"""The paper's control section: the printed statement fails, and the corrected one holds."""

import numpy as np
import pytest
import scipy.linalg
import torch

from torchqnn import Activation, QuadraticLayer, control

A, B = np.array([[1, 0.102], [0, 1]]), np.array([[0.0], [1.0]])


@pytest.fixture(scope="module")
def design(quadrotor):
    return control.synthesize(quadrotor, epsilon=0.1)


def test_theorem_3_is_strict_only_in_shifted_coordinates(quadrotor):
    certificate = control.synthesize(quadrotor, 5).certificate
    k_bar = quadrotor.k_bar(certificate.controller.gain, certificate.setpoint)
    loop, p_bar = quadrotor.closed_loop_matrix(certificate.setpoint, k_bar), certificate.p_bar()
    change = loop.T @ p_bar @ loop - p_bar
    assert (change @ torch.tensor([5.0, 0, 1]).double()).abs().max() < 1e-12
    assert torch.linalg.eigvalsh(change[:2, :2]).max() < -0.01


def test_corollary_2_has_its_transposes_misplaced(design):
    P = design.certificate.P.numpy()
    L = design.controller.gain.numpy() @ P

    def least(step):
        return np.linalg.eigvalsh(np.block([[0.9 * P - 0.1 * np.eye(2), step.T], [step, P]]))[0]

    assert least(A @ P + B @ L) > -1e-7 and least(A.T @ P + B @ L) < -0.1


def test_the_quadrotors_p_is_unique_and_its_gain_is_not(quadrotor, design):
    P, printed = design.certificate.P, [-1.1556, -1.1771]
    assert torch.linalg.eigvalsh(P)[-1] == pytest.approx(3.77166, abs=1e-4)
    assert np.abs(design.controller.gain.numpy() - printed).max() > 0.01
    controller = control.Controller([[1, 0], [0, 1], [0, 2]], [[*printed, 0.0023]])
    assert control.certify(quadrotor, controller, epsilon=0.1, P=P).certificate.verify(exact=True)


def test_the_least_eta_bounds_the_condition_number_without_minimising_it(design):
    condition = torch.linalg.cond(design.certificate.P)
    assert condition <= design.condition_bound == pytest.approx(3.77166 * 0.9 / 0.1, rel=1e-4)
    # A better conditioned P, made large enough, meets the same LMI.
    P = 1e3 * np.array([[1, -0.6], [-0.6, 1]])
    step = A @ P + B @ np.array([[-0.6, -1.0612]]) @ P
    assert np.linalg.eigvalsh(np.block([[0.9 * P - 0.1 * np.eye(2), step.T], [step, P]]))[0] > 0
    assert np.linalg.cond(P) < condition / 2


def test_the_quadrotors_cost_bound_is_the_riccati_limit(quadrotor):
    bound = control.cost_bound(quadrotor, np.eye(2), 2.2e-16)
    np.testing.assert_allclose(bound.P, scipy.linalg.solve_discrete_are(A, B, np.eye(2), 1e-12), atol=1e-6)
    np.testing.assert_allclose(bound.controller.gain, [[-0.9503, -1.0969]], atol=1e-4)


@pytest.mark.parametrize(
    ("P", "ratio"),
    [([[1.4589, -1.6008], [-1.6008, 2.6636]], 1.8258), ([[11.3167, 1.0523], [1.0523, 1.1073]], 0.0979)],
)
def test_p_is_a_network_when_c_is_zero_and_not_at_the_printed_ratio(P, ratio):
    assert control.lyapunov_is_network(P, activation=Activation(1, 1, 0))
    assert not control.lyapunov_is_network(P, activation=Activation(1, 1, ratio))


@pytest.mark.parametrize("activation", [Activation(2, 1, 1), Activation(2, 0, 1), Activation(1, 1, 1)])
def test_the_network_test_agrees_with_the_layer(activation):
    matrix, setpoint = np.diag([1.0, 7.0]), [2, 0]
    try:
        QuadraticLayer.from_z_bar(control.p_bar(matrix, setpoint), activation=activation)
        accepted = True
    except ValueError:
        accepted = False
    assert control.lyapunov_is_network(matrix, setpoint, activation=activation) == accepted
    assert accepted == (activation == Activation(2, 1, 1))


def test_theorem_4_holds_on_average_and_its_covariance_is_not_the_only_one():
    matrix, activation = np.array([[2.0, 1], [1, 3]]), Activation(2, 1, 1)
    setpoints = np.random.default_rng(0).normal(scale=0.5**0.5, size=(100_000, 2))
    assert ((setpoints @ matrix) * setpoints).sum(1).mean() == pytest.approx(0.5 * np.trace(matrix), rel=0.02)
    for covariance, expected in ((0.5, True), (0.6, False), (np.diag([1.25, 0]), True)):
        assert control.lyapunov_is_network(matrix, activation=activation, covariance=covariance) == expected
