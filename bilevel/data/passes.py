"""One pass over a list or a loader that can be repeated exactly, without being held in memory."""

import warnings
from collections.abc import Iterator
from typing import Any

from bilevel.data.batches import Batch, Batches
from bilevel.data.fingerprint import fingerprint
from bilevel.data.generators import Generators
from bilevel.data.reader import read
from bilevel.data.sizes import Outline, outline
from solvers.errors import BilevelWarning, ProblemError

MOST_BATCHES = 100_000
"""In a pass, unless the data's own length says more."""


class Pass:
    """Iterating gives the same batches each time: the same order, and the same augmentation."""

    def __init__(self, source: Batches) -> None:
        self._source, self.scale = source, source.scale
        self._held: list[Batch] | None = None
        if isinstance(source.data, list | tuple):
            self._held = [(batch,) for batch in source.data]
        elif source.length == 1 or not source.can_start_again:
            self._held = [source.draw(lambda: None) for _ in range(source.length or 1)]
        elif source.repeats is False:
            self._held = list(self._counted())
        self.outlines = self._survey() if self._held is None else list(map(outline, self._held))
        if not self.outlines:
            raise source.empty()
        self.sizes: list[int] = []
        """The examples in each batch, once `WholePassLoss` has weighed them beside other ranks'."""

    def __len__(self) -> int:
        return len(self.outlines)

    def __iter__(self) -> Iterator[Any]:
        batches = self._replay() if self._held is None else self._held
        return (batch[0] for batch in batches)

    def _survey(self) -> list[Outline]:
        """Make the pass, and the first time find out whether its random draws can be repeated."""
        source = self._source
        self._generators = Generators(source.data)
        self._draws = self._generators.states()
        if source.repeats:
            return list(map(outline, self._counted()))
        seen = [(outline(batch), fingerprint(batch)) for batch in self._counted()]
        source.repeats = [mark for _, mark in seen] == list(map(fingerprint, self._replay()))
        if source.repeats:
            return [each for each, _ in seen]
        warnings.warn(
            f"A pass over {source.name} cannot be repeated, so it is held in memory. To have it "
            "streamed, draw its randomness from the global generators of torch, NumPy or Python.",
            BilevelWarning,
            stacklevel=2,
        )
        self._held = list(self._counted())
        return list(map(outline, self._held))

    def _counted(self) -> Iterator[Batch]:
        for index, batch in enumerate(read(self._source.data)):
            if index >= max(MOST_BATCHES, self._source.length or 0):
                raise ProblemError(
                    f"{self._source.name} has not ended after {index:,} batches, so it has no "
                    "whole to go through. Give it an end, or take it batch by batch: with sgd or "
                    'adam in place of lbfgs, and solver="amigo" in place of whole_data.'
                )
            yield batch

    def _replay(self) -> Iterator[Batch]:
        draws, batches = self._draws, self._counted()
        while True:
            # Batch by batch, so that whatever runs in between finds the generators untouched.
            with self._generators.untouched():
                self._generators.restore(draws)
                batch, draws = next(batches, None), self._generators.states()
            if batch is None:
                return
            yield batch
