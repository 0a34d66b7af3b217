"""Time several functions under the same conditions."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

Key = TypeVar("Key")


@dataclass(frozen=True)
class Timing:
    """The median and the spread of repeated timings, in seconds."""

    median: float
    spread: float
    """The interquartile range."""
    repeats: int

    @classmethod
    def of(cls, seconds: Sequence[float]) -> Self:
        lower, median, upper = np.percentile(seconds, [25, 50, 75]).tolist()
        return cls(median, upper - lower, len(seconds))

    def __str__(self) -> str:
        return f"{1e3 * self.median:,.2f} ± {1e3 * self.spread:,.2f} ms"


def interleaved(
    calls: Mapping[Key, Callable[[], object]], repeats: int = 9, warmups: int = 1
) -> dict[Key, Timing]:
    """Time the calls in turns, so that a drift in the machine's speed affects all alike."""
    seconds: dict[Key, list[float]] = {key: [] for key in calls}
    keys = list(calls)
    for turn in range(warmups + repeats):
        first = turn % max(len(keys), 1)  # so that no call always runs first
        for key in keys[first:] + keys[:first]:
            started = time.perf_counter()
            calls[key]()
            seconds[key].append(time.perf_counter() - started)
    return {key: Timing.of(taken[warmups:]) for key, taken in seconds.items()}
