"""Converts between a network's outputs, distributions over actions, and an action space."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from bilevel import ProblemError
from rl_tasks.models.heads import Backward, Bernoulli, Categorical, Gaussian, Head
from rl_tasks.spaces import Array, assemble, parts_of, spans


class Actions:
    """An action space as a product of independent heads.

    Arrays of outputs and actions have a column for each step. Discrete choices count from 0.
    """

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space = space
        self._parts = [part for _, part in parts_of(space)]
        groups = [_heads_for(part) for part in self._parts]
        heads = [head for group in groups for head in group]
        outputs, widths = [head.outputs for head in heads], [head.width for head in heads]
        self.outputs, self.width = sum(outputs), sum(widths)
        self.heads = list(zip(heads, spans(outputs), spans(widths), strict=True))
        """Each head, with the slices of its rows in the outputs and in the actions."""
        self._spans = spans([sum(head.width for head in group) for group in groups])
        self._frames = [_frame_of(part) for part in self._parts]
        self.bounded = np.concatenate([_bounded(part) for part in self._parts])
        """Which outputs are the means of actions with two bounds."""

    def sample(self, outputs: Array, log_std: Array, rng: np.random.Generator | None) -> Array:
        actions = np.empty((self.width, outputs.shape[1]), np.float32)
        for head, rows, own in self.heads:
            actions[own] = head.sample(outputs[rows], log_std[rows], rng)
        return actions

    def score(self, outputs: Array, log_std: Array, actions: Array) -> tuple[Array, Backward]:
        """Return the log-probabilities under all heads, and a function for their gradients."""
        scores = [
            head.score(outputs[rows], log_std[rows], actions[own]) for head, rows, own in self.heads
        ]
        if len(scores) == 1:
            return scores[0]

        def backward(weights: Array, entropy_weight: float) -> tuple[Array, Array]:
            by_outputs, by_log_std = np.empty_like(outputs), np.zeros_like(log_std[:, 0])
            for (_, rows, _), (_, part) in zip(self.heads, scores, strict=True):
                by_outputs[rows], spread = part(weights, entropy_weight)
                by_log_std[rows] = 0 if spread is None else spread
            return by_outputs, by_log_std

        return np.sum([log_prob for log_prob, _ in scores], axis=0), backward

    def mask_gradient(self, outputs: Array, masked: Array) -> Array:
        """Return the gradient of the log-probability that the unmasked policy obeys the mask."""
        gradient = np.zeros_like(outputs)
        for head, rows, _ in self.heads:
            if isinstance(head, Categorical):
                gradient[rows] = _softmax(masked[rows]) - _softmax(outputs[rows])
        return gradient

    def for_env(self, actions: Array) -> list[Any]:
        """Convert each row of `actions` to a member of the action space."""
        layout = zip(self._parts, self._spans, self._frames, strict=True)
        members = [
            _members(part, actions[:, span] * scale + origin)
            for part, span, (origin, scale) in layout
        ]
        if self._parts[0] is self.space:
            return members[0]
        return [assemble(self.space, iter(values)) for values in zip(*members, strict=True)]

    def offsets(self, mask: Any) -> Array:
        """Convert a mask, flat or nested as for `space.sample`, to offsets on the outputs."""
        flat = _flattened(self.space, mask)
        if len(flat) != self.outputs:
            raise ProblemError(
                f'info["action_mask"] has {len(flat)} entries, and the action space {self.space} '
                f"needs {self.outputs}: one for each choice, which is 1 if it is allowed."
            )
        return np.concatenate([head.offsets(flat[rows]) for head, rows, _ in self.heads])


@dataclass(frozen=True)
class Distribution:
    """A policy's distribution at each of several steps, in PyTorch."""

    actions: Actions
    outputs: Tensor
    log_std: Tensor

    def log_prob(self, actions: Tensor) -> Tensor:
        """Return the log-probability of each row of `actions`."""
        heads = self.actions.heads
        return _total([head.log_prob(*self._of(rows), actions.T[own]) for head, rows, own in heads])

    def kl(self, other: Self) -> Tensor:
        """Return KL(self ‖ other) at each step."""
        heads = self.actions.heads
        return _total([head.kl(*self._of(rows), *other._of(rows)) for head, rows, _ in heads])

    def detach(self) -> "Distribution":
        return Distribution(self.actions, self.outputs.detach(), self.log_std.detach())

    def _of(self, rows: slice) -> tuple[Tensor, Tensor]:
        return self.outputs[rows], self.log_std[rows]


def _softmax(logits: Array) -> Array:
    odds = np.exp(logits - logits.max(0))
    return odds / odds.sum(0)


def _total(terms: list[Tensor]) -> Tensor:
    return terms[0] if len(terms) == 1 else torch.stack(terms).sum(0)


def _heads_for(part: Any) -> list[Head]:
    if isinstance(part, spaces.Discrete):
        return [Categorical(int(part.n))]
    if isinstance(part, spaces.MultiDiscrete):
        return [Categorical(int(choices)) for choices in part.nvec.ravel()]
    kind = Bernoulli if isinstance(part, spaces.MultiBinary) else Gaussian
    return [kind(spaces.flatdim(part))]


def _bounded(box: spaces.Space[Any]) -> Array:
    """Return which entries have two bounds. The largest number of a type counts as no bound."""
    if not isinstance(box, spaces.Box):
        return np.zeros(spaces.flatdim(box), bool)
    largest = 1e30 if np.issubdtype(box.dtype, np.floating) else 2.0**62
    return np.maximum(abs(box.low.astype(float)), abs(box.high.astype(float))).ravel() < largest


def _frame_of(part: Any) -> tuple[Array, Array]:
    """Return the origin and the scale that map a head's actions into the space."""
    if not isinstance(part, spaces.Box):
        return np.ravel(getattr(part, "start", 0)).astype(float), np.ones(1)
    low, high = part.low.ravel().astype(float), part.high.ravel().astype(float)
    bounded = _bounded(part)
    # Half-bounded actions start inside their bound, or nearly all would be clipped to it.
    inside = np.clip(0, low + 1, high - 1)
    low, high = np.where(bounded, low, inside - 1), np.where(bounded, high, inside + 1)
    return (high + low) / 2, (high - low) / 2


def _members(part: Any, values: Array) -> list[Any]:
    if isinstance(part, spaces.Discrete):
        return values[:, 0].astype(np.int64).tolist()
    values = values.reshape(len(values), *part.shape)
    if isinstance(part, spaces.Box):
        values = values if np.issubdtype(part.dtype, np.floating) else np.rint(values)
        values = np.minimum(np.maximum(values, part.low), part.high)
    values = values.astype(part.dtype)
    return list(values) if part.shape else [np.asarray(value) for value in values]


def _flattened(space: Any, mask: Any) -> Array:
    if mask is None:
        free = [2 if isinstance(part, spaces.MultiBinary) else 1 for _, part in parts_of(space)]
        return np.repeat(free, [spaces.flatdim(part) for _, part in parts_of(space)])
    if isinstance(space, spaces.Dict) and isinstance(mask, Mapping):
        return np.concatenate(
            [_flattened(part, mask.get(key)) for key, part in space.spaces.items()]
        )
    if isinstance(mask, tuple | list) and not all(map(np.isscalar, mask)):
        fits = isinstance(space, spaces.Tuple | spaces.MultiDiscrete) and len(space) == len(mask)
        return np.concatenate(
            [_flattened(space[at] if fits else None, part) for at, part in enumerate(mask)]
        )
    return np.ravel(mask)
