"""What PPO plays, and the same steps made ready to learn from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from rl_tasks.features import Array


class Outcome(NamedTuple):
    """A finished episode."""

    number: int
    totals: list[float]
    """The undiscounted return of the primary reward, then of each heuristic."""
    length: int
    step: int
    """The steps that the run had taken in all when it ended."""


@dataclass(frozen=True)
class Rollout:
    """Arrays with a row for each step: lane after lane, and each lane in order of time."""

    observations: Array
    actions: Array
    offsets: Array | None
    """What action masks added to the policy's outputs, if there were any."""
    outputs: Array
    """Of the policy that acted, with those offsets."""
    log_std: Array
    """Of that policy. It has no row for each step."""
    rewards: Array
    """The primary reward, then each heuristic."""
    terminated: Array
    continues: Array
    """Whether the next row is the next step of the same episode."""
    last_observations: Array
    """What followed each step that does not continue."""
    lane: Array
    episode: Array
    age: Array
    """How many steps of the episode came before."""
    finished: list[Outcome]

    def __len__(self) -> int:
        return len(self.actions)


@dataclass(frozen=True)
class Steps:
    """A rollout as tensors. Rewards, values and advantages have a column for each reward."""

    observations: Tensor
    inputs: Tensor
    """The normalised observations."""
    actions: Tensor
    offsets: Tensor | None
    log_prob: Tensor
    """Of each action, under the policy that took it."""
    rewards: Tensor
    """Each in its own unit."""
    values: Tensor
    next_values: Tensor
    """0 where the episode terminated. One that was only cut short still has a value."""
    advantages: Tensor
    continues: Tensor
    lane: Tensor
    episode: Tensor

    def __len__(self) -> int:
        return len(self.actions)

    def __getitem__(self, index: Any) -> Self:
        return self._map(lambda tensor: tensor[index])

    def to(self, dtype: torch.dtype) -> Self:
        """The same steps at another floating-point precision."""
        return self._map(lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        changes: dict[str, Any] = {k: change(v) for k, v in vars(self).items() if v is not None}
        return replace(self, **changes)
