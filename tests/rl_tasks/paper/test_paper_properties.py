"""The three properties of Gupta et al. (2023), with exact expectations.

Every trajectory of a small MDP is listed with its probability. Updates come from the library's own
surrogate, returns and shaping, and the oracle comes from Bellman's equation.
"""

from typing import NamedTuple

import pytest
import torch
from gymnasium import spaces
from torch import nn
from torch.testing import assert_close

from rl_tasks import TrainingSettings
from rl_tasks.paper import policy_gradient as mixes
from rl_tasks.paper.episodes import Batch
from rl_tasks.paper.objectives import Objectives
from rl_tasks.paper.policies import Softmax
from rl_tasks.paper.rewards import Alignment

STATES, ACTIONS, DISCOUNT = 4, 2, 0.7
AS_PUBLISHED = TrainingSettings(discount=DISCOUNT, clip_ratio=False, entropy=0, l2=0)


class Mdp(NamedTuple):
    """It starts in state 0 and moves only to later states, so a state is met at varying times."""

    moves: torch.Tensor
    """[state, action, next state], where the last next state ends the episode."""
    primary: torch.Tensor
    logits: torch.Tensor
    behaviour: torch.Tensor
    potential: torch.Tensor

    @property
    def policy(self):
        return self.logits.softmax(1)

    def visits(self, policy, discount):
        """Σₜ discountᵗ · Pr(Sₜ = s, Aₜ = a)"""
        flow = torch.einsum("sa,san->sn", policy, self.moves[..., :STATES])
        return torch.linalg.inv(torch.eye(STATES) - discount * flow)[0, :, None] * policy

    def action_values(self):
        flow = torch.einsum("san,nb->sanb", self.moves[..., :STATES], self.policy)
        system = torch.eye(STATES * ACTIONS) - DISCOUNT * flow.reshape(STATES * ACTIONS, -1)
        return torch.linalg.solve(system, self.primary.flatten()).reshape(STATES, ACTIONS)

    def true_gradient(self):
        def performance(logits):
            return (self.visits(logits.softmax(1), DISCOUNT) * self.primary).sum()

        return torch.func.grad(performance)(self.logits)

    def trajectories(self, policy, state=0):
        """(probability, [(state, action), …]) for every way that an episode can go."""
        if state == STATES:
            yield 1.0, []
            return
        for action in range(ACTIONS):
            for following in range(state + 1, STATES + 1):
                chance = policy[state, action] * self.moves[state, action, following]
                for probability, rest in self.trajectories(policy, following):
                    yield chance * probability, [(state, action), *rest]


@pytest.fixture(params=range(3))
def mdp(request):
    generator = torch.Generator().manual_seed(request.param)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    later = torch.ones(STATES, STATES + 1).triu(1)[:, None]
    moves = (normal(STATES, ACTIONS, STATES + 1) + later.log()).softmax(2)
    primary, logits, behaviour = normal(3, STATES, ACTIONS)
    return Mdp(moves, primary, logits, behaviour.softmax(1), normal(STATES, 1))


def batch_of(mdp, episodes, aux):
    """The episodes end to end, each with features of its own, so that each has its own update."""
    steps = [(n, *step) for n, episode in enumerate(episodes) for step in episode]
    owners, states, actions = torch.tensor(steps).T
    features = nn.functional.one_hot(owners * STATES + states, len(episodes) * STATES).double()
    return Batch(
        observations=states,
        features=features,
        actions=actions,
        primary=mdp.primary[states, actions],
        aux=aux.expand(STATES, ACTIONS)[states, actions, None],
        log_prob=mdp.behaviour[states, actions].log(),
        continues=owners == owners.roll(-1),
        baseline=None,
        weight=1.0,
        fill=1.0,
    )


class Paid(Alignment):
    """A given reward and discount in place of learned ones."""

    def __init__(self, pay, discount):
        nn.Module.__init__(self)
        self.pay = pay
        self.discount_logit = torch.tensor(discount, dtype=torch.float64).logit()

    def forward(self, batch):
        return self.pay(batch, self.discount.item())


def update(mdp, pay, discount=DISCOUNT, *, aux=None, off_policy=False, level="inner"):
    """The mean and the total variance of the library's update from one episode."""
    sampler = mdp.behaviour if off_policy else mdp.policy
    chances, episodes = zip(*mdp.trajectories(sampler), strict=True)
    chances = torch.stack(chances)
    assert chances.sum().item() == pytest.approx(1, abs=1e-14)

    network = nn.Linear(len(episodes) * STATES, ACTIONS, bias=False)
    network.weight = nn.Parameter(mdp.logits.T.repeat(1, len(episodes)))
    policy = Softmax(network, True, spaces.Discrete(ACTIONS))
    batch = batch_of(mdp, episodes, mdp.potential if aux is None else aux)
    getattr(Objectives(AS_PUBLISHED), level)(policy, Paid(pay, discount), batch).backward()

    updates = -network.weight.grad.T.reshape(len(episodes), STATES, ACTIONS)
    mean = torch.tensordot(chances, updates, dims=1)
    return mean, chances @ (updates - mean).square().sum((1, 2))


def from_table(rewards):
    return lambda batch, discount: rewards[batch.observations, batch.actions]


def assert_exact(actual, expected):
    assert_close(actual, expected, rtol=0, atol=1e-12)


def assert_biased(actual, expected):
    assert (actual - expected).norm() > 0.01 * expected.norm()


@pytest.mark.parametrize("level", ["inner", "outer"])
def test_both_levels_follow_the_policy_gradient_with_the_discount_dropped(mdp, level):
    weights = mdp.visits(mdp.policy, 1.0) * mdp.action_values()
    expected = torch.func.grad(lambda logits: (weights * logits.log_softmax(1)).sum())(mdp.logits)
    assert_exact(update(mdp, mixes.primary, level=level)[0], expected)


def test_property_1_a_potential_leaves_the_expected_update_alone(mdp):
    plain, _ = update(mdp, mixes.primary)
    assert_exact(update(mdp, mixes.potential)[0], plain)
    assert_biased(update(mdp, mixes.naive)[0], plain)


def test_property_1_a_potential_can_raise_the_variance_or_lower_it(mdp):
    mdp = mdp._replace(primary=mdp.primary + 3)
    values = (mdp.policy * mdp.action_values()).sum(1, keepdim=True)
    _, plain = update(mdp, mixes.primary)
    assert update(mdp, mixes.potential, aux=3 * values)[1] > plain
    assert update(mdp, mixes.potential, aux=values)[1] < plain


def test_property_1_does_not_hold_for_a_potential_that_depends_on_the_action(mdp):
    shaped, _ = update(mdp, mixes.potential, aux=mdp.behaviour)
    assert_biased(shaped, update(mdp, mixes.primary)[0])


def test_property_2_a_reward_can_undo_the_bias_of_dropping_the_discount(mdp):
    ratio = mdp.visits(mdp.policy, DISCOUNT) / mdp.visits(mdp.policy, 1.0)
    aligned = from_table(mdp.action_values() * ratio)
    assert_biased(update(mdp, mixes.primary)[0], mdp.true_gradient())
    assert_exact(update(mdp, aligned, discount=0.0)[0], mdp.true_gradient())


def test_property_3_a_reward_can_stand_in_for_importance_weights(mdp):
    ratio = mdp.visits(mdp.policy, DISCOUNT) / mdp.visits(mdp.behaviour, 1.0)
    aligned = from_table(mdp.action_values() * ratio)
    assert_biased(update(mdp, mixes.primary, off_policy=True)[0], mdp.true_gradient())
    assert_exact(update(mdp, aligned, discount=0.0, off_policy=True)[0], mdp.true_gradient())
