import copy

import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from tests.oracles import form_outputs, randn
from torchqnn import InputError, InputTypeError, QuadraticLayer, TooLargeError
from torchqnn.hybrid import DigitCNN, HybridModel, extract_features, principal_components


def test_a_hybrid_is_its_head_on_flat_features():
    model = HybridModel(nn.Conv1d(2, 2, 3), QuadraticLayer(4, 3, dtype=torch.float64))
    x = randn(5, 2, 4)
    expected = form_outputs(model.head.z_bar, model.extractor(x.float()).detach().flatten(1))
    for data in (x, x.float(), x.numpy()):
        np.testing.assert_allclose(model(data).detach(), expected, atol=1e-12)
    np.testing.assert_allclose(HybridModel(model.extractor, model.head.to_neurons())(x).detach(), expected)


def test_tokens_reach_the_extractor_as_integers():
    model = HybridModel(nn.Embedding(7, 2), QuadraticLayer(4, 1))
    tokens = torch.tensor([[0, 6], [3, 3]])
    assert torch.equal(model.features(tokens), model.extractor.weight[tokens].flatten(1))


def test_a_vector_of_inputs_is_one_feature():
    assert HybridModel(nn.Identity(), QuadraticLayer(1, 2))(torch.ones(5)).shape == (5, 2)


def test_parts_that_do_not_fit_are_named():
    head = QuadraticLayer(4, 1)
    with pytest.raises(InputTypeError, match="The extractor comes first"):
        HybridModel(head, nn.Linear(2, 4))
    with pytest.raises(InputTypeError, match="extractor must be a torch.nn.Module"):
        HybridModel(torch.tanh, head)
    with pytest.raises(InputError, match="has 5 features, but the head takes 4"):
        HybridModel(nn.Linear(2, 5), head)(torch.ones(3, 2))
    with pytest.raises(InputTypeError, match="returns a tuple"):
        HybridModel(nn.GRU(2, 4), head)(torch.ones(3, 2))


def test_extraction_leaves_batchnorm_and_dropout_as_they_were():
    extractor = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(0.5), nn.BatchNorm1d(4).eval())
    x, y = randn(12, 3).float(), torch.arange(12)
    expected, state = copy.deepcopy(extractor).eval()(x), copy.deepcopy(extractor.state_dict())
    for features, rows in extract_features(extractor, zip(x.split(5), y.split(5), strict=True)):
        torch.testing.assert_close(features, expected[rows])
        assert not features.requires_grad
        assert torch.is_grad_enabled()
        assert [part.training for part in extractor] == [True, True, True, False]
    torch.testing.assert_close(extractor.state_dict(), state, rtol=0, atol=0)


def test_modes_come_back_when_the_extractor_fails():
    extractor = nn.Sequential(nn.Dropout(), nn.Linear(3, 4))
    with pytest.raises(RuntimeError):
        list(extract_features(extractor, [torch.ones(2, 5)]))
    assert all(part.training for part in extractor.modules())


def test_progress_works_on_a_stream_without_a_length(capsys):
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(torch.ones(6, 2))

    assert len(list(extract_features(nn.Identity(), DataLoader(Stream(), 2), progress=True))) == 3
    assert "features: 3it" in capsys.readouterr().err


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_streamed_components_equal_those_of_scikit_learn(offset):
    x = randn(101, 6) @ randn(6, 6, seed=1) + offset
    random_state = torch.get_rng_state()
    narrow = principal_components(nn.Identity(), iter([x[:0], *x.split(7)]), 3)
    assert torch.equal(torch.get_rng_state(), random_state)
    expected = PCA(3, whiten=True, svd_solver="full").fit_transform(x.numpy()) * np.sqrt(101 / 100)
    np.testing.assert_allclose(narrow(x).detach(), expected, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_is_not_whitened_into_a_feature(dtype):
    x = (randn(50, 2) @ randn(2, 5, seed=1) + 30).to(dtype)
    with pytest.raises(InputError, match="5 features vary in only 2 directions"):
        principal_components(nn.Identity(), [x], 3)


def test_components_refuse_what_they_cannot_measure():
    with pytest.raises(InputError, match="no rows"):
        principal_components(nn.Identity(), [], 1)
    with pytest.raises(InputError, match="output contains NaN"):
        principal_components(nn.Identity(), [torch.full((3, 2), torch.nan)], 1)
    with pytest.raises(TooLargeError, match="Pool the features"):
        principal_components(nn.Identity(), [torch.ones(1, 1_000_000)], 1)


def test_the_cnn_shifts_each_image_in_training_only():
    cnn, images = DigitCNN(3, shift=1), torch.zeros(200, 1, 28, 28)
    cnn.layers = nn.Identity()
    images[:, 0, 10, 20] = 1
    places = {tuple(place) for place in cnn(images).nonzero()[:, 2:].tolist()}
    assert places == {(row, column) for row in (9, 10, 11) for column in (19, 20, 21)}
    assert torch.equal(cnn.eval()(images), images)
