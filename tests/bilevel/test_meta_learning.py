"""Learned starting points and learning rates, batches of tasks, and `solve`."""

from dataclasses import replace

import pytest
import torch
from torch import nn

import bilevel
from tests import problems
from tests.problems import differences, quadratic, randn, relative_error, sgd, vector

Q = quadratic()
FROM_START = quadratic(
    inner=lambda w, start: Q.inner(w, Q.hyper),
    hyper=vector(0, 0),
    inner_start=lambda start: start,
    **sgd(0.05, 1),
)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, (0.0475, 0.025)),
        ({"checkpoint": True}, (0.0475, 0.025)),
        ({"first_order": True}, (0.05, 0.05)),
    ],
)
def test_the_gradient_by_the_starting_point(settings, expected):
    step = bilevel.hypergradient(FROM_START, {"name": "unrolled", **settings})
    assert relative_error(step.grad, vector(*expected)) < 1e-12


@pytest.mark.parametrize("solver", ["cg", "neumann", "penalty"])
def test_an_implicit_solver_explains_that_the_optimum_does_not_depend_on_the_start(solver):
    with pytest.raises(bilevel.ProblemError, match="optimum does not depend on the starting point"):
        bilevel.hypergradient(FROM_START, solver)


def test_an_implicit_solver_warns_of_the_part_that_it_cannot_see():
    problem = quadratic(
        inner=lambda w, hyper: Q.inner(w, hyper["target"]),
        hyper={"target": vector(1, 1), "lr": vector(0.1)},
        inner_lr=lambda hyper, step: hyper["lr"],
    )
    with pytest.warns(bilevel.BilevelWarning, match=r"hyper\.lr.*learning rate"):
        step = bilevel.hypergradient(problem, "cg")
    assert relative_error(step.grad["target"], vector(1, 0.01)) < 1e-6


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize(
    "rate",
    [lambda h, step: h[0], lambda h, step: h[:2], lambda h, step: h[step]],
    ids=["scalar", "per parameter", "scheduled"],
)
def test_learned_learning_rates(rate, checkpoint):
    def by_hand(hyper):
        w = vector(0, 0)
        for step in range(4):
            w = w - rate(hyper, step) * (vector(1, 10) * w - 1)
        return w @ w / 2

    hyper = vector(0.05, 0.03, 0.08, 0.01)
    problem = replace(FROM_START, hyper=hyper, inner_start=None, inner_lr=rate, inner_steps=4)
    step = bilevel.hypergradient(problem, {"name": "unrolled", "checkpoint": checkpoint})
    assert relative_error(step.grad, differences(by_hand, hyper)) < 1e-7


def few_shot(episodes, tasks):
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 1)).double()

    def error(model, points):
        return (model(points[:, :2]) - points[:, 2:]).square().mean()

    def inner(model, start, episode):
        pairs = zip(model.parameters(), start.parameters(), strict=True)
        return error(model, episode["support"]) + 4 * sum((p - s).square().sum() for p, s in pairs)

    return bilevel.Problem(
        inner=inner,
        outer=lambda model, start, episode: error(model, episode["query"]),
        params=model,
        hyper=model,
        inner_data=episodes,
        outer_data=episodes,
        inner_start=lambda start: start,
        tasks=tasks,
        **sgd(0.02, 5),
    )


@pytest.mark.parametrize("solver", ["unrolled", "cg", "neumann"])
def test_a_batch_of_tasks_gives_the_mean_of_the_tasks_alone(solver):
    episode = {"support": randn(3, 8, 3), "query": randn(3, 5, 3, seed=1)}
    problem = few_shot([episode, {key: -value for key, value in episode.items()}], tasks=3)
    together = bilevel.hypergradient(problem, solver)
    alone = []
    for task in range(3):
        own = [{key: value[task] for key, value in episode.items()}]
        single = replace(problem, inner_data=own, outer_data=own, tasks=None)
        alone.append(bilevel.hypergradient(single, solver))
    mean = {name: sum(step.grad[name] for step in alone) / 3 for name in together.grad}
    torch.testing.assert_close(together.grad, mean, rtol=1e-6, atol=1e-8)
    torch.testing.assert_close(together.params["3.weight"][1], alone[1].params[3].weight)


def test_a_batch_with_the_wrong_number_of_tasks_is_refused():
    problem = few_shot([{"support": randn(2, 8, 3), "query": randn(2, 5, 3)}], tasks=3)
    with pytest.raises(bilevel.ProblemError, match=r"tasks=3.*batch\.support"):
        bilevel.hypergradient(problem)


@pytest.mark.parametrize("solver", ["cg", "direct", "unrolled", "penalty", "auto"])
def test_solve_sits_in_the_callers_graph(solver):
    problem, expected = problems.ridge()
    half, reports = (problem.hyper / 2).requires_grad_(), []
    solution = bilevel.solve(replace(problem, hyper=2 * half), solver, on_report=reports.append)
    problem.outer(solution, None).backward()
    assert relative_error(half.grad, 2 * expected) < 1e-6
    assert [report.converged for report in reports] == [True]


@pytest.mark.parametrize("solver", ["cg", "unrolled", {"name": "unrolled", "checkpoint": True}])
def test_solve_passes_gradcheck_and_refuses_a_second_derivative(solver):
    def solution(hyper):
        return bilevel.solve(quadratic(hyper=hyper.exp(), **sgd(0.18, 120)), solver)

    hyper = vector(0.1, 0.2).requires_grad_()
    assert torch.autograd.gradcheck(solution, hyper)
    with pytest.raises(bilevel.ProblemError, match="twice"):
        torch.autograd.grad(solution(hyper).sum(), hyper, create_graph=True)


def test_solve_returns_a_working_module_and_fills_the_grad_of_one():
    teacher, x = nn.Linear(2, 1).double(), randn(6, 2)
    problem = quadratic(
        inner=lambda student, teacher: (student(x) - teacher(x)).square().mean(),
        params=nn.Linear(2, 1).double(),
        hyper=teacher,
    )
    bilevel.solve(problem)(x).sum().backward()
    assert relative_error(teacher.weight.grad[0], x.sum(0)) < 1e-8


def test_solve_warns_of_a_tensor_that_will_get_no_gradient():
    captured = vector(1, 1).requires_grad_()
    with pytest.warns(bilevel.BilevelWarning, match="Make it part of hyper"):
        bilevel.solve(quadratic(inner=lambda w, hyper: Q.inner(w, hyper * captured)))
