import numpy as np
import pytest
import torch
import torchvision

from torchqnn import InputError, InputTypeError
from torchqnn.lightning import MNISTDataModule, TensorDataModule

X, Y = np.arange(14.0).reshape(7, 2), np.arange(7)


def joined(loader):
    return [torch.cat(parts) for parts in zip(*loader, strict=True)]


def test_training_batches_keep_each_row_together():
    x, y, weight = joined(TensorDataModule(X, Y, sample_weight=Y + 1, batch_size=3).train_dataloader())
    assert sorted(y.tolist()) == Y.tolist() != y.tolist()
    assert torch.equal(x[:, 0], 2 * y)
    assert torch.equal(weight, y + 1)


def test_bad_tensors_are_named():
    with pytest.raises(InputError, match="x has 7 rows, y has 3 rows"):
        TensorDataModule(X, Y[:3])
    with pytest.raises(InputError, match="The test y contains NaN"):
        TensorDataModule(X, Y, test=(X, Y * np.nan))
    with pytest.raises(InputTypeError, match=r"validation must be a pair \(x, y\)"):
        TensorDataModule(X, Y, validation=0.2)
    with pytest.raises(InputError, match="no test data"):
        TensorDataModule(X, Y).test_dataloader()


def test_mnist_splits_do_not_overlap(digits):
    root, splits = digits
    data = MNISTDataModule(root, validation_size=15, batch_size=8)
    data.prepare_data()
    data.setup()
    images, labels = splits["train"]
    np.testing.assert_allclose(data.train_dataloader().dataset.tensors[0][:, 0], images[:45] / 255, rtol=1e-6)
    np.testing.assert_allclose(joined(data.val_dataloader())[0][:, 0], images[45:] / 255, rtol=1e-6)
    np.testing.assert_array_equal(joined(data.val_dataloader())[1], labels[45:])
    np.testing.assert_allclose(joined(data.test_dataloader())[0][:, 0], splits["t10k"][0] / 255, rtol=1e-6)


def test_downsampling_is_the_papers(digits, monkeypatch):
    root, splits = digits
    monkeypatch.setenv("TORCHQNN_DATA", str(root))
    data = MNISTDataModule(downsample=True, pixel_max=255, train_size=9)
    data.setup()
    expected = splits["train"][0][:9, 4:24, 4:24].reshape(9, 1, 10, 2, 10, 2).mean(axis=(3, 5))
    np.testing.assert_array_equal(data.train_dataloader().dataset.tensors[0], expected)


def test_mnist_is_fetched_only_on_request(digits, monkeypatch):
    calls = []
    monkeypatch.setattr(torchvision.datasets.MNIST, "download", lambda self: calls.append(self.root))
    MNISTDataModule(digits[0]).prepare_data()
    assert not calls
    MNISTDataModule(digits[0], download=True).prepare_data()
    assert calls == [digits[0]]


def test_mnist_says_what_is_wrong(digits, monkeypatch):
    root, _ = digits
    monkeypatch.delenv("TORCHQNN_DATA", raising=False)
    with pytest.raises(InputError, match="Set root or the environment variable TORCHQNN_DATA"):
        MNISTDataModule()
    with pytest.raises(InputError, match="pixel_max must be positive"):
        MNISTDataModule(root, pixel_max=0)
    with pytest.raises(InputError, match="Cannot read MNIST from"):
        MNISTDataModule(root / "MNIST").setup()
    for sizes in ({"train_size": 61}, {"validation_size": 60}, {"train_size": 31, "validation_size": 30}):
        with pytest.raises(InputError, match="has 60 training images, too few"):
            MNISTDataModule(root, **sizes).setup()
    images = root / "MNIST" / "raw" / "train-images-idx3-ubyte"
    for length in (1000, 10, 0):
        images.write_bytes(images.read_bytes()[:length])
        with pytest.raises(InputError, match="Cannot read MNIST from"):
            MNISTDataModule(root).setup()
