"""BARFI's hypergradient on a fixed batch, in float64, against finite differences."""

from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

import bilevel
import rl_tasks
from rl_tasks.paper.objectives import Objectives, with_decayed_advantages
from rl_tasks.paper.policy_gradient import critic_targets
from tests.rl_tasks.toys import in_float64


@cache
def fixed_problem(**settings):
    settings |= {"warmup_episodes": 10, "initial_trust": 0.5, "l2": 1.0, "entropy": 0.05}
    settings |= {"discount": 0.9, "discount_penalty": 0.01, "reward_penalty": 0.01}
    training = rl_tasks.Training("gridworld-partial", settings=settings)
    for _ in range(3):
        training.advance()
    problem = training.problem
    inner, outer = (
        [in_float64(d(problem.params))] for d in (problem.inner_data, problem.outer_data)
    )
    return replace(
        problem,
        params=deepcopy(problem.params).double(),
        hyper=deepcopy(problem.hyper).double(),
        inner_data=inner,
        curvature_data=None,
        outer_data=outer,
        inner_optimizer={"name": "sgd", "lr": 0.7},
        inner_steps=40,
    )


def outer_loss_after_inner_solve(problem, name, change):
    hyper = deepcopy(problem.hyper)
    with torch.no_grad():
        hyper.get_parameter(name).add_(change)
    trainer = bilevel.Trainer(replace(problem, hyper=hyper), "gmres")
    trainer.fit_inner()
    return problem.outer(trainer.params, hyper, problem.outer_data[0]).item()


@pytest.mark.parametrize(
    ("solver", "settings"),
    [
        ({"name": "neumann", "max_iter": 100, "tol": 1e-10}, {}),
        ({"name": "cg", "max_iter": 100, "tol": 1e-10}, {"clip_ratio": False, "baseline": "none"}),
        ("unrolled", {}),
        ("unrolled", {"advantage_decay": 0.8, "max_log_ratio": 0.02}),
        ({"name": "gmres", "max_iter": 100, "tol": 1e-10}, {"entropy_in_return": True}),
    ],
    ids=["neumann", "cg", "unrolled", "as for a task of the user's", "entropy in the return"],
)
def test_the_hypergradient_matches_finite_differences(solver, settings):
    problem = fixed_problem(**settings)
    step = bilevel.hypergradient(problem, solver)
    for name in ("reward.level", "reward.slope", "discount_logit"):
        direction = torch.randn_like(step.grad[name])
        ahead, behind = (
            outer_loss_after_inner_solve(problem, name, h * direction) for h in (1e-5, -1e-5)
        )
        # The penalties' direct part is taken off, so that it cannot hide the rest.
        direct = (step.direct_grad[name] * direction).sum().item()
        found = (step.grad[name] * direction).sum().item() - direct
        assert abs(found) > 1e-8
        assert found == pytest.approx((ahead - behind) / 2e-5 - direct, rel=1e-4)


def test_entropy_in_the_return_is_the_papers_update():
    problem = fixed_problem(entropy_in_return=True, clip_ratio=False, baseline="none")
    policy, alignment, batch = problem.params, problem.hyper, problem.inner_data[0]
    log_prob = policy(batch)[0]
    rewards = (alignment(batch) - 0.05 * log_prob).tolist()
    returns, following = [], 0.0
    for reward, goes_on in zip(rewards[::-1], batch.continues.tolist()[::-1], strict=True):
        following = reward + alignment.discount.item() * following * goes_on
        returns.insert(0, following)
    weight = policy.network.weight
    (ascent,) = torch.autograd.grad(log_prob @ torch.tensor(returns, dtype=torch.float64), weight)
    update = problem.inner(policy, alignment, batch)["network.weight"]
    torch.testing.assert_close(update, weight - batch.weight * ascent)
    with pytest.raises(bilevel.BilevelError, match="gmres"):
        bilevel.hypergradient(problem, "cg")


@pytest.mark.parametrize(
    ("max_log_ratio", "advantage", "weights"),
    [(0, 1, [0.25, 1, 1]), (0, -1, [0.25, 1, 1]), (0.2, 1, [0.25, 1, 0]), (0.2, -1, [0, 1, 1])],
)
def test_each_score_is_weighted_by_the_ratio_up_to_one(max_log_ratio, advantage, weights):
    batch = replace(fixed_problem().inner_data[0], log_prob=torch.zeros(3, dtype=torch.float64))
    log_prob = torch.tensor([0.25, 1.0, 4.0], dtype=torch.float64).log().requires_grad_()
    objectives = Objectives(rl_tasks.TrainingSettings(max_log_ratio=max_log_ratio))
    objectives._likelihood(log_prob, torch.full((3,), advantage), batch).sum().backward()
    assert log_prob.grad.tolist() == pytest.approx(weights)


def test_the_mean_entropy_does_not_shrink_with_short_episodes():
    problem = fixed_problem()
    policy, batch = problem.params, problem.inner_data[0]
    without, with_mean = (
        Objectives(rl_tasks.TrainingSettings(entropy=weight, mean_entropy=True)).inner(
            policy, problem.hyper, batch
        )
        for weight in (0, 2)
    )
    assert batch.fill < 1
    logits = policy.network(batch.features)
    expected = 2 * torch.distributions.Categorical(logits=logits).entropy().mean()
    torch.testing.assert_close(without - with_mean, expected)


def test_decayed_advantages_match_a_plain_loop():
    problem = fixed_problem()
    alignment, batch = problem.hyper, problem.inner_data[0]
    rewards, discount = alignment(batch).detach(), alignment.discount.item()
    expected, advantage, next_value = torch.empty_like(rewards), 0.0, 0.0
    for step in reversed(range(len(rewards))):
        if not batch.continues[step]:
            advantage = next_value = 0.0
        error = rewards[step] + discount * next_value - batch.baseline[step]
        expected[step] = advantage = error + discount * 0.7 * advantage
        next_value = batch.baseline[step]
    decayed = with_decayed_advantages(batch, alignment, 0.7)
    found = Objectives._advantages(rewards, alignment, decayed)
    torch.testing.assert_close(found, expected - expected.mean())


@pytest.mark.parametrize(("terminated", "last"), [(False, 10), (True, 1)])
def test_the_critic_bootstraps_unless_the_episode_terminated(terminated, last):
    targets = critic_targets(np.ones(2), np.full(2, 10.0), terminated, 0.9)
    assert targets.tolist() == [10, last]
