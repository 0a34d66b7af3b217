"""The running mean and variance of rows of numbers."""

import numpy as np
import torch
from torch import Tensor

from rl_tasks.spaces import Array


class Moments:
    """Merges the mean and variance of batches, as in Chan et al. (1979)."""

    def __init__(self, width: int) -> None:
        self.count, self.mean, self.variance = 0, np.zeros(width), np.zeros(width)

    def update(self, rows: Array) -> None:
        share = len(rows) / (self.count + len(rows))
        shift = rows.mean(0, dtype=np.float64) - self.mean
        within = (1 - share) * self.variance + share * rows.var(0, dtype=np.float64)
        self.variance = within + share * (1 - share) * shift**2
        self.mean, self.count = self.mean + share * shift, self.count + len(rows)

    def state_dict(self) -> dict[str, Tensor]:
        return {name: torch.tensor(value) for name, value in vars(self).items()}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.count = int(state["count"])
        self.mean = state["mean"].numpy().reshape(self.mean.shape).copy()
        self.variance = state["variance"].numpy().reshape(self.mean.shape).copy()
