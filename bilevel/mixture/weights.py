"""From noisy slopes to the weights of the sources, within their floors and caps."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from solvers.errors import ConfigError
from solvers.settings import nearest

PerSource = float | Mapping[str, float] | None
"""One number for all sources, or numbers for some of them by name."""

RATE = 4.0
"""How far noise alone would move a log weight over a whole run, without the dead zone."""
DEAD_ZONE = 0.8
"""A weight stays at its start until its scores sum to this many standard errors."""
HALF_VALUE_EPOCHS = 4.0
"""A source's slope is halved if the run will still go through it this many more times."""
DEFAULT_FLOOR = 0.02
"""A source with no floor of its own keeps this share of its starting weight."""

_FEWEST_MEASUREMENTS = 30
"""A shorter run gets no higher rate, which would make its weights swing."""
_SPREAD_DECAY, _LARGEST_FALL = 0.7, 30.0
_LARGEST_SCORE = 2.5


class Bounds(NamedTuple):
    start: np.ndarray
    floor: np.ndarray
    cap: np.ndarray

    @property
    def leave_no_choice(self) -> bool:
        return bool(
            (self.floor < self.cap).sum() < 2
            or min(1 - self.floor.sum(), self.cap.sum() - 1) < 1e-9
        )

    def project(self, weights: np.ndarray) -> np.ndarray:
        """Scale the weights, and clip each to its bounds, so that they sum to 1."""
        weights = np.maximum(weights / weights.max(), 1e-100)
        # The sum is piecewise linear in the scale, with a corner wherever a weight meets a bound.
        corners = np.unique([self.floor / weights, self.cap / weights])
        sums = np.clip(corners[:, None] * weights, self.floor, self.cap).sum(1)
        return np.clip(np.interp(1.0, sums, corners) * weights, self.floor, self.cap)


def read_bounds(names: list[str], weights: PerSource, floor: PerSource, cap: PerSource) -> Bounds:
    """Check the user's starting weights, floors and caps."""
    if isinstance(weights, Mapping) and (missing := [n for n in names if n not in weights]):
        _per_source("weights", weights, names, 1.0)  # a misspelt name is the likelier mistake
        raise ConfigError(f"weights has no entry for the source {missing[0]!r}. Give one for each.")
    start = _per_source("weights", weights, names, 1.0)
    if not start.any():
        raise ConfigError("weights are all zero. Give at least one source a positive weight.")
    start, caps = start / start.sum(), _per_source("cap", cap, names, 1.0)
    floors = _per_source("floor", floor, names, 0.0)
    for name, low, high in zip(names, floors, caps, strict=True):
        if not low <= high <= 1:
            raise ConfigError(
                f"The source {name!r} has floor {low:g} and cap {high:g}. They are shares of a "
                "batch, so they need floor ≤ cap ≤ 1."
            )
    caps = np.where(start > 0, caps, floors)  # multiplying cannot raise a weight from zero
    if floors.sum() > 1 + 1e-9:
        raise ConfigError(f"The floors sum to {floors.sum():g}, which is above 1. Lower them.")
    if caps.sum() < 1 - 1e-9:
        raise ConfigError(
            f"The caps of the sources in use sum to {caps.sum():g}, which is below 1. Raise them."
        )
    start = Bounds(start, floors, caps).project(start)
    return Bounds(start, _per_source("floor", floor, names, DEFAULT_FLOOR * start), caps)


class ExponentiatedGradient:
    """Exponentiated gradient (Kivinen and Warmuth, 1997) on standardised slopes, with a dead zone.

    A source's score is its slope less the mixture's, divided by the spread of the slopes. Its log
    weight moves from the start in proportion to the sum of its scores. So the rule does not
    depend on the scale of the loss or of the learning rate.
    """

    def __init__(self, bounds: Bounds, measurements: float, share_measured: float) -> None:
        """Set the rate for so many `measurements`, each of `share_measured` of the sources."""
        per_source = max(measurements, _FEWEST_MEASUREMENTS) * share_measured
        self._bounds, self._rate = bounds, RATE / math.sqrt(per_source)
        self._sums, self._squares = np.zeros((2, len(bounds.start)))
        self._variance = 0.0

    def update(
        self, weights: np.ndarray, measured: list[int], slopes: np.ndarray, epochs_left: np.ndarray
    ) -> np.ndarray:
        """Return new weights, given the slopes of the `measured` sources."""
        # A slope shows what one more row gives now, but not that later repeats will give less.
        slopes = slopes / (1 + epochs_left[measured] / HALF_VALUE_EPOCHS)
        shares = weights[measured] + 1e-3 / len(weights)
        shares /= shares.sum()
        scores = slopes - shares @ slopes
        # Weighted, so that a harmful source which is already gone cannot drown out the others.
        variance = float(shares @ scores**2 / (1 - shares @ shares))
        if not variance:
            return weights
        # After an outlier, an unlimited running variance would shrink many later scores to zero.
        before = min(self._variance or variance, _LARGEST_FALL * variance)
        self._variance = _SPREAD_DECAY * before + (1 - _SPREAD_DECAY) * variance
        scores /= math.sqrt(self._variance)
        scores = scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        self._sums[measured] += scores
        self._squares[measured] += scores**2
        centred = self._sums - weights @ self._sums
        excess = np.maximum(abs(centred) - DEAD_ZONE * np.sqrt(self._squares), 0)
        logs = self._rate * np.sign(centred) * excess
        return self._bounds.project(self._bounds.start * np.exp(logs - logs.max()))

    def t_statistics(self) -> np.ndarray:
        """Return how far each source's scores lie above the other sources', in standard errors.

        A source that has not been measured gets NaN.
        """
        start, sums, squares = self._bounds.start, self._sums, self._squares
        with np.errstate(divide="ignore", invalid="ignore"):
            others = (start @ sums - start * sums) / (1 - start)
            others_error = np.sqrt(start**2 @ squares - start**2 * squares) / (1 - start)
            # The errors add in full, since one source's high score is the others' low one.
            return np.where(
                squares > 0, (sums - others) / (np.sqrt(squares) + others_error), np.nan
            )

    def state_dict(self) -> dict[str, Any]:
        sums, squares = self._sums.tolist(), self._squares.tolist()
        return {"sums": sums, "squares": squares, "variance": self._variance}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        sums, variance = (
            np.array([state["sums"], state["squares"]], float),
            float(state["variance"]),
        )
        (self._sums, self._squares), self._variance = sums, variance


def _per_source(what: str, given: PerSource, names: Sequence[str], default: Any) -> np.ndarray:
    values = np.array(np.broadcast_to(default, len(names)), dtype=float)
    if given is None:
        return values
    for name, value in (
        given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    ).items():
        if name not in names:
            raise ConfigError(f"{what}: there is no source {name!r}. {nearest(name, names)}")
        number = float(value) if getattr(value, "ndim", None) == 0 else value
        if not isinstance(number, Real) or not 0 <= float(number) < math.inf:
            raise ConfigError(
                f"{what} must be a number from 0 up, or a dict of such numbers by source, but "
                f"{name!r} has {value!r}."
            )
        values[names.index(name)] = number
    return values
