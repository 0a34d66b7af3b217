"""Finished episodes, and batches that concatenate them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from rl_tasks.features import Features
from rl_tasks.spaces import Array
from rl_tasks.stateful import plain


@dataclass
class Episode:
    """Arrays with a row for each step. `observations` has one more, the final observation."""

    observations: Array
    actions: Array
    primary: Array
    aux: Array
    """The heuristics' rewards, with a column for each."""
    terminated: bool
    log_prob: Array
    """The log-probability of each action under the policy that took it."""
    basis: Features

    def __len__(self) -> int:
        return len(self.actions)

    @cached_property
    def features(self) -> Array:
        return self.basis(self.observations.reshape(len(self.observations), -1))

    def forget_features(self) -> None:
        vars(self).pop("features", None)

    def state_dict(self) -> dict[str, Any]:
        """Return everything but the features, which are large and can be computed again."""
        names = ("observations", "actions", "primary", "aux", "log_prob", "terminated")
        return {name: plain(getattr(self, name)) for name in names}


@dataclass(frozen=True)
class Batch:
    """The steps of several episodes, as tensors."""

    observations: Tensor
    features: Tensor
    actions: Tensor
    primary: Tensor
    aux: Tensor
    log_prob: Tensor
    continues: Tensor
    """False on the last step of each episode."""
    baseline: Tensor | None
    """What to subtract from each step's return."""
    weight: float
    """The factor on a sum over the steps: 1 / (episodes × time limit)."""
    fill: float
    """The share of the time limit that the episodes lasted."""

    @classmethod
    def of(cls, episodes: Sequence[Episode], limit: int, baseline: Array | None = None) -> Self:
        def joined(name: str) -> Tensor:
            parts = [getattr(episode, name)[: len(episode)] for episode in episodes]
            return torch.from_numpy(parts[0] if len(parts) == 1 else np.concatenate(parts))

        ends = np.cumsum([len(episode) for episode in episodes])
        continues = np.ones(ends[-1], bool)
        continues[ends - 1] = False
        return cls(
            observations=joined("observations"),
            features=joined("features"),
            actions=joined("actions"),
            primary=joined("primary"),
            aux=joined("aux"),
            log_prob=joined("log_prob"),
            continues=torch.from_numpy(continues),
            baseline=None if baseline is None else torch.from_numpy(baseline),
            weight=1 / (len(episodes) * limit),
            fill=len(continues) / (len(episodes) * limit),
        )


def as_array(space: spaces.Space[Any], observations: Any) -> Array:
    """Copy one or more observations into an array of the type that networks read."""
    return np.array(observations, np.int64 if isinstance(space, spaces.Discrete) else np.float32)
