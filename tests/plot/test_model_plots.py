import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

from torchqnn import InputError, InputTypeError, NeuronLayer, QuadraticLayer, plot
from torchqnn.sklearn import QuadraticRegressor

NEURONS = NeuronLayer(torch.eye(6)[:3], [[0.5, -2.0, 0.0], [0.0, 0.0, 1.0]])


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def labels(texts):
    return [text.get_text() for text in texts]


def test_neurons_are_rows_in_order_of_strength_under_names_taken_literally(ax):
    plot.neurons(NEURONS, input_names=["$_$", *"bcdef"], output_names="pq", ax=ax)
    np.testing.assert_array_equal(ax.images[0].get_array(), np.eye(6)[[1, 0, 2]])
    assert labels(ax.get_yticklabels()) == ["p: -2", "p: +0.5", "q: +1"]


def test_neurons_are_images_of_the_given_shape(ax):
    plot.neurons(NEURONS, shape=(2, 3), most=1, ax=ax)
    np.testing.assert_array_equal([image.get_array() for image in ax.images], np.eye(6)[1:3].reshape(2, 2, 3))
    assert (labels(ax.texts), ax.get_title()) == (["-2", "+1"], "Strongest 2 of 3 neurons")


def test_a_zero_network_says_so(ax):
    assert "No neurons" in plot.neurons(QuadraticLayer.from_z_bar(torch.zeros(3, 3)), ax=ax).get_title()


def test_the_path_shows_the_errors_and_the_chosen_beta(ax):
    x = np.linspace(-1, 1, 20)[:, None]
    model = QuadraticRegressor(beta=[10, 0.01], cv=2).fit(x, x**2)
    validation, _, chosen = plot.path(model, ax=ax).lines
    np.testing.assert_array_equal(validation.get_data(), [[10, 0.01], model.cv_results_["validation_error"]])
    assert chosen.get_xdata()[0] == 0.01


def test_predictions_are_drawn_against_the_truth(ax):
    plot.predictions([1, 2], torch.tensor([4.0, 5.0], requires_grad=True), output_names=["heat"], ax=ax)
    assert ax.collections[0].get_offsets().tolist() == [[1, 4], [2, 5]]
    assert labels(ax.get_legend().texts) == ["heat, RMSE 3"]


def test_the_confusion_matrix_has_true_classes_in_rows(ax):
    plot.confusion(["a", "a", "a", "b"], ["a", "b", "b", "b"], ax=ax)
    assert (ax.images[0].get_array().tolist(), ax.get_title()) == ([[1, 2], [0, 1]], "Accuracy 50.0%")


def test_certified_accuracy_counts_only_correct_inputs(ax):
    plot.certified_accuracy([2, 1, np.inf, 9], torch.tensor([True, True, True, False]), label="exact", ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 0.75], [1, 0.5], [2, 0.25]]


def test_without_axes_a_new_figure_is_made():
    figure = plot.confusion([0, 1], [0, 1]).figure
    assert figure is pyplot.gcf()
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: plot.neurons(torch.nn.Linear(1, 1)), InputTypeError, "estimator's layer_"),
        (lambda: plot.neurons(NEURONS, shape=(2, 2)), InputError, "holds the 6 inputs"),
        (lambda: plot.neurons(NEURONS, input_names=["a"]), InputError, "each of the 6 inputs"),
        (lambda: plot.path(QuadraticRegressor()), InputError, "no path to draw"),
        (lambda: plot.predictions([1, 2], [1]), InputError, "one of each"),
        (lambda: plot.predictions([1], [1], output_names="ab"), InputError, "has 2 names"),
        (lambda: plot.certified_accuracy([1], [7]), InputError, "True or False"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
