"""The line search: how far it goes, and that its runs repeat the one that was differentiated."""

import io
import math
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.distributions import constraints
from torch.utils.data import DataLoader, TensorDataset

import bilevel
from bilevel.line_search import Reruns, RunBudget, StepSearch
from tests.problems import randn, vector


def problem(**changes):
    """With shuffled batches, dropout and buffers, and a run that ends within a pass."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout(0.1), nn.Linear(4, 1))
    x = randn(24, 2)
    loader = DataLoader(TensorDataset(x, x.sum(1, keepdim=True)), batch_size=8, shuffle=True)

    def error(model, hyper, batch):
        return (model(batch[0]) - batch[1]).square().mean()

    optimizer = torch.optim.SGD(model.double().parameters())
    recipe = bilevel.Recipe(optimizer, settings=lambda hyper, step: hyper)
    hyper = {"lr": vector(1e-3), "momentum": vector(0.5)}
    ranges = {"lr": constraints.positive, "momentum": constraints.unit_interval}
    made = bilevel.Problem(error, error, model, hyper, loader, loader, recipe, 7)
    return replace(made, constraints=ranges, **changes)


def search(loss, gradient, budget, moments=None):
    """From zero, at rates of 1. Return the moves that were tried, the best, and the moments."""
    tried = []
    made = StepSearch(lambda by: tried.append(by.tolist()) or loss(by), vector(1, 1), moments or {})
    move, moments = made.run(loss(vector(0, 0)), gradient, budget)
    return tried, move.tolist(), moments


@pytest.mark.parametrize(
    ("loss", "lengths", "best"),
    [
        (lambda by: -by[0], [1], 1),
        (lambda by: -by[0] if by[0] < 0.5 else math.inf, [1, 0.4], 0.4),
        (lambda by: -by[0] if by[0] < 0.5 else math.nan, [1, 0.4], 0.4),
        (lambda by: by[0], [1, 0.4, 0.16], 0),
    ],
)
def test_backtracks_until_the_loss_falls(loss, lengths, best):
    tried, move, _ = search(loss, vector(-5, 0), RunBudget(3))
    assert [by[0] for by in tried] == pytest.approx(lengths)
    assert move == pytest.approx([best, 0])


def test_only_an_entry_that_overshot_slows_down():
    *_, moments = search(lambda by: -by.sum(), vector(-1, -1), RunBudget(1))
    _, move, _ = search(lambda by: by[0] - by[1], vector(1, -1), RunBudget(1), moments)
    assert move == pytest.approx([-0.5, 1])


def test_steps_along_the_axes_find_what_a_rough_gradient_hides():
    def loss(by):
        return (by - vector(-2, 1)).square().sum()

    assert search(loss, vector(-1, 0.5), RunBudget(2))[1] == [0, 0]
    tried, move, _ = search(loss, vector(-1, 0.5), RunBudget(2, along_axes_if_stuck=6))
    assert (move, len(tried)) == ([-2, 1], 8)


@pytest.mark.parametrize("solver", ["auto", "forward", {"name": "unrolled", "checkpoint": True}])
def test_a_rerun_at_the_same_hyper_has_the_same_loss(solver, monkeypatch):
    seen, loss = [], Reruns.loss
    monkeypatch.setattr(Reruns, "loss", lambda *given: seen.append(loss(*given)) or seen[-1])
    made, optimizer = problem(), {"name": "line_search", "max_runs": 1}
    result = bilevel.optimize(made, solver, 2, optimizer, project=lambda hyper: made.hyper)
    first, second = (record.outer_loss for record in result.history)
    assert seen == pytest.approx([first, first, second, second], rel=1e-12)
    assert first != pytest.approx(second)


def test_is_the_default_for_settings_and_resumes_exactly():
    first, second, file = bilevel.Trainer(problem()), bilevel.Trainer(problem()), io.BytesIO()
    start = first.step()
    assert first.hyper["lr"] > 3e-3
    torch.save(first.state_dict(), file)
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    assert first.step() == second.step()
    assert first.hyper == second.hyper
    assert first.history[1].outer_loss < start.outer_loss


def test_a_run_that_diverges_is_passed_over_and_a_rate_of_zero_holds_a_part():
    optimizer = {"name": "line_search", "lr": 80, "max_runs": 6}
    hyper = bilevel.optimize(problem(), "auto", 1, optimizer, group_lr={"momentum": 0}).hyper
    assert 1e-3 < hyper["lr"] < 1
    assert hyper["momentum"] == 0.5


def test_finds_the_optimum_under_an_implicit_solver():
    made = bilevel.Problem(
        lambda w, hyper: (w - hyper).square().sum(),
        lambda w, hyper: (w - vector(3, -1)).square().sum(),
        vector(0, 0),
        vector(0, 0),
    )
    found = bilevel.optimize(made, "cg", 12, "line_search").hyper
    torch.testing.assert_close(found, vector(3, -1), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("changes", "warm_start", "message"),
    [
        ({}, True, "Leave warm_start out"),
        ({}, "never", "warm_start must be"),
        ({"inner_steps": 0}, "auto", "inner_steps cannot be 0"),
        ({"inner_optimizer": "line_search"}, "auto", "inner_optimizer: .*unknown optimizer"),
    ],
)
def test_refuses_what_it_cannot_repeat(changes, warm_start, message):
    with pytest.raises(bilevel.ConfigError, match=message):
        bilevel.Trainer(problem(**changes), "auto", "line_search", warm_start=warm_start)
