"""The policy, the reward and the report that a run of the replay learner returns to the user."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import nn

from bilevel import ConfigError
from rl_tasks.features import Features
from rl_tasks.paper.episodes import Batch, Episode
from rl_tasks.paper.policies import ReplayPolicy
from rl_tasks.paper.rewards import Alignment
from rl_tasks.paper.rollouts import as_array
from rl_tasks.task import AnyEnv
from rl_tasks.wrapper_statistics import Statistics, write

_TRUST_LEVELS = (
    (0.5, "trusted: the policy was taught to seek it"),
    (0.15, "partly trusted: it was given a small say"),
    (-0.15, "ignored: it had little say, on average"),
    (-math.inf, "distrusted: the policy was taught to avoid it"),
)


class TrainedPolicy:
    """Maps an observation to an action: the most likely one, or with `rng` a sampled one."""

    def __init__(
        self,
        policy: ReplayPolicy,
        features: Features,
        space: gymnasium.Space[Any],
        statistics: Statistics | None = None,
    ) -> None:
        self._policy, self._features, self._space = policy, features, space
        self._statistics = statistics or {}
        self._act = policy.actor(features)

    @property
    def network(self) -> nn.Module:
        """The trained copy of `Task.policy`, or else the built-in network, which reads features."""
        return self._policy.network

    def __call__(
        self, observation: Any, rng: np.random.Generator | None = None, action_mask: Any = None
    ) -> Any:
        if action_mask is not None:
            raise ConfigError('Action masks need a policy trained with the learner "ppo".')
        policy = self._policy
        noise = np.zeros(policy.outputs) if rng is None else policy.noise(rng, 1)[0]
        return policy.for_env(self._act(as_array(self._space, observation), noise))

    def prepare(self, env: AnyEnv) -> AnyEnv:
        """Freeze the environment's normalising wrappers at the final statistics of training."""
        write(env, self._statistics, frozen=True)
        return env

    def __reduce__(self) -> tuple[Any, ...]:
        return TrainedPolicy, (self._policy, self._features, self._space, self._statistics)


class LearnedReward:
    """Maps an observation and that step's primary and auxiliary rewards to r_φ."""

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
        observations, unused = as_array(self._space, [observation]), np.zeros(1, np.float32)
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


def explain(reward: LearnedReward, trust: dict[str, float]) -> str:
    lines = [
        f"The heuristic {name!r} was {next(text for low, text in _TRUST_LEVELS if weight >= low)}. "
        f"Its weight ended at {weight:+.2f}, where that of the primary reward began at +1."
        for name, weight in trust.items()
    ] or ["There was no heuristic: the learned reward is the primary one and an intrinsic one."]
    return "\n".join([*lines, f"The discount ended at {reward.discount:.3f}."])
