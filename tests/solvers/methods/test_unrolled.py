from dataclasses import replace

import pytest
import torch
from torch import nn

import bilevel
from tests import problems
from tests.problems import quadratic, randn, relative_error, sgd, unrolled_oracle, vector

OPTIMIZERS = [
    {"name": "sgd", "lr": 0.05},
    {"name": "sgd", "lr": 0.05, "momentum": 0.9, "weight_decay": 0.1},
    {"name": "sgd", "lr": 0.05, "momentum": 0.9, "nesterov": True},
    {"name": "adam", "lr": 0.05},
    {"name": "adam", "lr": 0.05, "betas": (0.5, 0.9), "weight_decay": 0.1},
    {"name": "adamw", "lr": 0.05},
    {"name": "rmsprop", "lr": 0.01},
    {"name": "rmsprop", "lr": 0.01, "momentum": 0.5, "alpha": 0.9},
]


@pytest.mark.parametrize("optimizer", OPTIMIZERS, ids=str)
def test_a_short_unroll_agrees_with_differences_of_the_same_steps(optimizer):
    problem = replace(problems.mlp(), inner_optimizer=optimizer, inner_steps=6)
    step = bilevel.hypergradient(problem, "unrolled")
    assert relative_error(step.grad, unrolled_oracle(problem)) < 1e-6
    assert (step.report.status, step.report.iterations) == ("max_iter", 6)


@pytest.mark.parametrize("optimizer", OPTIMIZERS, ids=str)
def test_inner_iterates_are_those_of_torch_optim_across_warm_starts(optimizer):
    problem = replace(problems.mlp(), inner_optimizer=optimizer, inner_steps=7)
    expected = problems.train_with_torch(replace(problem, inner_steps=21), problem.hyper)
    for solver in ("unrolled", "identity"):
        result = bilevel.optimize(problem, solver, 3, {"name": "sgd", "lr": 0})
        assert relative_error(result.params, expected) < 1e-12


def with_a_zero_column(name, dtype=torch.float64):
    x, y = (randn(10, 3) * vector(1, 0, 1)).to(dtype), randn(10, seed=1).to(dtype)
    return bilevel.Problem(
        inner=lambda w, hyper: (hyper.exp() * (x @ w - y).square()).mean(),
        outer=lambda w, hyper: (w - 1).square().sum(),
        params=torch.zeros(3, dtype=dtype),
        hyper=randn(10, seed=2).to(dtype),
        inner_optimizer={"name": name, "lr": 0.05},
        inner_steps=5,
    )


@pytest.mark.parametrize("name", ["adam", "adamw", "rmsprop"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-2)])
def test_a_zero_gradient_gives_no_nan(name, dtype, tolerance):
    step = bilevel.hypergradient(with_a_zero_column(name, dtype), "unrolled")
    assert relative_error(step.grad, unrolled_oracle(with_a_zero_column(name))) < tolerance


@pytest.mark.parametrize("name", ["adam", "rmsprop"])
def test_a_real_nan_is_not_masked(name):
    problem = with_a_zero_column(name)
    kinked = replace(problem, inner=lambda w, h: problem.inner(w, h) + (h[0] * 0).sqrt() * w[0])
    with pytest.raises(bilevel.NonFiniteError, match="hypergradient"):
        bilevel.hypergradient(kinked, "unrolled")


@pytest.mark.parametrize("checkpoint", [False, True])
def test_truncation_differentiates_the_last_steps_only(checkpoint):
    solver = {"name": "unrolled", "truncate": 3, "checkpoint": checkpoint}
    step = bilevel.hypergradient(quadratic(**sgd(0.05, 10)), solver)
    shrink = vector(0.95, 0.5)
    solution = (1 - shrink**10) / vector(1, 10)
    assert relative_error(step.params, solution) < 1e-12
    assert relative_error(step.grad, solution * (1 - shrink**3) / vector(1, 10)) < 1e-12
    assert (step.report.status, step.report.iterations) == ("approximate", 3)


@pytest.mark.parametrize("optimizer", [OPTIMIZERS[1], OPTIMIZERS[3], OPTIMIZERS[7]], ids=str)
def test_checkpointing_gives_the_same_gradient_with_shuffled_batches_and_dropout(optimizer):
    data = torch.utils.data.TensorDataset(randn(20, 3), randn(20, 1, seed=1))
    layers = nn.Linear(3, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Dropout(0.3), nn.Linear(6, 1)

    def inner(model, hyper, batch):
        return (model(batch[0] * hyper) - batch[1]).square().mean() + model[0].bias.square().sum()

    problem = bilevel.Problem(
        inner=inner,
        outer=lambda model, hyper: model(randn(5, 3, seed=2)).square().mean(),
        params=nn.Sequential(*layers).double(),
        hyper=vector(1, 2, 3),
        inner_data=torch.utils.data.DataLoader(data, batch_size=5, shuffle=True),
        inner_optimizer=optimizer,
        inner_steps=23,
    )
    steps, draws = [], []
    for checkpoint in (False, True):
        torch.manual_seed(0)
        steps.append(bilevel.hypergradient(problem, {"name": "unrolled", "checkpoint": checkpoint}))
        draws.append(torch.rand(1))
    assert relative_error(steps[1].grad, steps[0].grad) < 1e-10
    assert relative_error(steps[1].params[1].running_mean, steps[0].params[1].running_mean) < 1e-12
    assert draws[0] == draws[1]


@pytest.mark.parametrize("optimizer", ["lbfgs", lambda params, hyper: params])
def test_refuses_an_optimizer_that_it_cannot_see_into(optimizer):
    with pytest.raises(bilevel.ProblemError, match="a first-order optimiser"):
        bilevel.hypergradient(quadratic(inner_optimizer=optimizer), "unrolled")


def test_first_order_explains_why_the_inner_loss_gives_no_gradient():
    with pytest.raises(bilevel.ProblemError, match="First order"):
        bilevel.hypergradient(quadratic(**sgd(0.05, 3)), {"name": "unrolled", "first_order": True})


def test_an_exploding_gradient_warns():
    problem = quadratic(params=vector(1, 0.1), **sgd(0.3, 20))
    with pytest.warns(bilevel.BilevelWarning, match="grew.*inner learning rate"):
        assert bilevel.hypergradient(problem, "unrolled").report.status == "diverged"
