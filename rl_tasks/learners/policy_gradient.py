"""REINFORCE and actor-critic on a fixed mix of the rewards, with one update for each episode."""

from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bilevel import NonFiniteError
from rl_tasks.experience.collector import Collector
from rl_tasks.experience.episodes import Batch, Episode
from rl_tasks.experience.returns import discounted_returns
from rl_tasks.features import Array
from rl_tasks.learners.shaping import Shaping
from rl_tasks.learners.values import Values
from rl_tasks.settings import TrainingSettings

CALIBRATION_EPISODES = 10
"""Played before learning starts, where the features have to see some data."""


def critic_targets(rewards: Array, next_values: Array, terminated: bool, discount: float) -> Array:
    """One-step targets for an episode. One that was only cut short still has a value."""
    targets = rewards + discount * next_values
    if terminated:
        targets[-1] = rewards[-1]
    return targets


def optimizer_settings(settings: TrainingSettings, lr: float) -> dict[str, Any]:
    betas = {"betas": (0.9, settings.adam_decay)} if settings.optimizer == "adam" else {}
    return {"name": settings.optimizer, "lr": lr, **betas}


class PolicyGradient:
    """REINFORCE, or with `critic` an actor-critic whose critic is linear in the features."""

    alignment = None

    def __init__(
        self,
        collector: Collector,
        settings: TrainingSettings,
        rng: np.random.Generator,
        shaping: Shaping,
        lr: float,
        entropy: float,
        critic: bool = False,
    ) -> None:
        self.collector, self.settings, self.rng = collector, settings, rng
        self.shaping, self.entropy, self.critic = shaping, entropy, critic
        self.mean_entropy = settings.mean_entropy and not critic
        self.policy = collector.new_policy()
        if settings.authors_details:
            self.policy.randomise()
        options = optimizer_settings(settings, lr)
        kinds = {"adam": torch.optim.Adam, "rmsprop": torch.optim.RMSprop, "sgd": torch.optim.SGD}
        self.optimizer = kinds[options.pop("name")](self.policy.parameters(), **options)
        size, limit = collector.features.size, collector.limit
        baseline = Values.for_baseline(settings.baseline, size, limit)
        self.values = Values("state", size, limit) if critic else baseline
        self.calibrated = not collector.features.needs_data

    def advance(self, at_most: int) -> list[tuple[Episode, dict[str, float]]]:
        every = 1 if self.critic else self.settings.reinforce_every
        count = min(every if self.calibrated else CALIBRATION_EPISODES, at_most)
        episodes = self.collector.play(self.policy, count, self.rng)
        if not self.calibrated:
            self.collector.fit_features(episodes)
        self.learn(episodes[-1:] if self.calibrated else episodes)
        self.calibrated = True
        return [(episode, {}) for episode in episodes]

    def learn(self, episodes: list[Episode]) -> None:
        batch = self.collector.batch(episodes)
        advantages = self._advantages(episodes, batch)
        with torch.enable_grad():
            log_prob, entropy = self.policy(batch)
            gain = log_prob @ advantages
            if self.entropy:
                entropy = entropy / batch.fill if self.mean_entropy else entropy
                gain = gain + self.entropy * entropy
            self.step(-batch.weight * gain)

    def step(self, loss: Tensor) -> None:
        trained = [value for value in self.policy.parameters() if value.requires_grad]
        self.optimizer.zero_grad()
        loss.backward(inputs=trained)
        gradients = [value.grad for value in trained if value.grad is not None]
        norm = torch.cat([gradient.flatten() for gradient in gradients]).norm()
        if not norm.isfinite():
            raise NonFiniteError("The policy gradient is not finite. Lower the step size.")
        if self.settings.normalise_gradient and norm > 0:
            for gradient in gradients:
                gradient /= norm
        self.optimizer.step()

    def _advantages(self, episodes: list[Episode], batch: Batch) -> Tensor:
        discount = self.settings.discount
        rewards = self.shaping(batch, discount)
        if self.values is None:
            return discounted_returns(rewards, discount, batch.continues)

        values = torch.from_numpy(self.values.at_steps(episodes))
        if self.critic:
            parts = rewards.split([len(episode) for episode in episodes])
            targets = [
                critic_targets(part.numpy(), self.values.along(e)[1:], e.terminated, discount)
                for e, part in zip(episodes, parts, strict=True)
            ]
            errors = torch.from_numpy(np.concatenate(targets)) - values
            decay = discount * self.settings.trace_decay
            advantages = discounted_returns(errors, decay, batch.continues)
        else:
            advantages = discounted_returns(rewards, discount, batch.continues) - values
        self.values.fit(episodes, (advantages + values)[:, None])
        return advantages

    def state_dict(self) -> dict[str, Any]:
        return {
            "policy": deepcopy(dict(self.policy.state_dict())),
            "optimizer": deepcopy(self.optimizer.state_dict()),
            "values": self.values and self.values.state_dict(),
            "calibrated": self.calibrated,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.policy.load_state_dict(state["policy"])
        self.optimizer.load_state_dict(deepcopy(state["optimizer"]))
        if self.values:
            self.values.load_state_dict(state["values"])
        self.calibrated = state["calibrated"]
