"""Converts observations of any supported space to flat rows, and rows to a network's inputs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from bilevel import NonFiniteError, ProblemError
from rl_tasks.features import StateCodes
from rl_tasks.spaces import Array, assemble, parts_of, pick, spans

MIN_IMAGE_SIDE = 8
MAX_DEVIATIONS = 10.0
"""Inputs are clipped this many standard deviations from the mean."""


@dataclass(frozen=True)
class Image:
    """The position and shape of an image within a network's flat inputs."""

    columns: slice
    shape: tuple[int, ...]
    axes: tuple[int, ...]
    """The order that puts height and width last. All other axes are channels."""


class Observations:
    """Flattens the observations of one space.

    A row holds an observation's raw numbers. A network's inputs are the same, except that each
    category is replaced by its code.
    """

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
        """Which inputs come from a Box. Only those are standardised."""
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
        if not any(self._codes):
            return rows
        columns = []
        for codes, span in zip(self._codes, self._spans, strict=True):
            states = enumerate(codes, span.start)
            columns += [code(rows[:, at : at + 1]) for at, code in states] or [rows[:, span]]
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    def for_module(self, rows: Array | Tensor) -> Any:
        """Convert rows for a user's module: float32 or int64 tensors, nested as the space is."""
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


class Moments:
    """The running mean and variance of rows, merged by batch as in Chan et al. (1979)."""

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


class Normaliser:
    """Standardises Box inputs by their running moments. An image's pixels share their moments."""

    def __init__(self, observations: Observations) -> None:
        self.observations, self.moments = observations, Moments(observations.size)
        self._refresh()

    def __call__(self, rows: Array) -> Array:
        inputs = self.observations.coded(rows)
        if self._needed:
            inputs = (inputs - self.centre) * self.gain
            np.maximum(np.minimum(inputs, MAX_DEVIATIONS, out=inputs), -MAX_DEVIATIONS, out=inputs)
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
    return np.float64 if has_categories else np.float32  # float32 cannot count past 2²⁴


def _image_axes(part: spaces.Space[Any]) -> tuple[int, ...] | None:
    """Return `Image.axes`, or None if the space is not an image.

    An image has two long, adjacent axes, and either a further axis or `uint8` pixels.
    """
    if not isinstance(part, spaces.Box) or len(part.shape) < (2 if part.dtype == np.uint8 else 3):
        return None
    shape = part.shape
    height = max(range(len(shape) - 1), key=lambda axis: min(shape[axis : axis + 2]))
    if min(shape[height : height + 2]) < MIN_IMAGE_SIDE:
        return None
    return (*range(height), *range(height + 2, len(shape)), height, height + 1)
