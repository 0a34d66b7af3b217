"""The baselines: REINFORCE and actor-critic on a fixed mix of the rewards, and their values."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from torch import Tensor

from bilevel import NonFiniteError
from rl_tasks.paper.collector import Collector
from rl_tasks.paper.episodes import Batch, Episode
from rl_tasks.returns import discounted_returns
from rl_tasks.settings import TrainingSettings
from rl_tasks.spaces import Array
from rl_tasks.stateful import Stateful

Shaping = Callable[[Batch, float], Tensor]
"""Maps (batch, discount) to the reward to learn from."""


def primary(batch: Batch, discount: float) -> Tensor:
    return batch.primary


def naive(batch: Batch, discount: float) -> Tensor:
    return batch.primary + batch.aux.sum(1)


def potential(batch: Batch, discount: float) -> Tensor:
    """r_p + γ·r_aux(s′, a′) − r_aux(s, a), where r_aux is 0 after the last step."""
    aux = batch.aux.sum(1)
    return batch.primary + discount * aux.roll(-1) * batch.continues - aux


CALIBRATION_EPISODES = 10
"""The number of episodes played before learning starts, if the features must be fitted to data."""


def critic_targets(rewards: Array, next_values: Array, terminated: bool, discount: float) -> Array:
    """Return an episode's one-step targets. They bootstrap after truncation, not termination."""
    targets = rewards + discount * next_values
    if terminated:
        targets[-1] = rewards[-1]
    return targets


def optimizer_settings(settings: TrainingSettings, lr: float) -> dict[str, Any]:
    betas = {"betas": (0.9, settings.adam_decay)} if settings.optimizer == "adam" else {}
    return {"name": settings.optimizer, "lr": lr, **betas}


class PolicyGradient(Stateful):
    """REINFORCE, or with `critic` an actor-critic whose critic is linear in the features."""

    STORED: ClassVar = {name: name for name in ("policy", "optimizer", "values", "calibrated")}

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
        baseline = LinearValues.for_baseline(settings.baseline, size, limit)
        self.values = LinearValues("state", size, limit) if critic else baseline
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


Inputs = Literal["nothing", "state", "state and time"]


class LinearValues(Stateful):
    """Linear value estimates by ridge regression that forgets old episodes.

    Several outputs share one factorisation.
    """

    STORED: ClassVar = {name: name for name in ("gram", "moments", "weights")}

    MEMORY = 0.98
    """The decay of an episode's weight with each later episode."""
    RIDGE = 0.01

    def __init__(self, inputs: Inputs, features: int, limit: int, outputs: int = 1) -> None:
        self.width = 0 if inputs == "nothing" else features
        self._clock = partial(_clock, limit=limit if inputs == "state and time" else None)
        size = self.width + self._clock(0).shape[1]
        self.gram = torch.zeros(size, size, dtype=torch.float64)
        self.moments = torch.zeros(size, outputs, dtype=torch.float64)
        self.weights = np.zeros((outputs, size), np.float32)

    @classmethod
    def for_baseline(cls, kind: str, features: int, limit: int, outputs: int = 1) -> Self | None:
        if kind == "none":
            return None
        return cls("state and time" if kind == "value" else "nothing", features, limit, outputs)

    def along(self, episode: Episode, output: int = 0) -> Array:
        """Return the estimate at each observation of the episode, including the final one."""
        state, time = self.weights[output, : self.width], self.weights[output, self.width :]
        return episode.features[:, : self.width] @ state + self._clock(len(episode) + 1) @ time

    def at_steps(self, episodes: Sequence[Episode], output: int = 0) -> Array:
        return np.concatenate([self.along(episode, output)[:-1] for episode in episodes])

    def fit(self, episodes: Sequence[Episode], targets: Tensor) -> None:
        """Refit with more episodes. `targets` has a row for each step and a column per output."""
        rows = [np.hstack([e.features[:-1, : self.width], self._clock(len(e))]) for e in episodes]
        design, kept = np.concatenate(rows), self.MEMORY ** len(episodes)
        self.gram = kept * self.gram + torch.from_numpy(design.T @ design)
        self.moments = kept * self.moments + torch.from_numpy(design.T @ targets.numpy())
        ridged = self.gram.clone()
        ridged.diagonal().add_(self.RIDGE * self.gram.diagonal().mean())
        weights = torch.cholesky_solve(self.moments, torch.linalg.cholesky(ridged))
        self.weights = np.ascontiguousarray(weights.numpy().T, np.float32)

    def forget(self) -> None:
        self.gram, self.moments = 0 * self.gram, 0 * self.moments


@lru_cache(maxsize=256)
def _clock(steps: int, limit: int | None) -> Array:
    """Return features of time: a constant and, given a limit, two that track its approach."""
    elapsed = np.arange(steps)
    shapes = [] if limit is None else [elapsed / limit, np.exp((elapsed - limit) / 100)]
    return np.stack([np.ones(steps), *shapes], axis=1, dtype=np.float32)
