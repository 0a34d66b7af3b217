"""One distribution for each kind of action, with its gradient written out.

Arrays have a row for each output and a column for each step, so that sums over a few outputs
vectorise. Each head has its log-probability twice: in NumPy for speed, and in PyTorch for
derivatives of any order. The tests compare the two.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import softplus

from rl_tasks.spaces import Array

FORBIDDEN = -1e9
"""The logit of a masked action. With −∞, the entropy would be 0·∞."""

Backward = Callable[[Array, float], tuple[Array, Array | None]]
"""Maps (weights, entropy_weight) to the gradients of Σ weights·log π + entropy_weight·Σ entropy, by
the outputs and by log σ."""


class Head(ABC):
    """A distribution over one part of an action."""

    outputs: int
    width: int
    """How many numbers an action has."""

    @abstractmethod
    def sample(self, outputs: Array, log_std: Array, rng: np.random.Generator | None) -> Array:
        """Sample actions. Without a generator, return the most likely ones."""

    @abstractmethod
    def score(self, outputs: Array, log_std: Array, actions: Array) -> tuple[Array, Backward]:
        """Return the log-probability of each action, and a function that gives its gradients."""

    @abstractmethod
    def log_prob(self, outputs: Tensor, log_std: Tensor, actions: Tensor) -> Tensor: ...

    @abstractmethod
    def kl(self, outputs: Tensor, log_std: Tensor, other: Tensor, other_log_std: Tensor) -> Tensor:
        """Return the divergence KL(this ‖ other)."""

    def offsets(self, mask: Array) -> Array:
        """Return what to add to the outputs, so that only actions that `mask` allows are taken."""
        return np.zeros(self.outputs)


class Categorical(Head):
    """One of several choices, from a logit for each."""

    def __init__(self, choices: int) -> None:
        self.outputs, self.width = choices, 1

    def sample(self, outputs: Array, log_std: Array, rng: np.random.Generator | None) -> Array:
        noisy = outputs if rng is None else outputs + rng.gumbel(size=outputs.shape)
        return noisy.argmax(0)[None]

    def score(self, outputs: Array, log_std: Array, actions: Array) -> tuple[Array, Backward]:
        logs = outputs - outputs.max(0)
        probs = np.exp(logs)
        total = probs.sum(0)
        probs /= total
        logs -= np.log(total)
        taken = np.arange(self.outputs, dtype=actions.dtype)[:, None] == actions

        def backward(weights: Array, entropy_weight: float) -> tuple[Array, None]:
            gradient = (taken - probs) * weights
            if entropy_weight:
                terms = probs * logs
                gradient += entropy_weight * (probs * terms.sum(0) - terms)
            return gradient, None

        return (logs * taken).sum(0), backward

    def log_prob(self, outputs: Tensor, log_std: Tensor, actions: Tensor) -> Tensor:
        return outputs.log_softmax(0).gather(0, actions.long())[0]

    def kl(self, outputs: Tensor, log_std: Tensor, other: Tensor, other_log_std: Tensor) -> Tensor:
        logs = outputs.log_softmax(0)
        return (logs.exp() * (logs - other.log_softmax(0))).sum(0)

    def offsets(self, mask: Array) -> Array:
        # A mask that allows nothing usually marks a final state, and cannot be obeyed.
        return np.where(mask, 0, FORBIDDEN) if mask.any() else super().offsets(mask)


class Bernoulli(Head):
    """Independent bits, from a logit for each."""

    def __init__(self, bits: int) -> None:
        self.outputs = self.width = bits

    def sample(self, outputs: Array, log_std: Array, rng: np.random.Generator | None) -> Array:
        return outputs > (0 if rng is None else rng.logistic(size=outputs.shape))

    def score(self, outputs: Array, log_std: Array, actions: Array) -> tuple[Array, Backward]:
        def backward(weights: Array, entropy_weight: float) -> tuple[Array, None]:
            probs = 0.5 + 0.5 * np.tanh(0.5 * outputs)
            by_entropy = entropy_weight * outputs * probs * (1 - probs)
            return (actions - probs) * weights - by_entropy, None

        return -np.logaddexp(0, (1 - 2 * actions) * outputs).sum(0), backward

    def log_prob(self, outputs: Tensor, log_std: Tensor, actions: Tensor) -> Tensor:
        return -softplus((1 - 2 * actions) * outputs).sum(0)

    def kl(self, outputs: Tensor, log_std: Tensor, other: Tensor, other_log_std: Tensor) -> Tensor:
        return _cross_entropy(outputs, other) - _cross_entropy(outputs, outputs)

    def offsets(self, mask: Array) -> Array:
        """As in `MultiBinary.sample`, 0 and 1 fix a bit, and 2 leaves it free."""
        return np.select([mask == 0, mask == 1], [FORBIDDEN, -FORBIDDEN])


class Gaussian(Head):
    """Independent normal actions, in units where the bounds are ±1."""

    def __init__(self, size: int) -> None:
        self.outputs = self.width = size

    def sample(self, outputs: Array, log_std: Array, rng: np.random.Generator | None) -> Array:
        if rng is None:
            return outputs
        return outputs + np.exp(log_std) * rng.standard_normal(outputs.shape, np.float32)

    def score(self, outputs: Array, log_std: Array, actions: Array) -> tuple[Array, Backward]:
        precision = np.exp(-log_std)
        errors = (actions - outputs) * precision
        squares = errors * errors

        def backward(weights: Array, entropy_weight: float) -> tuple[Array, Array]:
            by_log_std = (squares - 1) @ weights + entropy_weight * len(weights)
            return errors * precision * weights, by_log_std

        return -0.5 * squares.sum(0) - self._normaliser(log_std), backward

    def log_prob(self, outputs: Tensor, log_std: Tensor, actions: Tensor) -> Tensor:
        errors = (actions - outputs) * (-log_std).exp()
        return -0.5 * errors.square().sum(0) - self._normaliser(log_std)

    def kl(self, outputs: Tensor, log_std: Tensor, other: Tensor, other_log_std: Tensor) -> Tensor:
        squares = ((2 * log_std).exp() + (outputs - other).square()) * (-2 * other_log_std).exp()
        return (other_log_std - log_std + (squares - 1) / 2).sum(0)

    def _normaliser(self, log_std: Any) -> Any:
        return log_std.sum() + self.outputs * math.log(2 * math.pi) / 2


def _cross_entropy(logits: Tensor, other: Tensor) -> Tensor:
    return (logits.sigmoid() * softplus(-other) + (-logits).sigmoid() * softplus(other)).sum(0)
