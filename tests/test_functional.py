import pytest
import torch
from torch.testing import assert_close

from tests.oracles import form_outputs, randn
from torchqnn import InputError
from torchqnn.functional import quadratic


@pytest.mark.parametrize("size", [4, 5])
def test_the_bias_follows_from_the_shapes(size):
    x, z_bar = randn(6, 3), randn(2, size, size)
    assert quadratic(x, z_bar).numpy() == pytest.approx(form_outputs(z_bar, x))
    assert_close(quadratic(x[0], z_bar), quadratic(x, z_bar)[0])
    assert_close(quadratic(x.numpy(), z_bar.numpy()), quadratic(x, z_bar))


def test_tasks_pair_up_and_broadcast():
    x, z_bar = randn(4, 6, 3), randn(4, 2, 5, 5)
    assert_close(quadratic(x, z_bar), torch.stack([quadratic(*task) for task in zip(x, z_bar, strict=True)]))
    assert_close(quadratic(x[1], z_bar)[1], quadratic(x, z_bar[1])[1])


def test_it_is_differentiable_in_both_arguments():
    assert torch.autograd.gradcheck(
        quadratic, (randn(3, 2).requires_grad_(), randn(2, 4, 4).requires_grad_())
    )


@pytest.mark.parametrize(
    ("x_shape", "z_shape", "message"),
    [
        ((5, 3), (4, 4), "add an axis"),
        ((5, 3), (1, 7, 7), "takes 6 inputs"),
        ((2, 5, 3), (3, 1, 4, 4), "do not match"),
    ],
)
def test_mismatched_shapes_are_refused(x_shape, z_shape, message):
    with pytest.raises(InputError, match=message):
        quadratic(randn(*x_shape), randn(*z_shape))
