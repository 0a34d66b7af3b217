"""What `Training` needs of a learner, and what `Run` gets from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from torch import nn

import bilevel
from rl_tasks.experience.budget import Budget
from rl_tasks.experience.steps import Outcome
from rl_tasks.task import AnyEnv, Task

Finished = list[tuple[Outcome, dict[str, float]]]
"""Episodes, each with more columns for its row."""


class Policy(Protocol):
    @property
    def network(self) -> nn.Module: ...

    def __call__(
        self, observation: Any, rng: np.random.Generator | None = None, action_mask: Any = None
    ) -> Any: ...

    def prepare(self, env: AnyEnv) -> AnyEnv: ...


class Reward(Protocol):
    @property
    def module(self) -> nn.Module: ...

    @property
    def discount(self) -> float: ...

    def __call__(
        self, observation: Any, primary: float, aux: float | Sequence[float] = ()
    ) -> float: ...


@dataclass(frozen=True)
class Learned:
    """Copies, which later training leaves alone."""

    task: Task
    policy: Policy
    play: Callable[[int, np.random.Generator], list[float]]
    """The primary returns of so many new episodes, in environments of their own."""
    reward: Reward | None = None
    explain: Callable[[dict[str, float]], str] | None = None
    """From the trust in each heuristic to a report."""
    trust: dict[str, float] | None = None
    """The policy's own, where the latest episodes may be another start's."""


class Course(ABC):
    """One method under one learner. It counts what it plays in `budget`."""

    budget: Budget

    @property
    def diverged(self) -> bool:
        """Whether a solver diverged in the latest outer step."""
        return False

    @abstractmethod
    def advance(self) -> Finished: ...

    @abstractmethod
    def problem(self) -> bilevel.Problem: ...

    @abstractmethod
    def learned(self) -> Learned: ...

    @abstractmethod
    def close(self) -> None:
        """Close the environments. They are made again if the course goes on."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: Mapping[str, Any]) -> None: ...
