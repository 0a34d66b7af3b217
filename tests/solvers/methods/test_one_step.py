"""The hypergradient of one more step of a live optimiser."""

import copy
import math

import pytest
import torch
from torch import nn

import bilevel
from bilevel.recipes import preconditioner
from tests.problems import relative_error

X, Y = torch.randn(2, 24, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def inner(model, weights):
    return weights @ (model(X[:12]) - Y[:12]).square().mean(1)


def outer(model, weights):
    return (model(X[12:]) - Y[12:]).square().mean()


def trained(make_optimizer):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 3)).double()
    groups = [{"params": model[0].parameters(), "lr": 0.03}, {"params": [model[2].weight]}]
    optimizer, weights = make_optimizer(groups, lr=0.01), torch.full((12,), 0.1).double()
    for _ in range(5):
        optimizer.zero_grad()
        inner(model, weights).backward()
        optimizer.step()
    problem = bilevel.Problem(inner, outer, model, weights, inner_steps=0, preconditioner=optimizer)
    return problem, model, optimizer


def denominator(optimizer, tensor):
    state = optimizer.state[tensor]
    if isinstance(optimizer, torch.optim.SGD):
        return 1.0
    if isinstance(optimizer, torch.optim.RMSprop):
        root = state["square_avg"].sqrt()
    else:
        root = (state["exp_avg_sq"] / (1 - 0.999**5)).sqrt()
    return root + preconditioner.DAMPING * root.mean() + 1e-8


@pytest.mark.parametrize("kind", ["SGD", "AdamW", "RMSprop", "NAdam"])
def test_it_is_the_product_of_the_two_gradients_under_the_optimisers_step_sizes(kind):
    problem, model, optimizer = trained(getattr(torch.optim, kind))
    rates = {p: group["lr"] for group in optimizer.param_groups for p in group["params"]}
    target = torch.autograd.grad(outer(model, None), list(rates))
    expected = torch.zeros(12).double()
    for row, weights in enumerate(torch.eye(12).double()):
        own = torch.autograd.grad(inner(model, weights), list(rates))
        for tensor, a, b in zip(rates, own, target, strict=True):
            expected[row] -= (rates[tensor] * a * b / denominator(optimizer, tensor)).sum()
    assert relative_error(bilevel.hypergradient(problem, "one_step").grad, expected) < 1e-6


def test_under_sgd_it_is_the_derivative_of_a_real_step_from_zero_weights():
    problem, model, optimizer = trained(torch.optim.SGD)

    def after_a_step(weights):
        own_model, own_optimizer = copy.deepcopy((model, optimizer))
        own_optimizer.zero_grad()
        inner(own_model, weights).backward()
        own_optimizer.step()
        return outer(own_model, None).detach()

    rows = 1e-4 * torch.eye(12).double()
    expected = torch.stack([after_a_step(row) - after_a_step(-row) for row in rows]) / 2e-4
    step = bilevel.hypergradient(problem, "one_step")
    assert relative_error(step.grad, expected) < 1e-6
    assert step.report.status == "approximate"
    assert math.isnan(step.report.inner_grad_norm)
    assert not step.report.inner_converged


def test_the_optimiser_of_another_model_is_refused():
    problem, model, optimizer = trained(torch.optim.SGD)
    other = bilevel.Problem(
        inner, outer, copy.deepcopy(model), problem.hyper, preconditioner=optimizer
    )
    with pytest.raises(bilevel.ProblemError, match="preconditioner holds no tensor of params"):
        bilevel.hypergradient(other, "one_step")
