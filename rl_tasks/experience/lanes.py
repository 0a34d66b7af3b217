"""Environments side by side, one in each lane.

An environment cannot be saved in mid-episode, but its seed and the actions since can. Lanes keep
those, so they can be closed at any time, and opened again by playing them back.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from copy import deepcopy
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np
import torch
from gymnasium.vector import VectorEnv

from rl_tasks.features import Array
from rl_tasks.models import statistics
from rl_tasks.models.actions import Actions
from rl_tasks.models.statistics import Statistics
from rl_tasks.task import Env, Task, reset

Sight = tuple[Any, dict[str, Any]]
"""An observation that is ours to keep, and its info."""
Transition = tuple[int, Any, Any, Any, bool, bool, dict[str, Any]]
"""The lane and its action, then what `step` returns."""


def kept(observation: Any) -> Any:
    """Some environments write each observation into the same array."""
    if isinstance(observation, np.ndarray):
        return observation.copy()
    return observation if isinstance(observation, int) else deepcopy(observation)


class Lanes(ABC):
    size: int
    in_lockstep: bool
    """Whether a step moves every lane."""

    @abstractmethod
    def open(self) -> dict[int, Any] | None:
        """Get ready to step. After a playback, return the observation where each lane stands."""

    @abstractmethod
    def begin(self, lane: int, rng: np.random.Generator) -> Sight | None:
        """The start of a new episode, or None if the lane has none yet."""

    @abstractmethod
    def step(self, lanes: list[int], actions: Array) -> Iterable[Transition]:
        """`actions` has a row for each of those lanes."""

    @abstractmethod
    def forget(self) -> None:
        """Drop the episodes under way."""

    @property
    def should_forget(self) -> bool:
        """Whether a playback has grown too long."""
        return False

    @abstractmethod
    def statistics(self) -> Statistics: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class Copies(Lanes):
    """Copies of a single environment, stepped in turn. Each episode has its own seed."""

    in_lockstep = False
    _drivers: ClassVar["WeakValueDictionary[int, Copies]"] = WeakValueDictionary()
    """Who last used an environment, for a task whose function always returns the same one."""

    def __init__(self, task: Task, actions: Actions, size: int, frozen: Statistics | None) -> None:
        self.task, self.actions, self.size, self._frozen = task, actions, size, frozen is not None
        self._statistics = [frozen or {}] * size
        self._envs: list[Env] = []
        self._loans: list[Callable[[], None]] = []
        self.forget()

    def open(self) -> dict[int, Any] | None:
        if self._envs:
            return None
        while len(self._envs) < self.size:
            env = self.task.make_env()
            assert not isinstance(env, VectorEnv)
            if (driver := self._drivers.get(id(env.unwrapped))) not in (None, self):
                driver._let_go()
            self._drivers[id(env.unwrapped)] = self
            self._envs.append(env)
            if self._frozen:
                self._loans.append(statistics.lend(env, self._statistics[0]))
        self._restore_statistics()
        reached = {lane: self._play_back(lane) for lane in self._seeds}
        self._restore_statistics()
        return reached

    def begin(self, lane: int, rng: np.random.Generator) -> Sight:
        seed = int(rng.integers(2**31))  # some simulators take no larger one
        observation, info = reset(self._envs[lane], seed)
        self._seeds[lane], self._played[lane] = seed, []
        return kept(observation), info

    def step(self, lanes: list[int], actions: Array) -> Iterable[Transition]:
        for lane, row, action in zip(lanes, actions, self.actions.for_env(actions), strict=True):
            observation, reward, terminated, truncated, info = self._envs[lane].step(action)
            if terminated or truncated:
                del self._seeds[lane]
            else:
                self._played[lane].append(row)
            yield lane, action, kept(observation), reward, terminated, truncated, info

    def forget(self) -> None:
        self._seeds: dict[int, int] = {}
        self._played: dict[int, list[Array]] = {}

    def statistics(self) -> Statistics:
        return statistics.read(self._envs[0]) if self._envs else self._statistics[0]

    def close(self) -> None:
        for env in self._let_go():
            env.close()

    def state_dict(self) -> dict[str, Any]:
        return {
            "seeds": dict(self._seeds),
            "actions": {lane: torch.tensor(np.array(self._played[lane])) for lane in self._seeds},
            "statistics": [statistics.read(env) for env in self._envs] or self._statistics,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.close()
        self._seeds, self._statistics = dict(state["seeds"]), list(state["statistics"])
        self._played = {lane: list(rows.numpy()) for lane, rows in state["actions"].items()}
        self.size = len(self._statistics)

    def _let_go(self) -> list[Env]:
        if len(self._envs) == self.size:
            self._statistics = [statistics.read(env) for env in self._envs]
        envs, self._envs = self._envs, []
        while self._loans:
            self._loans.pop()()
        for env in envs:
            self._drivers.pop(id(env.unwrapped), None)
        return envs

    def _restore_statistics(self) -> None:
        for env, saved in zip(self._envs, self._statistics, strict=True):
            statistics.write(env, saved, frozen=self._frozen)
        statistics.share(self._envs)

    def _play_back(self, lane: int) -> Any:
        env, rows = self._envs[lane], self._played[lane]
        observation, _ = env.reset(seed=self._seeds[lane])
        for action in self.actions.for_env(np.array(rows)) if rows else ():
            observation, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                return None
        return kept(observation)
