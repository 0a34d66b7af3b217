"""Stable-Baselines3's PPO with its default settings, on normalised environments."""

from collections.abc import Callable
from typing import Any

import gymnasium
from gymnasium.spaces import Box

from own_study.evaluation import Act
from rl_tasks import Task

ENVIRONMENTS = 8
STEPS_AN_UPDATE = 2048
"""Stable-Baselines3's default for one environment. Eight times that would leave too few updates."""


class PaysSum(gymnasium.Wrapper):
    """Pays a task's primary reward plus all its heuristics."""

    def __init__(self, task: Task) -> None:
        super().__init__(task.make_env())
        self.task = task

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        self.obs, info = self.env.reset(**options)
        return self.obs, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        following, reward, terminated, truncated, info = self.env.step(action)
        transition, self.obs = (self.obs, action, following, info), following
        if self.task.primary_reward is not None:
            reward = self.task.primary_reward(*transition)
        reward = float(reward) + sum(
            heuristic(*transition) for heuristic in self.task.heuristics.values()
        )
        return following, float(reward), terminated, truncated, info


def train_peer(make_env: Callable[[], gymnasium.Env], steps: int, seed: int) -> Act:
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    plain = DummyVecEnv([make_env] * ENVIRONMENTS)
    envs = VecNormalize(plain, norm_obs=isinstance(plain.observation_space, Box))
    model = PPO("MlpPolicy", envs, n_steps=STEPS_AN_UPDATE // ENVIRONMENTS, seed=seed, device="cpu")
    model.learn(steps)
    envs.close()

    def act(obs: Any) -> Any:
        action = model.predict(envs.normalize_obs(obs))[0]
        return action if action.ndim else action.item()

    return act
