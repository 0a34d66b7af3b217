"""The interface to several environments at once, and its implementation by plain copies.

An environment cannot be saved in mid-episode, but its seed and the actions since then can. A
`VecEnv` keeps those, so it can be closed at any time and reopened by playing them back.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from copy import deepcopy
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np
import torch
from gymnasium.vector import VectorEnv

from rl_tasks import wrapper_statistics
from rl_tasks.models.actions import Actions
from rl_tasks.spaces import Array
from rl_tasks.task import Env, Task, reset
from rl_tasks.wrapper_statistics import Statistics

Observed = tuple[Any, dict[str, Any]]
"""An observation that the environment will not overwrite, and its info."""
Transition = tuple[int, Any, Any, Any, bool, bool, dict[str, Any]]
"""An environment's index and its action, followed by what Gymnasium's `step` returns."""


def copy_observation(observation: Any) -> Any:
    """Copy an observation, because some environments write each one into the same array."""
    if isinstance(observation, np.ndarray):
        return observation.copy()
    return observation if isinstance(observation, int) else deepcopy(observation)


class VecEnv(ABC):
    """`size` environments, each addressed by an index called `env_id`."""

    size: int
    in_lockstep: bool
    """Whether every step moves all the environments."""

    @abstractmethod
    def open(self) -> dict[int, Any] | None:
        """Make the environments and play back their episodes, and return their observations.

        Return None if they were already open.
        """

    @abstractmethod
    def begin(self, env_id: int, rng: np.random.Generator) -> Observed | None:
        """Begin an episode and return its first observation, or None if the reset is pending."""

    @abstractmethod
    def step(self, env_ids: list[int], actions: Array) -> Iterable[Transition]:
        """Step the listed environments. `actions` has a row for each."""

    @abstractmethod
    def forget(self) -> None:
        """Drop the episodes under way."""

    @property
    def should_forget(self) -> bool:
        """Whether there are so many actions to play back that the episodes should be dropped."""
        return False

    @abstractmethod
    def statistics(self) -> Statistics: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class EnvCopies(VecEnv):
    """Copies of a single environment, stepped in turn. Each episode has its own seed."""

    in_lockstep = False
    _owners: ClassVar["WeakValueDictionary[int, EnvCopies]"] = WeakValueDictionary()
    """The `EnvCopies` that uses each environment, in case a task always returns the same one."""

    def __init__(self, task: Task, actions: Actions, size: int, frozen: Statistics | None) -> None:
        self.task, self.actions, self.size, self._frozen = task, actions, size, frozen is not None
        self._statistics = [frozen or {}] * size
        self._envs: list[Env] = []
        self._restorers: list[Callable[[], None]] = []
        self.forget()

    def open(self) -> dict[int, Any] | None:
        if self._envs:
            return None
        while len(self._envs) < self.size:
            env = self.task.make_env()
            assert not isinstance(env, VectorEnv)
            if (owner := self._owners.get(id(env.unwrapped))) not in (None, self):
                owner._release()
            self._owners[id(env.unwrapped)] = self
            self._envs.append(env)
            if self._frozen:
                self._restorers.append(wrapper_statistics.lend(env, self._statistics[0]))
        self._restore_statistics()
        reached = {env_id: self._play_back(env_id) for env_id in self._seeds}
        self._restore_statistics()
        return reached

    def begin(self, env_id: int, rng: np.random.Generator) -> Observed:
        seed = int(rng.integers(2**31))  # some simulators refuse larger seeds
        observation, info = reset(self._envs[env_id], seed)
        self._seeds[env_id], self._played[env_id] = seed, []
        return copy_observation(observation), info

    def step(self, env_ids: list[int], actions: Array) -> Iterable[Transition]:
        members = self.actions.for_env(actions)
        for env_id, row, action in zip(env_ids, actions, members, strict=True):
            observation, reward, terminated, truncated, info = self._envs[env_id].step(action)
            if terminated or truncated:
                del self._seeds[env_id]
            else:
                self._played[env_id].append(row)
            yield env_id, action, copy_observation(observation), reward, terminated, truncated, info

    def forget(self) -> None:
        self._seeds: dict[int, int] = {}
        self._played: dict[int, list[Array]] = {}

    def statistics(self) -> Statistics:
        return wrapper_statistics.read(self._envs[0]) if self._envs else self._statistics[0]

    def close(self) -> None:
        for env in self._release():
            env.close()

    def state_dict(self) -> dict[str, Any]:
        return {
            "seeds": dict(self._seeds),
            "actions": {i: torch.tensor(np.array(self._played[i])) for i in self._seeds},
            "statistics": [wrapper_statistics.read(env) for env in self._envs] or self._statistics,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.close()
        self._seeds, self._statistics = dict(state["seeds"]), list(state["statistics"])
        self._played = {env_id: list(rows.numpy()) for env_id, rows in state["actions"].items()}
        self.size = len(self._statistics)

    def _release(self) -> list[Env]:
        if len(self._envs) == self.size:
            self._statistics = [wrapper_statistics.read(env) for env in self._envs]
        envs, self._envs = self._envs, []
        while self._restorers:
            self._restorers.pop()()
        for env in envs:
            self._owners.pop(id(env.unwrapped), None)
        return envs

    def _restore_statistics(self) -> None:
        for env, saved in zip(self._envs, self._statistics, strict=True):
            wrapper_statistics.write(env, saved, frozen=self._frozen)
        wrapper_statistics.share(self._envs)

    def _play_back(self, env_id: int) -> Any:
        env, rows = self._envs[env_id], self._played[env_id]
        observation, _ = env.reset(seed=self._seeds[env_id])
        for action in self.actions.for_env(np.array(rows)) if rows else ():
            observation, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                return None
        return copy_observation(observation)
