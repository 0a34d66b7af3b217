"""Proximal policy optimisation (Schulman et al., 2017), with a critic for each of several rewards.

An iteration calls `play`, `assess`, `improve` and `fit_critic`. The caller chooses the advantages
that `improve` uses.
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from rl_tasks.algorithm import seeded_torch
from rl_tasks.models.observations import Normaliser
from rl_tasks.models.passes import ClippedAdam, passes_for
from rl_tasks.ppo.actor import Actor
from rl_tasks.ppo.collector import RolloutCollector, RunContext
from rl_tasks.ppo.critic import Critic, SplitCritic, accumulated
from rl_tasks.ppo.rollouts import Rollout, StepTensors
from rl_tasks.spaces import Array
from rl_tasks.stateful import Stateful

MIN_UPDATES, MIN_ROLLOUT_STEPS = 24, 64
"""A small budget shortens rollouts to allow MIN_UPDATES, but not below MIN_ROLLOUT_STEPS."""
MIN_STEPS_PER_ENV = 8
"""The fewest steps of each environment in a rollout, so that advantages can still look ahead."""
MASK_LOSS_WEIGHT = 0.1
"""The weight of a loss that teaches the network the action masks, for use without a mask."""


def standardised(advantages: Tensor) -> Tensor:
    centred = advantages - advantages.mean()
    return centred / (centred.square().mean() + 1e-16).sqrt()


class PPO(Stateful):
    """An actor and a critic, with their optimisers and the normaliser of observations."""

    STORED: ClassVar = {
        "actor": "actor",
        "optimizer": "_optimizer",
        "critic": "critic",
        "normaliser": "normaliser",
    }

    def __init__(self, context: RunContext, heuristics: int = 0) -> None:
        """With `heuristics`, the critic values each of them apart from the primary reward."""
        settings, rng, observations = context.settings, context.rng, context.observations
        self.budget, self.settings, self.rng = context.budget, settings, rng
        with seeded_torch(rng):
            actor = Actor(observations, context.actions, settings.hidden, context.task.policy)
            self.actor, self.critic = actor, Critic(context, 1)
        if heuristics:
            with seeded_torch(rng):
                self.critic = SplitCritic(context, heuristics)
        actor.device = context.device
        self.normaliser = Normaliser(observations)
        self._passes = passes_for(actor, actor.network, actor.outputs, context.device)
        self._actions, self._log_std = actor.actions, actor.log_std.detach().numpy()
        self._optimizer = ClippedAdam(self._passes)

    @property
    def rollout_steps(self) -> int:
        share = max(self.budget.expected_steps / MIN_UPDATES, MIN_ROLLOUT_STEPS)
        return min(self.settings.rollout_steps, 2 ** int(np.log2(share)))

    def play(self, collector: RolloutCollector, steps: int | None = None) -> Rollout:
        """Collect a rollout. It is shorter, or even empty, when the budget runs out."""
        steps = steps or max(self.rollout_steps, MIN_STEPS_PER_ENV * collector.envs.size)
        return collector.collect(self._outputs, self._log_std, steps)

    def assess(
        self, rollout: Rollout, rewards: Array | None = None, observe: bool = True
    ) -> StepTensors:
        """Compute generalised advantages (Schulman et al., 2016) for each column of `rewards`.

        With `observe`, the rollout first updates the statistics of observations and rewards.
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
        rewards = (rewards / self.critic.units).astype(np.float32)
        errors = rewards + settings.discount * next_values - values
        advantages = accumulated(errors, settings.discount * settings.advantage_decay, continues)
        log_prob, _ = self._actions.score(rollout.outputs.T, rollout.log_std, rollout.actions.T)
        tensor = torch.from_numpy
        return StepTensors(
            observations=tensor(rollout.observations),
            inputs=tensor(inputs),
            actions=tensor(rollout.actions),
            offsets=None if rollout.offsets is None else tensor(rollout.offsets),
            log_prob=tensor(log_prob),
            rewards=tensor(rewards),
            values=tensor(values),
            next_values=tensor(next_values),
            advantages=tensor(advantages),
            continues=tensor(continues),
            episode=tensor(rollout.episode),
        )

    def improve(self, steps: StepTensors, advantages: Tensor | Array) -> None:
        """Train the actor for a few epochs on PPO's clipped loss, whose gradient is written out."""
        settings, passes, lr = self.settings, self._passes, self.step_size
        inputs = (steps.observations if self.actor.is_own else steps.inputs).numpy()
        actions, before = steps.actions.numpy().T.copy(), steps.log_prob.numpy()
        offsets = None if steps.offsets is None else steps.offsets.numpy().T.copy()
        gains = standardised(torch.as_tensor(advantages).detach().double()).float().numpy()
        for batch in self._batches(len(steps)):
            outputs, gain = passes.forward(inputs.take(batch, 0)), gains[batch]
            masked = outputs if offsets is None else outputs + offsets.take(batch, 1)
            log_prob, backward = self._actions.score(masked, self._log_std, actions.take(batch, 1))
            ratio = np.exp(np.minimum(log_prob - before[batch], 20))
            unclipped = (ratio - 1) * np.sign(gain) < settings.clip_range
            weights = ratio * gain * unclipped / len(batch)
            by_outputs, by_log_std = backward(weights, settings.entropy / len(batch))
            if offsets is not None:
                by_mask = self._actions.mask_gradient(outputs, masked)
                by_outputs += MASK_LOSS_WEIGHT / len(batch) * by_mask
            passes.backward(by_outputs)
            if by_log_std is not None and self.actor.log_std.requires_grad:
                passes.gradient_of(self.actor.log_std)[:, 0] = by_log_std
            self._optimizer.ascend(lr)

    def fit_critic(self, steps: StepTensors) -> None:
        self.critic.fit(steps, self._batches(len(steps)), self.step_size)

    @property
    def step_size(self) -> float:
        """The learning rate, which decays linearly as the budget is spent."""
        return self.settings.policy_lr * max(1 - self.budget.spent, 0.02)

    def _outputs(self, rows: Array) -> Array:
        return self._passes(rows if self.actor.is_own else self.normaliser(rows))

    def _batches(self, count: int) -> Iterator[Array]:
        parts = max(1, min(self.settings.minibatches, count // 32))
        for _ in range(self.settings.epochs):
            yield from np.array_split(self.rng.permutation(count), parts)
