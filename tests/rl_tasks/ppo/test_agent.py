from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import distributions, nn
from torch.distributions import kl_divergence

import rl_tasks
from rl_tasks import Task, TrainingSettings
from rl_tasks.algorithm import Budget
from rl_tasks.models.heads import Bernoulli, Categorical
from rl_tasks.ppo.agent import PPO, standardised
from rl_tasks.ppo.collector import RunContext
from tests.rl_tasks.toys import Counter, Quiz, in_float64

MIXED = spaces.Tuple([spaces.Box(-1, 1, (2,)), spaces.MultiDiscrete([2, 3]), spaces.MultiBinary(2)])


def new_agent(task, heuristics=0, **settings):
    rng, settings = np.random.default_rng(0), TrainingSettings(envs=3, **settings)
    context = RunContext(task, settings, Budget(step_limit=10**9), rng, task.make_env())
    return PPO(context, heuristics), context.new_collector()


def torchs_parts(ours):
    """Rebuild each head of one of our distributions from `torch.distributions`."""

    def part(head, outputs, log_std):
        if isinstance(head, Categorical):
            return distributions.Categorical(logits=outputs)
        if isinstance(head, Bernoulli):
            return distributions.Independent(distributions.Bernoulli(logits=outputs), 1)
        return distributions.Independent(distributions.Normal(outputs, log_std.exp()), 1)

    heads = ours.actions.heads
    return [part(head, ours.outputs[rows].T, ours.log_std[rows, 0]) for head, rows, _ in heads]


def torchs_log_prob(ours, actions):
    return sum(
        part.log_prob(actions[:, columns].reshape(-1, *part.event_shape))
        for part, (_, _, columns) in zip(torchs_parts(ours), ours.actions.heads, strict=True)
    )


def surrogate(actor, steps, advantages, settings):
    distribution = actor(steps)
    ratio = (torchs_log_prob(distribution, steps.actions) - steps.log_prob).exp()
    clipped = ratio.clamp(1 - settings.clip_range, 1 + settings.clip_range)
    gain = torch.minimum(ratio * advantages, clipped * advantages).mean()
    entropy = sum(part.entropy() for part in torchs_parts(distribution))
    return -gain - settings.entropy * entropy.mean()


@pytest.mark.parametrize(
    ("actions", "policy"),
    [
        (spaces.Discrete(3), None),
        (spaces.Box(-2, 2, (2,)), None),
        (MIXED, None),
        (MIXED, nn.Linear(3, 9)),
    ],
    ids=["discrete", "box", "mixed", "own network"],
)
def test_the_written_out_update_is_torchs_adam_on_the_surrogate(actions, policy):
    task = Task(
        lambda: Quiz(spaces.Box(-1, 1, (3,)), actions, lambda o, a: 0), max_steps=1, policy=policy
    )
    agent, collector = new_agent(task, epochs=8, minibatches=1, entropy=0.1, policy_lr=0.01)
    steps = agent.assess(agent.play(collector, 60))
    advantages = steps.inputs[:, 0] * steps.actions[:, 0] + steps.actions[:, -1]
    actor, exact = deepcopy(agent.actor).double(), in_float64(steps)
    if policy:
        actor.network.register_forward_pre_hook(lambda module, given: given[0].double())
    optimizer = torch.optim.Adam(actor.parameters(), 0.01, eps=1e-5)
    for _ in range(8):
        optimizer.zero_grad()
        surrogate(actor, exact, standardised(advantages.double()), agent.settings).backward()
        nn.utils.clip_grad_norm_(actor.parameters(), 0.5)
        optimizer.step()
    ratio = (actor(exact).log_prob(exact.actions) - exact.log_prob).exp()
    assert (ratio - 1).abs().max() > 0.2  # so clipping came into play

    agent.improve(steps, advantages)
    found, wanted = agent.actor.state_dict(), actor.float().state_dict()
    torch.testing.assert_close(found, wanted, atol=2e-4, rtol=0)


def test_the_distribution_agrees_with_torchs():
    task = Task(lambda: Quiz(spaces.Box(-1, 1, (3,)), MIXED, lambda o, a: 0), max_steps=1)
    agent, collector = new_agent(task)
    steps = in_float64(agent.assess(agent.play(collector, 6)))
    shape = deepcopy(agent.actor).double()(steps)
    ours = [
        replace(
            shape, outputs=torch.randn_like(shape.outputs), log_std=torch.randn_like(shape.log_std)
        )
        for _ in range(2)
    ]
    first, second = map(torchs_parts, ours)
    log_prob = torchs_log_prob(ours[0], steps.actions)
    torch.testing.assert_close(ours[0].log_prob(steps.actions), log_prob)
    torch.testing.assert_close(ours[0].kl(ours[1]), sum(map(kl_divergence, first, second)))


def test_advantages_bootstrap_at_a_time_limit_and_not_at_the_end():
    task = Task(Counter, lambda obs, action, next_obs, info: action, max_steps=4)
    agent, collector = new_agent(task, heuristics=1, discount=0.9, advantage_decay=0.8)
    rollout = agent.play(collector, 51)
    steps = agent.assess(rollout)

    def value(count):
        return agent.critic(agent.normaliser(np.float32([[count]])))[0]

    expected, later, ends = np.zeros((51, 2)), 0, set()
    for at in reversed(range(51)):
        count, terminated = rollout.observations[at, 0], rollout.terminated[at]
        if not rollout.continues[at]:
            later, ends = 0, ends | {"end" if terminated else "limit" if count == 3 else "pause"}
        reward = np.array([count + 1, rollout.actions[at, 0]]) / agent.critic.units
        error = reward + 0.9 * (not terminated) * value(count + 1) - value(count)
        expected[at] = later = error + 0.9 * 0.8 * later
    assert ends == {"end", "limit", "pause"}
    np.testing.assert_allclose(steps.advantages, expected, atol=1e-5)


def test_a_unit_is_the_spread_of_the_discounted_sum_across_rollouts():
    agent, collector = new_agent(Task(Counter, max_steps=9), discount=0.5)
    rollouts = [agent.play(collector, 6) for _ in range(5)]
    for rollout in rollouts:
        agent.assess(rollout)
    counts = np.concatenate([rollout.age for rollout in rollouts]) + 1
    sums = [sum(0.5 ** (count - k) * k for k in range(1, count + 1)) for count in counts]
    assert agent.critic.units == pytest.approx([np.std(sums)])


def test_it_balances_the_pole():
    run = rl_tasks.train(Task("CartPole-v1"), "ppo-primary", steps=12_000)
    assert run.evaluate(5).mean() > 250


def test_naive_follows_the_heuristic_and_primary_ignores_it():
    task = Task(
        lambda: Quiz(spaces.Discrete(2), spaces.Discrete(2), lambda o, a: a == o),
        lambda obs, action, next_obs, info: 3 * (action != obs),
        max_steps=1,
    )
    for method, settings, actions in [
        ("ppo-naive", {}, [1, 0]),
        ("ppo-naive", {"aux_scale": 0.1}, [0, 1]),
        ("ppo-primary", {}, [0, 1]),
    ]:
        policy = rl_tasks.train(task, method, steps=500, settings=settings).policy
        assert [policy(0), policy(1)] == actions


def test_the_units_of_observations_and_rewards_do_not_matter():
    def returns(scale):
        space = spaces.Box(999 * scale, 1001 * scale, (1,))
        task = Task(
            lambda: Quiz(
                space, spaces.Discrete(2), lambda o, a: (a == (o[0] > 1000 * scale)) / scale
            ),
            max_steps=1,
        )
        return rl_tasks.train(task, "ppo-primary", steps=800).evaluate(50) * scale

    assert min(returns(1e-6).mean(), returns(1e6).mean()) > 0.85
