"""A user's Gymnasium vector environment as lanes, under any of its autoreset modes."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from bilevel import ProblemError
from rl_tasks.experience.lanes import Lanes, Sight, Transition, kept
from rl_tasks.features import Array
from rl_tasks.models import statistics
from rl_tasks.models.actions import Actions
from rl_tasks.models.statistics import Statistics
from rl_tasks.task import Task

LONGEST = 100_000
"""An episode of this many steps is taken for one that never ends, unless `max_steps` allows it."""


def autoreset_mode(env: VectorEnv[Any, Any, Any]) -> AutoresetMode:
    # The attribute comes first: the metadata can be shared by all vectors of one environment.
    declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))


def sights_of(env: VectorEnv[Any, Any, Any], observations: Any, infos: Any) -> list[Sight]:
    each = iterate(env.observation_space, kept(observations))
    listed = isinstance(infos, list)  # by the wrapper DictInfoToList
    return [(o, infos[lane] if listed else _info_of(infos, lane)) for lane, o in enumerate(each)]


def ending(sight: Sight, mode: AutoresetMode, ended: bool) -> Sight:
    """What a step led to, before any reset that came with it."""
    if ended and mode == AutoresetMode.SAME_STEP:
        return kept(sight[1]["final_obs"]), sight[1].get("final_info", {})
    return sight


def _info_of(infos: dict[str, Any], lane: int) -> dict[str, Any]:
    """One environment's part of a vector's info."""
    return {
        key: _info_of(value, lane) if isinstance(value, dict) else value[lane]
        for key, value in infos.items()
        if not (str(key).startswith("_") and key[1:] in infos)
        and (f"_{key}" not in infos or infos[f"_{key}"][lane])
        and (isinstance(value, dict | list | tuple) or np.ndim(value))
    }


class VectorLanes(Lanes):
    """Not every vector can seed one lane, so a playback starts from the last reset of them all."""

    in_lockstep = True
    PLAYBACK_STEPS, PLAYBACK_EPISODES = 4096, 32
    """A new reset is due once every lane has played this much."""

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
        statistics.write(self._env, self._at_reset if began else self._latest, frozen=self._frozen)
        if not began:
            return {}
        self._reset()
        for actions in self._played:
            self._step_all(actions)
        return {lane: sight[0] for lane, sight in enumerate(self._sights) if sight}

    def begin(self, lane: int, rng: np.random.Generator) -> Sight | None:
        if self._seed is None:
            self._seed, self._at_reset = int(rng.integers(2**30)), self.statistics()
            self._reset()
        return None if self._ages[lane] else self._sights[lane]

    def step(self, lanes: list[int], actions: Array) -> Iterable[Transition]:
        every = np.zeros((self.size, self.actions.width), np.float32)
        every[lanes] = actions
        for lane in set(range(self.size)) - set(lanes):  # they must move, and legally
            if (sight := self._sights[lane]) and (mask := sight[1].get("action_mask")) is not None:
                offsets = self.actions.offsets(mask)[:, None]
                every[lane] = self.actions.sample(offsets, offsets, None)[:, 0]
        transitions = self._step_all(every)
        self._played.append(every)
        return [transitions[lane] for lane in lanes]

    def forget(self) -> None:
        self._seed, self._played = None, []

    @property
    def should_forget(self) -> bool:
        long = len(self._played) >= self.PLAYBACK_STEPS
        return long and self._episodes.min() >= self.PLAYBACK_EPISODES

    def statistics(self) -> Statistics:
        if self._env is not None:
            self._latest = statistics.read(self._env)
        return self._latest

    def close(self) -> None:
        if self._env is None:
            return
        with suppress(Exception):  # if a worker has died, its own error is on the way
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
        self._sights: list[Sight | None] = [
            *sights_of(self._env, *self._env.reset(seed=self._seed))
        ]
        """None for a lane whose next step only resets it."""
        self._ages[:] = self._episodes[:] = 0

    def _step_all(self, rows: Array) -> list[Transition]:
        space, actions = self._env.single_action_space, self.actions.for_env(rows)
        empty: Any = create_empty_array(space, self.size)
        batch = concatenate(space, actions, empty)
        observations, rewards, terminated, truncated, infos = self._env.step(batch)
        self._ages += [sight is not None for sight in self._sights]
        ended = np.logical_or(terminated, truncated)
        overdue = ~ended & (self._ages >= (self.task.max_steps or LONGEST))
        transitions: list[Transition] = []
        for lane, sight in enumerate(sights_of(self._env, observations, infos)):
            observation, info = ending(sight, self._mode, ended[lane])
            self._sights[lane] = (
                None if ended[lane] and self._mode == AutoresetMode.NEXT_STEP else sight
            )
            flags = bool(terminated[lane]), bool(truncated[lane] or overdue[lane])
            transitions.append((lane, actions[lane], observation, rewards[lane], *flags, info))
        self._ages[ended | overdue] = 0
        self._episodes += ended | overdue
        if overdue.any():
            self._require_partial_resets()
        if (waiting := overdue | ended & (self._mode == AutoresetMode.DISABLED)).any():
            fresh = sights_of(self._env, *self._env.reset(options={"reset_mask": waiting.copy()}))
            for lane in np.flatnonzero(waiting).tolist():
                self._sights[lane] = fresh[lane]
        return transitions

    def _require_partial_resets(self) -> None:
        if not (
            self.task.max_steps and isinstance(self._env.unwrapped, SyncVectorEnv | AsyncVectorEnv)
        ):
            raise ProblemError(
                f"An episode has lasted {self.task.max_steps or LONGEST} steps, "
                "and this vector environment cannot be made to end it. Give the vector a time "
                "limit of its own, as in gymnasium.make_vec(..., max_episode_steps=500)."
            )
