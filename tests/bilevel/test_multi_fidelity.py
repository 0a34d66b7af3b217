"""A recipe's first outer step, on shortened runs."""

import copy
import io
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.distributions import constraints
from torch.utils.data import DataLoader

import bilevel
from bilevel.binding.binding import Binding
from bilevel.outer_step import OuterStep
from solvers.registry import resolve_solver
from tests.problems import randn, vector

STEPS, SHORT = 104, "shortened run"
WHOLE_RUNS = {"name": "line_search", "scout": False}


def error(model, hyper, x):
    return (model(x) - x.sum(1, keepdim=True)).square().mean()


def settings(hyper, step):
    rate = hyper["lr"] * (1 - step / STEPS) ** hyper["power"]
    return {"lr": [rate, rate / 2]}


def sgd(model):
    return torch.optim.SGD([{"params": [part]} for part in model.parameters()], momentum=0.5)


def problem(**changes):
    torch.manual_seed(0)
    model, batches = nn.Linear(2, 1).double(), list(randn(40, 2).split(8))
    hyper = {"lr": vector(1e-4)[0], "power": vector(1)[0]}
    recipe = bilevel.Recipe(sgd(model), settings=settings)
    made = bilevel.Problem(error, error, model, hyper, batches, batches[:1], recipe, STEPS)
    return replace(made, constraints=constraints.positive, **changes)


def plain_loss(made, hyper, stride=1):
    model = copy.deepcopy(made.params)
    optimizer = sgd(model)
    for step, place in enumerate(range(stride // 2, STEPS, stride)):
        for group, rate in zip(optimizer.param_groups, settings(hyper, place)["lr"], strict=True):
            group["lr"] = float(rate) * stride**0.5
        optimizer.zero_grad()
        error(model, hyper, made.inner_data[step % 5]).backward()
        optimizer.step()
    return error(model, hyper, made.outer_data[0]).item()


@pytest.mark.parametrize("solver", ["unrolled", "forward", {"name": "unrolled", "memory_mb": 0.2}])
def test_a_short_run_and_its_gradient_are_a_plain_loops(solver):
    made = problem()
    binding = Binding(made)
    state = replace(binding.initial_state(), stride=8)
    found = OuterStep(binding, resolve_solver(solver), state).differentiate()
    assert found.loss == pytest.approx(plain_loss(made, made.hyper, 8), rel=1e-12)
    for name, slope in zip(binding.hyper.names, found.total, strict=True):
        value = made.hyper[name]
        up, down = (plain_loss(made, made.hyper | {name: value * k}, 8) for k in (1.0001, 0.9999))
        assert slope.item() == pytest.approx((up - down) / (2e-4 * value.item()), rel=1e-6)


def test_records_the_whole_run_before_the_move_and_goes_further_than_one_gradient():
    made = problem()
    result = bilevel.optimize(made, steps=1)
    (record,), untuned = result.history, plain_loss(made, made.hyper)
    assert SHORT in record.report.message
    assert record.hyper == {"lr": 1e-4, "power": 1}
    assert record.outer_loss == pytest.approx(untuned, rel=1e-12)
    assert error(result.params, None, made.outer_data[0]).item() == pytest.approx(untuned)
    ordinary = bilevel.optimize(made, "auto", 1, WHOLE_RUNS)
    assert plain_loss(made, result.hyper) < plain_loss(made, ordinary.hyper) / 100


def test_resumes_exactly_and_holds_a_part_at_a_rate_of_zero():
    made, file = problem(inner_data=DataLoader(randn(40, 2), 8, shuffle=True)), io.BytesIO()
    first, second = (bilevel.Trainer(made, group_lr={"power": 0}, seed=0) for _ in range(2))
    assert SHORT in first.step().report.message
    torch.save(first.state_dict(), file)
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    assert first.step() == second.step()
    assert SHORT not in first.history[1].report.message
    assert first.hyper == second.hyper
    assert first.hyper["power"] == 1


@pytest.mark.parametrize(
    "outer",
    [
        pytest.param(lambda w, lr: (w - 1).square().sum(), id="short runs favour the wrong way"),
        pytest.param(lambda w, lr: (w - 0.5).sqrt().sum(), id="short runs are not finite"),
    ],
)
def test_where_short_runs_mislead_the_step_is_an_ordinary_one(outer):
    """The whole run goes too far, and a short one not far enough."""
    made = bilevel.Problem(
        lambda w, lr: -w.sum(),
        outer,
        vector(0),
        vector(1.01 / STEPS)[0],
        inner_optimizer=bilevel.Recipe("sgd", settings=lambda lr, step: {"lr": lr}),
        inner_steps=STEPS,
        constraints=constraints.positive,
    )
    found, ordinary = (bilevel.optimize(made, "auto", 1, way) for way in (None, WHOLE_RUNS))
    assert (found.history, found.hyper) == (ordinary.history, ordinary.hyper)


@pytest.mark.parametrize(("steps", "optimizer"), [(99, None), (STEPS, "adam")])
def test_other_runs_are_not_shortened(steps, optimizer):
    result = bilevel.optimize(problem(inner_steps=steps), "auto", 1, optimizer)
    assert result.history[0].report.inner_steps == steps
