"""Linear estimates of the return, for baselines and critics."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from rl_tasks.experience.episodes import Episode
from rl_tasks.features import Array

Inputs = Literal["nothing", "state", "state and time"]


class Values:
    """Ridge regression that forgets old episodes. Several returns share one factorisation."""

    MEMORY = 0.98
    """How much of an episode's weight is left after each later episode."""
    RIDGE = 0.01

    def __init__(self, inputs: Inputs, features: int, limit: int, outputs: int = 1) -> None:
        self.width = 0 if inputs == "nothing" else features
        self._clock = partial(_clock, limit=limit if inputs == "state and time" else None)
        size = self.width + self._clock(0).shape[1]
        self.gram = torch.zeros(size, size, dtype=torch.float64)
        self.moments = torch.zeros(size, outputs, dtype=torch.float64)
        self.weights = np.zeros((outputs, size), np.float32)

    @classmethod
    def for_baseline(cls, kind: str, features: int, limit: int, outputs: int = 1) -> Self | None:
        if kind == "none":
            return None
        return cls("state and time" if kind == "value" else "nothing", features, limit, outputs)

    def along(self, episode: Episode, output: int = 0) -> Array:
        """The estimate at each observation of the episode, the final one included."""
        state, time = self.weights[output, : self.width], self.weights[output, self.width :]
        return episode.features[:, : self.width] @ state + self._clock(len(episode) + 1) @ time

    def at_steps(self, episodes: Sequence[Episode], output: int = 0) -> Array:
        return np.concatenate([self.along(episode, output)[:-1] for episode in episodes])

    def fit(self, episodes: Sequence[Episode], targets: Tensor) -> None:
        """`targets` has a row for each step and a column for each output."""
        rows = [np.hstack([e.features[:-1, : self.width], self._clock(len(e))]) for e in episodes]
        design, kept = np.concatenate(rows), self.MEMORY ** len(episodes)
        self.gram = kept * self.gram + torch.from_numpy(design.T @ design)
        self.moments = kept * self.moments + torch.from_numpy(design.T @ targets.numpy())
        ridged = self.gram.clone()
        ridged.diagonal().add_(self.RIDGE * self.gram.diagonal().mean())
        weights = torch.cholesky_solve(self.moments, torch.linalg.cholesky(ridged))
        self.weights = np.ascontiguousarray(weights.numpy().T, np.float32)

    def forget(self) -> None:
        self.gram, self.moments = 0 * self.gram, 0 * self.moments

    def state_dict(self) -> dict[str, Any]:
        return {"gram": self.gram, "moments": self.moments, "weights": torch.tensor(self.weights)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.gram, self.moments = state["gram"], state["moments"]
        self.weights = state["weights"].numpy()


@lru_cache(maxsize=256)
def _clock(steps: int, limit: int | None) -> Array:
    """A constant and, given a limit, two shapes in time: a return shrinks as the limit nears."""
    elapsed = np.arange(steps)
    shapes = [] if limit is None else [elapsed / limit, np.exp((elapsed - limit) / 100)]
    return np.stack([np.ones(steps), *shapes], axis=1, dtype=np.float32)
