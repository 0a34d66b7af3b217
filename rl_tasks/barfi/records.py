"""What a start has done so far, and what that says of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from rl_tasks.experience.steps import Outcome
from rl_tasks.features import Array

MOST_A_TURN = 256
"""Episodes that are kept of one turn."""
HORIZON = 0.15
"""The share of the budget for which a start is expected to go on gaining as it has."""
STILL_GAINING = 0.15
"""The part of all its gain that a rising start has made lately."""


@dataclass
class Record:
    trust: Array
    """The weight that it first gave each heuristic."""
    totals: Array
    """A row for each episode: its primary return, then the total of each heuristic."""
    lengths: Array
    units: Array
    spent: float = 0.0
    """Its share of the budget so far."""
    queue: float = 0.0
    """Among starts that take turns, the lowest goes next."""

    @classmethod
    def new(cls, trust: Sequence[float]) -> "Record":
        rewards = 1 + len(trust)
        return cls(np.array(trust, float), np.empty((0, rewards)), np.empty(0), np.ones(rewards))

    def add(self, spent: float, finished: list[Outcome], units: Array) -> None:
        self.spent, self.units = self.spent + spent, units
        if kept := finished[:: 1 + len(finished) // MOST_A_TURN]:
            self.totals = np.vstack([self.totals, [outcome.totals for outcome in kept]])
            self.lengths = np.append(self.lengths, [outcome.length for outcome in kept])

    @property
    def lately(self) -> Array:
        """The primary returns of the last third of its episodes."""
        return thirds(self.totals[:, 0])[2]

    @property
    def claim(self) -> float:
        """Its mean return lately. Given a few episodes, the best is left out as luck."""
        returns = np.sort(self.lately)
        return float(returns[: -1 if len(returns) >= 4 else None].mean())

    @property
    def bar(self) -> float:
        """The claim that beats it: above nearly all its episodes, even if they rise."""
        early, _, lately = thirds(self.totals[:, 0])
        pace = max(lately.mean() - early.mean(), 0) / (2 / 3 * self.spent)
        return float(lately.mean() + 2 * self.totals[:, 0].std() + pace * HORIZON)

    @property
    def gains_in_primary(self) -> bool:
        return _is_rising(self.totals[:, 0])

    @property
    def gains_in_its_reward(self) -> bool:
        """Whether it has yet to show where its first weights lead."""
        if not self.trust.any():
            return self.gains_in_primary
        return _is_rising(self.totals[:, 1:] @ (self.trust / self.units[1:]))

    def state_dict(self) -> dict[str, Any]:
        return {
            k: torch.tensor(v) if isinstance(v, np.ndarray) else v for k, v in vars(self).items()
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Record":
        arrays = {k: v.numpy().copy() for k, v in state.items() if torch.is_tensor(v)}
        return cls(**{**state, **arrays})


def thirds(values: Array) -> list[Array]:
    """Early, midway and lately. With fewer than three values, each is the last."""
    return np.array_split(values[::-1], 3)[::-1] if len(values) >= 3 else [values[-1:]] * 3


def t_statistic(first: Array, second: Array) -> float:
    """Welch's, of the difference between two means."""
    if min(len(first), len(second)) < 2:
        return 0.0
    gap = float(first.mean() - second.mean())
    error = math.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    return gap / max(error, 1e-9 * abs(first.mean()), 1e-300)


def _is_rising(values: Array) -> bool:
    if len(values) < 6:  # too few to say that it is not
        return True
    early, midway, lately = thirds(values)
    recent, whole = lately.mean() - midway.mean(), lately.mean() - early.mean()
    return bool(t_statistic(lately, midway) > 1 and recent > STILL_GAINING * whole)
