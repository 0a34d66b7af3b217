"""The manual's code for users of other libraries gives what those libraries give."""

import re
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import torchopt
from torch.testing import assert_close

import bilevel

PAGE = Path(__file__).parents[2] / "docs" / "examples.md"


@pytest.fixture(scope="module")
def page():
    names = {}
    section = PAGE.read_text("utf-8").split("## Coming from other libraries")[1]
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.random.fork_rng():
            torch.manual_seed(0)
            for snippet in re.findall(r"```python\n(.*?)```", section, re.DOTALL):
                exec(snippet, names)
    finally:
        torch.set_default_dtype(default)
    return SimpleNamespace(**names)


def gradient_after_ten_steps(page, model, optimizer):
    for _ in range(10):
        optimizer.step(page.train_loss(model, page.log_decay))
    return torch.autograd.grad(page.validation_loss(model, None), page.log_decay)[0]


def test_unrolling_agrees_with_higher(page):
    higher = pytest.importorskip("higher")
    sgd = torch.optim.SGD(page.model.parameters(), lr=0.1)
    with higher.innerloop_ctx(page.model, sgd) as (model, optimizer):
        assert_close(page.step.grad, gradient_after_ten_steps(page, model, optimizer))


def test_settings_agree_with_highers_override(page):
    higher = pytest.importorskip("higher")
    sgd = torch.optim.SGD(page.model.parameters(), lr=0.1, momentum=0.9)
    start = {"lr": 0.1, "momentum": 0.9}
    hyper = {k: torch.tensor(v, dtype=torch.float64, requires_grad=True) for k, v in start.items()}
    problem = replace(
        page.unrolled,
        inner=lambda model, hyper: page.train_loss(model, page.log_decay),
        hyper=hyper,
        inner_optimizer=bilevel.Recipe(sgd, settings=lambda hyper, step: hyper),
    )
    found = bilevel.hypergradient(problem).grad

    override = {name: [value] for name, value in hyper.items()}
    with higher.innerloop_ctx(page.model, sgd, override=override) as (model, optimizer):
        for _ in range(10):
            optimizer.step(page.train_loss(model, page.log_decay))
        expected = torch.autograd.grad(page.validation_loss(model, None), list(hyper.values()))
    assert_close(tuple(found.values()), expected)


def test_unrolling_agrees_with_torchopt(page):
    model = deepcopy(page.model)
    expected = gradient_after_ten_steps(page, model, torchopt.MetaSGD(model, lr=0.1))
    assert_close(page.step.grad, expected)


def test_solve_gives_the_gradient_of_the_closed_form(page):
    design = torch.cat([page.x, torch.ones(60, 1)], dim=1)
    penalty = 30 * page.log_decay.exp() * torch.tensor([1, 1, 1, 1, 1, 0]).diag()
    weights = torch.linalg.solve(design[:30].T @ design[:30] + penalty, design[:30].T @ page.y[:30])
    loss = (design[30:] @ weights - page.y[30:]).square().mean()
    assert_close(page.log_decay.grad, torch.autograd.grad(loss, page.log_decay)[0])


def test_the_outer_loop_lowers_the_validation_loss(page):
    assert page.result.history[-1].outer_loss < page.result.history[2].outer_loss
