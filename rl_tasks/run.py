"""The result of training, and the wrappers through which an environment pays its learned reward."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate

from bilevel import ConfigError
from rl_tasks.algorithm import Learned, Policy, Reward
from rl_tasks.paper.algorithm import learned_in_first_release
from rl_tasks.paper.policies import TrainedPolicy
from rl_tasks.paper.rewards import LearnedReward
from rl_tasks.ppo.gymnasium_vec_env import autoreset_mode, before_reset, split_observations
from rl_tasks.ppo.vec_env import copy_observation
from rl_tasks.spaces import Array
from rl_tasks.task import AnyEnv, Env, Scorer

__all__ = ["LearnedReward", "Row", "Run", "TrainedPolicy"]  # old pickles name the first and last

Row = dict[str, Any]


class Run:
    """The result of training. Later training of the same `Training` does not change it."""

    history: list[Row]
    """A row for each finished episode, with `episode`, `return` and `length`. Under a budget of
    steps, `step` is the run's step at which the episode ended. BARFI adds `learned_return`,
    `discount` and a `trust_<name>` for each heuristic. Under PPO it also adds `start`, which tells
    the candidate that played: 0 ignores the heuristics, 1 follows them and −1 opposes them, while
    2, 3, … follow the first, second, … heuristic alone."""
    returns: Array
    """The undiscounted primary return of each finished episode."""
    env_steps: int
    """The number of steps played, including those of unfinished episodes."""
    policy: Policy
    """The trained policy. `policy(obs)` is the most likely action, and `policy(obs, rng)` samples
    one with a NumPy generator. A third argument, `action_mask`, takes `info["action_mask"]`. The
    policy can be pickled, and `policy.network` is its module. If the environment has normalising
    wrappers, `policy.prepare(env)` freezes those of a new environment at the final statistics of
    training."""

    def __init__(self, rows: list[Row], env_steps: int, learned: Learned) -> None:
        self.history = [dict(row) for row in rows]
        self.returns = np.array([row["return"] for row in rows])
        self.env_steps, self.policy, self._learned = env_steps, learned.policy, learned

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_learned" not in state:
            kept = {name: state[name] for name in ("history", "returns", "env_steps", "policy")}
            state = kept | {"_learned": learned_in_first_release(state)}
        vars(self).update(state)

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
        """Each heuristic's mean weight in the learned reward, where that of r_p starts at 1.

        The mean is over the policy's last rollout under PPO, and the last 30 episodes under replay.
        """
        if self._learned.trust is not None:
            return dict(self._learned.trust)
        recent = self.history[-30:] if self._learned.reward else []
        names = self._learned.task.heuristics if recent else ()
        return {name: float(np.mean([row[f"trust_{name}"] for row in recent])) for name in names}

    def explain(self) -> str:
        """Say in plain words how each heuristic affected the run."""
        if self._learned.explain is None:
            return "This method mixes the rewards by a fixed rule, and learns no trust."
        return self._learned.explain(self.trust)

    def evaluate(self, episodes: int = 10, seed: int = 0) -> Array:
        """Play new episodes with sampled actions and no learning, and return their primary returns.

        The episodes use new environments, so a training in progress is not disturbed.
        """
        if episodes < 1 or seed < 0:
            raise ConfigError(f"Need episodes ≥ 1 and seed ≥ 0, not {episodes} and {seed}.")
        rng = np.random.default_rng([seed, 2])  # independent of training with the same seed
        return np.array(self._learned.play(episodes, rng))

    def wrap(self, env: AnyEnv | None = None) -> Any:
        """Wrap `env`, or a new environment of the task, so that it pays the learned reward.

        `info["primary_reward"]` keeps r_p. Normalising wrappers in the environment are frozen at
        the final statistics of training. The reward was fitted to this run's learner, and may not
        suit another.
        """
        reward, task = self.reward, self._learned.task
        inner = task.make_env() if env is None else env
        if isinstance(inner, VectorEnv):
            return VectorPaysLearnedReward(self.policy.prepare(inner), reward, Scorer(task))
        return PaysLearnedReward(inner, reward, Scorer(task), self.policy)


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
        self._sights = split_observations(self.env, observations, infos)  # a pickled name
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


_PaysLearnedReward = PaysLearnedReward  # the name in pickles of the first release
