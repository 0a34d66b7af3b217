"""BARFI's losses on a tabular task that is small enough to list every episode."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

import bilevel
from rl_tasks import TrainingSettings
from rl_tasks.barfi import losses
from rl_tasks.barfi.rewards import Blend, OwnReward
from rl_tasks.models.actions import Actions
from rl_tasks.models.observations import Observations
from rl_tasks.ppo.actor import Actor
from rl_tasks.ppo.rollouts import StepTensors

NEXT = np.array([[1, 2], [2, 0], [0, 2]])
REWARDS = np.random.default_rng(0).normal(size=(3, 2, 3))  # state, action, (r_p, two heuristics)
HORIZON, DISCOUNT, RADIUS = 4, 0.9, 0.7
SETTINGS = TrainingSettings(discount=DISCOUNT, advantage_decay=1.0, clip_range=RADIUS)
OBSERVATIONS = Observations(spaces.Discrete(3))

# Each episode once is the exact distribution of the uniform policy.
ACTIONS = np.array(list(itertools.product(range(2), repeat=HORIZON)))
STATES = np.zeros_like(ACTIONS)
for time in range(1, HORIZON):
    STATES[:, time] = NEXT[STATES[:, time - 1], ACTIONS[:, time - 1]]
LATER = np.triu(DISCOUNT ** (np.arange(HORIZON) - np.arange(HORIZON)[:, None]).astype(float))


def returns_of(table):
    return (table[STATES, ACTIONS] @ LATER.T).ravel()


def exact_return(policy):
    values = np.zeros(3)
    for _ in range(HORIZON):
        values = (policy * (REWARDS[..., 0] + DISCOUNT * values[NEXT])).sum(1)
    return values[0]


def trust_region_step(table):
    """From the uniform policy, on the reward `table`: the closed form of mirror descent."""
    returns = returns_of(table)
    gains = RADIUS * (returns - returns.mean()) / returns.std()
    cells = (2 * STATES + ACTIONS).ravel()
    odds = np.exp(np.bincount(cells, gains) / np.bincount(cells)).reshape(3, 2)
    return odds / odds.sum(1, keepdims=True)


def batch_with(advantages):
    states, count = torch.from_numpy(STATES.ravel()), STATES.size
    last = torch.arange(count) % HORIZON == HORIZON - 1
    inputs, unused = torch.eye(3).double()[states], torch.zeros(count)
    steps = StepTensors(
        observations=states[:, None].double(),
        inputs=inputs,
        actions=torch.from_numpy(ACTIONS.reshape(-1, 1)).double(),
        offsets=None,
        log_prob=torch.full((count,), np.log(0.5), dtype=torch.float64),
        rewards=torch.from_numpy(REWARDS[STATES, ACTIONS].reshape(count, 3)),
        advantages=torch.from_numpy(advantages),
        continues=~last,
        **dict.fromkeys(["values", "next_values", "episode"], unused),
    )
    return losses.RolloutBatch(steps, torch.ones(3).double(), inputs, last, SETTINGS)


UNIFORM = np.stack([returns_of(REWARDS[..., column]) for column in range(3)], axis=1)


def on_policy(policy):
    """A batch whose policy gradient is exact, and the factor by which `outer` scales it."""
    chance = policy[STATES, ACTIONS].prod(1).repeat(HORIZON)
    gains = UNIFORM[:, 0] * np.tile(DISCOUNT ** np.arange(HORIZON), len(ACTIONS))
    weighted = chance * (gains - np.average(gains, weights=chance))
    return batch_with(np.tile(weighted[:, None], 3)), -1 / (weighted.std() * len(weighted))


class Squashed(nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = nn.Embedding(3, 2)

    def forward(self, observations, primary, aux):
        return primary + (self.weights(observations) * aux).sum(1).tanh()


def blend_table(reward):
    weights = (reward.level + reward.slope).detach().numpy()
    return REWARDS[..., 0] + (weights[:, None] * REWARDS[..., 1:]).sum(2)


def squashed_table(reward):
    weights = reward.module.weights.weight.detach().numpy()
    return REWARDS[..., 0] + np.tanh((weights[:, None] * REWARDS[..., 1:]).sum(2))


@pytest.mark.parametrize("solver", ["cg", "gmres"])
@pytest.mark.parametrize("own", [False, True])
def test_the_hypergradient_matches_finite_differences_of_the_exact_return(own, solver, monkeypatch):
    monkeypatch.setattr(losses, "RIDGE", 1e30)  # the oracle has no baseline
    torch.manual_seed(0)
    reward = OwnReward(Squashed(), OBSERVATIONS) if own else Blend(3, [0.0, 0.0], intrinsic=False)
    table, hyper = squashed_table if own else blend_table, losses.Hyper(reward, 2).double()
    for parameter in reward.parameters():
        nn.init.normal_(parameter, std=0.5)
    policy = trust_region_step(table(reward))
    actor = Actor(OBSERVATIONS, Actions(spaces.Discrete(2)), 1, nn.Embedding(3, 2)).double()
    actor.network.weight.data = torch.from_numpy(np.log(policy))
    fresh, scale = on_policy(policy)
    problem = bilevel.Problem(
        losses.inner,
        losses.outer,
        actor,
        hyper,
        [batch_with(UNIFORM)],
        [fresh],
        inner_steps=0,
        curvature_loss=losses.kl_from_current_policy,
    )
    found = bilevel.hypergradient(problem, solver).grad

    for name, parameter in reward.named_parameters():
        values, expected = parameter.detach().view(-1), []
        for index, value in enumerate(values.tolist()):
            ends = []
            for nudge in (1e-6, -1e-6, 0):
                values[index] = value + nudge
                ends.append(exact_return(trust_region_step(table(reward))))
            expected.append((ends[0] - ends[1]) / 2e-6)
        assert np.abs(expected).max() > 0.01
        assert (found[f"reward.{name}"].flatten() / scale).tolist() == pytest.approx(
            expected, abs=1e-7
        )


def test_the_linear_baseline_takes_out_what_no_action_affects():
    """Every action of a state pays alike and leads to the same place, so none has an advantage."""
    generator = torch.Generator().manual_seed(0)
    batch = batch_with(UNIFORM)
    times = torch.eye(HORIZON).double().repeat(len(ACTIONS), 1)
    signal = 0.3 * torch.randn(len(times), generator=generator).double()
    steps = replace(batch.steps, advantages=signal[:, None].expand(-1, 3))
    batch = replace(batch, steps=steps, features=30 * times)
    hyper = losses.Hyper(nn.Module(), 2).double()
    hyper.reward.forward = lambda signals: (
        signals.rewards[:, 0] + times @ torch.tensor([5.0, -3, 8, 1]).double(),
        torch.tensor([1.0, 0, 0]).double(),
    )
    assert torch.allclose(batch.advantages(hyper), losses.standardised(signal), atol=0.02)
