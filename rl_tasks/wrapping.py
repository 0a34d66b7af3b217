"""Environments that pay a learned reward. `info["primary_reward"]` keeps the one it replaces."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorWrapper
from gymnasium.vector.utils import iterate

from rl_tasks.courses.base import Policy, Reward
from rl_tasks.experience.lanes import kept
from rl_tasks.experience.rollouts import Scorer
from rl_tasks.experience.vector_lanes import autoreset_mode, ending, sights_of
from rl_tasks.task import Env


class PaysLearnedReward(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    def __init__(self, env: Env, reward: Reward, score: Scorer, policy: Policy) -> None:
        """It fixes the policy's statistics itself, so that a copy from its spec has them too."""
        RecordConstructorArgs.__init__(
            self, reward=reward, score=score, policy=policy, _disable_deepcopy=True
        )
        policy.prepare(env)
        super().__init__(env)
        self._reward, self._score = reward, score

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._observation = kept(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        following, reward, terminated, truncated, info = self.env.step(action)
        primary, *aux = self._score(self._observation, action, following, reward, info)
        learned = self._reward(self._observation, primary, aux)
        self._observation = kept(following)
        return following, learned, terminated, truncated, {**info, "primary_reward": primary}


class VectorPaysLearnedReward(VectorWrapper):
    def __init__(self, env: Any, reward: Reward, score: Scorer) -> None:
        super().__init__(env)
        self._reward, self._score, self._mode = reward, score, autoreset_mode(env)
        self._resetting = np.zeros(self.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        self._resetting[(options or {}).get("reset_mask", slice(None))] = False
        observations, infos = self.env.reset(seed=seed, options=options)
        self._sights = sights_of(self.env, observations, infos)
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        before, self._sights = self._sights, sights_of(self.env, observations, infos)
        ended = np.logical_or(terminated, truncated)
        primary, learned = np.zeros((2, self.num_envs))
        for lane, action in enumerate(iterate(self.action_space, actions)):
            if not self._resetting[lane]:
                following, info = ending(self._sights[lane], self._mode, ended[lane])
                primary[lane], *aux = self._score(
                    before[lane][0], action, following, rewards[lane], info
                )
                learned[lane] = self._reward(before[lane][0], primary[lane], aux)
        kept_reward = {"primary_reward": primary, "_primary_reward": ~self._resetting}
        self._resetting = ended & (self._mode == AutoresetMode.NEXT_STEP)
        return observations, learned, terminated, truncated, {**infos, **kept_reward}
