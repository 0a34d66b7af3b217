"""The weights over time, and how many rows they give each source in each batch."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class WeightChange(NamedTuple):
    step: int
    """The index of the first batch that is drawn by these weights."""
    weights: list[float]
    target_loss: float | None
    """The target's loss on the batch from which the weights were found."""


class Quota:
    """Divides each batch among the sources, and carries fractions of a row over to the next.

    The counts depend only on the changes of weight, so replaying those finds any position again.
    """

    def __init__(self, changes: Sequence[WeightChange], rows_per_batch: int) -> None:
        self._changes, self._rows_per_batch = changes, rows_per_batch
        self._counter: Quota | None = None
        self._owed: np.ndarray
        self._drawn: np.ndarray
        self._restart()

    def next_batch(self) -> dict[int, range]:
        """Return the positions of the batch's rows in each source that has any."""
        latest = bisect.bisect_right(self._changes, self.step, key=lambda change: change.step) - 1
        self._owed += np.multiply(self._changes[latest].weights, self._rows_per_batch)
        counts = self._owed.clip(0).astype(int)
        self._owed -= counts
        # The rows that rounding leaves over go to the largest remainders. Rarely, some are short.
        for _ in range(abs(spare := self._rows_per_batch - int(counts.sum()))):
            source = self._owed.argmax() if spare > 0 else np.where(counts, self._owed, 2).argmin()
            counts[source] += 1 if spare > 0 else -1
            self._owed[source] -= 1 if spare > 0 else -1
        before, self._drawn = self._drawn, self._drawn + counts
        self.step += 1
        spans = zip(before.tolist(), self._drawn.tolist(), strict=True)
        return {source: range(*span) for source, span in enumerate(spans) if span[0] < span[1]}

    def seek(self, step: int) -> None:
        """Go to just before the batch with this index."""
        if step < self.step:
            self._restart()
        while self.step < step:
            self.next_batch()

    def drawn_before(self, step: int) -> list[int]:
        """Count each source's rows in so many batches, without leaving the present position."""
        if step == self.step:
            return self._drawn.tolist()
        # The second quota is kept, so that asking at every step does not replay from the start.
        self._counter = self._counter or Quota(self._changes, self._rows_per_batch)
        self._counter.seek(step)
        return self._counter.drawn_before(step)

    def _restart(self) -> None:
        self.step = 0
        self._owed = np.zeros(len(self._changes[0].weights))
        self._drawn = np.zeros(len(self._owed), int)
