"""Hooks on the gradients of params and of hyper."""

from dataclasses import replace

import pytest
import torch

import bilevel
from tests.bilevel.guards.cases import MASK, UNROLLING, assert_says, said
from tests.problems import differences, relative_error, sgd, vector

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")


def anchored(hook, **changes):
    params = vector(0, 0, 0, 0).requires_grad_()
    params.register_hook(hook)
    problem = bilevel.Problem(
        lambda w, hyper: (w - hyper).square().sum() / 2,
        lambda w, hyper: w.sum(),
        params,
        vector(1, 2, 3, 4),
        **sgd(0.5, 40),
    )
    return replace(problem, **changes)


def test_an_implicit_solver_is_loud_of_a_hook_only_if_it_moves_the_solution():
    clipped = bilevel.hypergradient(anchored(lambda grad: grad.clamp(-1, 1)), "cg")
    assert relative_error(clipped.grad, vector(1, 1, 1, 1)) < 1e-6
    assert_says("hook changes.*that cg differentiates", said(anchored(MASK.mul), "cg"))
    assert_says("does not apply hooks", said(anchored(MASK.mul, inner_optimizer="lbfgs"), "cg"))


@pytest.mark.parametrize("solver", UNROLLING)
def test_a_hook_sees_each_accumulated_batch_and_repeats_its_noise(solver):
    def hook(grad):
        return (grad * torch.rand_like(grad)).tanh()

    def outer_loss(hyper):
        torch.manual_seed(0)
        w = vector(0, 0, 0, 0)
        for _ in range(4):
            w = w - 0.5 * (hook((w - hyper) / 2) + hook((w - hyper) / 2))
        return w.sum()

    recipe = bilevel.Recipe({"name": "sgd", "lr": 0.5}, accumulate=2)
    problem = anchored(hook, inner_optimizer=recipe, inner_steps=4)
    found = bilevel.hypergradient(problem, solver).grad
    assert relative_error(found, differences(outer_loss, problem.hyper)) < 1e-6


def test_a_hook_on_hyper_is_applied_once():
    hyper = vector(1, 2, 3, 4).requires_grad_()
    hyper.register_hook(lambda grad: 3 * MASK * grad)
    problem = anchored(lambda grad: None, hyper=hyper)
    bilevel.solve(problem, "cg").sum().backward()
    moved = hyper - bilevel.optimize(problem, "cg", 1, {"name": "sgd", "lr": 1}).hyper
    for found in (hyper.grad, moved.detach(), bilevel.hypergradient(problem, "cg").grad):
        assert relative_error(found, 3 * MASK) < 1e-6
