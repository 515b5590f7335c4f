import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.oracles import factors, form_outputs, randn
from torchqnn import Activation, InputError, InputTypeError, QuadraticLayer

ACTIVATIONS = [(0.0937, 0.5, 0.4688), (1, 0, -0.5), (-2, 1, 0), (1, 0, 0)]


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_the_output_is_the_quadratic_form_of_z_bar(random_layer, bias, activation):
    layer, x = random_layer(bias=bias, activation=Activation(*activation)), randn(7, 4)
    assert layer.z_bar.shape == (3, 5 + bias, 5 + bias)
    assert_close(layer(x), torch.tensor(form_outputs(layer.z_bar, x)))
    assert_close(layer.z_bar, layer.z * torch.tensor(factors(5 + bias, activation)))


@pytest.mark.parametrize("bias", [False, True])
def test_the_polynomial_is_the_layers_function(random_layer, bias):
    layer, x = random_layer(bias=bias), randn(7, 4)
    quadratic, linear, constant = layer.polynomial()
    assert_close(quadratic, quadratic.mT)
    expected = torch.tensor(form_outputs(layer.z_bar, x))
    assert_close(torch.einsum("ni,oij,nj->no", x, quadratic, x) + x @ linear.T + constant, expected)


@pytest.mark.parametrize("optimiser", [torch.optim.SGD, torch.optim.AdamW])
def test_symmetry_and_the_trace_constraint_survive_optimiser_steps(random_layer, optimiser):
    layer, x, y = random_layer(), randn(20, 4), randn(20, 3, seed=1)
    before = layer.z_bar.detach()
    steps = optimiser(layer.parameters(), lr=0.01, weight_decay=0.1)
    for _ in range(5):
        steps.zero_grad()
        ((layer(x) - y).square().mean() + 0.1 * layer.alpha_norm()).backward()
        steps.step()
    z_bar = layer.z_bar.detach()
    assert not torch.allclose(z_bar, before)
    assert torch.equal(z_bar, z_bar.mT)
    assert_close(z_bar[:, -1, -1], 0.4688 / 0.0937 * torch.einsum("oii->o", z_bar[:, :-1, :-1]))


@pytest.mark.parametrize("leading", [(), (1,), (0,), (2, 5), (2, 1, 3)])
def test_leading_axes_are_batch_axes(random_layer, leading):
    layer, x = random_layer(), randn(*leading, 4)
    assert_close(layer(x), layer(x.reshape(-1, 4)).reshape(*leading, 3))


def test_arrays_frames_and_integers_are_inputs_too(random_layer):
    layer, x = random_layer(dtype=torch.float32), np.arange(8).reshape(2, 4)
    for data in (x, x.astype(float), pd.DataFrame(x), torch.tensor(x), x.tolist()):
        assert_close(layer(data), layer(torch.tensor(x).float()))


def test_device_and_dtype_work_as_for_linear():
    assert QuadraticLayer(3, 2).z_bar.dtype == torch.get_default_dtype()
    assert QuadraticLayer(3, 2).double().z_bar.dtype == torch.float64
    layer = QuadraticLayer(3, 2, device="meta", dtype=torch.float16)
    output = layer(torch.empty(5, 3, device="meta", dtype=torch.float16))
    assert (output.device.type, output.dtype, output.shape) == ("meta", torch.float16, (5, 2))


def test_copies_compute_the_same_and_share_nothing(random_layer):
    options = {"bias": False, "activation": Activation(1, 2, 3)}
    layer, x = random_layer(**options), randn(5, 4)
    loaded = random_layer(seed=1, **options)
    loaded.load_state_dict(layer.state_dict())
    copies, expected = [loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))], layer(x)
    layer.reset_parameters()
    assert not torch.allclose(layer(x), expected)
    for other in copies:
        assert torch.equal(other(x), expected)


def test_autocast_lowers_the_precision_and_keeps_the_gradient(random_layer):
    layer, x = random_layer(dtype=torch.float32), randn(6, 4).float()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        output = layer(x)
        norm = layer.alpha_norm()
    assert output.dtype == torch.bfloat16
    assert_close(output.float(), layer(x), atol=0.1, rtol=0.02)
    assert_close(norm, layer.alpha_norm())
    output.sum().backward()
    assert layer.weight.grad.dtype == torch.float32


def test_it_compiles_to_one_graph(random_layer):
    layer, x = random_layer(), randn(6, 4)
    output = torch.compile(layer, backend="aot_eager", fullgraph=True)(x)
    assert_close(output, layer(x))
    assert_close(*(torch.autograd.grad(value.sum(), layer.weight) for value in (output, layer(x))))


def test_vmap_works_over_inputs_and_over_layers(random_layer):
    layers, x = [random_layer(seed=seed) for seed in range(3)], randn(6, 4)
    assert_close(torch.vmap(layers[0])(x), layers[0](x))
    weights, _ = torch.func.stack_module_state(layers)
    outputs = torch.vmap(lambda state: torch.func.functional_call(layers[0], state, x))(weights)
    assert_close(outputs, torch.stack([layer(x) for layer in layers]))


def test_gradients_match_finite_differences(random_layer):
    layer = random_layer(3, 2)
    assert torch.autograd.gradcheck(
        lambda weight, x: torch.func.functional_call(layer, {"weight": weight}, x),
        (layer.weight, randn(4, 3).requires_grad_()),
    )


def test_no_batch_by_n_by_n_tensor_is_built(random_layer):
    sizes = []

    class RecordSizes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                sizes.append(result.numel())
            return result

    layer, x = random_layer(30, 2), randn(200, 30)
    with RecordSizes():
        layer(x).sum().backward()
    assert 0 < max(sizes) <= 200 * 2 * 32


def test_its_repr_gives_its_sizes():
    assert "in_features=3, out_features=2, bias=False" in repr(QuadraticLayer(3, 2, bias=False))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: QuadraticLayer(0, 1), InputError, "in_features must be at least 1"),
        (lambda: QuadraticLayer(2, 1.5), InputTypeError, "out_features must be a whole number"),
        (lambda: QuadraticLayer(2, 1, dtype=torch.int64), InputTypeError, "floating-point"),
        (lambda: QuadraticLayer(2, 1)(torch.ones(4, 3)), InputError, "takes 2 inputs"),
        (lambda: QuadraticLayer(1, 1)(torch.tensor(1.0)), InputError, "takes 1 inputs"),
    ],
)
def test_bad_arguments_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
