import numpy as np
import pytest
from matplotlib.figure import Figure

import torchqnn
from torchqnn import plot


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def evaluation(plant, double):
    u, y = plant("double", 60, noise=0.01, seed=1)
    return double.evaluate(3 * u + 5, 20 * y - 40)


def test_the_run_is_drawn_against_time(evaluation, ax):
    measured, model = plot.simulation(evaluation, output="temp", ax=ax).lines
    np.testing.assert_array_equal(measured.get_ydata(), evaluation.measured[:, 1])
    np.testing.assert_array_equal(model.get_ydata(), evaluation.predicted[:, 1])
    np.testing.assert_allclose(model.get_xdata(), 0.1 * np.arange(60))
    assert ax.get_ylabel() == "temp"


def test_a_divergence_is_named_and_does_not_flatten_the_picture(explosive, ax):
    plot.simulation(explosive.evaluate(np.zeros(30), np.linspace(2, 0, 30)), ax=ax)
    assert "diverged at step 5" in ax.get_title()
    assert ax.get_ylim()[1] == 4


@pytest.mark.parametrize("source", [None, "heat"])
def test_correlations_are_drawn_with_their_band(evaluation, ax, source):
    plot.residual_correlation(evaluation, input=source, ax=ax)
    expected = evaluation.cross_correlation[:, 0, 1] if source else evaluation.autocorrelation[1:, 0]
    lags, values = ax.containers[0].markerline.get_data()
    np.testing.assert_array_equal(values, expected)
    assert lags[-1] == 25
    assert ax.patches[0].get_height() == pytest.approx(2 * evaluation.band)


@pytest.mark.parametrize("output", ["pressure", 2])
def test_an_unknown_signal_is_refused(evaluation, ax, output):
    with pytest.raises(torchqnn.InputError, match="There is no signal"):
        plot.simulation(evaluation, output=output, ax=ax)
