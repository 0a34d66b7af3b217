"""Fixed features of an observation: the inputs of the replay learner's linear models.

PPO uses only `StateCodes`, to encode discrete observations.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces

from rl_tasks.jit import jit
from rl_tasks.spaces import Array


class Features(ABC):
    """Maps rows of flattened observations to float32 rows of `size` features."""

    size: int
    needs_data = False
    """Whether `fit` must see some observations before learning starts."""

    @abstractmethod
    def __call__(self, observations: Array) -> Array: ...

    def fit(self, observations: Array) -> None:  # noqa: B027
        """Adapt to the range of the data. Most features do not need to."""

    def state_dict(self) -> dict[str, Array]:
        return {}


@jit()
def fourier(observation: Array, low: Array, span: Array, out: Array) -> None:
    """Write cos(π c·s) for each c in {0, …, 3}ᵈ into `out`, where s is the scaled observation.

    Each term is a rotation of an earlier one, so it takes only 2d calls of sin and cos.
    """
    sines = np.empty_like(out)
    out[0], sines[0], filled = 1.0, 0.0, 1
    for axis in range(len(low)):
        angle = math.pi * (observation[axis] - low[axis]) / span[axis]
        cos, sin = np.float32(math.cos(angle)), np.float32(math.sin(angle))
        # Blocks that do not overlap, and indices that cannot be negative, let this vectorise.
        for start in range(0, 3 * filled, filled):
            for offset in range(filled):
                old, new = np.uint64(start + offset), np.uint64(start + filled + offset)
                real, imaginary = out[old], sines[old]
                out[new], sines[new] = real * cos - imaginary * sin, real * sin + imaginary * cos
        filled *= 4


@jit()
def tiles(observation: Array, low: Array, span: Array, out: Array) -> None:
    """Write five offset tilings of 4×4 tiles into `out`. Each tiling's active tile is 1/5."""
    out[:] = 0.0
    for tiling in range(5):
        tile = 0
        for axis in range(2):
            offset = tiling * (2 * axis + 1) % 5 / 5
            position = 3 * (observation[axis] - low[axis]) / span[axis] + offset
            tile = 4 * tile + min(max(int(position), 0), 3)
        out[16 * tiling + tile] = 0.2


@jit()
def quarter_tiles(observation: Array, low: Array, span: Array, out: Array) -> None:
    """Write the authors' five tilings into `out`.

    Tiles are a quarter of the range wide, are offset along the diagonal, and wrap into the next row
    at the border. Unlike `tiles`, they have an edge at the middle of each range.
    """
    out[:] = 0.0
    for tiling in range(5):
        tile = 0
        for axis in range(2):
            position = 4 * (observation[axis] - low[axis]) / span[axis] + tiling / 5
            tile += 4**axis * int(max(position, 0))
        out[16 * tiling + tile % 16] = 0.2


@jit()
def _encode(tiled: bool, quarters: bool, rows: Array, low: Array, span: Array, out: Array) -> None:
    for row in range(len(rows)):
        if quarters:
            quarter_tiles(rows[row], low, span, out[row])
        elif tiled:
            tiles(rows[row], low, span, out[row])
        else:
            fourier(rows[row], low, span, out[row])


class Basis(Features):
    """The coupled Fourier basis of order 3 over a box, or a tile coding of a rectangle."""

    quarters = False

    def __init__(self, low: list[float], high: list[float], *, tiled: bool = False) -> None:
        self.low, self.span, self.tiled = np.array(low), np.subtract(high, low), tiled
        self.size = 80 if tiled else 4 ** len(low)

    def __call__(self, observations: Array) -> Array:
        out = np.empty((len(observations), self.size), np.float32)
        _encode(self.tiled, self.quarters, observations, self.low, self.span, out)
        return out


class QuarterTiles(Basis):
    """The tile coding of Gupta et al. (2023)."""

    quarters = True


class Raw(Features):
    def __init__(self, size: int) -> None:
        self.size = size

    def __call__(self, observations: Array) -> Array:
        return observations


class StateCodes(Features):
    """One-hot codes of a discrete state. Past 512 states, random codes of near-zero overlap."""

    def __init__(self, space: "spaces.Discrete[Any]") -> None:
        self.start, self.size = int(space.start), min(int(space.n), 512)
        self.exact = space.n == self.size
        self.frequency, self.phase = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, self.size))

    def __call__(self, observations: Array) -> Array:
        states = observations - self.start
        if self.exact:
            return (states == np.arange(self.size)).astype(np.float32)
        codes = np.cos(states * self.frequency + self.phase) * math.sqrt(2 / self.size)
        return codes.astype(np.float32)


class RandomFourier(Features):
    """The standardised observation and random cosines of it (Rahimi and Recht, 2007).

    Each row has a norm near 1, so one step size suits observations of any size and unit.
    """

    needs_data = True
    COSINES, LINEAR = 96, 32

    def __init__(self, width: int) -> None:
        rng = np.random.default_rng(0)
        linear = np.eye(width) if width <= self.LINEAR else rng.normal(size=(width, self.LINEAR))
        linear /= np.linalg.norm(linear)
        frequencies = rng.normal(size=(width, self.COSINES)) * 1.5 / math.sqrt(width)
        self.projection = np.hstack([frequencies, linear]).astype(np.float32)
        self.phase = rng.uniform(0, 2 * np.pi, self.COSINES).astype(np.float32)
        self.centre, self.spread = np.zeros(width, np.float32), np.ones(width, np.float32)
        self.size = self.projection.shape[1]

    def __call__(self, observations: Array) -> Array:
        # A trained policy goes far outside the data that was fitted; arcsinh keeps that in range.
        out = np.arcsinh((observations - self.centre) / self.spread) @ self.projection
        out[:, : self.COSINES] = np.cos(out[:, : self.COSINES] + self.phase) * self.COSINES**-0.5
        return out

    def fit(self, observations: Array) -> None:
        self.centre = observations.mean(0, dtype=np.float64).astype(np.float32)
        spread = observations.std(0, dtype=np.float64)
        self.spread = np.where(np.ptp(observations, axis=0) > 0, spread, 1).astype(np.float32)

    def state_dict(self) -> dict[str, Array]:
        return {"centre": self.centre, "spread": self.spread}


def features_for(space: spaces.Space[Any]) -> Features:
    """The features for a task that does not bring its own."""
    if isinstance(space, spaces.Discrete):
        return StateCodes(space)
    return RandomFourier(spaces.flatdim(space))
