"""Plays whole episodes for the replay learner: through Gymnasium, or by a task's fast rollout."""

import warnings
from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import VectorEnv

from bilevel import BilevelWarning, NonFiniteError, ProblemError
from rl_tasks import wrapper_statistics
from rl_tasks.devices import Device
from rl_tasks.features import Features, features_for
from rl_tasks.paper.episodes import Batch, Episode, as_array
from rl_tasks.paper.policies import ReplayPolicy, new_policy
from rl_tasks.settings import TrainingSettings
from rl_tasks.spaces import Array
from rl_tasks.task import Env, Scorer, Task, check_outputs, reset, spaces_of, time_limit
from rl_tasks.wrapper_statistics import Statistics

Played = tuple[Array, Array, Array, Array, bool]
"""Observations, actions, primary rewards, heuristics, and whether the episode terminated."""
PlayEpisode = Callable[[Env, ReplayPolicy, Any, int], Played]
"""Maps (environment, policy, features, seed) to one episode, which depends on nothing else."""

_UNMASKED = (
    "The replay learner plays actions that info['action_mask'] forbids. PPO obeys masks: use the "
    "method barfi, ppo-naive or ppo-primary, with none of the replay learner's settings."
)


def action_rng(seed: int) -> np.random.Generator:
    """Return a generator for actions, independent of that from `env.reset(seed=seed)`."""
    return np.random.default_rng([seed, 1])


def through_gymnasium(
    task: Task, env: Env, policy: ReplayPolicy, features: Features, seed: int
) -> Played:
    act, rng, space = policy.actor(features), action_rng(seed), env.observation_space
    score = Scorer(task)
    # Some environments write each observation into the same array.
    observation, info = reset(env, seed)
    observation = copy(observation)
    if "action_mask" in info:
        warnings.warn(_UNMASKED, BilevelWarning, stacklevel=1)
    observations, actions, rewards = [as_array(space, observation)], [], []
    terminated = truncated = False
    while not (terminated or truncated):
        if not np.isfinite(observations[-1]).all():
            break
        actions.append(act(observations[-1], policy.noise(rng, 1)[0]))
        action = policy.for_env(actions[-1])
        following, reward, terminated, truncated, info = env.step(action)
        rewards.append(score(observation, action, following, reward, info))
        observation = copy(following)
        observations.append(as_array(space, observation))
    if not np.isfinite(observations[-1]).all():
        raise NonFiniteError(
            f"The environment returned the observation {observation} at step {len(actions)}. "
            "Observations must be finite."
        )
    table = np.array(rewards, np.float32)
    return np.array(observations), np.array(actions), table[:, 0], table[:, 1:], bool(terminated)


@dataclass(frozen=True)
class Entry:
    """A task with its name, its budget, and the replay learner's features and network for it."""

    task: Task
    name: str = "own"
    episodes: int = 500
    features: Callable[[], Features] | None = None
    fast_rollout: PlayEpisode | None = None
    hidden: int = 0
    action_std: float | None = None

    @property
    def environment(self) -> str:
        return self.name.partition("-")[0]


class Collector:
    """Holds an environment and its features. Each episode depends only on its seed and policy."""

    def __init__(
        self, entry: Entry, env: Env, settings: TrainingSettings, device: Device = None
    ) -> None:
        self.entry, self.task, self.aux_scale = entry, entry.task, settings.aux_scale
        _require_plain(env)
        self._device = device
        self._env: Env | None = env
        self._statistics: Statistics = {}
        self._frozen, self.space, self.limit = False, env.observation_space, time_limit(env)
        self.features = entry.features() if entry.features else features_for(self.space)
        self.divisor = self.limit + settings.authors_details
        """The number that an episode's summed loss is divided by."""
        fast = entry.fast_rollout if settings.compiled else None
        self._rollout = fast or partial(through_gymnasium, self.task)

    @property
    def env(self) -> Env:
        if self._env is None:
            self._env = self.task.make_env()
            if self._frozen:
                self._restore_statistics = wrapper_statistics.lend(self._env, self._statistics)
            else:
                wrapper_statistics.write(self._env, self._statistics)
        return self._env

    @property
    def statistics(self) -> Statistics:
        return self._statistics if self._env is None else wrapper_statistics.read(self._env)

    @statistics.setter
    def statistics(self, saved: Statistics) -> None:
        self._statistics = saved
        if self._env is not None:
            wrapper_statistics.write(self._env, saved)

    def close(self) -> None:
        if (env := self._env) is not None:
            self._statistics, self._env = self.statistics, None
            if self._frozen:
                self._restore_statistics()
                del self._restore_statistics
            env.close()

    def fork(self) -> "Collector":
        """Return a copy for evaluation, with its own environment and frozen statistics."""
        other = copy(self)
        other._env, other._statistics, other._frozen = None, self.statistics, True
        other.features = deepcopy(self.features)
        return other

    def new_policy(self) -> ReplayPolicy:
        entry, own = self.entry, self.task.policy
        policy = new_policy(
            self.env.action_space, self.features.size, entry.hidden, entry.action_std, own
        )
        policy.device = self._device
        if own is not None:
            observations = as_array(self.space, [self.env.reset(seed=0)[0]] * 2)
            check_outputs(policy.network, torch.from_numpy(observations), policy.outputs)
        return policy

    def play(self, policy: ReplayPolicy, count: int, rng: np.random.Generator) -> list[Episode]:
        return [self._episode(policy, int(seed)) for seed in rng.integers(2**63, size=count)]

    def batch(self, episodes: Sequence[Episode], baseline: Array | None = None) -> Batch:
        return Batch.of(episodes, self.divisor, baseline)

    def fit_features(self, episodes: Sequence[Episode]) -> None:
        if self.features.needs_data:
            observations = np.concatenate([episode.observations for episode in episodes])
            self.features.fit(observations.reshape(len(observations), -1))
            for episode in episodes:
                episode.forget_features()

    def _episode(self, policy: ReplayPolicy, seed: int) -> Episode:
        observations, actions, primary, aux, terminated = self._rollout(
            self.env, policy, self.features, seed
        )
        # Copying frees the compiled loop's arrays, which are sized for the time limit.
        episode = Episode(
            observations.copy(),
            actions.copy(),
            primary.copy(),
            aux * np.float32(self.aux_scale),
            terminated,
            log_prob=np.zeros_like(primary),
            basis=self.features,
        )
        with torch.no_grad():
            episode.log_prob = policy(self.batch([episode]))[0].numpy().copy()
        return episode


def _require_plain(env: Env) -> None:
    plain = all(isinstance(space, spaces.Box | spaces.Discrete) for space in spaces_of(env))
    if isinstance(env, VectorEnv) or not plain:
        raise ProblemError(
            "The replay learner takes one environment with Box or Discrete spaces, not "
            f"{env} with {' and '.join(map(str, spaces_of(env)))}. Use PPO: the method barfi, "
            "ppo-naive or ppo-primary, with none of the replay learner's settings."
        )
