"""The interface between `Training` and a learner: the budget that it gets, and its results."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import nn

import bilevel
from rl_tasks.stateful import Stateful
from rl_tasks.task import AnyEnv, Task
from rl_tasks.wrapper_statistics import Statistics, write


@dataclass
class Budget:
    """All the collectors of a run share one budget. Only one of the two limits is set."""

    step_limit: int | None = None
    episode_limit: int | None = None
    steps: int = 0
    episodes: int = 0
    """The number of finished episodes."""
    begun: int = 0
    """The number of episodes ever begun, which is also the index of the next episode."""
    under_way: int = 0
    """The number of episodes that have begun and have not yet ended or been dropped."""

    @property
    def spent(self) -> float:
        """The share of the budget that is used up, from 0 to 1."""
        if self.step_limit is not None:
            return min(self.steps / self.step_limit, 1.0)
        return min(self.episodes / (self.episode_limit or 1), 1.0)

    @property
    def done(self) -> bool:
        return self.spent == 1

    @property
    def steps_left(self) -> float:
        return math.inf if self.step_limit is None else self.step_limit - self.steps

    @property
    def has_room(self) -> bool:
        """Whether another episode may begin.

        No more may begin than the limit: keeping only the first to finish would favour short ones.
        """
        return self.episode_limit is None or self.episodes + self.under_way < self.episode_limit

    @property
    def expected_steps(self) -> float:
        """The steps of the whole run, if episodes keep their mean length so far."""
        if self.step_limit is not None:
            return self.step_limit
        return (self.episode_limit or 0) * self.steps / max(self.episodes, 1)


class FinishedEpisode(NamedTuple):
    number: int
    totals: list[float]
    """The undiscounted return of the primary reward, then of each heuristic."""
    length: int
    step: int
    """The number of steps that the whole run had taken when the episode ended."""


Finished = list[tuple[FinishedEpisode, dict[str, float]]]
"""Finished episodes, each with the extra columns of its row in the history."""


class Policy(ABC):
    """A trained policy of either learner. `Run.policy` describes its use."""

    network: nn.Module
    """The trained copy of `Task.policy`, or else the built-in network."""
    _statistics: Statistics

    @abstractmethod
    def __call__(
        self, observation: Any, rng: np.random.Generator | None = None, action_mask: Any = None
    ) -> Any:
        """Return the most likely action, or with `rng` a sampled one."""

    def prepare(self, env: AnyEnv) -> AnyEnv:
        """Freeze the environment's normalising wrappers at the final statistics of training."""
        write(env, self._statistics, frozen=True)
        return env


class Reward(Protocol):
    """A learned reward of either learner. `Run.reward` describes its use."""

    discount: float

    @property
    def module(self) -> nn.Module: ...

    def __call__(
        self, observation: Any, primary: float, aux: float | Sequence[float] = ()
    ) -> float: ...


@dataclass(frozen=True)
class Learned:
    """Copies of what a run has learned so far. Further training does not change them."""

    task: Task
    policy: Policy
    play: Callable[[int, np.random.Generator], list[float]]
    """Plays a given number of episodes in new environments, and returns their primary returns."""
    reward: Reward | None = None
    explain: Callable[[dict[str, float]], str] | None = None
    """Writes the report of `Run.explain`, given the weight of each heuristic."""
    trust: dict[str, float] | None = None
    """The weight of each heuristic. With None, `Run` averages the latest rows of the history."""


class Algorithm(Stateful, ABC):
    """One method under one learner. It counts the steps and episodes that it plays in `budget`."""

    budget: Budget

    @property
    def diverged(self) -> bool:
        """Whether a solver diverged in the latest outer step."""
        return False

    def problem(self) -> bilevel.Problem:
        """Return the current bi-level problem. Using it must not disturb the run."""
        raise bilevel.ConfigError('Only method="barfi" has a bi-level problem.')

    @abstractmethod
    def advance(self) -> Finished:
        """Play and learn for one iteration, and return the episodes that ended."""

    @abstractmethod
    def learned(self) -> Learned: ...

    @abstractmethod
    def close(self) -> None:
        """Close the environments. The next `advance` opens new ones."""


@contextmanager
def seeded_torch(rng: np.random.Generator) -> Iterator[None]:
    """Seed PyTorch's global generator from `rng`, and restore it afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(rng.integers(2**63)))
        yield
