"""The interface between `Training` and a learner, and the results that a learner gives `Run`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from torch import nn

import bilevel
from rl_tasks.budget import Budget, FinishedEpisode
from rl_tasks.task import AnyEnv, Task

Finished = list[tuple[FinishedEpisode, dict[str, float]]]
"""Finished episodes, each with the extra columns of its row in the history."""


class Policy(Protocol):
    """A trained policy of either learner. `Run.policy` describes its use."""

    @property
    def network(self) -> nn.Module: ...

    def __call__(
        self, observation: Any, rng: np.random.Generator | None = None, action_mask: Any = None
    ) -> Any: ...

    def prepare(self, env: AnyEnv) -> AnyEnv: ...


class Reward(Protocol):
    """A learned reward of either learner. `Run.reward` describes its use."""

    @property
    def module(self) -> nn.Module: ...

    @property
    def discount(self) -> float: ...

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


class Algorithm(ABC):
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
    def learned(self) -> Learned:
        """Return copies of the current policy and reward."""

    @abstractmethod
    def close(self) -> None:
        """Close the environments. The next `advance` opens new ones."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: Mapping[str, Any]) -> None: ...
