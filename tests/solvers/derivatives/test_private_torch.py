"""The private parts of torch are used only for speed, and another release may change them."""

import types

import pytest
import torch

import bilevel
from solvers.compiling import compiler
from solvers.derivatives import autodiff
from tests.problems import relative_error, ridge


@pytest.mark.parametrize("engine", [None, types.SimpleNamespace(run_backward=lambda other: None)])
def test_without_the_engine_the_public_route_gives_the_same(engine, monkeypatch):
    problem, expected = ridge()
    monkeypatch.setattr(autodiff, "_ENGINE", engine)
    assert relative_error(bilevel.hypergradient(problem, "cg").grad, expected) < 1e-7


def test_the_engine_of_this_torch_takes_our_call(monkeypatch):
    monkeypatch.setattr(torch.autograd, "grad", None)
    x = torch.tensor(3.0, requires_grad=True)
    assert autodiff.grad(x * x, [x]) == [6]


def test_without_the_tracer_compile_falls_back_and_says_so(monkeypatch):
    problem, expected = ridge()
    monkeypatch.setattr(compiler, "_programs", {})
    monkeypatch.setattr(compiler, "_variants", type(compiler._variants)())
    monkeypatch.delattr(torch._ops.OpOverload, "_can_decompose")
    with pytest.warns(bilevel.BilevelWarning, match="fell back to eager.*_can_decompose"):
        found = bilevel.hypergradient(problem, {"name": "cg", "compile": True})
    assert relative_error(found.grad, expected) < 1e-7
