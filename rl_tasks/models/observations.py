"""From an observation of any supported space to a row of numbers, and on to a network's inputs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from bilevel import NonFiniteError, ProblemError
from rl_tasks.features import Array, StateCodes
from rl_tasks.models.moments import Moments
from rl_tasks.spaces import assemble, parts_of, pick, spans

LEAST_IMAGE_SIDE = 8
FARTHEST = 10.0
"""Inputs are clipped this many standard deviations from the mean."""


@dataclass(frozen=True)
class Image:
    """Where an image lies among the inputs."""

    columns: slice
    shape: tuple[int, ...]
    axes: tuple[int, ...]
    """The order that puts height and width last. All other axes are channels."""


class Observations:
    """A row holds every number of an observation. Inputs have codes in place of categories."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space = space
        self.paths, self.parts = zip(*parts_of(space), strict=True)
        self._codes = [_codes_for(part) for part in self.parts]
        widths = [math.prod(part.shape) for part in self.parts]
        sizes = [
            sum(code.size for code in codes) or width
            for codes, width in zip(self._codes, widths, strict=True)
        ]
        self._spans, self.width, self.size = spans(widths), sum(widths), sum(sizes)
        self.dtype = _row_type(self.parts)
        self.measured = np.repeat([isinstance(part, spaces.Box) for part in self.parts], sizes)
        """Which inputs are quantities, and so are standardised."""
        self.images = [
            Image(columns, part.shape, axes)
            for part, columns in zip(self.parts, spans(sizes), strict=True)
            if (axes := _image_axes(part))
        ]

    def rows(self, observations: list[Any]) -> Array:
        try:
            rows = self._stacked(observations)
        except (LookupError, TypeError, ValueError) as error:
            raise ProblemError(
                f"An observation does not fit the space {self.space}: {error}"
            ) from None
        if self.dtype != np.uint8 and not np.isfinite(rows).all():
            faulty = observations[np.isfinite(rows).all(1).argmin()]
            raise NonFiniteError(f"The observation {faulty} is not finite, as every one must be.")
        return rows

    def coded(self, rows: Array) -> Array:
        """The inputs before they are standardised."""
        if not any(self._codes):
            return rows
        columns = []
        for codes, span in zip(self._codes, self._spans, strict=True):
            states = enumerate(codes, span.start)
            columns += [code(rows[:, at : at + 1]) for at, code in states] or [rows[:, span]]
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    def for_module(self, rows: Array | Tensor) -> Any:
        """What a user's module reads: float32, or int64 for categories, nested as the space is."""
        table = torch.as_tensor(rows)
        tensors = (
            table[:, span]
            .reshape(len(table), *part.shape)
            .to(torch.int64 if codes else torch.float32)
            for part, span, codes in zip(self.parts, self._spans, self._codes, strict=True)
        )
        return assemble(self.space, tensors)

    def _stacked(self, observations: list[Any]) -> Array:
        count = len(observations)
        if self.parts[0] is self.space:
            return np.array(observations, self.dtype).reshape(count, self.width)
        rows = np.empty((count, self.width), self.dtype)
        for path, span in zip(self.paths, self._spans, strict=True):
            values = [pick(observation, path) for observation in observations]
            rows[:, span] = np.array(values).reshape(count, span.stop - span.start)
        return rows


class Normaliser:
    """Standardises each quantity by all that has been seen of it, and an image as a whole."""

    def __init__(self, observations: Observations) -> None:
        self.observations, self.moments = observations, Moments(observations.size)
        self._refresh()

    def __call__(self, rows: Array) -> Array:
        inputs = self.observations.coded(rows)
        if self._needed:
            inputs = (inputs - self.centre) * self.gain
            np.maximum(np.minimum(inputs, FARTHEST, out=inputs), -FARTHEST, out=inputs)
        return inputs.astype(np.float32, copy=False)

    def update(self, rows: Array) -> None:
        if self._needed:
            self.moments.update(self.observations.coded(rows))
            self._refresh()

    def state_dict(self) -> dict[str, Tensor]:
        return self.moments.state_dict()

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.moments.load_state_dict(state)
        self._refresh()

    def _refresh(self) -> None:
        mean, variance = self.moments.mean.copy(), self.moments.variance.copy()
        for image in self.observations.images:
            variance[image.columns] = variance[image.columns].mean() + mean[image.columns].var()
            mean[image.columns] = mean[image.columns].mean()
        measured = self.observations.measured
        varied = measured & (variance > (1e-7 * mean) ** 2)
        self.centre = np.where(measured, mean, 0).astype(np.float32)
        self.gain = (np.where(varied, variance, 1) ** -0.5).astype(np.float32)
        self._needed = bool(measured.any())


def _codes_for(part: spaces.Space[Any]) -> list[StateCodes]:
    if not isinstance(part, spaces.Discrete | spaces.MultiDiscrete):
        return []
    counts = np.ravel(part.n if isinstance(part, spaces.Discrete) else part.nvec)
    pairs = zip(counts.tolist(), np.ravel(part.start).tolist(), strict=True)
    return [StateCodes(spaces.Discrete(count, start=start)) for count, start in pairs]


def _row_type(parts: tuple[Any, ...]) -> type:
    if all(isinstance(part, spaces.Box) and part.dtype == np.uint8 for part in parts):
        return np.uint8
    has_categories = any(isinstance(part, spaces.Discrete | spaces.MultiDiscrete) for part in parts)
    return np.float64 if has_categories else np.float32  # which cannot count past 2²⁴


def _image_axes(part: spaces.Space[Any]) -> tuple[int, ...] | None:
    """An image has two long, adjacent axes, and either channels too or bytes for pixels."""
    if not isinstance(part, spaces.Box) or len(part.shape) < (2 if part.dtype == np.uint8 else 3):
        return None
    shape = part.shape
    height = max(range(len(shape) - 1), key=lambda axis: min(shape[axis : axis + 2]))
    if min(shape[height : height + 2]) < LEAST_IMAGE_SIDE:
        return None
    return (*range(height), *range(height + 2, len(shape)), height, height + 1)
