"""Proximal policy optimisation (Schulman et al., 2017), with a critic for each of several rewards.

An iteration is `play`, `assess`, then `improve` and `fit_critic`. What advantages to improve on is
the caller's choice.
"""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rl_tasks.experience.arena import Arena
from rl_tasks.experience.fleet import Fleet
from rl_tasks.experience.steps import Rollout, Steps
from rl_tasks.features import Array
from rl_tasks.learners.adam import Adam
from rl_tasks.learners.critic import Critic, accumulated
from rl_tasks.models.actor import Actor
from rl_tasks.models.observations import Normaliser
from rl_tasks.models.passes import passes_for
from rl_tasks.settings import TrainingSettings

LEAST_UPDATES, LEAST_STEPS = 24, 64
"""A small budget gets shorter rollouts: enough for so many updates, but of so many steps."""
LEAST_A_LANE = 8
"""Steps in a rollout. A wide vector would otherwise leave advantages one step to look ahead."""
MASK_PULL = 0.1
"""How hard the network is taught the masks, so that it acts well when it is given none."""


def standardised(advantages: Tensor) -> Tensor:
    centred = advantages - advantages.mean()
    return centred / (centred.square().mean() + 1e-16).sqrt()


def surrogate(actor: Actor, steps: Steps, advantages: Tensor, settings: TrainingSettings) -> Tensor:
    """The loss that `PPO.improve` descends, for advantages that are already `standardised`."""
    distribution = actor(steps)
    ratio = (distribution.log_prob(steps.actions) - steps.log_prob).exp()
    clipped = ratio.clamp(1 - settings.clip_range, 1 + settings.clip_range)
    gain = torch.minimum(ratio * advantages, clipped * advantages).mean()
    return -gain - settings.entropy * distribution.entropy().mean()


class PPO:
    def __init__(
        self, arena: Arena, settings: TrainingSettings, rng: np.random.Generator, rewards: int = 1
    ) -> None:
        self.budget, self.settings, self.rng = arena.budget, settings, rng
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            self.actor = Actor(
                arena.observations, arena.actions, settings.hidden, arena.task.policy
            )
            self.critic = Critic(arena, rewards)
        self.actor.device = arena.device
        self.normaliser = Normaliser(arena.observations)
        self._passes = passes_for(self.actor, self.actor.network, self.actor.outputs, arena.device)
        self._log_std = self.actor.log_std.detach().numpy()
        self._optimizer = Adam(self._passes)

    @property
    def units(self) -> Array:
        return self.critic.units

    @property
    def rollout_steps(self) -> int:
        share = self.budget.expected_steps / LEAST_UPDATES
        return int(min(self.settings.rollout_steps, 2 ** int(np.log2(max(share, LEAST_STEPS)))))

    def play(self, fleet: Fleet, steps: int | None = None) -> Rollout:
        """The rollout is shorter, or even empty, when the budget runs out."""
        steps = steps or max(self.rollout_steps, LEAST_A_LANE * fleet.lanes.size)
        return fleet.collect(self._outputs, self._log_std, steps)

    def assess(self, rollout: Rollout, rewards: Array | None = None, observe: bool = True) -> Steps:
        """Generalised advantages (Schulman et al., 2016) for each column of `rewards`.

        With `observe`, the normaliser and the units first take in the rollout.
        """
        settings, continues = self.settings, rollout.continues
        rewards = rollout.rewards if rewards is None else np.asarray(rewards)
        if observe:
            self.normaliser.update(rollout.observations)
            self.critic.measure(rollout, rewards, settings.discount)
        inputs = self.normaliser(rollout.observations)
        values = self.critic(inputs)
        next_values = np.roll(values, -1, axis=0)
        next_values[~continues] = self.critic(self.normaliser(rollout.last_observations))
        next_values[rollout.terminated] = 0
        rewards = (rewards / self.units).astype(np.float32)
        errors = rewards + settings.discount * next_values - values
        log_prob, _ = self.actor.actions.score(
            rollout.outputs.T, rollout.log_std, rollout.actions.T
        )
        tensor = torch.from_numpy
        return Steps(
            observations=tensor(rollout.observations),
            inputs=tensor(inputs),
            actions=tensor(rollout.actions),
            offsets=None if rollout.offsets is None else tensor(rollout.offsets),
            log_prob=tensor(log_prob),
            rewards=tensor(rewards),
            values=tensor(values),
            next_values=tensor(next_values),
            advantages=tensor(
                accumulated(errors, settings.discount * settings.advantage_decay, continues)
            ),
            continues=tensor(continues),
            lane=tensor(rollout.lane),
            episode=tensor(rollout.episode),
        )

    def improve(self, steps: Steps, advantages: Tensor | Array) -> None:
        """Take the actor through a few epochs of the clipped `surrogate`."""
        settings, passes, lr = self.settings, self._passes, self.step_size
        inputs = (steps.observations if self.actor.is_own else steps.inputs).numpy()
        actions, before = steps.actions.numpy().T.copy(), steps.log_prob.numpy()
        offsets = None if steps.offsets is None else steps.offsets.numpy().T.copy()
        gains = standardised(torch.as_tensor(advantages).detach().double()).float().numpy()
        for batch in self._batches(len(steps)):
            outputs, gain = passes.forward(inputs.take(batch, 0)), gains[batch]
            masked = outputs if offsets is None else outputs + offsets.take(batch, 1)
            log_prob, pull = self.actor.actions.score(masked, self._log_std, actions.take(batch, 1))
            ratio = np.exp(np.minimum(log_prob - before[batch], 20))
            unclipped = (ratio - 1) * np.sign(gain) < settings.clip_range
            weights = ratio * gain * unclipped / len(batch)
            by_outputs, by_spread = pull(weights, settings.entropy / len(batch))
            if offsets is not None:
                by_outputs += (
                    MASK_PULL / len(batch) * self.actor.actions.towards_mask(outputs, masked)
                )
            passes.backward(by_outputs)
            if by_spread is not None and self.actor.log_std.requires_grad:
                passes.gradient_of(self.actor.log_std)[:, 0] = by_spread
            self._optimizer.ascend(lr)

    def fit_critic(self, steps: Steps) -> None:
        self.critic.fit(steps, self._batches(len(steps)), self.step_size)

    def features(self, steps: Steps) -> Tensor:
        """The critic's last hidden layer."""
        return self.critic.features(steps.inputs)

    @property
    def step_size(self) -> float:
        """It falls in a straight line as the budget is spent."""
        return self.settings.policy_lr * max(1 - self.budget.spent, 0.02)

    def state_dict(self) -> dict[str, Any]:
        return {
            "actor": deepcopy(dict(self.actor.state_dict())),
            "optimizer": self._optimizer.state_dict(),
            "critic": self.critic.state_dict(),
            "normaliser": self.normaliser.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.actor.load_state_dict(state["actor"])
        self._optimizer.load_state_dict(state["optimizer"])
        self.critic.load_state_dict(state["critic"])
        self.normaliser.load_state_dict(state["normaliser"])

    def _outputs(self, rows: Array) -> Array:
        return self._passes(rows if self.actor.is_own else self.normaliser(rows))

    def _batches(self, count: int) -> Iterator[Array]:
        parts = max(1, min(self.settings.minibatches, count // 32))
        for _ in range(self.settings.epochs):
            yield from np.array_split(self.rng.permutation(count), parts)
