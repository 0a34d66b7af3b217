"""One pass over a list or a loader that can be repeated exactly, without being held in memory."""

import warnings
from collections.abc import Iterator
from typing import Any

from bilevel.data.batches import Batch, Batches
from bilevel.data.cursor import empty_data_error
from bilevel.data.generators import Generators
from bilevel.data.reader import fingerprint, read
from bilevel.data.sizes import BatchShapes, shapes_of
from solvers.errors import BilevelWarning, ProblemError

MAX_BATCHES = 100_000
"""A pass that has more batches than this, and more than its own length, is refused as endless."""


class Pass:
    """An iterable that gives the same batches each time, in order and in augmentation.

    It saves the random state that the pass began with, and holds the batches only if that state
    does not reproduce them.
    """

    def __init__(self, source: Batches) -> None:
        self._source, self.sizer = source, source.sizer
        self._held: list[Batch] | None = None
        if isinstance(source.data, list | tuple):
            self._held = [(batch,) for batch in source.data]
        elif source.length == 1 or not source.can_start_again:
            self._held = [source.draw(lambda: None) for _ in range(source.length or 1)]
        elif source.pass_repeats is not False:
            self.shapes = self._read_first_pass()
        if self._held is None and not source.pass_repeats:
            self._held = list(self._read())
        if self._held is not None:
            self.shapes = list(map(shapes_of, self._held))
        if not self.shapes:
            raise empty_data_error(source.name)

    def __len__(self) -> int:
        return len(self.shapes)

    def __iter__(self) -> Iterator[Any]:
        batches = self._replay() if self._held is None else self._held
        return (batch[0] for batch in batches)

    def _read_first_pass(self) -> list[BatchShapes]:
        """Return the batches' shapes. Once for each source, test whether a replay matches."""
        source = self._source
        self._generators = Generators(source.data)
        self._start = self._generators.states()
        if source.pass_repeats:
            return list(map(shapes_of, self._read()))
        seen = [(shapes_of(batch), fingerprint(batch)) for batch in self._read()]
        source.pass_repeats = [first for _, first in seen] == list(map(fingerprint, self._replay()))
        if not source.pass_repeats:
            warnings.warn(
                f"A pass over {source.name} cannot be repeated, so it is held in memory. To have "
                "it streamed, draw its randomness from the global generators of torch, NumPy or "
                "Python.",
                BilevelWarning,
                stacklevel=2,
            )
        return [shapes for shapes, _ in seen]

    def _read(self) -> Iterator[Batch]:
        for index, batch in enumerate(read(self._source.data)):
            if index >= max(MAX_BATCHES, self._source.length or 0):
                raise ProblemError(
                    f"{self._source.name} has not ended after {index:,} batches, so it has no "
                    "whole to go through. Give it an end, or take it batch by batch: with sgd or "
                    'adam in place of lbfgs, and solver="amigo" in place of whole_data.'
                )
            yield batch

    def _replay(self) -> Iterator[Batch]:
        states, batches = self._start, self._read()
        while True:
            # The loss runs between two batches, and must find the generators as it left them.
            with self._generators.replaying(states):
                batch, states = next(batches, None), self._generators.states()
            if batch is None:
                return
            yield batch
