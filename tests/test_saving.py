import json

import pytest
import safetensors
import safetensors.torch
import torch

import torchqnn
from tests.oracles import randn
from torchqnn import Activation, FileFormatError, InputError, InputTypeError, QuadraticLayer
from torchqnn._saving import _digest
from torchqnn._storage import atomic_write


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "layer.safetensors"
    torchqnn.save(QuadraticLayer(3, 2), path)
    return path


def rewrite(path, **changes):
    """Change the metadata and keep the checksum right, as another release would."""
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata() | changes
    tensors = safetensors.torch.load(path.read_bytes())
    metadata["sha256"] = _digest(metadata["kind"], metadata["settings"], tensors)
    path.write_bytes(safetensors.torch.save(tensors, metadata))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("as_neurons", [False, True])
def test_a_layer_comes_back_bit_for_bit(tmp_path, dtype, bias, as_neurons):
    layer = QuadraticLayer(3, 2, bias=bias, activation=Activation(0.1, -2, 1 / 3), dtype=dtype)
    layer = layer.to_neurons() if as_neurons else layer
    torchqnn.save(layer, str(tmp_path / "a modèle"))
    loaded, x = torchqnn.load(tmp_path / "a modèle"), randn(5, 3).to(dtype)
    assert (type(loaded), loaded.bias, loaded.activation) == (type(layer), bias, layer.activation)
    assert torch.equal(loaded(x), layer(x))
    assert loaded.weight.requires_grad


def test_a_network_without_neurons_can_be_saved(saved):
    torchqnn.save(QuadraticLayer.from_z_bar(torch.zeros(2, 3, 3)).to_neurons(), saved)
    assert torchqnn.load(saved)(torch.ones(2)).tolist() == [0, 0]


def test_the_file_is_plain_safetensors_with_a_version(saved):
    with safetensors.safe_open(saved, "pt") as file:
        metadata = file.metadata()
        assert file.get_tensor("weight").shape == (2, 4, 5)
    assert (metadata["version"], metadata["kind"]) == ("1", "QuadraticLayer")
    assert json.loads(metadata["settings"]) == {"bias": True, "activation": [0.0937, 0.5, 0.4688]}


def test_every_truncation_and_every_changed_byte_is_noticed(saved):
    content = saved.read_bytes()
    padding = range(content.index(b"]}}") + 3, 8 + int.from_bytes(content[:8], "little"))
    for position in set(range(len(content))) - set(padding):
        flipped = content[:position] + bytes([content[position] ^ 2]) + content[position + 1 :]
        for damaged in (content[:position], flipped):
            saved.write_bytes(damaged)
            with pytest.raises(FileFormatError, match=r"damaged|not a torchqnn file|newer"):
                torchqnn.load(saved)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": "2"}, "version 2, which is newer"),
        ({"kind": "CubicLayer"}, "only a newer release knows"),
        ({"settings": "{}"}, "does not describe a QuadraticLayer"),
        ({"format": "pt"}, "is not a torchqnn file"),
    ],
)
def test_a_file_from_elsewhere_gets_a_clear_error(saved, changes, message):
    rewrite(saved, **changes)
    with pytest.raises(FileFormatError, match=message):
        torchqnn.load(saved)


def test_a_pickle_is_not_opened(saved):
    torch.save(QuadraticLayer(3, 2), saved)
    with pytest.raises(FileFormatError, match="not a torchqnn file"):
        torchqnn.load(saved)


def test_a_missing_file_gets_pythons_own_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        torchqnn.load(tmp_path / "absent")


def test_an_unknown_object_is_refused_and_the_old_file_stays(saved):
    before = saved.read_bytes()
    with pytest.raises(InputTypeError, match="Cannot save a Linear"):
        torchqnn.save(torch.nn.Linear(2, 2), saved)
    assert saved.read_bytes() == before


def test_an_interrupted_write_leaves_the_old_file_and_no_litter(saved):
    before = saved.read_bytes()
    with pytest.raises(KeyboardInterrupt), atomic_write(saved) as temporary:
        temporary.write_bytes(b"half")
        raise KeyboardInterrupt
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_saving_again_keeps_permissions_and_links(saved):
    link = saved.with_name("link")
    link.symlink_to(saved)
    saved.chmod(0o640)
    torchqnn.save(QuadraticLayer(7, 1), link)
    assert link.is_symlink()
    assert saved.stat().st_mode & 0o777 == 0o640
    assert torchqnn.load(saved).in_features == 7


@pytest.mark.parametrize(("name", "message"), [(".", "it is a folder"), ("absent/layer", "does not exist")])
def test_a_path_that_cannot_be_a_file_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        torchqnn.save(QuadraticLayer(1, 1), tmp_path / name)
