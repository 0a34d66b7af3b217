"""Collects rollouts from several environments, and holds what the collectors of a run share."""

import pickle
import warnings
from collections.abc import Callable
from copy import copy
from dataclasses import asdict, dataclass, replace
from typing import Any

import cloudpickle
import numpy as np
from gymnasium.vector import VectorEnv

from bilevel import BilevelWarning
from rl_tasks.algorithm import Budget, FinishedEpisode
from rl_tasks.devices import Device
from rl_tasks.models.actions import Actions
from rl_tasks.models.observations import Observations
from rl_tasks.ppo.gymnasium_vec_env import GymnasiumVecEnv
from rl_tasks.ppo.rollouts import Rollout, RolloutBuffer
from rl_tasks.ppo.vec_env import EnvCopies, VecEnv
from rl_tasks.settings import TrainingSettings
from rl_tasks.spaces import Array, assemble, pick
from rl_tasks.stateful import as_arrays, plain
from rl_tasks.task import RewardFunction, Scorer, Task, spaces_of
from rl_tasks.wrapper_statistics import Statistics

Outputs = Callable[[Array], Array]
"""Maps rows of observations to the policy's outputs, with a column for each observation."""
RewardArguments = tuple[Any, Any, Any, dict[str, Any]]
EPISODES_PER_ENV, STEPS_PER_ENV = 16, 2048
"""A small budget gets fewer environments, so that each has this much to play and its episodes show
progress."""


class RunContext:
    """Holds what a run's agents share, and makes and closes their rollout collectors."""

    def __init__(
        self,
        task: Task,
        settings: TrainingSettings,
        budget: Budget,
        rng: np.random.Generator,
        env: Any,
        device: Device = None,
    ) -> None:
        """`env` is an environment of the task. It is only inspected, and then closed."""
        self.task, self.settings, self.budget, self.rng = task, settings, budget, rng
        self.device = device
        self._collectors: list[RolloutCollector] = []
        self._vector = env.num_envs if isinstance(env, VectorEnv) else 0
        self.has_one_env = False
        """Whether the task's function always returns the same object, so there are no copies."""
        try:
            observation_space, action_space = spaces_of(env)
            self.observations, self.actions = Observations(observation_space), Actions(action_space)
            if not self._vector and callable(task.env) and settings.envs > 1:
                another = task.make_env()
                self.has_one_env = another.unwrapped is env.unwrapped
                if not self.has_one_env:
                    another.close()
        finally:
            if not self.has_one_env:
                env.close()

    def new_collector(
        self, envs: int | None = None, frozen: Statistics | None = None
    ) -> "RolloutCollector":
        """Make a collector, which opens its environments when it first plays.

        `frozen` gives fixed statistics to the environments' normalising wrappers.
        """
        budget, task = self.budget, self.task
        affordable = (budget.step_limit or 0) // STEPS_PER_ENV
        affordable += (budget.episode_limit or 0) // EPISODES_PER_ENV
        size = 1 if self.has_one_env else min(self.settings.envs, envs or affordable or 1)
        kind = GymnasiumVecEnv if self._vector else EnvCopies
        collector = RolloutCollector(self, kind(task, self.actions, self._vector or size, frozen))
        self._collectors.append(collector)
        return collector

    def fork(self, budget: Budget, rng: np.random.Generator) -> "RunContext":
        """Return a copy with its own budget, generator and collectors, for play outside the run."""
        context = copy(self)
        context.budget, context.rng, context._collectors = budget, rng, []
        return context

    def close(self) -> None:
        """Close every environment. A collector that plays again continues where it was."""
        for collector in self._collectors:
            collector.envs.close()


@dataclass(slots=True)
class _OpenEpisode:
    number: int
    observation: Any
    offsets: Array | None
    totals: list[float]
    length: int = 0


class RolloutCollector:
    """Steps a `VecEnv`, computes the rewards, and carries unfinished episodes between rollouts."""

    def __init__(self, context: RunContext, envs: VecEnv) -> None:
        self.envs, self.observations, self.actions = envs, context.observations, context.actions
        self.budget, self.rng, self.score = context.budget, context.rng, Scorer(context.task)
        self._scales = np.array([1.0] + [context.settings.aux_scale] * len(self.score.heuristics))
        self._episodes: dict[int, _OpenEpisode] = {}
        """The unfinished episode of each environment, by its index."""
        self._unchecked: list[RewardArguments] | None = [] if self.envs.size > 1 else None
        """The first rollout's first and last transitions, for `_warn_if_stateful`. None once that
        check is done or is not needed."""

    def collect(self, outputs_of: Outputs, log_std: Array, steps: int) -> Rollout:
        """Play about `steps` steps, or as many as the budget allows."""
        self._open()
        budget, episodes = self.budget, self._episodes
        buffer = RolloutBuffer(self.observations, self.actions, self._scales)
        while len(buffer) < steps and not budget.done:
            env_ids = self._begin_episodes()
            if not env_ids:
                if not budget.has_room:
                    break
                self.envs.step([], np.empty((0, self.actions.width)))  # all are resetting
                continue
            rows = self.observations.rows([episodes[env_id].observation for env_id in env_ids])
            outputs, offsets = outputs_of(rows), self._offsets(env_ids)
            if offsets is not None:
                outputs = outputs + offsets.T
            actions = self.actions.sample(outputs, log_std, self.rng).T
            buffer.policy_calls.append((rows, actions, outputs.T, offsets))
            self._step(env_ids, actions, buffer)
        if self._unchecked:
            _warn_if_stateful(self.score, self._unchecked[-1], self._unchecked[0])
            self._unchecked = None
        return buffer.rollout({env_id: e.observation for env_id, e in episodes.items()}, log_std)

    def abandon(self) -> None:
        """Drop the episodes under way, and close the environments."""
        self._forget()
        self.envs.close()

    def state_dict(self) -> dict[str, Any]:
        def saved(episode: _OpenEpisode) -> dict[str, Any]:
            parts = [np.array(pick(episode.observation, path)) for path in self.observations.paths]
            return plain(asdict(replace(episode, observation=parts)))

        episodes = {env_id: saved(episode) for env_id, episode in self._episodes.items()}
        return {"episodes": episodes, "lanes": self.envs.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        def restored(saved: dict[str, Any]) -> _OpenEpisode:
            parts = (
                part.numpy().copy() if part.ndim else part.item() for part in saved["observation"]
            )
            observation = assemble(self.observations.space, parts)
            copies = {"observation": observation, "totals": list(saved["totals"])}
            return _OpenEpisode(**as_arrays(saved) | copies)

        episodes = {env_id: restored(saved) for env_id, saved in state["episodes"].items()}
        self.envs.load_state_dict(state["lanes"])
        self.budget.under_way += len(episodes) - len(self._episodes)
        self._episodes = episodes

    def _open(self) -> None:
        """Open the environments, and drop unfinished episodes that they cannot restore."""
        reached = self.envs.open()
        if reached is not None and not all(
            self._is_restored(env_id, reached) for env_id in self._episodes
        ):
            warnings.warn(
                "The episodes under way could not be played back, so new ones begin and the run "
                "does not continue exactly. Let env.reset(seed=...) decide all that is random.",
                BilevelWarning,
                stacklevel=2,
            )
            self._forget()
        elif self.envs.should_forget:
            self._forget()

    def _is_restored(self, env_id: int, reached: dict[int, Any]) -> bool:
        """Whether playing back an episode's actions led to its saved observation."""
        if reached.get(env_id) is None:
            return False
        found, saved = self.observations.rows([reached[env_id], self._episodes[env_id].observation])
        # A wrapper's shared running statistics have changed, and with them the observation.
        rescaled = any(name.startswith("obs_rms") for name in self.envs.statistics())
        if same := np.array_equal(found, saved):
            self._episodes[env_id].observation = reached[env_id]  # restores the original types
        return same or rescaled

    def _forget(self) -> None:
        self.budget.under_way -= len(self._episodes)
        self._episodes.clear()
        self.envs.forget()

    def _begin_episodes(self) -> list[int]:
        """Begin an episode in each idle environment, and return the environments to step next."""
        budget, episodes, size = self.budget, self._episodes, self.envs.size
        for env_id in range(size) if len(episodes) < size else ():
            if env_id in episodes or not budget.has_room:
                continue
            if observed := self.envs.begin(env_id, self.rng):
                (observation, info), totals = observed, [0.0] * len(self.score.sources)
                episodes[env_id] = _OpenEpisode(budget.begun, observation, self._mask(info), totals)
                budget.begun, budget.under_way = budget.begun + 1, budget.under_way + 1
        env_ids = sorted(episodes)
        return env_ids if self.envs.in_lockstep else env_ids[: int(min(budget.steps_left, size))]

    def _step(self, env_ids: list[int], actions: Array, buffer: RolloutBuffer) -> None:
        budget, episodes, score = self.budget, self._episodes, self.score
        transitions = self.envs.step(env_ids, actions)
        for env_id, action, following, reward, terminated, truncated, info in transitions:
            episode = episodes[env_id]
            rewards = score(episode.observation, action, following, reward, info)
            if self._unchecked is not None:
                self._unchecked[1:] = [(episode.observation, action, following, info)]
            buffer.rewards += rewards
            buffer.places += env_id, episode.number, episode.length
            for index, value in enumerate(rewards):
                episode.totals[index] += value
            episode.length += 1
            budget.steps += 1
            if terminated or truncated:
                summary = episode.number, episode.totals, episode.length, budget.steps
                buffer.end(FinishedEpisode(*summary), following, bool(terminated))
                del episodes[env_id]
                budget.episodes, budget.under_way = budget.episodes + 1, budget.under_way - 1
            else:
                episode.observation, episode.offsets = following, self._mask(info) if info else None

    def _mask(self, info: dict[str, Any]) -> Array | None:
        mask = info.get("action_mask")
        return None if mask is None else self.actions.offsets(mask)

    def _offsets(self, env_ids: list[int]) -> Array | None:
        each = [self._episodes[env_id].offsets for env_id in env_ids]
        if all(offsets is None for offsets in each):
            return None
        free = np.zeros(self.actions.outputs)
        return np.array([free if offsets is None else offsets for offsets in each], np.float32)


def _warn_if_stateful(score: Scorer, one: RewardArguments, other: RewardArguments) -> None:
    """Warn of a reward function that remembers its last call: interleaved episodes break it."""
    functions = [score.primary, *score.heuristics.values()]
    for source, function in zip(score.sources, functions, strict=True):
        if function is not None and _is_stateful(function, one, other):
            warnings.warn(
                f"{source} depends on the step that it saw before, but it is called for several "
                "episodes in turn. Keep what it must remember in a wrapper of the environment and "
                'pass it through info, or use settings={"envs": 1}.',
                BilevelWarning,
                stacklevel=3,
            )


def _is_stateful(function: RewardFunction, one: RewardArguments, other: RewardArguments) -> bool:
    """Whether the result for `one` depends on the arguments of the call before it.

    Each test calls a fresh copy twice and is repeated, so that neither a schedule nor noise is
    mistaken for state.
    """

    def after(earlier: RewardArguments) -> Any:
        copy = pickle.loads(cloudpickle.dumps(function))
        copy(*earlier)
        return copy(*one)

    try:
        usual, odd = after(one), after(other)
        return bool(usual != odd and (usual, odd) * 4 == tuple(map(after, (one, other) * 4)))
    except Exception:  # the function cannot be copied, or cannot be called out of order
        return False
