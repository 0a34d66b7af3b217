"""Hyper with constraints is in natural units everywhere, and steps in free ones."""

from dataclasses import replace

import pytest
import torch
from torch.distributions import constraints

import bilevel
from tests.problems import vector

TARGET = vector(-1, 2, 3, 0, -1)


def joined(hyper):
    return torch.cat([hyper["rate"].view(1), hyper["more"]["share"].view(1), hyper["more"]["mix"]])


def problem(dtype=torch.float64, **changes):
    """Its outer loss pulls every part of hyper out of its range."""
    rate, share, mix = (torch.tensor(v, dtype=dtype) for v in (0.5, 0.75, [0.2, 0.3, 0.5]))
    ranges = {
        "rate": constraints.positive,
        "more": constraints.interval(0.5, 1),
        "more.mix": constraints.simplex,
    }
    made = bilevel.Problem(
        lambda w, hyper: (w - joined(hyper)).square().sum(),
        lambda w, hyper: (w - TARGET.to(w)).square().sum(),
        torch.zeros(5, dtype=dtype),
        {"rate": rate, "more": {"share": share, "mix": mix}},
        constraints=ranges,
    )
    return replace(made, **changes)


def test_the_gradient_is_in_natural_units():
    found = bilevel.hypergradient(problem(), "cg").grad
    torch.testing.assert_close(joined(found), 2 * (joined(problem().hyper) - TARGET))


def test_steps_as_a_hand_written_reparametrisation_does():
    free = vector(0.5, 1, 0.2, 0.3, 0.5).log().requires_grad_()
    optimizer, seen = torch.optim.SGD([free], 0.1, 0.5), []
    for _ in range(5):
        seen.append(torch.cat([free[:1].exp(), (1 + free[1:2].sigmoid()) / 2, free[2:].softmax(0)]))
        optimizer.zero_grad()
        (seen[-1] - TARGET).square().sum().backward()
        optimizer.step()
    result = bilevel.optimize(problem(), "cg", 4, {"name": "sgd", "lr": 0.1, "momentum": 0.5})
    torch.testing.assert_close(joined(result.hyper), seen[4].detach())
    logged = result.history[3].hyper
    assert list(logged) == ["rate", "more.share", "more.mix.0", "more.mix.1", "more.mix.2"]
    assert list(logged.values()) == pytest.approx(seen[3].tolist())


def test_huge_steps_in_float32_stay_strictly_inside():
    hyper = bilevel.optimize(problem(torch.float32), "cg", 6, {"name": "adam", "lr": 60}).hyper
    assert hyper["rate"] < 1e-6
    replace(problem(torch.float32), hyper=hyper)  # which refuses a value on a bound


def test_a_rate_of_zero_leaves_a_part_exactly_as_it_was():
    hyper = bilevel.optimize(problem(torch.float32), "cg", 3, group_lr={"more": 0}).hyper
    assert joined(hyper)[1:].equal(joined(problem(torch.float32).hyper)[1:])


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"rat": constraints.positive}, "Did you mean 'rate'"),
        ({"rate": (0, 1)}, r"constraints.interval\("),
        ({"rate": constraints.interval(0.5, 1)}, "hyper.rate is 0.5, and must lie strictly inside"),
        ({"rate": constraints.greater_than(1)}, "strictly inside"),
        ({"rate": constraints.simplex}, "cannot stay in"),
        (constraints.positive_integer, "cannot stay in"),
    ],
)
def test_refuses_constraints_that_do_not_fit(ranges, message):
    with pytest.raises(bilevel.ProblemError, match=message):
        problem(constraints=ranges)


def test_project_must_keep_to_the_constraints():
    with pytest.raises(bilevel.ProblemError, match=r"After project, hyper\.rate"):
        bilevel.optimize(problem(), "cg", 1, project=lambda hyper: hyper | {"rate": -hyper["rate"]})
