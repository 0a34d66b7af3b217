"""The texts of autograd's errors, which another version of torch may reword."""

import pytest
import torch

from bilevel.losses.torch_private import complaint_in


def freeze(tensor):
    tensor.exp().requires_grad_(False)


def backward_twice(tensor):
    loss = tensor.exp()
    loss.backward()
    loss.backward()


def overwrite_a_saved_tensor(tensor):
    tensor.exp().add_(1).backward()


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (freeze, "requires_grad"),
        (backward_twice, "freed_graph"),
        (overwrite_a_saved_tensor, "in_place"),
        (lambda tensor: tensor.reshape(2), None),
    ],
)
def test_each_complaint_is_recognised(mistake, complaint):
    with pytest.raises(RuntimeError) as caught:
        mistake(torch.ones(1, requires_grad=True))
    assert complaint_in(caught.value) == complaint
