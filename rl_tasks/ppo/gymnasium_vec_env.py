"""Adapts a user's Gymnasium vector environment to `VecEnv`, under any autoreset mode."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from bilevel import ProblemError
from rl_tasks import wrapper_statistics
from rl_tasks.models.actions import Actions
from rl_tasks.ppo.vec_env import Observed, Transition, VecEnv, copy_observation
from rl_tasks.spaces import Array
from rl_tasks.task import Task
from rl_tasks.wrapper_statistics import Statistics

MAX_EPISODE_STEPS = 100_000
"""Without `max_steps`, an episode of this length is assumed never to end."""


def autoreset_mode(env: VectorEnv[Any, Any, Any]) -> AutoresetMode:
    # The attribute comes first: the metadata can be shared by all vectors of one environment.
    declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))


def split_observations(
    env: VectorEnv[Any, Any, Any], observations: Any, infos: Any
) -> list[Observed]:
    """Split a vector's batch into an observation and an info for each environment."""
    each = iterate(env.observation_space, copy_observation(observations))
    listed = isinstance(infos, list)  # as under the wrapper DictInfoToList
    return [
        (o, infos[env_id] if listed else _info_of(infos, env_id)) for env_id, o in enumerate(each)
    ]


def before_reset(observed: Observed, mode: AutoresetMode, ended: bool) -> Observed:
    """Return the observation and info that a step led to, before any reset in the same step."""
    if ended and mode == AutoresetMode.SAME_STEP:
        return copy_observation(observed[1]["final_obs"]), observed[1].get("final_info", {})
    return observed


def _info_of(infos: dict[str, Any], env_id: int) -> dict[str, Any]:
    return {
        key: _info_of(value, env_id) if isinstance(value, dict) else value[env_id]
        for key, value in infos.items()
        if not (str(key).startswith("_") and key[1:] in infos)
        and (f"_{key}" not in infos or infos[f"_{key}"][env_id])
        and (isinstance(value, dict | list | tuple) or np.ndim(value))
    }


class GymnasiumVecEnv(VecEnv):
    """A user's vector environment. It is restored by playing back from the last reset of all."""

    in_lockstep = True
    PLAYBACK_STEPS, PLAYBACK_EPISODES = 4096, 32
    """The vector is reset once every environment has played this many steps and episodes."""

    def __init__(self, task: Task, actions: Actions, size: int, frozen: Statistics | None) -> None:
        self.task, self.actions, self.size, self._frozen = task, actions, size, frozen is not None
        self._at_reset = self._latest = frozen or {}
        self._env: Any = None
        self._seed: int | None = None
        self._played: list[Array] = []
        self._ages, self._episodes = np.zeros((2, size), int)

    def open(self) -> dict[int, Any] | None:
        if self._env is not None:
            return None
        self._env = self.task.make_env()
        self._mode = autoreset_mode(self._env)
        began = self._seed is not None
        statistics = self._at_reset if began else self._latest
        wrapper_statistics.write(self._env, statistics, frozen=self._frozen)
        if not began:
            return {}
        self._reset()
        for actions in self._played:
            self._step_all(actions)
        return {env_id: observed[0] for env_id, observed in enumerate(self._observed) if observed}

    def begin(self, env_id: int, rng: np.random.Generator) -> Observed | None:
        if self._seed is None:
            self._seed, self._at_reset = int(rng.integers(2**30)), self.statistics()
            self._reset()
        return None if self._ages[env_id] else self._observed[env_id]

    def step(self, env_ids: list[int], actions: Array) -> Iterable[Transition]:
        every = np.zeros((self.size, self.actions.width), np.float32)
        every[env_ids] = actions
        for env_id in set(range(self.size)) - set(env_ids):  # all envs step, so obey all masks
            _, info = self._observed[env_id] or (None, {})
            if (mask := info.get("action_mask")) is not None:
                offsets = self.actions.offsets(mask)[:, None]
                every[env_id] = self.actions.sample(offsets, offsets, None)[:, 0]
        transitions = self._step_all(every)
        self._played.append(every)
        return [transitions[env_id] for env_id in env_ids]

    def forget(self) -> None:
        self._seed, self._played = None, []

    @property
    def should_forget(self) -> bool:
        long = len(self._played) >= self.PLAYBACK_STEPS
        return long and self._episodes.min() >= self.PLAYBACK_EPISODES

    def statistics(self) -> Statistics:
        if self._env is not None:
            self._latest = wrapper_statistics.read(self._env)
        return self._latest

    def close(self) -> None:
        if self._env is None:
            return
        with suppress(Exception):  # a dead worker raises its own error elsewhere
            self.statistics()
        env, self._env = self._env, None
        env.close()

    def state_dict(self) -> dict[str, Any]:
        played = torch.tensor(np.array(self._played))
        statistics = {"at_reset": self._at_reset, "latest": self.statistics()}
        return {"seed": self._seed, "actions": played, **statistics}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.close()
        self._seed, self._played = state["seed"], list(state["actions"].numpy())
        self._at_reset, self._latest = state["at_reset"], state["latest"]

    def _reset(self) -> None:
        self._observed: list[Observed | None] = [
            *split_observations(self._env, *self._env.reset(seed=self._seed))
        ]
        """Each environment's latest observation, or None if its next step only resets it."""
        self._ages[:] = self._episodes[:] = 0

    def _step_all(self, rows: Array) -> list[Transition]:
        space, actions = self._env.single_action_space, self.actions.for_env(rows)
        empty: Any = create_empty_array(space, self.size)
        batch = concatenate(space, actions, empty)
        observations, rewards, terminated, truncated, infos = self._env.step(batch)
        self._ages += [observed is not None for observed in self._observed]
        ended = np.logical_or(terminated, truncated)
        overdue = ~ended & (self._ages >= (self.task.max_steps or MAX_EPISODE_STEPS))
        transitions: list[Transition] = []
        for env_id, observed in enumerate(split_observations(self._env, observations, infos)):
            observation, info = before_reset(observed, self._mode, ended[env_id])
            resets_next = ended[env_id] and self._mode == AutoresetMode.NEXT_STEP
            self._observed[env_id] = None if resets_next else observed
            flags = bool(terminated[env_id]), bool(truncated[env_id] or overdue[env_id])
            action, reward = actions[env_id], rewards[env_id]
            transitions.append((env_id, action, observation, reward, *flags, info))
        self._ages[ended | overdue] = 0
        self._episodes += ended | overdue
        if overdue.any():
            self._require_partial_resets()
        if (waiting := overdue | ended & (self._mode == AutoresetMode.DISABLED)).any():
            observations, infos = self._env.reset(options={"reset_mask": waiting.copy()})
            fresh = split_observations(self._env, observations, infos)
            for env_id in np.flatnonzero(waiting).tolist():
                self._observed[env_id] = fresh[env_id]
        return transitions

    def _require_partial_resets(self) -> None:
        can_reset_one = isinstance(self._env.unwrapped, SyncVectorEnv | AsyncVectorEnv)
        if not (self.task.max_steps and can_reset_one):
            raise ProblemError(
                f"An episode has lasted {self.task.max_steps or MAX_EPISODE_STEPS} steps, "
                "and this vector environment cannot be made to end it. Give the vector a time "
                "limit of its own, as in gymnasium.make_vec(..., max_episode_steps=500)."
            )
