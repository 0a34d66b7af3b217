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
from bilevel.line_search import Reruns, search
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


@pytest.mark.parametrize(
    ("change", "tried", "best"),
    [
        (lambda a: -a, [1, 2, 4, 8], 8),
        (lambda a: -a if a < 3 else math.inf, [1, 2, 4], 2),
        (lambda a: -a + a * a / 1.2, [1], 1),
        (lambda a: -a + 3 * a * a, [1, 0.5, 0.25], 0.25),
        (lambda a: a, [1, 0.5, 0.25, 0.125], 0),
    ],
)
def test_doubles_while_the_loss_falls_briskly_and_halves_until_it_falls(change, tried, best):
    seen = []
    assert search(lambda a: seen.append(a) or change(a), -1, 1, 4)[0] == best
    assert seen == tried


@pytest.mark.parametrize("solver", ["auto", "forward", {"name": "unrolled", "checkpoint": True}])
def test_a_rerun_at_the_same_hyper_has_the_same_loss(solver, monkeypatch):
    seen, loss = [], Reruns.loss
    monkeypatch.setattr(Reruns, "loss", lambda *given: seen.append(loss(*given)) or seen[-1])
    made, optimizer = problem(), {"name": "line_search", "max_runs": 1}
    result = bilevel.optimize(made, solver, 2, optimizer, project=lambda hyper: made.hyper)
    assert seen == pytest.approx([record.outer_loss for record in result.history], rel=1e-12)
    assert seen[0] != pytest.approx(seen[1])


def test_is_the_default_for_settings_and_resumes_exactly():
    first, second, file = bilevel.Trainer(problem()), bilevel.Trainer(problem()), io.BytesIO()
    start = first.step()
    assert first.hyper["lr"] > 5e-3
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
