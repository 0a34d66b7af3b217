"""Torch's private names and error texts, which another version of torch may change."""

import re

import pytest
import torch

from solvers.torch_private import TorchError


def freeze(tensor):
    tensor.exp().requires_grad_(False)


def backward_twice(tensor):
    loss = tensor.exp()
    loss.backward()
    loss.backward()


def overwrite_a_saved_tensor(tensor):
    tensor.exp().add_(1).backward()


@pytest.mark.parametrize(
    ("mistake", "expected"),
    [
        (freeze, [TorchError.REQUIRES_GRAD_CHANGED]),
        (backward_twice, [TorchError.GRAPH_ALREADY_FREED]),
        (overwrite_a_saved_tensor, [TorchError.MODIFIED_IN_PLACE]),
        (lambda tensor: tensor.reshape(2), []),
    ],
)
def test_each_error_is_recognised(mistake, expected):
    with pytest.raises(RuntimeError) as caught:
        mistake(torch.ones(1, requires_grad=True))
    assert [error for error in TorchError if error.matches(caught.value)] == expected


def test_private_names_are_used_only_where_an_upgrade_looks_for_them(pytestconfig):
    private = re.compile(r"\btorch(\.\w+)*\._(?!_)|from torch[\w.]* import .*\b_(?!_)")
    allowed = ("solvers/torch_private.py", "solvers/compiling/", "bilevel/trees/replica.py")
    root = pytestconfig.rootpath
    users = [
        path.relative_to(root).as_posix()
        for package in ("bilevel", "rl_tasks", "solvers")
        for path in (root / package).rglob("*.py")
        if private.search(path.read_text("utf-8"))
    ]
    assert "solvers/torch_private.py" in users
    assert [path for path in users if not path.startswith(allowed)] == []
