"""What a run gives back: its history, the trained policy and the learned reward."""

import math
from collections.abc import Sequence
from copy import copy, deepcopy
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import nn

from bilevel import ConfigError
from rl_tasks.barfi.replay.rewards import Alignment
from rl_tasks.experience.collector import Collector
from rl_tasks.experience.episodes import Batch, Episode
from rl_tasks.experience.rollouts import Scorer, stored
from rl_tasks.features import Array, Features
from rl_tasks.policies import Policy
from rl_tasks.task import Env

Row = dict[str, Any]

_VERDICTS = (
    (0.5, "trusted: the policy was taught to seek it"),
    (0.15, "partly trusted: it was given a small say"),
    (-0.15, "ignored: it had little say, on average"),
    (-math.inf, "distrusted: the policy was taught to avoid it"),
)


class Run:
    history: list[Row]
    """For each episode: `episode`, `return` and `length`. BARFI adds `learned_return`, `discount`
    and, for each heuristic, `trust_<name>`."""
    returns: Array
    """The undiscounted primary return of each episode."""
    env_steps: int
    policy: "TrainedPolicy"

    def __init__(
        self, rows: list[Row], collector: Collector, policy: Policy, alignment: Alignment | None
    ) -> None:
        self.history = [dict(row) for row in rows]
        self.returns = np.array([row["return"] for row in rows])
        self.env_steps = sum(row["length"] for row in rows)
        self._collector, self._policy = copy(collector), deepcopy(policy)
        self._collector.features = features = deepcopy(collector.features)
        space = collector.env.observation_space
        self.policy = TrainedPolicy(self._policy, features, space)
        self._reward = None
        if alignment is not None:
            self._reward = LearnedReward(deepcopy(alignment), features, space, collector.aux_scale)

    def __repr__(self) -> str:
        recent = self.returns[-100:]
        score = (
            f", mean return of the last {len(recent)}: {recent.mean():.4g}" if len(recent) else ""
        )
        return f"Run({len(self.returns)} episodes, {self.env_steps} steps{score})"

    @property
    def reward(self) -> "LearnedReward":
        if self._reward is None:
            raise ConfigError('Only method="barfi" learns a reward.')
        return self._reward

    @property
    def trust(self) -> dict[str, float]:
        """Each heuristic's mean weight over the last 30 episodes. That of r_p starts at 1."""
        recent = self.history[-30:] if self._reward else []
        names = self._collector.task.heuristics if recent else ()
        return {name: float(np.mean([row[f"trust_{name}"] for row in recent])) for name in names}

    def explain(self) -> str:
        """How much each heuristic was trusted, in plain words."""
        if self._reward is None:
            return "This method mixes the rewards by a fixed rule, and learns no trust."
        lines = [
            f"The heuristic {name!r} was {next(text for low, text in _VERDICTS if weight >= low)}. "
            f"Its weight ended at {weight:+.2f}, where that of the primary reward began at +1."
            for name, weight in self.trust.items()
        ] or ["There was no heuristic: the learned reward is the primary one and an intrinsic one."]
        return "\n".join([*lines, f"The discount ended at {self.reward.discount:.3f}."])

    def evaluate(self, episodes: int = 10, seed: int = 0) -> Array:
        """The primary returns of new episodes of the trained policy, with no learning."""
        if episodes < 1 or seed < 0:
            raise ConfigError(f"Need episodes ≥ 1 and seed ≥ 0, not {episodes} and {seed}.")
        rng = np.random.default_rng([seed, 2])  # apart from the training run of that seed
        played = (self._collector.play(self._policy, 1, rng)[0] for _ in range(episodes))
        return np.array([math.fsum(episode.primary.tolist()) for episode in played])

    def wrap(self, env: Env | None = None) -> Env:
        """An environment that pays the learned reward: `env`, or else a new one of the task."""
        reward, task = self.reward, self._collector.task
        return _PaysLearnedReward(task.make_env() if env is None else env, reward, Scorer(task))


class TrainedPolicy:
    """Maps an observation to an action: the most likely one, or with `rng` a sampled one."""

    def __init__(self, policy: Policy, features: Features, space: gymnasium.Space[Any]) -> None:
        self._policy, self._features, self._space = policy, features, space
        self._act = policy.actor(features)

    @property
    def network(self) -> nn.Module:
        """The trained copy of `Task.policy`, or else the built-in network, which reads features."""
        return self._policy.network

    def __call__(self, observation: Any, rng: np.random.Generator | None = None) -> Any:
        policy = self._policy
        noise = np.zeros(policy.outputs) if rng is None else policy.noise(rng, 1)[0]
        return policy.for_env(self._act(stored(self._space, observation), noise))

    def __reduce__(self) -> tuple[Any, ...]:
        return TrainedPolicy, (self._policy, self._features, self._space)


class LearnedReward:
    """r_φ, from an observation and the primary and auxiliary rewards of the step taken there."""

    def __init__(
        self,
        alignment: Alignment,
        features: Features,
        space: gymnasium.Space[Any],
        aux_scale: float,
    ) -> None:
        self._alignment, self._features, self._space = alignment, features, space
        self._aux_scale = np.float32(aux_scale)
        self.module = alignment.reward
        """The trained copy of `Task.reward`, or else the built-in blend."""
        self.discount = alignment.discount.item()
        """The discount to use with this reward."""

    @torch.no_grad()
    def __call__(
        self, observation: Any, primary: float, aux: float | Sequence[float] = ()
    ) -> float:
        observations, unused = stored(self._space, [observation]), np.zeros(1, np.float32)
        rewards = np.array([primary], np.float32), np.array(aux, np.float32).reshape(1, -1)
        step = Episode(
            observations,
            actions=unused,
            primary=rewards[0],
            aux=rewards[1] * self._aux_scale,
            terminated=False,
            log_prob=unused,
            basis=self._features,
        )
        return self._alignment(Batch.of([step], limit=1)).item()


class _PaysLearnedReward(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: Env, reward: LearnedReward, score: Scorer) -> None:
        super().__init__(env)
        self._reward, self._score = reward, score

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**options)
        self._observation = copy(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        following, reward, terminated, truncated, info = self.env.step(action)
        primary, *aux = self._score(self._observation, action, following, reward, info)
        learned = self._reward(self._observation, primary, aux)
        self._observation = copy(following)
        return following, learned, terminated, truncated, {**info, "primary_reward": primary}
