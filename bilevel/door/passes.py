"""One pass over a list or a loader that can be repeated exactly, without being held in memory."""

import copy
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from bilevel.door.batches import Batch, Batches, contents, examples_in, twin
from bilevel.door.randomness import RandomStream, own_generator
from solvers.errors import BilevelWarning, ProblemError

MOST_BATCHES = 100_000
"""In a pass whose length is not known beforehand."""

_END = object()


class Pass:
    """Iterating gives the same batches each time: the same order, and the same augmentation."""

    def __init__(self, source: Batches) -> None:
        self._source, self._held = source, None
        self._data = twin(source.data, persistent_workers=False)
        self._generator = own_generator(self._data)
        if isinstance(source.data, list | tuple):
            self._held = source.data
        elif source.length == 1 or not source.can_start_again:
            self._held = [source.draw(lambda: None)[0] for _ in range(source.length or 1)]
        elif source.repeats is False:
            self._held = list(self._counted())
        self.sizes = self._survey() if self._held is None else self._sizes(self._held)
        """The examples in each batch."""

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[Any]:
        return self._replay() if self._held is None else iter(self._held)

    def _survey(self) -> list[int]:
        """Make the pass, and the first time find out whether its random draws can be repeated."""
        source = self._source
        self._draws = RandomStream(None)
        self._own_draws = self._generator.get_state() if self._generator else None
        if source.repeats:
            return self._sizes(self._counted())
        seen = [(examples_in((batch,)), _fingerprint(batch)) for batch in self._counted()]
        source.repeats = [mark for _, mark in seen] == list(map(_fingerprint, self._replay()))
        if source.repeats:
            return [size for size, _ in seen]
        warnings.warn(
            f"A pass over {source.name} cannot be repeated, so it is held in memory. To have it "
            "streamed, draw its randomness from the global generators of torch, NumPy or Python.",
            BilevelWarning,
            stacklevel=2,
        )
        self._held = list(self._counted())
        return self._sizes(self._held)

    def _sizes(self, batches: Iterable[Any]) -> list[int]:
        if sizes := [examples_in((batch,)) for batch in batches]:
            return sizes
        raise self._source.empty()

    def _counted(self) -> Iterator[Any]:
        for index, batch in enumerate(self._data):
            if index >= max(MOST_BATCHES, self._source.length or 0):
                raise ProblemError(
                    f"{self._source.name} has not ended after {index:,} batches, so it has no "
                    'whole to go through. Give it an end and a length, or use solver="amigo".'
                )
            yield batch

    def _replay(self) -> Iterator[Any]:
        draws, own_draws, generator = copy.copy(self._draws), self._own_draws, self._generator
        iterator = None
        while True:
            # Batch by batch, so that whatever runs in between finds the generators untouched.
            with draws.active():
                if generator and own_draws is not None:
                    outside = generator.get_state()
                    generator.set_state(own_draws)
                try:
                    iterator = iter(self._data) if iterator is None else iterator
                    batch = next(iterator, _END)
                finally:
                    if generator:
                        own_draws = generator.get_state()
                        generator.set_state(outside)
            if batch is _END:
                return
            yield batch


def _fingerprint(batch: Batch) -> int:
    return hash(tuple(map(_summary, contents(batch))))


def _summary(value: Any) -> object:
    if isinstance(value, Tensor) and not (
        value.is_sparse or value.is_sparse_csr or value.is_nested
    ):
        value = value.detach().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy()
    if isinstance(value, np.ndarray):
        return hash(value.tobytes()) if value.dtype != object else value.shape
    return repr(value) if isinstance(value, int | float | str) else None
