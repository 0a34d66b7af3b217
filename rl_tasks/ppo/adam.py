"""Adam with gradient-norm clipping, on all of a network's parameters as one NumPy array."""

import math
from typing import Any

import numpy as np
import torch

from bilevel import NonFiniteError
from rl_tasks.models.passes import Passes

DECAY, SQUARE_DECAY, EPSILON = 0.9, 0.999, 1e-5
MAX_GRAD_NORM = 0.5


class ClippedAdam:
    def __init__(self, passes: Passes) -> None:
        self._values, self._gradient = passes.values, passes.gradient
        self._mean, self._square = np.zeros_like(self._values), np.zeros_like(self._values)
        self._count = 0

    def ascend(self, lr: float) -> None:
        """Take a step up the gradient of the last backward pass, and overwrite that gradient."""
        gradient = self._gradient
        norm = math.sqrt(gradient @ gradient)
        if not math.isfinite(norm):
            raise NonFiniteError("A gradient is not finite. Lower the step size, policy_lr.")
        self._count += 1
        if norm > MAX_GRAD_NORM:
            gradient *= MAX_GRAD_NORM / norm
        # To save two passes, the factors 1 − β are applied to the step and not to the moments.
        self._mean *= DECAY
        self._mean += gradient
        self._square *= SQUARE_DECAY
        self._square += np.square(gradient, out=gradient)
        root = math.sqrt((1 - SQUARE_DECAY) / (1 - SQUARE_DECAY**self._count))
        step = np.sqrt(self._square, out=gradient)
        step += EPSILON / root
        np.divide(self._mean, step, out=step)
        step *= lr * (1 - DECAY) / (1 - DECAY**self._count) / root
        self._values += step
        if self._count % 64 == 0:  # an unused weight's mean would decay into slow subnormals
            self._mean[np.abs(self._mean) < 1e-30] = 0

    def state_dict(self) -> dict[str, Any]:
        mean, square = torch.tensor(self._mean), torch.tensor(self._square)
        return {"mean": mean, "square": square, "count": self._count}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._mean[:], self._square[:] = state["mean"].numpy(), state["square"].numpy()
        self._count = state["count"]
