"""Wrappers that pay a learned reward, and keep the primary one in `info["primary_reward"]`."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorWrapper
from gymnasium.vector.utils import iterate

from rl_tasks.algorithm import Policy, Reward
from rl_tasks.ppo.gymnasium_vec_env import autoreset_mode, before_reset, split_observations
from rl_tasks.ppo.vec_env import copy_observation
from rl_tasks.task import Env, Scorer


class PaysLearnedReward(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    def __init__(self, env: Env, reward: Reward, score: Scorer, policy: Policy) -> None:
        """Call `policy.prepare` here, so that an environment remade from its spec gets it too."""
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
        self._observation = copy_observation(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        following, reward, terminated, truncated, info = self.env.step(action)
        primary, *aux = self._score(self._observation, action, following, reward, info)
        learned = self._reward(self._observation, primary, aux)
        self._observation = copy_observation(following)
        return following, learned, terminated, truncated, {**info, "primary_reward": primary}


class VectorPaysLearnedReward(VectorWrapper):
    def __init__(self, env: Any, reward: Reward, score: Scorer) -> None:
        super().__init__(env)
        self._reward, self._score, self._mode = reward, score, autoreset_mode(env)
        self._resetting = np.zeros(self.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        self._resetting[(options or {}).get("reset_mask", slice(None))] = False
        observations, infos = self.env.reset(seed=seed, options=options)
        self._sights = split_observations(self.env, observations, infos)  # pickles fix the name
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        before, self._sights = self._sights, split_observations(self.env, observations, infos)
        ended = np.logical_or(terminated, truncated)
        primary, learned = np.zeros((2, self.num_envs))
        for env_id, action in enumerate(iterate(self.action_space, actions)):
            if not self._resetting[env_id]:
                following, info = before_reset(self._sights[env_id], self._mode, ended[env_id])
                primary[env_id], *aux = self._score(
                    before[env_id][0], action, following, rewards[env_id], info
                )
                learned[env_id] = self._reward(before[env_id][0], primary[env_id], aux)
        extra_info = {"primary_reward": primary, "_primary_reward": ~self._resetting}
        self._resetting = ended & (self._mode == AutoresetMode.NEXT_STEP)
        return observations, learned, terminated, truncated, {**infos, **extra_info}
