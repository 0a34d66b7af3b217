"""Operations with no second derivative, or a wrong one, give an error and never zeros."""

from dataclasses import replace

import pytest
import torch
from torch.autograd.function import once_differentiable
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

import bilevel
from tests.problems import quadratic, relative_error, sgd, vector


class Exp(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    def backward(ctx, cotangent):
        return cotangent * ctx.saved_tensors[0].exp()


class MarkedOnce(Exp):
    backward = staticmethod(once_differentiable(Exp.backward))


class ThroughNumpy(Exp):
    @staticmethod
    def backward(ctx, cotangent):
        return torch.from_numpy(Exp.backward(ctx, cotangent).detach().numpy())


class SavesIntermediate(Exp):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x.clone())
        return x.exp()


def bagged_exp(x):
    return F.embedding_bag(torch.tensor([[0], [1]]), x[:, None], mode="sum").exp()


def with_exp(exp, **changes):
    return quadratic(inner=lambda w, h: exp(w).sum() + w @ w / 2 - 3 * h @ w, **changes)


BROKEN = [MarkedOnce.apply, ThroughNumpy.apply, SavesIntermediate.apply, bagged_exp]


@pytest.mark.parametrize("exp", BROKEN)
@pytest.mark.parametrize("solver", ["cg", "neumann", "direct", "unrolled"])
def test_the_error_names_the_remedy(exp, solver):
    with pytest.raises(bilevel.ProblemError, match=r"second derivative.*penalty"):
        bilevel.hypergradient(with_exp(exp, **sgd(0.2, 12)), solver)


@pytest.mark.parametrize("exp", BROKEN)
@pytest.mark.parametrize("solver", ["penalty", "auto"])
def test_the_remedy_works(exp, solver):
    step = bilevel.hypergradient(with_exp(exp), solver)
    assert relative_error(step.grad, 3 * step.params / (step.params.exp() + 1)) < 1e-6
    assert step.report.solver == "penalty"


def test_auto_falls_back_from_unrolling_too():
    assert (
        bilevel.hypergradient(with_exp(MarkedOnce.apply, **sgd(0.2, 9))).report.solver == "penalty"
    )


@pytest.mark.parametrize("solver", ["cg", "unrolled"])
def test_a_function_that_is_twice_differentiable_is_accepted(solver):
    problem = replace(with_exp(Exp.apply), hyper=vector(1, 2))
    step = bilevel.hypergradient(problem, solver)
    assert relative_error(step.grad, 3 * step.params / (step.params.exp() + 1)) < 1e-6


def test_reentrant_activation_checkpointing_is_refused():
    problem = with_exp(lambda w: checkpoint(torch.exp, w, use_reentrant=True), inner_steps=0)
    with pytest.raises(bilevel.ProblemError, match="use_reentrant=False"):
        bilevel.hypergradient(problem, "cg")
