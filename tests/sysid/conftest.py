import numpy as np
import pytest

from torchqnn import sysid


def _run(step, u, start, noise=0.0, seed=0):
    y = np.zeros((len(u), np.shape(start)[1]))
    y[: len(start)] = start
    for t in range(len(start), len(u)):
        y[t] = step(u, y, t)
    return y + noise * np.random.default_rng(seed + 1000).standard_normal(y.shape)


def _single(u, y, t):
    return (
        0.2
        + 0.9 * y[t - 1]
        - 0.4 * y[t - 2]
        + 0.5 * u[t - 1]
        + 0.15 * y[t - 1] * u[t - 1]
        + 0.1 * u[t - 1] ** 2
    )


def _double(u, y, t):
    (a1, b1), (a2, b2), (p1, q1), (p2, q2) = y[t - 1], y[t - 2], u[t - 1], u[t - 2]
    return [
        0.1
        + 0.5 * a1
        - 0.2 * a2
        + 0.1 * b2
        + 0.4 * p1
        + 0.2 * q2
        + 0.08 * a1 * b1
        - 0.1 * p1 * q1
        + 0.05 * b2**2,
        -0.2 + 0.6 * b1 - 0.3 * b2 + 0.2 * a1 + 0.5 * q1 - 0.1 * p2 + 0.1 * a2 * q1 + 0.07 * p2**2,
    ]


def _cubic(u, y, t):
    return 1.1 * y[t - 1] - 0.6 * y[t - 2] - 0.15 * y[t - 1] ** 3 + 0.4 * u[t - 1]


@pytest.fixture(scope="session")
def run_plant():
    """(step, u, start) -> y, where step(u, y, t) gives y[t]."""
    return _run


@pytest.fixture(scope="session")
def plant():
    """(name, samples) -> (u, y) of a planted plant, which NumPy simulates."""

    def make(name, samples=300, *, noise=0.0, seed=0):
        step, width = {"single": (_single, 1), "double": (_double, 2), "cubic": (_cubic, 1)}[name]
        u = np.random.default_rng(seed).uniform(-1, 1, (samples, width))
        return u, _run(step, u, np.zeros((2, width)), noise, seed)

    return make


@pytest.fixture(scope="session")
def single(plant):
    return sysid.identify(*plant("single"), 2, 1, 0.0, dt=0.5)


@pytest.fixture(scope="session")
def double(plant):
    """A model with every kind of term, in units far from standard."""
    u, y = plant("double", 400, noise=0.01)
    return sysid.identify(
        3 * u + 5,
        20 * y - 40,
        [2, 1],
        [2, 1],
        1.0,
        dt=0.1,
        delay=[0, 1],
        squares="outputs",
        input_names=["valve", "heat"],
        output_names=["level", "temp"],
    )


@pytest.fixture(scope="session")
def explosive():
    """y(t) = y(t-1)² + u(t-1), which escapes from any y above 1."""
    u = np.random.default_rng(0).uniform(-0.3, 0.2, (100, 1))
    return sysid.identify(u, _run(lambda u, y, t: y[t - 1] ** 2 + u[t - 1], u, [[0.0]]), 1, 1, 0.0)
