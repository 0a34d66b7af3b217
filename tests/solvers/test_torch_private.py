"""Each private part of torch works as we use it, and has a fallback should a release change it."""

import subprocess
import sys
import types

import pytest
import torch
from torch import nn
from torch.autograd.function import once_differentiable
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

import bilevel
from solvers import torch_private
from solvers.compiling import compiler
from solvers.derivatives import autodiff
from solvers.torch_private import TorchError
from tests.problems import relative_error, ridge


@pytest.mark.parametrize("engine", [None, types.SimpleNamespace(run_backward=lambda other: None)])
def test_without_the_engine_the_public_route_gives_the_same(engine, monkeypatch):
    problem, expected = ridge()
    monkeypatch.setattr(torch_private, "_ENGINE", engine)
    assert relative_error(bilevel.hypergradient(problem, "cg").grad, expected) < 1e-7


def test_the_engine_of_this_torch_takes_our_call(monkeypatch):
    monkeypatch.setattr(torch.autograd, "grad", None)
    x = torch.tensor(3.0, requires_grad=True)
    assert autodiff.grad(x * x, [x]) == [6]


def test_views_are_known_and_an_unknown_tensor_counts_as_one():
    tensor = torch.ones(2)
    found = map(torch_private.may_be_view, (tensor, tensor[:1], object()))
    assert list(found) == [False, True, True]


def test_step_hooks_are_found():
    optimizer = torch.optim.SGD([nn.Parameter(torch.ones(1))])
    assert not torch_private.has_step_hooks(optimizer)
    optimizer.register_step_post_hook(print)
    assert torch_private.has_step_hooks(optimizer)
    assert not torch_private.has_step_hooks(types.SimpleNamespace())


def test_what_a_node_saved_is_read_or_said_to_be_hidden():
    x = torch.ones(1, 1, 2, 2, requires_grad=True)
    node = F.scaled_dot_product_attention(x, x, x, is_causal=True).grad_fn
    assert torch_private.saved_attention(node).is_causal
    assert torch_private.saved_attention(object()) is None
    for sparse in (False, True):
        node = F.embedding(torch.tensor([0]), x[0, 0], sparse=sparse).grad_fn
        assert torch_private.saved_sparse(node) == sparse
        assert torch_private.saved_sparse(type(node))
    assert not torch_private.saved_sparse(object())


def test_this_torch_has_the_fused_weight_norm():
    assert callable(torch_private.FUSED_WEIGHT_NORM)


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx, cotangent):
        return cotangent


def twice(loss, x):
    torch.autograd.grad(loss, x, create_graph=True)[0].sum().backward()


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (
            TorchError.REENTRANT_CHECKPOINT,
            lambda x: twice(checkpoint(torch.sum, x, use_reentrant=True), x),
        ),
        (TorchError.NO_SECOND_DERIVATIVE, lambda x: torch.special.zeta(x + 1, 2).sum().backward()),
        (TorchError.NO_SECOND_DERIVATIVE, lambda x: twice(Once.apply(x).square().sum(), x)),
        (TorchError.REQUIRES_GRAD_CHANGED, lambda x: (x * 2).requires_grad_(False)),
        (TorchError.GRAPH_ALREADY_FREED, lambda x: [y.backward() for y in [x @ x] * 2]),
        (TorchError.MODIFIED_IN_PLACE, lambda x: x.exp().add_(1).sum().backward()),
    ],
)
def test_each_error_of_torch_matches_its_own_pattern_only(kind, cause):
    with pytest.raises(RuntimeError) as caught:
        cause(torch.ones(2, requires_grad=True))
    assert [other for other in TorchError if other.matches(caught.value)] == [kind]


def test_without_the_tracer_compile_falls_back_and_says_so(monkeypatch):
    problem, expected = ridge()
    monkeypatch.setattr(compiler, "_programs", {})
    monkeypatch.setattr(compiler, "_variants", type(compiler._variants)())
    monkeypatch.delattr(torch._ops.OpOverload, "_can_decompose")
    with pytest.warns(bilevel.BilevelWarning, match="fell back to eager.*_can_decompose"):
        found = bilevel.hypergradient(problem, {"name": "cg", "compile": True})
    assert relative_error(found.grad, expected) < 1e-7


def test_an_eager_run_imports_neither_the_compiler_nor_torchopt():
    code = """
import sys, torch
from bilevel import *
problem = Problem(lambda w, h: (w - h) @ (w - h), lambda w, h: w @ w, torch.ones(1), torch.ones(1),
                  inner_optimizer="adam", inner_steps=2)
hypergradient(problem, "cg"), Trainer(problem).step()
print([name for name in sys.modules if name.startswith(("solvers.compiling", "torchopt"))])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr
