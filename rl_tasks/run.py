"""What a run gives back: its history, the trained policy and the learned reward."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from bilevel import ConfigError
from rl_tasks.courses.base import Learned, Policy, Reward
from rl_tasks.courses.replay_results import LearnedReward, TrainedPolicy
from rl_tasks.experience.rollouts import Scorer
from rl_tasks.features import Array
from rl_tasks.task import AnyEnv
from rl_tasks.wrapping import PaysLearnedReward, VectorPaysLearnedReward

__all__ = ["LearnedReward", "Row", "Run", "TrainedPolicy"]  # stored pickles look for two here

Row = dict[str, Any]


class Run:
    """The result of training. Later training of the same `Training` does not change it."""

    history: list[Row]
    """For each finished episode: `episode`, `return` and `length`, and under a budget of steps the
    `step` of the run at which it ended. BARFI adds `learned_return`, `discount` and, for each
    heuristic, `trust_<name>`. Under PPO it also adds `start`, the first weight of the start that
    played the episode."""
    returns: Array
    """The undiscounted primary return of each finished episode."""
    env_steps: int
    """The steps played in all, with those of episodes that had not finished."""
    policy: Policy
    """`policy(obs)` is the most likely action, and `policy(obs, rng)` one sampled with a NumPy
    generator. A third argument, `action_mask`, takes `info["action_mask"]`. It can be pickled, and
    `policy.network` is the module. If the environment has normalising wrappers,
    `policy.prepare(env)` fixes those of a new one at the statistics that training ended with."""

    def __init__(self, rows: list[Row], env_steps: int, learned: Learned) -> None:
        self.history = [dict(row) for row in rows]
        self.returns = np.array([row["return"] for row in rows])
        self.env_steps, self.policy, self._learned = env_steps, learned.policy, learned

    def __repr__(self) -> str:
        recent = self.returns[-100:]
        score = (
            f", mean return of the last {len(recent)}: {recent.mean():.4g}" if len(recent) else ""
        )
        return f"Run({len(self.returns)} episodes, {self.env_steps} steps{score})"

    @property
    def reward(self) -> Reward:
        """BARFI's learned reward, called as `reward(obs, primary, aux)`. Use it with
        `reward.discount`. It can be pickled, and `reward.module` is the module."""
        if self._learned.reward is None:
            raise ConfigError('Only method="barfi" learns a reward.')
        return self._learned.reward

    @property
    def trust(self) -> dict[str, float]:
        """Each heuristic's mean weight: under PPO on the policy's last rollout, and under replay
        over the last 30 episodes. That of r_p starts at 1."""
        if self._learned.trust is not None:
            return dict(self._learned.trust)
        recent = self.history[-30:] if self._learned.reward else []
        names = self._learned.task.heuristics if recent else ()
        return {name: float(np.mean([row[f"trust_{name}"] for row in recent])) for name in names}

    def explain(self) -> str:
        """What became of each heuristic, in plain words."""
        if self._learned.explain is None:
            return "This method mixes the rewards by a fixed rule, and learns no trust."
        return self._learned.explain(self.trust)

    def evaluate(self, episodes: int = 10, seed: int = 0) -> Array:
        """The primary returns of new episodes, with sampled actions and no learning.

        They are played in new environments, so a training that goes on is not disturbed.
        """
        if episodes < 1 or seed < 0:
            raise ConfigError(f"Need episodes ≥ 1 and seed ≥ 0, not {episodes} and {seed}.")
        rng = np.random.default_rng([seed, 2])  # apart from the training run of that seed
        return np.array(self._learned.play(episodes, rng))

    def wrap(self, env: AnyEnv | None = None) -> Any:
        """An environment that pays the learned reward: `env`, or else a new one of the task.

        `info["primary_reward"]` keeps r_p. Normalising wrappers in the environment are fixed at the
        statistics that training ended with. The reward was fitted to this learner, and is not sure
        to suit another.
        """
        reward, task = self.reward, self._learned.task
        inner = task.make_env() if env is None else env
        if isinstance(inner, VectorEnv):
            return VectorPaysLearnedReward(self.policy.prepare(inner), reward, Scorer(task))
        return PaysLearnedReward(inner, reward, Scorer(task), self.policy)
